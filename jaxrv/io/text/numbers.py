"""Numbers as spreadsheets, Fortran and people write them."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass

MISSING = frozenset({"", "nan", "na", "n/a", "#n/a", "none", "null", "-", "--", "---", "...", "…"})
"""Lower-case spellings of "no value"."""

_SIGNS = str.maketrans("−‐‑‒–—﹣－＋．", "--------+.")
_GROUP_SPACE = re.compile(r"[+-]?\d{1,3}(?:[ \u00a0\u202f\u2009'’]\d{3})+(?:[.,]\d*)?")
_SHAPE = re.compile(r"([+-]?(?:\d[\d.,]*\d|\d\.?|[.,]\d+))(?:[eEdD]([+-]?\d+)|(?<=\d{4})([+-]\d{3}))?")
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_GROUPED = {
    ",": re.compile(r"[+-]?[1-9]\d{0,2}(?:,\d{3})+(?:\.\d*)?"),
    ".": re.compile(r"[+-]?[1-9]\d{0,2}(?:\.\d{3})+(?:,\d*)?"),
}


def plain_signs(text: str) -> str:
    """The text with typographic minus signs and dashes as ``-``."""
    return text if text.isascii() else text.translate(_SIGNS)


def looks_numeric(cell: str) -> bool:
    return bool(_SHAPE.fullmatch(cell) or _GROUP_SPACE.fullmatch(cell)) or (
        cell.lower().lstrip("+-") in ("nan", "inf", "infinity")
    )


@dataclass(frozen=True)
class Marks:
    """The characters that a table's unambiguous cells use as decimal marks and between thousands."""

    decimal: frozenset[str] = frozenset(".")
    thousands: frozenset[str] = frozenset()

    @classmethod
    def of(cls, cells: Iterable[str], delimiter: str | None) -> "Marks":
        decimal, thousands = set(), set()
        for cell in cells:
            if ("," in cell or "." in cell) and not _EITHER.fullmatch(cell) and looks_numeric(cell):
                group = next((mark for mark, shape in _GROUPED.items() if shape.fullmatch(cell)), None)
                thousands |= {group} if group else set()
                decimal |= {mark for mark in ".," if mark in cell and mark != group}
        # Semicolons come from the locales that put points between thousands, so they prove nothing.
        if not decimal and delimiter != ";":
            decimal = {"," if "." in thousands else "."}
        elif decimal == {"."} and delimiter == ",":
            thousands.add(",")
        return cls(frozenset(decimal), frozenset(thousands))


def parse_number(text: str, marks: Marks | None = None) -> float:
    """One number; NaN for a missing value.

    Raises ValueError with the cause, worded to follow the place in the caller's message.
    """
    cell, marks = plain_signs(text).strip(), marks or Marks()
    if cell.lower() in MISSING:
        return math.nan
    if cell.lower().lstrip("+-") in ("inf", "infinity", "nan"):
        return float(cell)
    if _GROUP_SPACE.fullmatch(cell):
        return float(re.sub(r"[^\d.,+-]", "", cell).replace(",", "."))
    if shape := _SHAPE.fullmatch(cell):
        digits, exponent = shape[1], shape[2] or shape[3]
        if _EITHER.fullmatch(cell):
            mark = cell[-4]
            if mark in marks.thousands and mark not in marks.decimal:
                digits = digits.replace(mark, "")
            elif marks.decimal != {mark}:
                small, large = cell.replace(mark, "."), cell.replace(mark, "")
                raise ValueError(f"{text!r} could be {small} or {large}; write {small}0 or {large}")
        elif exponent is None:
            for mark, grouped in _GROUPED.items():
                if grouped.fullmatch(digits):
                    digits = digits.replace(mark, "")
                    break
        if digits.count(".") + digits.count(",") <= 1:
            return float(f"{digits.replace(',', '.')}e{exponent or 0}")
    raise ValueError(f"{text!r} is not a number")

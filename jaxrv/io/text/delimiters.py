"""Cutting lines into cells. A delimiter of None means any run of white space."""

import csv
import re
from collections.abc import Sequence

from jaxrv.data.dates import looks_like_date
from jaxrv.errors import FileError
from jaxrv.io.text.numbers import MISSING, looks_numeric

_QUOTED_OR_WORD = re.compile(r'"[^"]*"|\S+')
_IN_BRACKETS = r"[(\[][^)\]]{0,200}[)\]]+"
_NAME_WITH_UNIT = re.compile(rf'"[^"]*"|[^\s(\[]+(?:\s*{_IN_BRACKETS})*|{_IN_BRACKETS}')
_QUOTED = re.compile(r'"(?:[^"]|"")*+"')
# A spreadsheet's error value starts with # too, and must not hide the rest of its row.
_COMMENT = r"#(?!N/A|DIV/0|VALUE!|REF!|NAME\?|NUM!|NULL!)"
_QUOTED_LINE = re.compile(rf'(?m)^[ \t]*+"(?:[ \t]*+{_COMMENT}.*|[^"\n]*+"$)')
# A word that is no number, and then a tag: HIRES #2, or Keck 1 #b.
_WORD = r'(?<![^\s,;|])(?![-+.\d]++(?:[eEdD][-+]?\d+)?\s)[^\s,;|"#]++(?:[^\S\t]\d+)?'
_NUMBERED = rf"{_WORD}[^\S\t]#(?:\d| ?(?:\d++|\w)(?= *+(?![^,;|\t#])))"
_BEFORE_COMMENT = re.compile(
    rf"(?!\s*+{_COMMENT})(?:(?<![^\s,;|]){_QUOTED.pattern}|{_NUMBERED}|(?!\s{_COMMENT}).)*+|"
)
_NAME_BY_TAB = re.compile(r"(?<![^\t])(?!nan )[^\W\d][^\s,;|]* \d+(?![^\t])")
_THOUSANDS_SPACE = re.compile(r"(?<=\d)[\u00a0\u202f\u2009](?=\d{3}(?!\d))")
# A further line that starts with a number is a row, whatever quotes surround it.
_BROKEN_CELL = r'(?:^|(?<=[,;\t]))"[^"\n]*(?:\n(?! *[-+]?\d[-\d.:/T]* *[,;\t])[^"\n]*){1,20}"(?=[,;\t]|$)'
_BROKEN_ROW = re.compile(rf"{_BROKEN_CELL}(?:{_BROKEN_CELL}|.)*", re.MULTILINE)


def join_broken_cells(text: str) -> str:
    """Put a row whose quoted cell holds line breaks on one line. Later lines keep their numbers."""
    if '"' not in text:
        return text
    return _BROKEN_ROW.sub(lambda row: row[0].replace("\n", " ") + "\n" * row[0].count("\n"), text)


def unquote_lines(text: str) -> str:
    """Comments, and whole rows, as they were before a spreadsheet took them for cells."""
    return _QUOTED_LINE.sub(lambda line: line[0].replace('"', ""), text) if '"' in text else text


def uncommented(line: str) -> str:
    """The line up to a ``#`` that follows white space, and is neither in quotes nor part of a name."""
    return _BEFORE_COMMENT.findall(line)[0] if "#" in line else line


def has_stray_quote(line: str, delimiter: str | None) -> bool:
    """Whether a cell opens a quote that does not close at its end. A ditto mark is a whole cell."""
    if '"' not in line or delimiter is None:
        return False
    cell = rf' *+(?:{_QUOTED.pattern} *+|" *+$|(?!")[^{delimiter}]*+)'
    return not re.fullmatch(rf"{cell}(?:[{delimiter}]{cell})*+", line.rstrip())


def split(line: str, delimiter: str | None) -> list[str]:
    if delimiter is None:
        return [cell.strip('"') for cell in _QUOTED_OR_WORD.findall(line)] if '"' in line else line.split()
    if delimiter == "|":
        line = line.strip().removeprefix("|")
    if '"' in line:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = line.split(delimiter)
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def split_even(texts: Sequence[str], delimiter: str | None) -> list[Sequence[str]] | None:
    """The columns of unquoted rows that all have one length and a last cell, in one pass; else None."""
    width, separator = len(split(texts[0], delimiter)), delimiter or " "
    joined = f"{separator}\0{separator}".join(texts)
    if '"' in joined or delimiter == "|":
        return None
    cells = joined.split(delimiter)
    ends = cells[width :: width + 1]
    if len(cells) != len(texts) * (width + 1) - 1 or ends.count("\0") != len(ends):
        return None
    columns: list[Sequence[str]] = [list(map(str.strip, cells[k :: width + 1])) for k in range(width)]
    return columns if all(columns[-1]) else None


def split_names(line: str, delimiter: str | None) -> list[str]:
    """Like ``split``, but ``flux (W / m2)`` stays one cell between spaces."""
    if delimiter is None:
        return [cell.strip('"') for cell in _NAME_WITH_UNIT.findall(line)]
    return split(line, delimiter)


def census(cells: Sequence[str]) -> tuple[int, int]:
    """How many cells hold a number or a date, and how many hold words."""
    values = [looks_numeric(cell) or looks_like_date(cell) for cell in cells]
    words = [not value and cell.lower() not in MISSING for cell, value in zip(cells, values, strict=True)]
    return sum(values), sum(words)


def choose_delimiter(sample: Sequence[str]) -> str | None:
    """The delimiter under which most of these rows' cells are values."""
    # Beside tabs a no-break space lies within a number, and a name is one word, as quoted text always is.
    sample = [_NAME_BY_TAB.sub("x", _THOUSANDS_SPACE.sub("", own)) if "\t" in own else own for own in sample]
    sample = [_QUOTED.sub(lambda cell: "x" if census([cell[0][1:-1]])[1] else cell[0], own) for own in sample]

    def score(delimiter: str | None) -> tuple[bool, int]:
        counts = [census(cells) for line in sample if len(cells := split(line, delimiter)) > 1]
        counts = [(values, words) for values, words in counts if values]
        return bool(counts), sum(2 * values - words for values, words in counts)

    return max(("\t", ";", "|", None, ","), key=score)


def place_short_rows(
    rows: list[list[str]], texts: Sequence[str], lines: Sequence[int], header: str | None, source: str
) -> list[list[str]]:
    """Find which cells are absent from the short rows of a table separated by white space.

    Splitting on white space alone would slide later values into the empty columns.
    """
    width = max(map(len, rows))
    guide = header or next(text for text, row in zip(texts, rows, strict=True) if len(row) == width)
    spans = [match.span() for match in _NAME_WITH_UNIT.finditer(guide.expandtabs())]
    width = max(width, len(spans))
    if all(len(row) == width for row in rows):
        return rows
    if all(text.count(" ") == width - 1 and '"' not in text for text in texts):
        return [text.split(" ") for text in texts]
    for index, (text, row) in enumerate(zip(texts, rows, strict=True)):
        if len(row) == width or not re.search(r"\s\s", text.rstrip().expandtabs()):
            continue
        places = []
        for cell in _QUOTED_OR_WORD.finditer(text.expandtabs()):
            overlaps = [min(end, cell.end()) - max(start, cell.start()) for start, end in spans]
            places.append(overlaps.index(max(overlaps)) if max(overlaps) > 0 else -1)
        if -1 in places or len(set(places)) < len(places):
            raise FileError(
                source,
                f"has {len(row)} of {width} cells, and its spacing does not "
                "show which are empty; write nan in them",
                f"line {lines[index]}",
            )
        placed = dict(zip(places, row, strict=True))
        rows[index] = [placed.get(column, "") for column in range(width)]
    return rows

"""Users' text in a table's cells: never a formula to a spreadsheet, and read back as it was."""

import re
from urllib.parse import quote, unquote

from jaxrv.io.text.numbers import MISSING

_FRAGILE = re.compile(r"\A[-=+@\s]|\s\Z")


def to_cell(text: str, mark: bool = False) -> str:
    """The text, after a spreadsheet's apostrophe if it needs one or ``mark`` asks. URL escapes then apply."""
    if not (mark or _FRAGILE.search(text) or not text.isprintable() or from_cell(text) != text):
        return text
    escaped = (
        own if own.isprintable() and own != "%" else quote(own, errors="surrogatepass") for own in text
    )
    return "'" + re.sub(" $", "%20", "".join(escaped))


def from_cell(cell: str) -> str:
    """The inverse of ``to_cell``. The apostrophe of a name such as 'Alopeke is no mark."""
    text = cell[1:]
    if cell[:1] != "'" or (text[:1].isalpha() and "%" not in text and text.lower() not in MISSING):
        return cell
    try:
        return unquote(text, errors="surrogatepass")
    except UnicodeDecodeError:
        return cell

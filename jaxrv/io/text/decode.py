"""Decoding: every text file that jaxrv reads comes through ``read_text``."""

import math

from jaxrv.data import limits
from jaxrv.errors import FileError
from jaxrv.io.files import PathLike, open_bytes

_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]
_NOT_TEXT = {
    b"PK\x03\x04": "a workbook or zip archive; save the sheet as CSV",
    b"\xd0\xcf\x11\xe0": "a workbook; save the sheet as CSV",
    b"SIMPLE  =": "a FITS file, where a text file is expected",
}


def read_text(path: PathLike, limit: int | None = None) -> str:
    """The text of a file of up to ``limit`` bytes, with ``\\n`` line ends and no byte-order mark."""
    from charset_normalizer import from_bytes

    limit = limit or limits.MAX_TEXT_BYTES
    with open_bytes(path) as stream:
        # Measure first: a small compressed file can expand past any memory.
        if stream.seekable():
            stream.seek(limit)
            if stream.read(1):
                raise FileError(path, f"exceeds the limit of {limit:,} bytes of text")
            stream.seek(0)
        data = stream.read(-1 if stream.seekable() else limit)
    for magic, what in _NOT_TEXT.items():
        if data.startswith(magic):
            raise FileError(path, f"is {what}")
    # The library ranks by likeness to prose, which a table of numbers lacks. So UTF-8 keeps the first place.
    matches = from_bytes(data, cp_isolation=_ENCODINGS, threshold=math.inf)
    best = min(matches, key=lambda match: match.encoding != "utf_8" or "\0" in str(match), default="\0")
    if "\0" in (text := str(best)):
        raise FileError(path, "is damaged, or is not text in UTF-8, UTF-16, UTF-32 or Windows-1252")
    return text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n")

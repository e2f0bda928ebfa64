"""How to tell, from a file itself, that jaxrv wrote it. Releases 0.1 and 0.2 kept no other record."""

import hashlib
import re
from contextlib import suppress
from pathlib import Path

_START = 2**14  # bytes; the report names jaxrv after 6,000 of style
_NAMED = (
    rb"SIMPLE  =(?:.{80})*?.{71}CONTENT = 'jaxrv ([a-z ]+?) *'",
    rb"# %ECSV .*?\n# - \{(?:content|product): jaxrv ([a-z ]+)\}",
    rb"\x89HDF.*?jaxrv (orbit fit|atmosphere fit)",
    rb'\s*<!doctype html>.*?<p class="brand">jaxrv (report)</p>',
    rb'\{\s*"format_version": \d+,\s*"(inputs|recovery|simulated|file)": ',
)
_AT_130_DPI = rb"\0\0\0\tpHYs\0\0\x13\xfe\0\0\x13\xfe\x01.{4}"
_RESULTS = ("*.fits", "*.ecsv", "*.nc", "planets/*/*.ecsv")
# These could be the user's as well, so most count only beside a result that names jaxrv.
_UNNAMED = {
    rb"\x89PNG.{29}" + _AT_130_DPI + rb".{4}IDATx\x01": (),
    rb"\x89PNG.{33}tEXtSoftware\0Matplotlib .{,80}" + _AT_130_DPI: _RESULTS,
    rb"# Epochs are MJDs[^\n]*, offsets are in mas, angles in degrees": ("planets/*/exposures.ecsv",),
    rb"SIMPLE  =.*?ORIGIN  = 'jaxrv \S+ simulator'": ("../truth.json",),
}
# The demo's campaign file is there to be edited, so only its whole text tells.
_DEMO_CAMPAIGNS = (
    "2c27b974f7126f1093a5223fdebeb5e48cb5c99e328b7184f9e200163751ff8f",
    "21c3c36d86ae56500ebc97bbc2172ff180f10fa79a883a5275b12359db75b046",
)


def product_of(path: Path) -> str | None:
    """The kind of result that its header says it is, such as "calibration"."""
    start = _start(path)
    matches = (re.match(pattern, start, re.DOTALL) for pattern in _NAMED)
    return next((match[1].decode() for match in matches if match), None)


def is_signed(path: Path) -> bool:
    start = _start(path)
    for pattern, beside in _UNNAMED.items():
        if re.match(pattern, start, re.DOTALL):
            return not beside or any(product_of(file) for names in beside for file in path.parent.glob(names))
    return bool(product_of(path)) or hashlib.sha256(start).hexdigest() in _DEMO_CAMPAIGNS


def _start(path: Path) -> bytes:
    with suppress(OSError):
        if path.is_file():  # A pipe would never answer.
            with path.open("rb") as stream:
                return stream.read(_START)
    return b""

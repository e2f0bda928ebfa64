"""A model file's atmosphere parameters, from its name or its header."""

import math
import re
from pathlib import Path

from jaxrv.errors import InputError
from jaxrv.io.files import first_bytes
from jaxrv.io.fits import SIGNATURE, open_fits
from jaxrv.io.headers import Cards

_NUMBER = r"[+-]?\d+(?:\.\d+)?"
# "g" is gravity in m/s², "hundreds" is Teff / 100, and "minus_logg" follows a dash that is a sign.
_FAMILIES = (
    "spectra_logzz_{logkzz}_teff_{teff}_grav_{g}_mh_{mh}_co_{co}.nc",  # Sonora Elf Owl
    "sp_t{teff}g{g}nc_m{mh}_co{co}*",  # Sonora Bobcat
    "sp_t{teff}g{g}nc_m{mh}*",
    "t{teff}g{g}f{fsed}_m{mh}_co{co}.spec*",  # Sonora Diamondback
    "t{teff}g{g}nc_m{mh}_co{co}.spec*",
    "{teff}K_{g}g_logkzz{logkzz}.spec*",  # Sonora Cholla
    "SAND_z{mh}_a{alpha}_t{teff}_g{logg}*.fits*",
    "lte{teff}{minus_logg}{mh}.Alpha={alpha}.PHOENIX*",
    "lte{teff}{minus_logg}{mh}.PHOENIX*",
    "lte{hundreds}{minus_logg}{mh}a{alpha}.*",  # BT-Settl
    "lte{hundreds}{minus_logg}{mh}.*",
)
_KEYWORDS = {
    "teff": ("TEFF", "PHXTEFF"),
    "logg": ("LOGG", "PHXLOGG"),
    "mh": ("ZSCALE", "PHXM_H", "MH", "FEH"),
}
_ORDER = ("teff", "logg", "mh", "co", "alpha", "fsed", "logkzz")


def match_pattern(pattern: str, file_name: str) -> dict[str, float] | None:
    """The numbers that stand for each ``{name}`` in the pattern, where ``*`` is any text."""
    parts = re.split(r"\{([A-Za-z_]\w*)\}", pattern)
    keys = parts[1::2]
    if not keys or len(set(keys)) < len(keys):
        raise InputError(
            f"pattern {pattern!r} must name each parameter once, as in model_T{{teff}}_g{{logg}}.txt"
        )
    texts = [".*?".join(map(re.escape, text.split("*"))) for text in parts[::2]]
    # The atomic group takes a number whole, so that "0.5.BT" cannot yield 0.
    match = re.fullmatch(f"((?>{_NUMBER}))".join(texts), file_name)
    return dict(zip(keys, map(float, match.groups()), strict=True)) if match else None


def known_parameters(path: Path) -> dict[str, float] | None:
    """The parameters of a known family's file, or of a FITS file that has them in its header."""
    found = next(filter(None, (match_pattern(pattern, path.name) for pattern in _FAMILIES)), None)
    if found is None:
        return _from_header(path)
    if "g" in found:
        # Sonora steps log g by quarters, and cuts g to a whole number: 31 stands for 3.5.
        logg = math.log10(100 * max(g := found.pop("g"), 1e-2))
        step = round(4 * logg) / 4
        found["logg"] = step if g.is_integer() and abs(10**step / 100 - g) < 1 else round(logg, 2)
    if "hundreds" in found:
        found["teff"] = round(100 * found.pop("hundreds"), 6)
    if "minus_logg" in found:
        found["logg"] = -found.pop("minus_logg")
        found.setdefault("alpha", 0.0)
    if path.name.startswith("sp_"):
        found.setdefault("co", 1.0)
    return {key: found[key] + 0.0 for key in _ORDER if key in found}  # adding zero turns -0.0 into 0.0


def _from_header(path: Path) -> dict[str, float] | None:
    if not first_bytes(path).startswith(SIGNATURE):
        return None
    with open_fits(path) as hdus:
        values = {key: Cards(hdus[0].header).number(*keywords) for key, keywords in _KEYWORDS.items()}
    return {key: value for key, value in values.items() if value is not None} or None

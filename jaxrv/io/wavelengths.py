"""From a file's spectral coordinate to vacuum microns."""

import re

import numpy as np

from jaxrv.errors import FileError
from jaxrv.io.options import how_to_state

_MICRONS = {"um": 1.0, "nm": 1e-3, "Angstrom": 1e-4, "m": 1e6}
_SPELLINGS = {
    "um": r"[uμ]m|mu|mum|microns?|micromet(er|re)s?",
    "nm": r"nm|nanomet(er|re)s?",
    "Angstrom": r"a|aa|å|ang|[aå]ngstr(o|oe|ö)ms?",
    "m": r"m|met(er|re)s?",
}
# Where a spectrum written in each unit can be centred, in microns. Nobody writes the mid-infrared in nm.
_PLAUSIBLE = {"um": (0.3, 100.0), "nm": (0.3, 5.5), "Angstrom": (0.3, 30.0), "m": (0.3, 100.0)}


def length_unit(text: str) -> str | None:
    """The usual name of a wavelength unit, however it is spelt; None for anything else."""
    folded = text.strip().casefold()
    return next((unit for unit, spelling in _SPELLINGS.items() if re.fullmatch(spelling, folded)), None)


def to_microns(values: np.ndarray, unit: str, name: str) -> np.ndarray:
    """Wavelengths, frequencies, wavenumbers or energies as microns."""
    if known := length_unit(unit):
        return values * _MICRONS[known]
    from astropy import units

    try:
        return units.Quantity(values, unit).to_value("micron", units.spectral())
    except (ValueError, TypeError):
        raise FileError(
            name, f"{unit!r} is no wavelength unit; give one with {how_to_state('wavelength_unit', 'nm')}"
        ) from None


def infer_unit(values: np.ndarray, near: tuple[float, float] | None, name: str) -> str:
    """The only unit that makes these wavelengths plausible, or that makes them reach the band ``near``."""
    low, middle, high = values.min(), np.median(values), values.max()
    units = [unit for unit, (lo, hi) in _PLAUSIBLE.items() if lo <= middle * _MICRONS[unit] <= hi]
    if near is not None:
        reaching = [unit for unit, size in _MICRONS.items() if low * size < near[1] and high * size > near[0]]
        units = [unit for unit in reaching if unit in units] or reaching or units
    if len(units) != 1:
        doubt = f"could be {' or '.join(units)}" if units else "suit none of um, nm and Angstrom"
        raise FileError(
            name,
            f"states no wavelength unit, and {low:g} to {high:g} {doubt}; "
            f"give it with {how_to_state('wavelength_unit', units[0] if units else 'nm')}",
        )
    return units[0]


def air_to_vacuum(air: np.ndarray) -> np.ndarray:
    """Microns in standard dry air to vacuum (Ciddor 1996, equation 1).

    Below 0.2 µm, wavelengths are vacuum ones by convention.
    """
    vacuum = air
    for _ in range(3):
        wavenumber2 = np.maximum(vacuum, 0.2) ** -2.0
        vacuum = air * (1 + 0.05792105 / (238.0185 - wavenumber2) + 0.00167917 / (57.362 - wavenumber2))
    return np.where(air < 0.2, air, vacuum)

"""Flux as it enters a cube or a spectrum: per unit wavelength, with its errors and its mask."""

import re
import warnings
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from jaxrv.data.fill import absurd, fill_values
from jaxrv.data.observation import Observation
from jaxrv.data.units import in_unit
from jaxrv.errors import FileError

_PER_WAVELENGTH = " x (um / wavelength)^2"


def flux_density(flux_unit: str | None) -> str | None:
    """Whether a unit is per "frequency" or per "wavelength"; None if it does not say."""
    unit = (flux_unit or "").casefold()
    per_wavenumber = r"/[\s(]*(cm[\^*{(]*(-1|⁻¹)|1\s*/\s*cm)|\(cm\^?-1\)\^?-1|wavenumber|^(w|erg) cm /"
    if re.search(rf"jy|jansk|hz|^f_?nu$|{per_wavenumber}", unit):
        return "frequency"
    per_length = r"(/\s*|[ *(])(a|aa|å|angstroms?|[nuμc]?m|microns?)(-1)?(?![\w^*-])|^f_?lam"
    return "wavelength" if re.search(per_length, unit) else None


def check_shape(values: Any, shape: tuple[int, ...], what: str, name: str) -> None:
    """Refuse an array that does not broadcast to the flux's shape."""
    try:
        np.broadcast_to(np.broadcast_to(0, np.shape(values)), shape)
    except ValueError:
        raise FileError(name, f"{what} has shape {np.shape(values)}, but the flux has {shape}") from None


def usable_flux(
    wavelength: np.ndarray, flux: Any, error: Any, good: Any, observation: Observation, per_frequency: bool
) -> tuple[np.ndarray, np.ndarray | None, np.ndarray, Observation]:
    """Plain flux and errors, zero where they are unusable, and where they are usable.

    Quantities and masked arrays are honoured: errors take the flux's unit, and F_ν becomes F_λ.
    """
    for name, values in (("error", error), ("good", good)):
        check_shape(values, np.shape(flux), name, observation.name)
    unit = getattr(flux, "unit", None)
    usable = ~np.asarray(getattr(flux, "mask", False)) & ~np.asarray(getattr(error, "mask", False))
    flux = np.asarray(flux)
    if error is not None:
        error = np.asarray(error if unit is None else in_unit(error, unit, observation.name))
    usable = np.isfinite(flux) & usable & (True if good is None else np.asarray(good, bool))
    if flux.ndim == 3:
        usable &= ~fill_values(flux, usable)
    if unit is not None:
        observation = replace(observation, flux_unit=str(unit))
    if per_frequency or flux_density(str(unit)) == "frequency":  # Now: scaled, a fill is no longer one value.
        factor = (wavelength**-2).astype(np.result_type(flux, np.float32))
        flux, error = flux * factor, None if error is None else error * factor
        observation = replace(observation, flux_unit=(observation.flux_unit or "F_nu") + _PER_WAVELENGTH)
    if error is not None:
        usable &= np.isfinite(error) & (error > 0)
        if flux.ndim == 3:
            usable &= ~absurd(np.broadcast_to(error, flux.shape), usable)
        error = np.where(usable, error, 0)
    return np.where(usable, flux, 0), error, usable, observation


def unit_factor(unit: str, other: str) -> float | None:
    """What turns a flux in ``unit`` into one in the ``other``; None if nothing does."""
    if unit == other:
        return 1.0
    from astropy import units

    def parsed(label: str) -> Any:
        label = re.sub(r"(?i)\b(adu|dn)s?\b", "adu", label.removesuffix(_PER_WAVELENGTH))
        return units.Unit(re.sub(r"(?i)\bcounts?\b", "adu", label), parse_strict="silent")

    with (
        suppress(ValueError, TypeError, ArithmeticError),
        warnings.catch_warnings(action="ignore", category=units.UnitsWarning),
    ):
        if unit.endswith(_PER_WAVELENGTH) == other.endswith(_PER_WAVELENGTH):
            return float(parsed(unit).to(parsed(other)))
    return None


def resolving_powers(resolution: Any, size: int, name: str) -> np.ndarray | None:
    """One for each of ``size`` samples, or None if none was given."""
    if resolution is None:
        return None
    values = np.asarray(resolution, float)
    if values.shape not in ((), (size,)) or not np.all((values > 1) & (values < np.inf)):
        raise FileError(name, f"needs a finite resolution above 1 for each of its {size} wavelengths")
    return np.broadcast_to(values, (size,))


def with_light(data: Any, light: np.ndarray) -> Any:
    """A cube or spectrum with light added. Exact zeros stay, since they mark bad pixels."""
    same = {name: value for name, value in vars(data).items() if name != "flux"}
    return type(data)(flux=np.where(data.flux != 0, data.flux + light, 0), **same)

"""Any cube with a spectral WCS. The JWST and ESO readers start from it."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from astropy.io import fits

from jaxrv.data.sky import MAS_A_DEGREE
from jaxrv.errors import FileError
from jaxrv.io.celestial import DEGREES, sky_frame
from jaxrv.io.fits import WHOLE, Part, cube_array, matching_array
from jaxrv.io.headers import Cards, describe
from jaxrv.io.options import ReadSettings, choose_trace
from jaxrv.io.recorded import Recorded
from jaxrv.io.spectra import fits_files, iraf, phoenix
from jaxrv.io.wavelengths import length_unit
from jaxrv.io.wcs import cube_wavelengths, find_spectral_axis, is_spectral, step_size

_FLUXES = ("SCI", "DATA", "FLUX")
_POWERS = {"error": 1, "variance": 0.5, "ivar": -0.5, "inverse error": -1}
_GLIMPSE = 10_000_000  # pixels that a thinned cube keeps


def recognises(header: fits.Header) -> bool:
    return True


def read(
    hdus: fits.HDUList, options: ReadSettings, name: str, frame: Any = None, bad_bits: int | None = None
) -> Recorded:
    """The file's cube, or else its spectrum.

    Args:
        frame: For a file with no SPECSYS.
        bad_bits: Those of a flag that make a pixel unusable, if not all do.
    """
    if _cubes(hdus):
        return _read_cube(hdus, options, name, frame, bad_bits)
    if phoenix.recognises(hdus[0].header, name):
        return phoenix.read(hdus, options, name)
    return fits_files.read(hdus, options, name, frame, bad_bits)


def wanted_part(science: fits.ImageHDU, axis: int, options: ReadSettings) -> Part:
    """All of it, unless it is large and only a glimpse is wanted."""
    every = math.ceil(math.prod(science.shape) / _GLIMPSE)
    if every == 1 or not options.thin:
        return WHOLE
    along, across = (every, 1) if options.use("thin") == "channels" else (1, math.ceil(every**0.5))
    third, second, first = (slice(None, None, along if k == axis else across) for k in (3, 2, 1))
    return third, second, first


def _cubes(hdus: fits.HDUList) -> list[fits.ImageHDU]:
    """The images with three axes, not counting further ones of length 1."""
    shapes = ((hdu, hdu.shape) for hdu in hdus if hdu.is_image and not iraf.has_bands(hdu.header))
    return [hdu for hdu, shape in shapes if len(shape) >= 3 and all(shape) and set(shape[:-3]) <= {1}]


def _flux_hdu(hdus: fits.HDUList, trace: str | None, name: str, notes: list[str]) -> fits.ImageHDU:
    """KMOS has one for each arm, named as in 018.DATA or IFU.1.DATA."""
    cubes = _cubes(hdus)
    named = [hdu for hdu in cubes if hdu.name.split(".")[-1] in _FLUXES]
    if not named and fits_files.kind(cubes[0]) in (*_POWERS, "flag"):
        raise FileError(name, "holds no cube of fluxes")
    arms = [hdu for hdu in named if "." in hdu.name] or (named or cubes)[:1]
    return arms[choose_trace([hdu.name.rpartition(".")[0] for hdu in arms], trace, name, notes)]


def _read_cube(
    hdus: fits.HDUList, options: ReadSettings, name: str, default_frame: Any, bad_bits: int | None
) -> Recorded:
    """x is the first spatial FITS axis. Errors and flags are found by their HDUs' names; flag 0 is good."""
    choices: list[str] = []
    science = _flux_hdu(hdus, options.use("trace"), name, choices)
    cards, arm = Cards(science.header, hdus[0].header), science.name.rpartition(".")[0]
    axis = find_spectral_axis(science.header) or 3
    other = f"CTYPE{axis}" in science.header and not is_spectral(science.header, axis)
    if axis > 3 or (other and not options.wavelength_file):
        raise FileError(name, "none of its first three axes is a wavelength, frequency or wavenumber")
    wavelength, unit, medium = cube_wavelengths(hdus, science, axis, options, name)
    part = wanted_part(science, axis, options)

    def arrange(array: Any) -> np.ndarray:
        return np.moveaxis(array.T, axis - 1, -1)

    error, good, chosen = None, None, (cards.text("ERRDATA"), cards.text("QUALDATA"))
    beside = [hdu for hdu in hdus if hdu.name.rpartition(".")[0] == arm and hdu.is_image and hdu.shape]
    for hdu in sorted(beside, key=lambda hdu: hdu.name not in chosen):
        kind = None if hdu is science else fits_files.kind(hdu) or ("flag" if hdu.name == chosen[1] else None)
        if kind in _POWERS and error is None:
            spread = arrange(matching_array(hdus, hdu.name, science, name, part))
            error = np.where(spread > 0, spread, np.nan) ** _POWERS[kind]
        elif kind in ("flag", "good"):
            flags = arrange(matching_array(hdus, hdu.name, science, name, part, planes=axis == 3))
            flags = fits_files.only(bad_bits, flags)
            good = ((flags != 0) if kind == "good" else (flags == 0)) & (True if good is None else good)
    observation, notes = describe(cards, default_frame)
    x, y = (other for other in (1, 2, 3) if other != axis)
    sky = sky_frame(science.header, hdus[0].header, (x, y))
    return Recorded(
        layout="cube with a spectral WCS",
        wavelength=wavelength[part[-axis]],
        unit=unit,
        usual_unit=length_unit(cards.text(f"CUNIT{axis}") or ""),
        medium=medium,
        flux=arrange(cube_array(science, name, part)),
        error=error,
        good=good,
        observation=replace(observation, plate_scale=_plate_scale(science.header, x, y), sky=sky),
        by_iraf=iraf.wrote(science.header),
        notes=(*notes, *choices),
    )


def _plate_scale(header: fits.Header, x: int, y: int) -> float | None:
    """mas a spaxel along x. A WCS too incomplete for a sky frame may still give it."""
    cards = Cards(header)
    if not (cards.text(f"CTYPE{x}") or "").startswith(("RA-", "DEC-")):
        return None
    steps = [step_size(header, world, x) or 0 for world in (x, y)]
    unit = MAS_A_DEGREE * DEGREES.get((cards.text(f"CUNIT{x}") or "deg").lower(), 0)
    return math.hypot(*steps) * unit or None

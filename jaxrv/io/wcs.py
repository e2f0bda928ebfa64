"""The spectral axis of a FITS image (Greisen et al. 2006)."""

import math
import re

import numpy as np
from astropy.io import fits

from jaxrv.errors import FileError, warn
from jaxrv.io.headers import Cards, medium
from jaxrv.io.spectra import iraf
from jaxrv.io.wavelengths import length_unit

_SI_UNITS = {"FREQ": "Hz", "WAVN": "1/m", "ENER": "J"}


def find_spectral_axis(header: fits.Header) -> int | None:
    """The FITS number, from 1, of the axis that says it holds wavelength or its equivalent."""
    cards = Cards(header)
    for axis in range(1, header["NAXIS"] + 1):
        kind, unit = (cards.text(f"{key}{axis}") or "" for key in ("CTYPE", "CUNIT"))
        if kind.upper().startswith(("WAVE", "AWAV", "LAMBDA", *_SI_UNITS)) or length_unit(unit):
            return axis
    return None


def is_spectral(header: fits.Header, axis: int) -> bool:
    """Whether an axis has coordinates that are not said to be a place, a velocity or a pixel's number."""
    cards = Cards(header)
    kind = (cards.text(f"CTYPE{axis}") or "").upper()
    if kind.startswith("PIXEL"):  # MIDAS and others leave this on a calibrated axis.
        return (cards.number(f"CRVAL{axis}") or 1) != 1
    other = kind.startswith(("VRAD", "VOPT", "VELO", "RA-", "DEC-", "GLON", "GLAT"))
    return not other and bool(kind or f"CRVAL{axis}" in header)


def step_size(header: fits.Header, world: int, pixel: int) -> float | None:
    """How far a world coordinate moves for one pixel along an axis. As in wcslib, PC wins over CD."""
    cards = Cards(header)
    scale, turn, both = map(cards.number, (f"CDELT{world}", f"PC{world}_{pixel}", f"CD{world}_{pixel}"))
    has_pc, has_cd = (any(re.fullmatch(rf"{kind}\d_\d", key) for key in header) for kind in ("PC", "CD"))
    if scale is None and cards.number(f"PC{world}_{world}") is None:
        return both
    if has_cd and not has_pc and any(f"CD{world}_{axis}" in header for axis in (world, pixel)):
        return both
    return (1 if scale is None else scale) * (float(world == pixel) if turn is None else turn)


def spectral_axis(
    hdus: fits.HDUList, header: fits.Header, axis: int, name: str
) -> tuple[np.ndarray, str | None, str | None]:
    """Each channel's coordinate, its unit and its medium; the last two are None where not stated."""
    cards = Cards(header)
    ctype = (cards.text(f"CTYPE{axis}") or "").upper()
    kind, algorithm = ctype[:4], ctype[5:8] if ctype[4:5] == "-" else ""
    unit = cards.text(f"CUNIT{axis}") or _SI_UNITS.get(kind) or iraf.unit(header, axis)
    # WAVELENGTH and LINEAR are not the standard's words, so they promise nothing.
    vacuum = ctype.split("-")[0] in ("WAVE", *_SI_UNITS)
    air_or_vacuum = "air" if kind == "AWAV" else medium(cards) or ("vacuum" if vacuum else None)
    start, step = cards.number(f"CRVAL{axis}"), step_size(header, axis, axis)
    if step and not math.isclose(step, cards.number(f"CD{axis}_{axis}") or step, rel_tol=1e-6):
        warn(f"{name}: its CD and PC keywords give different wavelengths; PC was read, as by wcslib")
    if any(step_size(header, axis, other) for other in range(1, header["NAXIS"] + 1) if other != axis):
        raise FileError(name, "its wavelengths change across the field; resample it to one grid")
    reference = cards.number(f"CRPIX{axis}")
    pixels = np.arange(1.0, header[f"NAXIS{axis}"] + 1)
    if algorithm == "TAB":
        index = (start or 0) + (step or 1) * (pixels - (reference or 0))
        values, table_unit = _tabulated(hdus, cards, axis, index, name)
        return values, unit or table_unit, air_or_vacuum
    if start is None or not step or ctype.startswith("MULTISPE"):
        raise FileError(
            name, f"gives no wavelengths: it needs CRVAL{axis} and CDELT{axis} or CD{axis}_{axis}"
        )
    if reference is None:
        raise FileError(name, f"has no CRPIX{axis}, so its wavelengths could be a channel off")
    offset = step * (pixels - reference)
    if cards.number("DC-FLAG") == 1:  # IRAF's logarithmic axis
        return 10 ** (start + offset), unit, air_or_vacuum
    if algorithm == "LOG":
        return start * np.exp(offset / start), unit, air_or_vacuum
    if algorithm:
        return *_nonlinear(header, axis, name), air_or_vacuum
    return start + offset, unit, air_or_vacuum


def _tabulated(
    hdus: fits.HDUList, cards: Cards, axis: int, index: np.ndarray, name: str
) -> tuple[np.ndarray, str | None]:
    extension, column = cards.text(f"PS{axis}_0") or "WCS-TABLE", cards.text(f"PS{axis}_1") or "wavelength"
    index_column = cards.text(f"PS{axis}_2")
    try:
        table = hdus[extension]
        values = np.array(table.data[column], float).ravel()
        knots = np.ravel(table.data[index_column]) if index_column else np.arange(1, values.size + 1)
    except (KeyError, IndexError, TypeError):
        raise FileError(name, f"its wavelength table, {extension} column {column}, is missing") from None
    if index_column or values.size != index.size:
        if knots.size != values.size or index.min() < knots.min() or index.max() > knots.max():
            raise FileError(name, f"its {values.size} tabulated wavelengths miss some of its channels")
        ascending = np.argsort(knots)
        values = np.interp(index, knots[ascending], values[ascending])
    return values, table.columns[column].unit or None


def _nonlinear(header: fits.Header, axis: int, name: str) -> tuple[np.ndarray, str]:
    from astropy.wcs import WCS

    try:
        wcs = WCS(header, fix=False).sub([axis])
        return wcs.wcs_pix2world(np.arange(header[f"NAXIS{axis}"]), 0)[0], str(wcs.wcs.cunit[0])
    except ValueError as error:
        raise FileError(name, f"its spectral WCS is not valid: {' '.join(str(error).split())}") from None

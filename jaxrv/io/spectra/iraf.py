"""IRAF's spectral images: bands, WAT attributes and the multispec system (Valdes 1993)."""

import re
from functools import partial

import numpy as np
from astropy.io import fits
from numpy.polynomial import Chebyshev, Legendre

from jaxrv.errors import FileError
from jaxrv.io.headers import Cards
from jaxrv.io.spectra.roles import Column

_MOST_BANDS = 8
_WAT_LENGTH = 68  # A card loses its trailing spaces, which may separate two numbers.
_POLYNOMIALS = {1: Chebyshev, 2: Legendre}


def wrote(header: fits.Header) -> bool:
    return any(re.fullmatch(r"WAT\d_001", key) for key in header)


def _attributes(header: fits.Header, axis: int) -> str:
    keys = sorted(key for key in header if key.startswith(f"WAT{axis}_"))
    try:
        return "".join(str(header[key]).ljust(_WAT_LENGTH) for key in keys)
    except fits.VerifyError:
        return ""


def unit(header: fits.Header, axis: int) -> str | None:
    found = re.search(r"\bunits\s*=\s*(\w+)", _attributes(header, axis))
    return found[1] if found else None


def is_multispec(header: fits.Header) -> bool:
    return (Cards(header).text("CTYPE1") or "").upper().startswith("MULTISPE")


def has_bands(header: fits.Header) -> bool:
    """Whether a three-axis image is (bands, apertures, wavelengths), and so no cube."""
    spectral = re.search("(?i)wavelength|equispec|multispec", _attributes(header, 0) + _attributes(header, 1))
    return header["NAXIS"] == 3 and header["NAXIS3"] <= _MOST_BANDS and bool(spectral or is_multispec(header))


def bands(hdu: fits.ImageHDU) -> list[Column]:
    """The first band, and its error: the band that BANDID calls sigma, or else the fourth of four."""
    cards, count = Cards(hdu.header), hdu.shape[0]
    labels = [cards.text(f"BANDID{k + 1}") or ("sigma" if (k, count) == (3, 4) else "") for k in range(count)]
    chosen = [0, *(k for k, label in enumerate(labels) if k and "sigma" in label.lower())]
    named = zip(("flux", "error"), chosen, strict=False)
    return [Column(key, cards.text("BUNIT"), partial(np.asarray, hdu.data[k])) for key, k in named]


def multispec(header: fits.Header, name: str) -> np.ndarray:
    """(apertures, pixels) wavelengths, or (pixels,) for an image with one axis."""
    cards = Cards(header)
    pixels = (np.arange(1.0, header["NAXIS1"] + 1) - (cards.number("LTV1") or 0)) / (
        cards.number("LTM1_1") or 1
    )
    found = dict(re.findall(r'spec(\d+)\s*=\s*"([^"]*)"', _attributes(header, 2)))
    try:
        rows = [
            _dispersion([float(word) for word in found[str(row + 1)].split()], pixels)
            for row in range(header.get("NAXIS2", 1))
        ]
    except (LookupError, ValueError, ZeroDivisionError):
        raise FileError(
            name, "its multispec wavelengths are damaged, or neither linear nor polynomial; run dispcor on it"
        ) from None
    return np.array(rows[0] if header["NAXIS"] == 1 else rows)


def _dispersion(numbers: list[float], pixels: np.ndarray) -> np.ndarray:
    _, _, kind, start, step, _, redshift, _, _, *functions = numbers
    linear = start + step * (pixels - 1)
    if kind != 2:
        return {0: linear, 1: 10 ** np.minimum(linear, 99)}[int(kind)] / (1 + redshift)
    total = np.zeros(pixels.size)
    while functions:
        weight, zero, family, terms, first, last, *rest = functions
        coefficients, functions = rest[: int(terms)], rest[int(terms) :]
        total += weight * (zero + _POLYNOMIALS[int(family)](coefficients, (first, last))(pixels))
    return total / (1 + redshift)

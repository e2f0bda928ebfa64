"""JWST NIRSpec and MIRI: ``s3d`` cubes and ``x1d`` spectra, which the pipeline makes barycentric."""

import re
from dataclasses import replace
from functools import partial

import numpy as np
from astropy.io import fits

from jaxrv.errors import FileError
from jaxrv.io.cubes import generic
from jaxrv.io.headers import Cards
from jaxrv.io.options import ReadSettings
from jaxrv.io.recorded import Recorded

_UNUSABLE = 1 | 512  # DO_NOT_USE and NON_SCIENCE. A pixel that is only SATURATED had good groups before that.
# Microns and λ / FWHM on STScI's curve for NIRSpec's prism.
_PRISM = (
    (0.6, 0.7, 0.8, 1.0, 1.2, 1.5, 2.0, 2.5, 3.0, 4.0, 5.0, 5.3),
    (65, 50, 41, 31, 29, 34, 49, 71, 101, 180, 286, 324),
)


def recognises(header: fits.Header) -> bool:
    cards = Cards(header)
    return cards.text("TELESCOP") == "JWST" or cards.text("INSTRUME") == "MIRI"


def _nirspec(disperser: str, microns: np.ndarray) -> np.ndarray:
    """STScI's curves. The gratings of one resolution share theirs, if λ is in units of the blaze's."""
    if disperser == "PRISM":
        return np.interp(microns, *_PRISM)
    x = microns / (int(disperser[1:4]) / 100)
    return 1000 * x if disperser.endswith("M") else 2700 * x * (0.973 + 0.028 * x**3)


def _miri(microns: np.ndarray) -> np.ndarray:
    """STScI's approximation for the MRS."""
    return 4603 - 128 * microns


def read(hdus: fits.HDUList, options: ReadSettings, name: str) -> Recorded:
    cards = Cards(hdus[0].header)
    if "SCI" in hdus and (
        hdus["SCI"].header.get("NAXIS") == 2 or cards.text("DATAMODL") in ("CubeModel", "RampModel")
    ):
        raise FileError(name, "is a detector image: give the s3d cube, or the x1d spectrum")
    recorded = generic.read(hdus, options, name, "barycentric", _UNUSABLE)
    instrument, keys = cards.text("INSTRUME") or "JWST", tuple[str, ...]()
    if instrument.upper() == "NIRSPEC":
        instrument, keys, disperser = "NIRSpec", ("GRATING", "FILTER"), cards.text("GRATING") or ""
        if re.fullmatch("PRISM|G(140|235|395)[MH]", disperser):
            recorded = replace(recorded, nominal=partial(_nirspec, disperser))
    elif instrument == "MIRI" and (recorded.flux.ndim == 3 or cards.text("CHANNEL")):
        keys, recorded = ("CHANNEL", "BAND"), replace(recorded, nominal=_miri)
    band = (" " if instrument == "MIRI" else "/").join(filter(None, map(cards.text, keys)))
    return replace(
        recorded,
        layout="JWST cube" if recorded.flux.ndim == 3 else "JWST spectrum",
        usual_unit="um",
        medium=recorded.medium or "vacuum",
        observation=replace(recorded.observation, instrument=instrument, band=band or None, site=None),
    )

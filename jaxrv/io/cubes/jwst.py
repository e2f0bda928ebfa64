"""JWST NIRSpec and MIRI: ``s3d`` cubes and ``x1d`` spectra, which the pipeline makes barycentric."""

from dataclasses import replace

import numpy as np
from astropy.io import fits

from jaxrv.io.cubes import generic
from jaxrv.io.headers import Cards
from jaxrv.io.options import ReadSettings
from jaxrv.io.recorded import Recorded
from jaxrv.io.wavelengths import to_microns

_NIRSPEC_RESOLUTIONS = {"H": 2700.0, "M": 1000.0}


def recognises(header: fits.Header) -> bool:
    cards = Cards(header)
    return cards.text("TELESCOP") == "JWST" or cards.text("INSTRUME") == "MIRI"


def read(hdus: fits.HDUList, options: ReadSettings, name: str) -> Recorded:
    recorded, cards = generic.read(hdus, options, name, "barycentric"), Cards(hdus[0].header)
    instrument, band, resolution = cards.text("INSTRUME") or "JWST", None, None
    if instrument.upper() == "NIRSPEC":
        instrument, grating = "NIRSpec", cards.text("GRATING") or ""
        band = "/".join(filter(None, (grating, cards.text("FILTER"))))
        resolution = 100.0 if grating == "PRISM" else _NIRSPEC_RESOLUTIONS.get(grating[-1:])
    elif instrument == "MIRI" and (recorded.flux.ndim == 3 or cards.text("CHANNEL")):
        band = " ".join(filter(None, (cards.text("CHANNEL"), cards.text("BAND"))))
        microns = to_microns(np.asarray(recorded.wavelength, float), recorded.unit or "um", name)
        curve = 4603 - 128 * microns  # STScI's approximation
        resolution = float(np.nanmedian(curve))
        if recorded.resolution is None and np.nanmin(curve) > 1:
            recorded = replace(recorded, resolution=curve)
    observation = replace(
        recorded.observation,
        instrument=instrument,
        band=band or None,
        mjd=cards.mjd("EXPMID") or recorded.observation.mjd,
        site=None,
        resolution=resolution if resolution and resolution > 0 else None,
        exposure_time=cards.positive("EFFEXPTM") or recorded.observation.exposure_time,
    )
    return replace(
        recorded,
        layout="JWST cube" if recorded.flux.ndim == 3 else "JWST spectrum",
        usual_unit="um",
        medium=recorded.medium or "vacuum",
        observation=observation,
    )

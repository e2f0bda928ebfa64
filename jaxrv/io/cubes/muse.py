"""VLT/MUSE cubes: air wavelengths, variances, and by default the barycentric frame."""

from dataclasses import replace

import numpy as np
from astropy.io import fits

from jaxrv.io.cubes import generic
from jaxrv.io.headers import Cards
from jaxrv.io.options import ReadSettings
from jaxrv.io.recorded import Recorded
from jaxrv.io.text.places import PARANAL
from jaxrv.io.wavelengths import to_microns

_FRAMES = {"bary": "barycentric", "helio": "barycentric", "none": "topocentric"}


def recognises(header: fits.Header) -> bool:
    return Cards(header).text("INSTRUME") == "MUSE"


def read(hdus: fits.HDUList, options: ReadSettings, name: str) -> Recorded:
    header = hdus[0].header
    correction = _rvcorr(header)
    recorded = generic.read(hdus, options, name, _FRAMES.get(correction or "bary"))
    notes = recorded.notes
    if not (correction or options.frame or Cards(*(hdu.header for hdu in hdus)).text("SPECSYS")):
        notes += ("states no frame; read as barycentric, the MUSE pipeline's default",)
    unit = recorded.unit or "Angstrom"
    angstroms = 1e4 * to_microns(recorded.wavelength, unit, name)
    curve = angstroms / (5.866e-8 * angstroms**2 - 9.187e-4 * angstroms + 6.040)  # Bacon et al. 2017
    optical = 4500 < np.median(angstroms) < 9500
    observation = replace(
        recorded.observation,
        instrument="MUSE",
        band=Cards(header).text("ESO INS MODE"),
        site=recorded.observation.site or PARANAL,
        resolution=float(curve[curve.size // 2]) if optical else recorded.observation.resolution,
    )
    return replace(
        recorded,
        layout="MUSE cube" if recorded.flux.ndim == 3 else "MUSE spectrum",
        usual_unit="Angstrom",
        medium=recorded.medium or "air",
        resolution=curve if optical else recorded.resolution,
        observation=observation,
        notes=notes,
    )


def _rvcorr(header: fits.Header) -> str | None:
    """The recipe's ``rvcorr`` parameter, where the header records it."""
    cards = Cards(header)
    for key in header:
        if key.startswith("ESO PRO REC") and key.endswith(" NAME") and cards.text(key) == "rvcorr":
            return cards.text(key.removesuffix("NAME") + "VALUE")
    return None

"""VLT/MUSE cubes: air wavelengths, variances, and by default the barycentric frame."""

from dataclasses import replace

import numpy as np
from astropy.io import fits

from jaxrv.io.cubes import generic
from jaxrv.io.headers import Cards
from jaxrv.io.options import ReadSettings
from jaxrv.io.recorded import Recorded
from jaxrv.io.text.places import PARANAL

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
    observation = replace(
        recorded.observation,
        instrument="MUSE",
        band=Cards(header).text("ESO INS MODE"),
        site=recorded.observation.site or PARANAL,
    )
    return replace(
        recorded,
        layout="MUSE cube" if recorded.flux.ndim == 3 else "MUSE spectrum",
        usual_unit="Angstrom",
        medium=recorded.medium or "air",
        nominal=_resolution,
        observation=observation,
        notes=notes,
    )


def _resolution(microns: np.ndarray) -> np.ndarray:
    """Bacon et al. 2017, whose FWHM is in Angstroms."""
    return 1e4 * microns / (5.866 * microns**2 - 9.187 * microns + 6.040)


def _rvcorr(header: fits.Header) -> str | None:
    """The recipe's ``rvcorr`` parameter, where the header records it."""
    cards = Cards(header)
    for key in header:
        if key.startswith("ESO PRO REC") and key.endswith(" NAME") and cards.text(key) == "rvcorr":
            return cards.text(key.removesuffix("NAME") + "VALUE")
    return None

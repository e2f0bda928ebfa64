"""VLT/KMOS cubes: a file's first arm."""

from dataclasses import replace

from astropy.io import fits

from jaxrv.io.cubes import generic
from jaxrv.io.headers import Cards
from jaxrv.io.options import ReadSettings
from jaxrv.io.recorded import Recorded

_RESOLUTIONS = {"IZ": 3400.0, "YJ": 3600.0, "H": 4000.0, "K": 4200.0, "HK": 2000.0}


def recognises(header: fits.Header) -> bool:
    return Cards(header).text("INSTRUME") == "KMOS"


def read(hdus: fits.HDUList, options: ReadSettings, name: str) -> Recorded:
    recorded = generic.read(hdus, options, name, "topocentric")
    band = Cards(hdus[0].header).text("ESO INS GRAT1 NAME", "ESO INS GRAT1 ID")
    observation = replace(
        recorded.observation,
        instrument="KMOS",
        band=band,
        resolution=recorded.observation.resolution or _RESOLUTIONS.get(band or ""),
    )
    filled = recorded.flux != 0  # cubes are padded with zeros as well as NaN
    return replace(
        recorded,
        layout=f"KMOS {'cube' if filled.ndim == 3 else 'spectrum'}",
        medium=recorded.medium or "vacuum",
        good=filled if recorded.good is None else filled & recorded.good,
        observation=observation,
    )

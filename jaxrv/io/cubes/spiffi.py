"""VLT/SINFONI and ERIS cubes: one spectrograph, SPIFFI, before and after its upgrade."""

from dataclasses import replace

from astropy.io import fits

from jaxrv.io.cubes import generic
from jaxrv.io.headers import Cards
from jaxrv.io.options import ReadSettings
from jaxrv.io.recorded import Recorded
from jaxrv.io.text.places import PARANAL

_RESOLUTIONS = (
    {"J": 2000.0, "H": 3000.0, "K": 4000.0, "H+K": 1500.0}
    | {f"{band}_low": 5000.0 for band in "JHK"}
    | {f"{band}_{part}": 10_000.0 for band in "JHK" for part in ("short", "middle", "long")}
)


def recognises(header: fits.Header) -> bool:
    return Cards(header).text("INSTRUME") in ("SINFONI", "ERIS")


def read(hdus: fits.HDUList, options: ReadSettings, name: str) -> Recorded:
    recorded, cards = generic.read(hdus, options, name, "topocentric"), Cards(hdus[0].header)
    instrument = cards.text("INSTRUME") or (options.instrument or "").upper()
    band = cards.text("ESO INS3 SPGW NAME", "ESO INS GRAT1 NAME")
    observation = replace(
        recorded.observation,
        instrument=instrument,
        band=band,
        site=recorded.observation.site or PARANAL,
        resolution=recorded.observation.resolution or _RESOLUTIONS.get(band or ""),
    )
    filled = recorded.flux != 0  # cubes are padded with zeros as well as NaN
    return replace(
        recorded,
        layout=f"{instrument} {'cube' if filled.ndim == 3 else 'spectrum'}",
        medium=recorded.medium or "vacuum",
        good=filled if recorded.good is None else filled & recorded.good,
        observation=observation,
    )

"""Instruments whose files the general rules read, and what their headers leave unsaid."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from astropy.io import fits

from jaxrv.data.observation import Site
from jaxrv.io.cubes import generic
from jaxrv.io.headers import Cards
from jaxrv.io.options import ReadSettings
from jaxrv.io.recorded import Nominal, Recorded
from jaxrv.io.text.places import PARANAL


@dataclass(frozen=True)
class KnownInstrument:
    """A spectrograph and what its pipeline writes.

    Attributes:
        name: Its INSTRUME.
        band_keys: The keywords that may name the band.
        resolutions: λ / FWHM by the value of ``resolution_key``, or else by band; or one for all.
        padded: Whether a flux of exactly zero means no data.
    """

    name: str
    band_keys: tuple[str, ...]
    resolutions: Mapping[str, float] | Nominal
    resolution_key: str | None = None
    unit: str = "um"
    medium: str = "vacuum"
    frame: str = "topocentric"
    site: Site | None = PARANAL
    padded: bool = True

    def recognises(self, header: fits.Header) -> bool:
        return Cards(header).text("INSTRUME") == self.name

    def read(self, hdus: fits.HDUList, options: ReadSettings, name: str) -> Recorded:
        recorded, cards = generic.read(hdus, options, name, self.frame), Cards(hdus[0].header)
        band = cards.text(*self.band_keys)
        mode = cards.text(self.resolution_key) if self.resolution_key else band
        observation = replace(
            recorded.observation,
            instrument=self.name,
            band=band,
            site=recorded.observation.site or self.site,
        )
        good, nominal = recorded.good, self.resolutions
        if self.padded:
            good = (recorded.flux != 0) & (True if good is None else good)
        return replace(
            recorded,
            layout=f"{self.name} {'cube' if recorded.flux.ndim == 3 else 'spectrum'}",
            usual_unit=self.unit,
            medium=recorded.medium or self.medium,
            good=good,
            nominal=nominal.get(mode or "") if isinstance(nominal, Mapping) else nominal,
            observation=observation,
        )


def _muse(microns: np.ndarray) -> np.ndarray:
    """Bacon et al. 2017, whose FWHM is in Angstroms."""
    return 1e4 * microns / (5.866 * microns**2 - 9.187 * microns + 6.040)


# SINFONI and ERIS are one spectrograph, before and after its upgrade.
_SPIFFI = (
    ("ESO INS3 SPGW NAME", "ESO INS GRAT1 NAME"),
    {"J": 2000.0, "H": 3000.0, "K": 4000.0, "H+K": 1500.0}
    | {f"{band}_low": 5000.0 for band in "JHK"}
    | {f"{band}_{part}": 10_000.0 for band in "JHK" for part in ("short", "middle", "long")},
)
INSTRUMENTS = (
    KnownInstrument("ERIS", *_SPIFFI),
    KnownInstrument("SINFONI", *_SPIFFI),
    KnownInstrument(
        "KMOS",
        ("ESO INS GRAT1 NAME", "ESO INS GRAT1 ID"),
        {"IZ": 3400.0, "YJ": 3600.0, "H": 4000.0, "K": 4200.0, "HK": 2000.0},
    ),
    KnownInstrument(
        "CRIRES",
        ("ESO INS WLEN ID",),
        {"w_0.2": 100_000.0, "w_0.4": 50_000.0},
        resolution_key="ESO INS SLIT1 NAME",
        unit="nm",
        padded=False,
    ),
    KnownInstrument("IGRINS", ("BAND",), {"H": 45_000.0, "K": 45_000.0}, site=None, padded=False),
    KnownInstrument(
        "MUSE", ("ESO INS MODE",), _muse, unit="Angstrom", medium="air", frame="barycentric", padded=False
    ),
)

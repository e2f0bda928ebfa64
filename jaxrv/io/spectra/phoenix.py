"""The Göttingen PHOENIX library (Husser et al. 2013)."""

from pathlib import Path

import numpy as np
from astropy.io import fits

from jaxrv.data.observation import Observation
from jaxrv.errors import FileError
from jaxrv.io.headers import Cards
from jaxrv.io.options import ReadSettings, how_to_state
from jaxrv.io.recorded import Recorded
from jaxrv.io.wcs import read_array, spectral_axis

WAVELENGTH_FILE = "WAVE_PHOENIX-ACES-AGSS-COND-2011.fits"


def recognises(header: fits.Header, name: str) -> bool:
    return header["NAXIS"] == 1 and ("PHXTEFF" in header or "PHOENIX-ACES" in Path(name).name)


def read(hdus: fits.HDUList, options: ReadSettings, name: str) -> Recorded:
    header, cards = hdus[0].header, Cards(hdus[0].header)
    if Path(name).name.startswith("WAVE_"):
        raise FileError(name, "holds only PHOENIX's wavelengths; name a model file beside it")
    flux, medium = np.array(hdus[0].data, float), "vacuum"
    start, step = cards.number("CRVAL1"), cards.number("CDELT1")
    if start is not None and step and not options.wavelength_file:
        ctype = cards.text("CTYPE1") or ""
        medium = "air" if ctype.startswith("AWAV") else "vacuum"
        wavelength = start + step * (np.arange(flux.size) + 1 - (cards.number("CRPIX1") or 1))
        if ctype.endswith("-LOG"):
            # The library writes ln(λ / Å) in CRVAL1, where the FITS standard has λ.
            wavelength = np.exp(wavelength) if start < 20 else spectral_axis(hdus, header, 1, name)[0]
    else:
        source = options.wavelength_file or _find_wavelength_file(name)
        wavelength = read_array(str(source))[0]
        if wavelength.shape != flux.shape:
            raise FileError(
                name, f"has {flux.size:,} fluxes, but {source} has {wavelength.size:,} wavelengths"
            )
    return Recorded(
        layout="PHOENIX model",
        wavelength=wavelength,
        unit="Angstrom",
        medium=medium,
        flux=flux,
        order=np.zeros(flux.size, int),
        observation=Observation(flux_unit="erg/s/cm2/cm"),
    )


def _find_wavelength_file(name: str) -> Path:
    """The library keeps it two folders above the models."""
    for folder in Path(name).absolute().parents[:3]:
        for candidate in (folder / WAVELENGTH_FILE, folder / f"{WAVELENGTH_FILE}.gz"):
            if candidate.is_file():
                return candidate
    raise FileError(
        name,
        f"holds no wavelengths; put {WAVELENGTH_FILE} beside it, "
        f"or give {how_to_state('wavelength_file', 'FILE')}",
    )

"""Writing a simulated night as the OSIRIS pipeline would, labelled as simulated."""

import json
import os
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np
from astropy.io import fits

from jaxrv.data.cube import Cube
from jaxrv.data.dates import iso_date
from jaxrv.data.spectrum import Spectrum
from jaxrv.io.atomic import atomic_path, write_text
from jaxrv.simulate.night import SimulatedNight
from jaxrv.version import __version__

_LABEL = {"SIMULATE": (True, "not an observation"), "ORIGIN": f"jaxrv {__version__} simulator"}


@dataclass(frozen=True, kw_only=True)
class NightFiles:
    """Where ``write_night`` put each part of a ``SimulatedNight``."""

    science: tuple[Path, ...]
    skies: tuple[Path, ...]
    standards: tuple[Path, ...]
    template: Path
    star: Path
    transmission: Path
    sky_model: Path
    truth: Path


def write_night(night: SimulatedNight, folder: str | os.PathLike[str]) -> NightFiles:
    """Write ``science/``, ``sky/``, ``standard/``, ``models/`` and ``truth.json`` in ``folder``.

    The cubes are laid out as the OSIRIS pipeline's, and labelled as simulated. Use them to try the commands,
    or another program, on data whose answer is known. Returns the files' paths.

    >>> files = jaxrv.write_night(night, "night")
    >>> len(files.science), files.template.name
    (2, 'planet.fits')
    """
    folder = Path(folder)

    def cubes(kind: str, series: int, listed: tuple[Cube, ...]) -> tuple[Path, ...]:
        return tuple(_write_cube(cube, folder, kind, 1000 * series + k) for k, cube in enumerate(listed, 1))

    files = NightFiles(
        science=cubes("science", 10, night.science),
        skies=cubes("sky", 20, night.skies),
        standards=cubes("standard", 30, night.standards),
        template=_write_model(night.template, folder / "models" / "planet.fits"),
        star=_write_model(night.star, folder / "models" / "star.fits"),
        transmission=_write_model(night.transmission, folder / "models" / "transmission.fits"),
        sky_model=_write_model(night.sky_model, folder / "models" / "sky.fits"),
        truth=folder / "truth.json",
    )
    truth = {"format_version": 1, "simulated": True} | asdict(night.truth)
    write_text(files.truth, json.dumps(truth, default=lambda array: array.tolist()))
    return files


def _write_cube(cube: Cube, folder: Path, kind: str, number: int) -> Path:
    seen = cube.observation
    assert seen.mjd is not None and seen.exposure_time is not None
    loop = "closed" if seen.closed_loop else "open"
    primary = fits.PrimaryHDU(cube.flux)
    primary.header.update(
        _LABEL,
        OBJECT=seen.name,
        INSTRUME="OSIRIS",
        SFILTER=seen.band,
        SSCALE="0.020",
        ISSKY=int(kind == "sky"),
        AODMSTAT=loop,
        AODTSTAT=loop,
        RA=seen.ra,
        DEC=seen.dec,
        TRUITIME=seen.exposure_time,
        COADDS=1,
        SPEC_RES=seen.resolution,
        SPECSYS="TOPOCENT",
        CTYPE1="WAVE",
        CUNIT1="nm",
        CRPIX1=1,
        CRVAL1=round(1e3 * cube.wavelength[0], 8),
        CDELT1=round(1e3 * (cube.wavelength[1] - cube.wavelength[0]), 8),
    )
    primary.header["MJD-OBS"] = seen.mjd
    if (sky := seen.sky) and sky.star and sky.coordinates:
        (ra, dec), ((east_x, east_y), (north_x, north_y)) = sky.coordinates, np.divide(sky.matrix, sky.scale)
        primary.header.update(
            TARGRA=ra, TARGDEC=dec, CTYPE2="DEC--TAN", CTYPE3="RA---TAN", CRVAL2=dec, CRVAL3=ra
        )
        primary.header.update(
            CRPIX2=sky.star[1] + 1, CRPIX3=sky.star[0] + 1, CDELT2=0.02 / 3600, CDELT3=0.02 / 3600
        )
        primary.header.update(PC2_2=north_y, PC2_3=north_x, PC3_2=east_y, PC3_3=east_x)
    # Readers do not trust the pipeline's noise extension, but must find it in its place.
    noise = fits.ImageHDU(np.zeros_like(cube.flux))
    quality = fits.ImageHDU(cube.good * np.uint8(9))
    day = iso_date(seen.mjd // 1)[2:10].replace("-", "")
    path = folder / kind / f"s{day}_a{number:06d}_{seen.band}_020.fits"
    with atomic_path(path) as scratch:
        fits.HDUList([primary, noise, quality]).writeto(scratch)
    return path


def _write_model(spectrum: Spectrum, path: Path) -> Path:
    table = fits.BinTableHDU.from_columns(
        [
            fits.Column("WAVELENGTH", "D", unit="um", array=spectrum.wavelength[spectrum.good]),
            fits.Column("FLUX", "D", array=spectrum.flux[spectrum.good]),
        ]
    )
    table.header["VACUUM"] = True
    primary = fits.PrimaryHDU()
    primary.header.update(_LABEL)
    with atomic_path(path) as scratch:
        fits.HDUList([primary, table]).writeto(scratch)
    return path

"""The peak memory of ``jaxrv inspect`` on cubes of 0.9 GB, and on a small gz that claims gigabytes.

Usage: python bench/memory_cube.py

It needs Linux, and 2 GB in the temporary folder. It fails if a command takes over 1 GB.
"""

import gzip
import os
import subprocess
import sys
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from astropy.io import fits

SIDE, CHANNELS, MOST_GB = 173, 3700, 1.0


def header(**cards: object) -> bytes:
    return fits.Header(cards).tostring().encode()


def write_cube(path: Path, axis: int) -> None:
    """Fluxes and variances, with wavelength along this FITS axis."""
    sizes = {f"NAXIS{k}": CHANNELS if k == axis else SIDE for k in (1, 2, 3)}
    wcs = {"CTYPE": "AWAV", "CUNIT": "Angstrom", "CRVAL": 4750.0, "CDELT": 1.25, "CRPIX": 1.0}
    wcs = {f"{key}{axis}": value for key, value in wcs.items()}
    plane = np.random.default_rng(0).normal(10, 1, sizes["NAXIS1"] * sizes["NAXIS2"]).astype(">f4")
    with (partial(gzip.open, compresslevel=0) if path.suffix == ".gz" else open)(path, "wb") as file:
        file.write(header(SIMPLE=True, BITPIX=8, NAXIS=0, EXTEND=True))
        for name in "DATA", "STAT":
            start = {"XTENSION": "IMAGE", "BITPIX": -32, "NAXIS": 3}
            file.write(header(**start, **sizes, PCOUNT=0, GCOUNT=1, EXTNAME=name, **wcs))
            for shift in range(sizes["NAXIS3"]):
                file.write(np.roll(plane, shift).tobytes())
            file.write(bytes(-file.tell() % 2880))


def write_padding(path: Path) -> None:
    """A cube of 3.6 GB of zeros."""
    start = header(SIMPLE=True, BITPIX=-32, NAXIS=3, NAXIS1=500, NAXIS2=500, NAXIS3=3600)
    path.write_bytes(gzip.compress(start) + gzip.compress(bytes(10**7)) * 360)


def inspect(path: Path) -> tuple[int, float]:
    """Its exit status, and its peak in GB."""
    process = subprocess.Popen([sys.executable, "-m", "jaxrv", "inspect", path], stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    return process.returncode, usage.ru_maxrss * 1024 / 1e9


if __name__ == "__main__":
    cases = {
        "planes.fits": (partial(write_cube, axis=3), 0),
        "spectra.fits": (partial(write_cube, axis=1), 0),
        "planes.fits.gz": (partial(write_cube, axis=3), 0),
        "padding.fits.gz": (write_padding, 2),
    }
    for name, (write, expected) in cases.items():
        with TemporaryDirectory() as folder:
            write(path := Path(folder, name))
            status, peak = inspect(path)
            print(f"{name:16} {path.stat().st_size / 1e9:.3f} GB on disk: exit {status}, peak {peak:.2f} GB")
            assert status == expected and peak < MOST_GB

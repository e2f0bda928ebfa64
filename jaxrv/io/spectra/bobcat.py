"""Sonora Bobcat models: two header lines, then microns and flux per unit frequency."""

import re
from pathlib import Path

import numpy as np

from jaxrv.data.observation import Observation
from jaxrv.io.options import ReadSettings
from jaxrv.io.recorded import Recorded
from jaxrv.io.text.table import parse_table

_FILE_NAME = re.compile(r"sp_t\d+g\d+nc_m[+-]?\d\.\d+(_co\d\.\d+)?(\.gz)?")


def recognises(text: str, options: ReadSettings, name: str) -> bool:
    original = _FILE_NAME.fullmatch(Path(name).name) or re.match(r".*\d\s+Teff, grav", text[:300])
    return bool(original) and not options.columns


def read(text: str, name: str) -> Recorded:
    # The first line is mostly numbers, so it is blanked; lines keep their numbers.
    table = parse_table("\n\n" + text.split("\n", 2)[-1], name)
    return Recorded(
        layout="Sonora Bobcat model",
        wavelength=table.numbers(0),
        unit="um",
        medium=None,
        flux=table.numbers(1),
        order=np.zeros(len(table), int),
        observation=Observation(flux_unit="erg/cm2/s/Hz"),
    )

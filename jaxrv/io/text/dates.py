"""Dates in the cells of tables and in headers."""

import math
import re

import numpy as np

from jaxrv.data.dates import JD_OF_MJD_ZERO, MODERN, calendar_mjd, numbers_to_mjd
from jaxrv.io.text.numbers import Marks, parse_number, plain_signs

_REDUCED = re.compile(
    r"(?<![a-z])(m|[bh]?)jd(?:[_ ]?(?:tdb|utc|tt))?[\s)\]]*-\s*(\d[\d,' ]{3,}(?:\.\d*)?)", re.I
)


def parse_epoch(text: str, marks: Marks | None = None) -> float:
    """The MJD of a calendar date (UTC unless it has an offset), an MJD, a JD or a decimal year.

    A missing value gives NaN, and a number must lie between 1900 and 2200. Raises ValueError with the cause,
    worded to follow the place in the caller's message.
    """
    if (mjd := calendar_mjd(plain_signs(text))) is not None:
        return mjd
    value = parse_number(text, marks)
    mjd = float(numbers_to_mjd(np.array(value)))
    if not (math.isnan(value) or MODERN[0] <= mjd <= MODERN[1]):
        raise ValueError(f"{value:.12g} is not an MJD, a JD or a decimal year between 1900 and 2200")
    return mjd


def stated_zero(heading: str) -> float | None:
    """The MJD from which epochs count, if a heading such as ``BJD - 2450000`` says so."""
    if not (match := _REDUCED.search(heading)):
        return None
    return float(re.sub("[,' ]", "", match[2])) - (0 if match[1].lower() == "m" else JD_OF_MJD_ZERO)

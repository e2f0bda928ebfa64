"""Dates in any of the forms that astronomers write, as MJD."""

import re
from datetime import UTC, datetime, timedelta
from typing import Any

import numpy as np

from jaxrv.errors import InputError

JD_OF_MJD_ZERO = 2400000.5
MJD_RANGE = (-58_028.0, 200_000.0)
"""1700 to 2406."""
MODERN = (15_020.0, 124_593.0)
"""The MJDs of 1900 and 2200, between which no MJD looks like a year or a reduced JD."""
YEARS = (1700.0, 2400.0)
"""Numbers that are taken for decimal years. As MJDs they would lie in 1863 to 1865."""

_MJD_ZERO = datetime(1858, 11, 17, tzinfo=UTC)
_J2000 = 51544.5
_PLAINLY_MJD = 10_000.0
_TIME = r"(?:[T ]\s*(\d{1,2}:\d\d.*))?"
_YEAR_FIRST = re.compile(r"(\d{4})([-/.])(\d{1,2})\2(\d{1,2})(\.\d+)?" + _TIME)
_YEAR_LAST = re.compile(r"(\d{1,2})([-/.])(\d{1,2})\2(\d{4})" + _TIME)
_MONTH_NAMED = ("%Y %b %d", "%d %b %Y", "%b %d %Y", "%Y %B %d", "%d %B %Y", "%B %d %Y")


def looks_like_date(cell: str) -> bool:
    return bool(_YEAR_FIRST.fullmatch(cell) or _YEAR_LAST.fullmatch(cell))


def calendar_mjd(text: str) -> float | None:
    """The MJD of a calendar date, UTC unless it has an offset; None for text of another form."""
    cell = text.strip()
    if date := _YEAR_FIRST.fullmatch(cell):
        return _from_parts(text, int(date[1]), int(date[3]), int(date[4]), date[6]) + float(date[5] or 0)
    if date := _YEAR_LAST.fullmatch(cell):
        day, month = int(date[1]), int(date[3])
        if date[2] != "." and day != month and max(day, month) <= 12:
            raise InputError(f"{text!r} could have the day or the month first; write it as YYYY-MM-DD")
        if month > 12:
            day, month = month, day
        return _from_parts(text, int(date[4]), month, day, date[5])
    if re.search("[A-Za-z]{3}", cell):
        for form in _MONTH_NAMED:
            try:
                named = datetime.strptime(re.sub(r"[-,.\s]+", " ", cell), form)
            except ValueError:
                continue
            return _from_parts(text, named.year, named.month, named.day, None)
    return None


def like_years(values: Any) -> Any:
    return (values >= YEARS[0]) & (values <= YEARS[1])


def numbers_to_mjd(values: np.ndarray) -> np.ndarray:
    """MJDs, JDs and decimal years as MJD. Among other MJDs before 1900, what looks like a year is one too."""
    years = like_years(values)
    years &= not np.any((values < MODERN[0]) & ~years)
    whole = np.where(years, values, 2000).astype(int)
    start, end = (
        ((whole + k - 1970).astype("datetime64[Y]") - np.datetime64("1858-11-17")).astype(float)
        for k in (0, 1)
    )
    julian = np.where(values > 10 * MJD_RANGE[1], values - JD_OF_MJD_ZERO, values)
    return np.where(years, start + (values - whole) * (end - start), julian)


def as_mjd(epochs: Any) -> np.ndarray:
    """An astropy ``Time``, or any array of calendar dates, MJDs, JDs or decimal years, as MJD."""
    if hasattr(epochs, "mjd"):
        mjd = np.asarray(epochs.mjd, float)
    else:
        given = np.asarray(epochs)
        dates = np.full(given.shape, np.nan)
        if given.dtype.kind not in "iuf":
            cells = [calendar_mjd(str(getattr(cell, "isot", cell))) for cell in given.flat]
            dates = np.array(cells, float).reshape(given.shape)
        numbers, undated = np.full(given.shape, np.nan), np.isnan(dates)
        try:
            numbers[undated] = given[undated].astype(float)
        except (TypeError, ValueError) as error:
            raise InputError(f"epochs must be dates, MJDs, JDs or decimal years: {error}") from None
        mjd = np.where(undated, numbers_to_mjd(numbers), dates)
        if np.any((mjd == numbers) & (mjd < _PLAINLY_MJD)) and np.nanmax(numbers) < _PLAINLY_MJD:
            raise InputError(f"epoch {np.nanmin(numbers):.10g} could be a reduced JD; write it as YYYY-MM-DD")
    for wrong in mjd[~((mjd >= MJD_RANGE[0]) & (mjd <= MJD_RANGE[1]))]:
        raise InputError(f"epoch {wrong:.10g} is not an MJD between the years 1700 and 2406")
    return mjd


def julian_year(mjd: Any) -> Any:
    return 2000 + (np.asarray(mjd) - _J2000) / 365.25


def mjd_of_julian_year(year: Any) -> Any:
    return _J2000 + (np.asarray(year) - 2000) * 365.25


def iso_date(mjd: float) -> str:
    return (_MJD_ZERO + timedelta(seconds=round(mjd * 86400))).strftime("%Y-%m-%dT%H:%M:%S")


def _from_parts(text: str, year: int, month: int, day: int, time: str | None) -> float:
    clock = re.sub(r"^(\d):", r"0\1:", re.sub(r"\s*UTC?$", "", time or "00:00"))
    try:
        moment = datetime.fromisoformat(f"{year:04d}-{month:02d}-{day:02d}T{clock}")
    except ValueError:
        raise InputError(f"{text!r} is not a valid date") from None
    return (moment.replace(tzinfo=moment.tzinfo or UTC) - _MJD_ZERO) / timedelta(days=1)

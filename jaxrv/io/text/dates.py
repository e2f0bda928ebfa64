"""Dates in any of the forms that astronomers write, as MJD."""

import calendar
import math
import re
from datetime import UTC, datetime, timedelta

from jaxrv.io.text.numbers import Marks, parse_number, plain_signs

_MJD_ZERO = datetime(1858, 11, 17, tzinfo=UTC)
_JD_OF_MJD_ZERO = 2400000.5
_FIRST_MJD, _LAST_MJD = 15020.0, 124593.0  # 1900 and 2200
_TIME = r"(?:[T ]\s*(\d{1,2}:\d\d.*))?"
_YEAR_FIRST = re.compile(r"(\d{4})([-/.])(\d{1,2})\2(\d{1,2})(\.\d+)?" + _TIME)
_YEAR_LAST = re.compile(r"(\d{1,2})([-/.])(\d{1,2})\2(\d{4})" + _TIME)
_MONTH_NAMED = ("%Y %b %d", "%d %b %Y", "%b %d %Y", "%Y %B %d", "%d %B %Y", "%B %d %Y")


def looks_like_date(cell: str) -> bool:
    return bool(_YEAR_FIRST.fullmatch(cell) or _YEAR_LAST.fullmatch(cell))


def parse_epoch(text: str, marks: Marks | None = None) -> float:
    """The MJD of a calendar date (UTC unless it has an offset), an MJD, a JD or a decimal year.

    A missing value gives NaN. Raises ValueError with the cause, worded to follow the place in the
    caller's message.
    """
    cell = plain_signs(text).strip()
    if date := _YEAR_FIRST.fullmatch(cell):
        return _calendar_mjd(text, int(date[1]), int(date[3]), int(date[4]), date[6]) + float(date[5] or 0)
    if date := _YEAR_LAST.fullmatch(cell):
        day, month = int(date[1]), int(date[3])
        if date[2] != "." and day != month and max(day, month) <= 12:
            raise ValueError(f"{text!r} could have the day or the month first; write it as YYYY-MM-DD")
        if month > 12:
            day, month = month, day
        return _calendar_mjd(text, int(date[4]), month, day, date[5])
    if re.search("[A-Za-z]{3}", cell):
        for form in _MONTH_NAMED:
            try:
                named = datetime.strptime(re.sub(r"[-,.\s]+", " ", cell), form)
            except ValueError:
                continue
            return _calendar_mjd(text, named.year, named.month, named.day, None)
    return epoch_to_mjd(parse_number(text, marks))


def epoch_to_mjd(value: float) -> float:
    """An MJD, a JD or a decimal year as an MJD. Between 1900 and 2200 their ranges do not overlap."""
    if math.isnan(value) or _FIRST_MJD <= value <= _LAST_MJD:
        return value
    if _FIRST_MJD <= value - _JD_OF_MJD_ZERO <= _LAST_MJD:
        return value - _JD_OF_MJD_ZERO
    if 1900 <= value <= 2200:
        year = int(value)
        return _calendar_mjd(str(value), year, 1, 1, None) + (value - year) * (365 + calendar.isleap(year))
    raise ValueError(f"{value:.12g} is not an MJD, a JD or a decimal year between 1900 and 2200")


def iso_date(mjd: float) -> str:
    return (_MJD_ZERO + timedelta(seconds=round(mjd * 86400))).strftime("%Y-%m-%dT%H:%M:%S")


def _calendar_mjd(text: str, year: int, month: int, day: int, time: str | None) -> float:
    clock = re.sub(r"^(\d):", r"0\1:", re.sub(r"\s*UTC?$", "", time or "00:00"))
    try:
        moment = datetime.fromisoformat(f"{year:04d}-{month:02d}-{day:02d}T{clock}")
    except ValueError:
        raise ValueError(f"{text!r} is not a valid date") from None
    return (moment.replace(tzinfo=moment.tzinfo or UTC) - _MJD_ZERO) / timedelta(days=1)

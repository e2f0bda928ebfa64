"""The header keywords that most instruments share. A faulty value counts as absent."""

import math
import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from astropy.io import fits

from jaxrv.data.dates import iso_date, julian_year
from jaxrv.data.observation import Observation, Site, degrees_apart
from jaxrv.io.text.dates import parse_epoch
from jaxrv.io.text.places import SITES, parse_position, parse_site

Conflicts = dict[str, str]
_Pairs = Sequence[tuple[str, str]]
_POSITIONS = [(form % "RA", form % "DEC") for form in ("%s", "TARG_%s", "%s_TARG", "TARG%s", "OBJ%s")]
_FRAMES = dict.fromkeys(("TOPO", "OBSE", "NONE"), "topocentric") | dict.fromkeys(
    ("BARY", "HELI"), "barycentric"
)
# By which two statements may differ. Each changes the barycentric correction by up to a quarter of a km/s.
_DEGREES, _DAYS = 0.5, 2 / 24
_NIGHT, _LONGEST = 0.6, 10_000  # days


class Cards:
    """Several headers searched as one, in order. An astropy table's ``meta`` serves too."""

    def __init__(self, *headers: Any) -> None:
        self._headers = headers

    def text(self, *keys: str) -> str | None:
        """The first of these keywords that has a value."""
        for key in keys:
            for header in self._headers:
                with suppress(fits.VerifyError):
                    value = header.get(key)
                    if value is not None and str(value).strip():
                        return str(value).strip()
        return None

    def recipe_parameter(self, name: str) -> str | None:
        """Its value, as an ESO pipeline records it."""
        keys = (key for header in self._headers for key in header if re.fullmatch("ESO PRO REC.* NAME", key))
        return next((self.text(key[:-4] + "VALUE") for key in keys if self.text(key) == name), None)

    def comment(self, key: str) -> str:
        """In lower case. It often holds the unit."""
        with suppress(StopIteration, AttributeError, fits.VerifyError):
            return str(next(header for header in self._headers if key in header).comments[key]).lower()
        return ""

    def number(self, *keys: str) -> float | None:
        """The first of these keywords that holds a finite number, even one written as a string."""
        for key in keys:
            with suppress(ValueError):
                if abs(value := float(self.text(key) or "nan")) < 1e30:
                    return value
        return None

    def positive(self, *keys: str) -> float | None:
        return next((value for key in keys if (value := self.number(key) or 0) > 0), None)

    def mjd(self, *keys: str) -> float | None:
        for key in keys:
            with suppress(ValueError):
                if math.isfinite(value := parse_epoch(self.text(key) or "")):
                    return value
        return None


def positions(cards: Cards, pairs: _Pairs) -> dict[str, tuple[float, float]]:
    """Degrees of RA and Dec by the RA's keyword, for each pair that gives them. Zeros mean unknown."""
    found = {}
    for ra, dec in pairs:
        number, unit = cards.number(ra), cards.comment(ra)
        in_hours = re.search(r"[\[(]h[\])]|\b(hrs?|hours?)\b", unit) and "deg" not in unit
        with suppress(ValueError):
            degrees = 15 * number if number and in_hours and number <= 24 else cards.text(ra)
            found[ra] = parse_position([degrees, cards.text(dec)])
    return {key: place for key, place in found.items() if place != (0, 0)}


def _pointing(cards: Cards, pairs: _Pairs, conflicts: Conflicts) -> tuple[float | None, float | None]:
    """ICRS degrees, from the header's own system and equinox."""
    if not (found := positions(cards, pairs)):
        return None, None
    (first, place), *others = found.items()
    icrs, system = place, (cards.text("RADESYS", "RADECSYS") or "").upper()
    stated = re.search(r"(1[89]|20)\d\d(\.\d*)?", cards.text("EQUINOX", *["EPOCH"] * (not system)) or "")
    year = float(stated[0]) if stated else 1950 if system.startswith("FK4") else 2000
    if system == "GAPPT" and (mjd := cards.mjd("MJD-OBS", "DATE-OBS")):
        year = julian_year(mjd)
    if year != 2000 and system != "ICRS":
        from astropy.coordinates import SkyCoord

        frame, kind = (
            ("fk4", "B") if system.startswith("FK4") or (not system and year < 1984) else ("fk5", "J")
        )
        icrs = parse_position(SkyCoord(*place, unit="deg", frame=frame, equinox=f"{kind}{year}"))
    for key, other in others:
        if min(degrees_apart(place, other), degrees_apart(icrs, other)) > _DEGREES:
            here, there = (f"{ra:.4f},{dec:.4f}" for ra, dec in (place, other))
            conflicts["position"] = f"its {first} points at {here} and its {key} at {there}"
            return None, None
    return icrs


def _frame(cards: Cards, default: Any, conflicts: Conflicts, notes: list[str]) -> Any:
    """KCWI's pipeline names the correction that it has applied in VCORRTYP, and MUSE's in rvcorr."""
    found = {key: cards.text(key) for key in ("SPECSYS", "SPECSYS1", "VEL_TYPE", "VCORRTYP")}
    found["rvcorr"] = cards.recipe_parameter("rvcorr")
    stated = {key: value.upper() for key, value in found.items() if value}
    if not stated and default == "barycentric" and cards.text("INSTRUME") == "MUSE":
        notes.append("states no frame; read as barycentric, the MUSE pipeline's default")
    frames = {_FRAMES.get(value[:4]) for value in stated.values()} or {default}
    cited = " and ".join(f"{key} = {value}" for key, value in stated.items())
    if len(frames) > 1 or (stated and None in frames):
        conflicts["frame"] = f"its frame, {cited}, is not simply topocentric or barycentric"
        return None
    if "HELI" in cited:
        notes.append("its heliocentric wavelengths count as barycentric, good to 0.02 km/s")
    return frames.pop()


def medium(cards: Cards) -> str | None:
    """Air or vacuum, where a keyword other than the WCS says which."""
    if (cards.text("CONTENT") or "").startswith("jaxrv "):
        return "vacuum"
    stated = (cards.text("AIRORVAC", "MEDIUM") or "").upper()
    if stated.startswith(("AIR", "VAC")):
        return "air" if stated.startswith("AIR") else "vacuum"
    return {"True": "vacuum", "False": "air"}.get(cards.text("VACUUM") or "")


def _start(cards: Cards, conflicts: Conflicts) -> float | None:
    """The FITS standard puts MJD-OBS and DATE-OBS at the exposure's start."""
    number, day = cards.mjd("MJD-BEG", "MJD-OBS", "DATE-BEG"), cards.mjd("DATE-OBS")
    clock = Cards({"": f"2000-01-01T{cards.text('TIME-OBS', 'UT', 'UTC')}"}).mjd("")
    # A WCS library writes midnight for a date that has no time of day.
    number, moment = (
        each + clock % 1 if each and clock and each % 1 == 0 else each for each in (number, day)
    )
    timed = bool(clock) or ":" in (cards.text("DATE-OBS") or "")
    if number and moment:
        slack = _DAYS + _days(cards)  # One of them may be the end, or the start of a later frame.
        if not (abs(number - moment) < slack if timed else -1 < number - moment < 2):
            key = next(key for key in ("MJD-BEG", "MJD-OBS", "DATE-BEG") if cards.mjd(key))
            dates = f"{cards.text(key)} ({iso_date(number)}) and its DATE-OBS {iso_date(moment)}"
            conflicts["date"] = f"its {key} is {dates}"
    # A day with no time leaves the correction uncertain by 0.5 km/s, so it is no date at all.
    return number or moment if timed or (number != moment and number) else None


def _days(cards: Cards) -> float:
    """How long it took. A combined product keeps the exposure time of one frame, or else of all."""
    frames = cards.positive("ESO PRO DATANCOM", "NCOMBINE") or 1
    if dit := cards.positive("ESO DET DIT", "ESO DET SEQ1 DIT"):
        seconds = dit * (cards.positive("ESO DET NDIT") or 1) * frames
    else:
        seconds = cards.positive("EXPTIME", "XPOSURE") or 0
        summed = re.search("total|sum", cards.comment("EXPTIME")) or seconds * frames > _NIGHT * 86400
        seconds *= 1 if summed else frames
    return (cards.positive("TELAPSE", "TEXPTIME") or seconds) / 86400


def mid_exposure(cards: Cards, conflicts: Conflicts) -> float | None:
    """The middle of the exposure, or of the sequence that was combined."""
    middle = cards.mjd("MJD-AVG", "MJD-MID", "DATE-AVG", "TMID", "EXPMID")
    start = _start(cards, {} if middle else conflicts)
    if start is None or "date" in conflicts:
        return middle if middle or "date" in conflicts else cards.mjd("MJD")
    end = cards.mjd("MJD-END", "DATE-END") or start + _days(cards)
    if abs(end - start) > _NIGHT:
        conflicts["nights"] = f"it spans {abs(end - start):.3g} days, from MJD {start:.2f} to {end:.2f}"
    return middle or ((start + end) / 2 if abs(end - start) < _LONGEST else None)


def site(cards: Cards) -> Site | None:
    for keys in (
        ("OBSGEO-L", "OBSGEO-B", "OBSGEO-H"),
        ("ESO TEL GEOLON", "ESO TEL GEOLAT", "ESO TEL GEOELEV"),
    ):
        with suppress(ValueError):
            return parse_site([cards.number(key) for key in keys])
    metres = [cards.number(f"OBSGEO-{axis}") for axis in "XYZ"]
    if None not in metres and 6.3e6 < math.hypot(*(value or 0 for value in metres)) < 6.4e6:
        from astropy.coordinates import EarthLocation

        return parse_site(EarthLocation.from_geocentric(*metres, unit="m"))
    telescope = re.sub(r"[\W_]", "", f"{cards.text('TELESCOP')} {cards.text('OBSERVAT')}".lower())
    return next((place for name, place in SITES.items() if name in telescope), None)


def describe(
    cards: Cards, default_frame: Any = None, pairs: _Pairs = _POSITIONS
) -> tuple[Observation, tuple[str, ...]]:
    """What the standard keywords say, and notes on it. What they contradict each other about is left unknown.

    Args:
        pairs: The keywords that may hold RA and Dec.
    """
    conflicts, notes = Conflicts(), list[str]()
    ra, dec = _pointing(cards, pairs, conflicts)
    if medium(cards) == "vacuum" and any((cards.text(f"CTYPE{k}") or "")[:4] == "AWAV" for k in (1, 2, 3)):
        conflicts["medium"] = "its CTYPE is AWAV, for air, and another keyword says vacuum"
    observation = Observation(
        instrument=cards.text("INSTRUME"),
        frame=_frame(cards, default_frame, conflicts, notes),
        mjd=mid_exposure(cards, conflicts),
        ra=ra,
        dec=dec,
        site=site(cards),
        resolution=cards.positive("SPEC_RES", "SPECRES", "RESOLVP"),
        exposure_time=cards.positive("EFFEXPTM", "EXPTIME", "XPOSURE"),
        flux_unit=cards.text("BUNIT"),
        conflicts=conflicts,
    )
    return observation, tuple(notes)

"""Positions on the sky and on the ground, from text, numbers or astropy objects."""

import re
from contextlib import suppress
from typing import Any

from jaxrv.data.observation import KECK, Site
from jaxrv.io.text.numbers import plain_signs

PARANAL = Site(-70.404, -24.627, 2648.0)

# A kilometre changes the barycentric correction by under 0.1 m/s, so one entry serves a mountain.
SITES = {
    **dict.fromkeys(("keck", "maunakea", "subaru", "gemininorth", "irtf", "cfht"), KECK),
    **dict.fromkeys(("paranal", "vlt"), PARANAL),
    "geminisouth": Site(-70.737, -30.241, 2722.0),
    "lascampanas": Site(-70.693, -29.015, 2380.0),
    "mcdonald": Site(-104.022, 30.672, 2075.0),
    "apachepoint": Site(-105.820, 32.780, 2788.0),
}


def parse_site(value: Any) -> Site:
    """A ``Site``, an ``EarthLocation``, a name in ``SITES``, or longitude, latitude and height."""
    if isinstance(value, Site):
        return value
    if hasattr(value, "geodetic"):
        return Site(float(value.lon.deg), float(value.lat.deg), float(value.height.to_value("m")))
    if isinstance(value, str) and (name := re.sub(r"[\W_]", "", value.lower())) in SITES:
        return SITES[name]
    try:
        site = Site(*map(float, plain_signs(value).split(",") if isinstance(value, str) else value))
    except (ValueError, TypeError):
        raise ValueError(f"{value!r} is not LON,LAT,HEIGHT or one of {', '.join(SITES)}") from None
    if not (abs(site.longitude) <= 360 and abs(site.latitude) <= 90 and -500 < site.height < 50_000):
        raise ValueError(f"{value!r} is not degrees east, degrees north and metres of a place on Earth")
    return site


def parse_position(value: Any) -> tuple[float, float]:
    """ICRS degrees from a ``SkyCoord``, a pair, or ``RA,DEC``. A sexagesimal RA is in hours."""
    if hasattr(value, "icrs"):
        return float(value.icrs.ra.deg), float(value.icrs.dec.deg)
    with suppress(ValueError, TypeError, OverflowError):
        parts = value.split("," if "," in value else None) if isinstance(value, str) else list(value)
        if len(parts) == 6:
            parts = [":".join(map(str, parts[:3])), ":".join(map(str, parts[3:]))]
        ra, dec = (_degrees(part, unit) for part, unit in zip(parts, ("hourangle", "deg"), strict=True))
        if -180 <= ra <= 360 and abs(dec) <= 90:
            return ra % 360, dec
    raise ValueError(f"{value!r} is not RA,DEC in degrees or as hh:mm:ss,dd:mm:ss")


def _degrees(value: Any, sexagesimal_unit: str) -> float:
    text = plain_signs(str(value))
    with suppress(ValueError):
        return float(text)
    from astropy.coordinates import Angle

    return float(Angle(value if hasattr(value, "unit") else text, sexagesimal_unit).deg)

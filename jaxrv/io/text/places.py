"""Positions on the sky and on the ground, from text, numbers or astropy objects."""

import math
import re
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
    parts = (value.split(",") if "," in value else value.split()) if isinstance(value, str) else list(value)
    if len(parts) == 6:
        parts = [":".join(map(str, parts[:3])), ":".join(map(str, parts[3:]))]
    if len(parts) == 2:
        ra, dec = _degrees(parts[0], 15), _degrees(parts[1], 1)
        if -180 <= ra <= 360 and abs(dec) <= 90:
            return ra % 360, dec
    raise ValueError(f"{value!r} is not RA,DEC in degrees or as hh:mm:ss,dd:mm:ss")


def _degrees(value: Any, sexagesimal_unit: float) -> float:
    if hasattr(value, "to_value"):
        return float(value.to_value("deg"))
    text = plain_signs(str(value)).strip()
    try:
        return float(text)
    except ValueError:
        parts = re.fullmatch(r"([+-]?)(\d+)[:hd° ]\s*([0-5]?\d)[:m' ]\s*([0-5]?\d(?:\.\d*)?)[s\"]?", text)
    if not parts:
        return math.nan
    size = int(parts[2]) + int(parts[3]) / 60 + float(parts[4]) / 3600
    return (-size if parts[1] == "-" else size) * (1 if re.search("[d°]", text) else sexagesimal_unit)

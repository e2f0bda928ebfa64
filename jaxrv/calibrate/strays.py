"""Which of a night's cubes do not belong with the rest: another set-up, another night, or a copy."""

import math
import zlib
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from jaxrv.data.combination import night_of
from jaxrv.data.cube import Cube
from jaxrv.data.observation import Observation
from jaxrv.errors import FileError, warn
from jaxrv.notes import Reason

_MIN_CHANNELS = 64
_ONE_NIGHT = 0.7  # days

Seen = dict[tuple[float | None, int], str]
"""The name of the first cube with each date and checksum."""


def same_wavelengths(one: np.ndarray, other: np.ndarray) -> bool:
    return one.shape == other.shape and np.allclose(one, other, rtol=1e-7, atol=0)


def same_scale(one: float | None, other: float | None) -> bool:
    """An unknown plate scale suits any, as an unknown date suits any night."""
    return not (one and other) or math.isclose(one, other, rel_tol=0.02)


def same_night(one: float | None, other: float | None) -> bool:
    return one is None or other is None or abs(one - other) <= _ONE_NIGHT


def band_text(wavelength: np.ndarray) -> str:
    return f"{wavelength[0]:.5f} to {wavelength[-1]:.5f} µm in {wavelength.size} channels"


def _difference(cube: Cube, other: Cube, *, field: bool = True) -> str | None:
    own, theirs = cube.observation, other.observation
    if not same_wavelengths(cube.wavelength, other.wavelength):
        return f"covers {band_text(cube.wavelength)}, but {theirs.name} covers {band_text(other.wavelength)}"
    if field and cube.flux.shape != other.flux.shape:
        return f"has {cube.flux.shape[:2]} spaxels, but {theirs.name} has {other.flux.shape[:2]} spaxels"
    if not same_scale(own.plate_scale, theirs.plate_scale):
        return f"has {own.plate_scale:g} mas spaxels, but {theirs.name} has {theirs.plate_scale:g}"
    return None


def typical(cubes: Sequence[Cube], science: Sequence[Cube]) -> Cube:
    """The first of ``cubes`` that was taken as most science cubes were, and then as most of the others."""

    def support(cube: Cube, others: Sequence[Cube], field: bool = True) -> int:
        return sum(_difference(cube, other, field=field) is None for other in others)

    suited = list(cubes)
    if science:
        usual = max(science, key=lambda cube: support(cube, science, field=False))
        suited = [cube for cube in cubes if _difference(cube, usual, field=False) is None]
        if not suited:
            raise FileError(cubes[0].observation.name, str(_difference(cubes[0], usual, field=False)))
    return max(suited, key=lambda cube: (support(cube, science), support(cube, cubes)))


def checked(cubes: Iterable[Cube], like: Cube, seen: Seen) -> Iterator[Cube]:
    """Refuse a cube that was not taken as ``like`` was, and skip a copy of one already ``seen``."""
    for cube in cubes:
        name, key = cube.observation.name, (cube.observation.mjd, zlib.crc32(cube.flux.data))
        if cube.wavelength.size < _MIN_CHANNELS:
            raise FileError(name, f"has under {_MIN_CHANNELS} channels, too few to calibrate")
        if cause := _difference(cube, like):
            raise FileError(name, cause)
        if key not in seen:
            seen[key] = name
            yield cube
        elif seen[key] != name:
            warn(f"is a copy of {seen[key]}, and counts once", Reason.LEFT_OUT, name)


def dates(cubes: Sequence[Cube], science: Sequence[Cube]) -> list[Observation]:
    """The exposures that say which night it is: the science cubes, or else the most typical of the others."""
    own, theirs = (
        [c.observation for c in each if c.observation.mjd is not None] for each in (cubes, science)
    )
    return theirs or sorted(own, key=lambda one: -sum(same_night(one.mjd, other.mjd) for other in own))[:1]


def of_other_nights(cubes: Sequence[Cube], night: Sequence[Observation], fate: str, risk: str) -> list[Cube]:
    """Name those of another night. They are returned, to meet their ``fate``, unless no other is left."""
    strays = [c for c in cubes if night and not any(same_night(c.observation.mjd, n.mjd) for n in night)]
    every = len(strays) == len(cubes)
    for own in (cube.observation for cube in strays[: 1 if every else None]):
        taken = f"was taken on {night_of(own)}, but {night[0].name} on {night_of(night[0])}"
        warn(f"{taken}, so {risk if every else fate}", file=own.name)
    return [] if every else strays

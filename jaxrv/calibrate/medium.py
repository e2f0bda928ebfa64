"""Telling air wavelengths from vacuum ones by where a spectrum's lines lie.

The spectrum's fine structure is summed over a list of strong lines, at every shift. The sum peaks at zero if
the wavelengths are in vacuum, and 82 km/s to the blue if they are in air. bench/medium.py makes the lists,
and tries them on models that they were not made from.
"""

from functools import cache
from importlib.resources import files
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d, uniform_filter1d

from jaxrv.data.lines import carbon_monoxide, hydrogen
from jaxrv.data.units import SPEED_OF_LIGHT
from jaxrv_kernels.clean import masked_median

STEP = 4.0  # km/s
_LINE, _CONTINUUM = 14.0, 60.0  # km/s: the σ of the smoothing that keeps lines, and of one that loses them
_SHIFTS = np.arange(-750, 751)  # steps; those far from zero show what chance gives
_NEAR = 300.0  # km/s
_MEDIA = {"vacuum": 0.0, "air": -82.0}  # km/s
_TOLERANCE = 33.0  # km/s: a barycentric correction moves the Earth's lines by up to 30
_LEAST_SIGMAS, _EARTHS_SIGMAS = 5.0, 6.0  # The Earth's lines overrule a source's, so they need more.
_MOST_RIVAL = 0.6  # of the peak, at the other medium's shift. Above it, the lines are too broad to tell.
_LEAD = 1.5  # of the Earth's lines over a source's own at that shift. Real tellurics have 2 or more.
_SPAXELS = 100
_EARTH = {"tellurics": 1, "airglow": -1}  # the sign of their lines


class Medium(NamedTuple):
    """``at_rest`` says that the source's own lines gave it, so it holds only if the source does not move."""

    medium: str
    at_rest: bool


@cache
def line_lists() -> dict[str, np.ndarray]:
    """Vacuum microns."""
    rows = (files(__package__) / "strong_lines.txt").read_text("utf-8").splitlines()
    listed = {name: np.array(rest, float) for name, *rest in map(str.split, rows) if name != "#"}
    co = carbon_monoxide(2000.0)
    return listed | {
        "carbon_monoxide": 1e4 / co.wavenumber[co.strength > 0.2 * co.strength.max()],
        "hydrogen": np.concatenate([hydrogen(n, np.arange(n + 1, 20)) for n in (2, 3, 4, 5)]),
    }


def fine_structure(wavelength: np.ndarray, flux: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From ascending wavelengths, an even grid of c ln λ and the lines' depth over their local scatter."""
    own, flux = SPEED_OF_LIGHT * np.log(wavelength), flux / np.abs(flux).max()
    grid = np.arange(own[0], own[-1], STEP)
    # Means over each step, so that no line of a finely sampled spectrum falls between two.
    cell = np.rint((own - own[0]) / STEP).astype(int)
    count = np.bincount(cell)
    places, means = (np.bincount(cell, each)[count > 0] / count[count > 0] for each in (own, flux))
    even = np.interp(grid, places, means)
    depth = gaussian_filter1d(even, _CONTINUUM / STEP) - gaussian_filter1d(even, _LINE / STEP)
    scatter = np.sqrt(np.abs(uniform_filter1d(depth**2, 2 * _SHIFTS[-1])))
    return grid, depth / (scatter + 1e-6 * uniform_filter1d(np.abs(even), _SHIFTS[-1]) + 1e-300)


def _correlation(grid: np.ndarray, depth: np.ndarray, lines: np.ndarray) -> np.ndarray:
    """At each shift, in units of its scatter by chance."""
    cells = np.rint((SPEED_OF_LIGHT * np.log(lines) - grid[0]) / STEP).astype(int)
    cells = cells[(cells >= 0) & (cells < grid.size)]
    total = depth.take(cells[:, None] + _SHIFTS, mode="wrap").sum(axis=0)
    return total / (total[np.abs(STEP * _SHIFTS) > _NEAR].std() or 1)


def _medium(correlation: np.ndarray, least: float) -> str | None:
    peak = correlation.max()
    shift = STEP * _SHIFTS[correlation.argmax()]
    rivals = np.interp(shift + _MEDIA["air"] * np.array([-1, 1]), STEP * _SHIFTS, correlation)
    if peak < least or rivals.max() > _MOST_RIVAL * peak:
        return None
    return next((name for name, place in _MEDIA.items() if abs(shift - place) < _TOLERANCE), None)


def _field_spectrum(flux: np.ndarray, good: np.ndarray) -> np.ndarray:
    """The median of a cube's brightest spaxels, each over its own level."""
    every = 1 + flux.shape[-1] // 50
    level = masked_median(flux[..., ::every], good[..., ::every])
    count = min(_SPAXELS, level.size // 4 + 1)
    x, y = np.unravel_index(np.argsort(-np.nan_to_num(level), axis=None)[:count], level.shape)
    usable = good[x, y] & (flux[x, y] != 0) & (level[x, y, None] > 0)
    return masked_median(
        np.divide(flux[x, y], level[x, y, None], out=np.zeros(usable.shape), where=usable).T, usable.T
    )


def tell_medium(wavelength: np.ndarray, flux: np.ndarray, good: np.ndarray | bool = True) -> Medium | None:
    """Of a spectrum or a cube: by the Earth's lines if they show, else by the source's own, else None."""
    flux = (
        _field_spectrum(flux, np.broadcast_to(good, flux.shape))
        if flux.ndim == 3
        else np.where(good, flux, 0)
    )
    order = np.argsort(wavelength)
    wavelength, flux = wavelength[order], flux[order]
    fine = SPEED_OF_LIGHT * np.gradient(np.log(wavelength)) < -_MEDIA["air"]  # or a line may sit in either
    kept = np.isfinite(flux) & (flux != 0) & fine & (wavelength > 0.35) & (wavelength < 20)
    if kept.sum() < 50 or np.ptp(np.log(wavelength[kept])) * SPEED_OF_LIGHT < 4 * _NEAR:
        return None
    grid, depth = fine_structure(wavelength[kept], flux[kept])
    found = {name: _EARTH.get(name, 1) * _correlation(grid, depth, at) for name, at in line_lists().items()}
    own = np.array([each for name, each in found.items() if name not in _EARTH])
    for name in _EARTH:
        # A cool source has water and methane too, which its own lists then match better.
        least = max(_EARTHS_SIGMAS, _LEAD * own[:, found[name].argmax()].max())
        if medium := _medium(found[name], least):
            return Medium(medium, at_rest=False)
    medium = _medium(own[own.max(axis=1).argmax()], _LEAST_SIGMAS)
    return Medium(medium, at_rest=True) if medium else None

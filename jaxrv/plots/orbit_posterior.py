"""Marginal posteriors of an orbit fit (paper, section 6)."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from jaxrv.data.dates import as_mjd
from jaxrv.data.draws import unwrap
from jaxrv.data.orbit_fit import OrbitFit
from jaxrv.data.orbit_names import DERIVED, LINEAR, PERIODS, UNITS, element_of
from jaxrv.data.posterior import ONE_SIGMA
from jaxrv.errors import FileError, InputError
from jaxrv.plots.corner import MAX_CORNER, Binned, central_span, contour, corner
from jaxrv.plots.orbit_sky import planet_colour, planet_letter, title

_MOST_DRAWS = 2**14


def _styles(fit: OrbitFit, without_rvs: OrbitFit | None) -> list[tuple[OrbitFit, str, str]]:
    first = (
        fit,
        "solid",
        "with RVs" if fit.table.velocities or fit.table.star_velocities else "astrometry alone",
    )
    second = "without the companions' RVs" if fit.table.star_velocities else "astrometry alone"
    return [first] if without_rvs is None else [first, (without_rvs, "dashed", second)]


def plot_orbit_contours(fit: OrbitFit, *, without_rvs: OrbitFit | None = None) -> Figure:
    """68% contours of Ω against i and of a against e; dashed for a second fit made without the RVs."""
    figure = Figure(figsize=(11, 4.6), layout="constrained")
    plane, shape = figure.subplots(1, 2)
    planets, styles = fit.table.planets, _styles(fit, without_rvs)
    for each, style, _ in styles:
        for planet in each.table.planets:
            elements, colour = each.elements(planet), planet_colour(planet)
            contour(
                shape, Binned(elements["sma"], 50), Binned(elements["ecc"], 50), [ONE_SIGMA], colour, style
            )
            if not each.coplanar or planet == each.table.planets[0]:
                pan, colour = unwrap(elements["pan"], 360.0), "k" if each.coplanar else colour
                for turn in (-360, 0, 360):
                    contour(
                        plane, Binned(pan + turn, 70), Binned(elements["inc"], 70), [ONE_SIGMA], colour, style
                    )
    plane.set(xlabel="Longitude of the ascending node, Ω (°)", ylabel="Inclination, i (°)", xlim=(0, 360))
    if len(reached := np.concatenate([p.vertices for lines in shape.collections for p in lines.get_paths()])):
        low, high = reached.min(0), reached.max(0)
        low, high = np.maximum(low - 0.15 * (high - low), 0), high + 0.15 * (high - low)
        shape.set(xlim=(low[0], high[0]), ylim=(low[1], min(high[1], 1)))
    plane.set_xticks(range(0, 361, 60))
    shape.set(xlabel="Semi-major axis, a (au)", ylabel="Eccentricity, e")
    plane.legend(handles=[Line2D([], [], color="k", ls=style, label=label) for _, style, label in styles])
    shape.legend(handles=[Line2D([], [], color=planet_colour(p), label=planet_letter(p)) for p in planets])
    figure.suptitle(f"{title(fit)}: 68% contours", parse_math=False)
    return figure


def plot_rv_difference(
    fit: OrbitFit,
    *,
    planets: tuple[int, int] | None = None,
    epoch: float | None = None,
    without_rvs: OrbitFit | None = None,
) -> Figure:
    """The posterior of one planet's RV less another's.

    The defaults are the first two planets, and the median epoch (MJD) of the RVs or else the astrometry.
    """
    if len(fit.table.planets) < 2:
        raise FileError(fit.table.name, "a difference of RVs needs two planets")
    first, second = planets or fit.table.planets[:2]
    measured = [row.epoch for row in fit.table.velocities or fit.table.positions]
    mjd = np.array(np.median(measured)) if epoch is None else as_mjd(epoch)
    figure = Figure(figsize=(6.5, 4.2), layout="constrained")
    axes = figure.subplots()
    for each, style, label in _styles(fit, without_rvs):
        difference = np.subtract(*(each.track(mjd, planet, _MOST_DRAWS).rv for planet in (first, second)))
        low, median, high = np.percentile(difference, [16, 50, 84])
        label += f": {median:.2f} +{high - median:.2f} −{median - low:.2f} km/s" if each is fit else ""
        density, edges = np.histogram(difference, 70, central_span(difference, 0.05), density=True)
        axes.stairs(density, edges, color="k", linestyle=style, label=label)
    axes.set_xlabel(f"RV of {planet_letter(first)} − RV of {planet_letter(second)} (km/s)")
    axes.set(ylabel="Probability density", ylim=(0, 1.2 * axes.get_ylim()[1]))
    axes.set_title(f"{title(fit)}, MJD {mjd:.0f}", parse_math=False)
    axes.legend(loc="upper left")
    return figure


def _corner_names(fit: OrbitFit) -> list[str]:
    shared = [f"{element}{planet}" for element in ("inc", "pan") for planet in fit.table.planets[1:]]
    names = [n for n in fit.samples if np.isfinite(fit.ess[n]) and not (fit.coplanar and n in shared)]
    names = [name for name in names if element_of(name) not in (*DERIVED, *LINEAR)]
    if len(names) > MAX_CORNER:
        names = [name for name in names if element_of(name) not in ("aop", "tau", "plx")]
    return names[:MAX_CORNER]


def plot_orbit_corner(fit: OrbitFit, *, parameters: Sequence[str] | None = None) -> Figure:
    """Histograms, and 68% and 95% contours for each pair.

    The default is every sampled parameter. Past 15 of them, ω, τ and the parallax go first.
    """
    names = list(parameters or _corner_names(fit))
    for name in set(names) - set(fit.samples):
        raise InputError(f"there is no parameter {name!r}, only {', '.join(fit.samples)}")
    values = [unwrap(fit.samples[name].ravel(), PERIODS.get(element_of(name))) for name in names]
    labels = [f"{name} ({unit})" if (unit := UNITS[element_of(name)]) else name for name in names]
    return corner(values, labels, title(fit))

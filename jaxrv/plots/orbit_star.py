"""The star's own motion in an orbit fit: its RVs and proper motions, with their residuals."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxrv.data.dates import mjd_of_julian_year
from jaxrv.data.orbit_fit import OrbitFit
from jaxrv.data.orbit_names import instrument_suffixes
from jaxrv.errors import FileError
from jaxrv.plots.orbit_sky import Timeline, title

_CURVES: dict[str, Any] = {"color": "0.4", "alpha": 0.15, "linewidth": 0.7}
_POINTS: dict[str, Any] = {"fmt": "o", "ms": 4, "mec": "k", "mew": 0.5, "lw": 0.9, "zorder": 3}


def _rvs(fit: OrbitFit, axes: Axes, below: Axes, draws: int) -> None:
    rows, chosen, planets = fit.table.star_velocities, fit.subset(draws), fit.table.planets
    time = Timeline(fit, [row.epoch for row in rows], planets[0] if len(planets) == 1 else None, draws)
    suffixes = instrument_suffixes(row.instrument for row in rows)
    # The data lose their median offsets, so each curve keeps what its own differ by.
    offsets = [chosen[f"rv_offset{suffix}"] for suffix in suffixes.values()]
    level = np.mean([own - np.median(own) for own in offsets], 0)
    curves = fit.track(time.epochs, 0, draws).relative_rv + level[:, None]
    axes.plot(time.x, 1000 * curves[time.shown].T, **_CURVES)
    epochs, rv, errors = np.array([(row.epoch, row.rv, row.rv_err) for row in rows]).T
    model = fit.track(epochs, 0, draws).relative_rv
    for label, suffix in suffixes.items():
        own, offset = np.array([row.instrument == label for row in rows]), chosen[f"rv_offset{suffix}"]
        error = 1000 * np.hypot(errors[own], np.median(chosen[f"rv_jitter{suffix}"]))
        x, residual = time.place(epochs[own]), np.median(rv[own] - offset[:, None] - model[:, own], 0)
        axes.errorbar(
            x, 1000 * (rv[own] - np.median(offset)), error, label=f" {label}".replace("$", ""), **_POINTS
        )
        below.errorbar(x, 1000 * residual, error, **_POINTS)
    axes.set(ylabel="Star's RV less its offset (m/s)")
    axes.set_title("Error bars include the jitter", fontsize=9)
    below.set(xlabel=time.label, ylabel="Residual")
    if any(row.instrument for row in rows):
        axes.legend(title="Instrument", fontsize=8)


def _proper_motions(fit: OrbitFit, axis: int, axes: Axes, below: Axes, draws: int) -> None:
    from jaxrv.orbit.terms import HipparcosGaia

    assert fit.hgca is not None
    term, (first, last) = HipparcosGaia(fit.hgca), fit.hgca.epochs[:, axis]
    name, offsets = ("pmra", "raoff") if axis == 0 else ("pmdec", "decoff")
    barycentre, years = fit.subset(draws)[name][:, None], np.linspace(first - 4, last + 4, 600)
    path = getattr(fit.track(mjd_of_julian_year(years), 0, draws), offsets)
    axes.plot(years, (barycentre + np.gradient(path, years, axis=1)).T, **_CURVES)
    model = barycentre + getattr(fit.track(term.epochs, 0, draws), offsets) @ term.sampling[axis, axis::2].T
    values, errors = fit.hgca.values[:, axis], fit.hgca.errors[:, axis]
    places = (
        ("Hipparcos", first, None),
        ("Mean between", (first + last) / 2, (last - first) / 2),
        ("Gaia", last, None),
    )
    for k, (label, year, width) in enumerate(places):
        axes.errorbar(year, values[k], errors[k], width, label=label, **_POINTS)
        below.errorbar(year, values[k] - np.median(model[:, k]), errors[k], **_POINTS)
    axes.set(ylabel=f"Proper motion {('east', 'north')[axis]} (mas/yr)")
    below.set(xlabel="Year", ylabel="Residual")
    if axis == 0:
        axes.legend(fontsize=8)


def plot_star_motion(fit: OrbitFit, *, draws: int = 50) -> Figure:
    """The star's RVs and Hipparcos–Gaia proper motions, whichever were fitted, over ``draws`` orbits."""
    widths = [1.6] * bool(fit.table.star_velocities) + [1, 1] * bool(fit.hgca)
    if not widths:
        raise FileError(fit.table.name, "the fit has neither RVs nor proper motions of the star")
    figure = Figure(figsize=(4.3 * sum(widths) + 1, 5), layout="constrained")
    grid = figure.subplots(
        2, len(widths), sharex="col", squeeze=False, height_ratios=[3, 1], width_ratios=widths
    )
    if fit.table.star_velocities:
        _rvs(fit, grid[0, 0], grid[1, 0], draws)
    for axis in range(2) if fit.hgca else ():
        _proper_motions(fit, axis, grid[0, axis - 2], grid[1, axis - 2], draws)
    for above, below in grid.T:
        above.ticklabel_format(useOffset=False)
        below.axhline(0, color="0.4", linewidth=0.7)
    figure.suptitle(title(fit), parse_math=False)
    return figure

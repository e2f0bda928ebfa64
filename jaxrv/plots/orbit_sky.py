"""Orbits on the sky, with separation, position angle and RV against time (paper, section 6)."""

from collections.abc import Mapping, Sequence
from pathlib import PurePath

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxrv.data.dates import iso_date, julian_year
from jaxrv.data.orbit_fit import OrbitFit, OrbitPrediction
from jaxrv.data.orbit_table import RADec, SepPA, polar_axes

_MOST_ORBITS = 8  # that a time axis shows before it is folded


def planet_letter(planet: int) -> str:
    return chr(ord("a") + planet)


def planet_colour(planet: int) -> str:
    return f"C{(planet - 1) % 10}"


def title(fit: OrbitFit) -> str:
    return " + ".join(PurePath(name).name for name in fit.table.name.split(" + ")) + (
        "" if fit.converged else " (not converged)"
    )


class Timeline:
    """The axis for data at these MJDs: years, or days folded on a planet's period if they span many.

    Attributes:
        epochs, x: MJDs at which to draw curves, and their places.
        shown: Which of so many ``draws`` to show: on a folded axis, those of its period and no alias.
    """

    def __init__(self, fit: OrbitFit, measured: Sequence[float], planet: int | None, draws: int) -> None:
        span, margin = float(np.ptp(measured)), max(0.15 * float(np.ptp(measured)), 30.0)
        self._fold, self._start, self.label = 0.0, float(np.median(measured)), "Year"
        self.epochs = np.linspace(min(measured) - margin, max(measured) + margin, 400)
        name, self.shown = f"period{planet}", np.ones(min(draws, fit.chi2.size), bool)
        if name in fit.samples and span > _MOST_ORBITS * 365.25 * np.median(fit.samples[name]):
            self._fold = 365.25 * fit.modes[0].summary[name].median
            self.epochs = self._start + np.linspace(0, self._fold, 400)[:-1]
            self.label = f"Days, folded on {self._fold:.5g}"
            slip = np.abs(span / (365.25 * fit.subset(draws)[name]) - span / self._fold)
            self.shown = slip <= max(slip.min(), 0.25)
        self.x = self.place(self.epochs)

    def place(self, mjd: np.ndarray) -> np.ndarray:
        return (mjd - self._start) % self._fold if self._fold else julian_year(mjd)


def _polar(row: RADec | SepPA) -> tuple[float, float, float, float]:
    """Separation, its error, position angle and its error, propagated to first order."""
    if isinstance(row, SepPA):
        return row.sep, row.sep_err, row.pa, row.pa_err
    sep, pa = np.hypot(row.raoff, row.decoff), np.degrees(np.arctan2(row.raoff, row.decoff))
    radial, tangential = (np.sqrt(axis @ row.covariance @ axis) for axis in polar_axes(pa))
    return sep, radial, pa % 360, np.degrees(np.arctan2(tangential, sep))


def _ellipses(elements: dict[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """East and north, (points, draws). Even steps in eccentric anomaly keep periastron smooth."""
    anomaly = np.linspace(0, 2 * np.pi, 361)[:, None]
    ecc, (inc, aop, pan) = elements["ecc"], np.radians([elements[name] for name in ("inc", "aop", "pan")])
    flat = (np.cos(anomaly) - ecc + 1j * np.sqrt(1 - ecc**2) * np.sin(anomaly)) * np.exp(1j * aop)
    sky = elements["sma"] * elements["plx"] * (flat.real + 1j * flat.imag * np.cos(inc)) * np.exp(1j * pan)
    return sky.imag, sky.real


def _panel(axes: Axes, time: Timeline, curves: np.ndarray, data: np.ndarray, planet: int) -> None:
    """``data`` has a row of epoch, value and error for each measurement."""
    colour = planet_colour(planet)
    axes.plot(time.x, curves[time.shown].T, color=colour, alpha=0.15, linewidth=0.7)
    if len(data):
        axes.errorbar(
            time.place(data[:, 0]),
            data[:, 1],
            data[:, 2],
            fmt="o",
            ms=3.5,
            color=colour,
            mec="k",
            ecolor="k",
            lw=0.8,
        )
    axes.set(xlabel=time.label, xlim=time.x[[0, -1]])
    axes.ticklabel_format(useOffset=False)


def _frame(sky: Axes, fit: OrbitFit, reach: float) -> None:
    sky.plot(0, 0, "*", color="k", ms=11)
    sky.set(
        xlabel="ΔRA (mas)", ylabel="ΔDec (mas)", xlim=(reach, -reach), ylim=(-reach, reach), aspect="equal"
    )
    sky.set_title(title(fit), parse_math=False, wrap=True)


def plot_orbits(fit: OrbitFit, *, draws: int = 50) -> Figure:
    """``draws`` orbits of each planet from the posterior, over the data."""
    table, planets = fit.table, fit.table.planets
    figure = Figure(figsize=(13, max(6.0, 1.7 * len(planets) + 2)), layout="constrained")
    halves = figure.add_gridspec(1, 2, width_ratios=[1, 1.15])
    left, right = figure.add_subfigure(halves[0]), figure.add_subfigure(halves[1])
    sky = left.subplots()
    grid = right.add_gridspec(len(planets) + bool(table.velocities), 2)
    rv_axes = right.add_subplot(grid[-1, :]) if table.velocities else None
    measured, reach = [row.epoch for row in table.positions + table.velocities or table.measurements], 0.0
    rv_time = Timeline(fit, measured, planets[0] if len(planets) == 1 else None, draws)
    for index, planet in enumerate(planets):
        colour, letter = planet_colour(planet), planet_letter(planet)
        east, north = _ellipses(fit.elements(planet, draws))
        sky.plot(east, north, color=colour, alpha=0.2, linewidth=0.7)
        data = np.array(
            [(row.epoch, *_polar(row)) for row in table.positions if row.planet == planet]
        ).reshape(-1, 5)
        points = data[:, 1] * np.exp(1j * np.radians(data[:, 3]))
        sky.plot(points.imag, points.real, "o", ms=4, color=colour, mec="k", mew=0.6, label=letter, zorder=3)
        reach = max(reach, np.percentile(np.hypot(east, north).max(0), 75), *data[:, 1])

        time = Timeline(fit, measured, planet, draws)
        track = fit.track(time.epochs, planet, draws)
        # Keep position angles continuous, on one branch with the data.
        sense = np.where(fit.elements(planet, draws)["inc"] < 90, 1, -1)[:, None]
        turned = (sense * np.diff(track.pa, prepend=track.pa[:, :1]) + 30) % 360 - 30
        pa = track.pa[:, :1] + sense * turned.cumsum(1)
        middle = np.abs(time.x - np.median(time.place(data[:, 0]) if len(data) else time.x)).argmin()
        pa -= 360 * np.rint((pa[:, middle, None] - track.pa[time.shown.argmax(), middle]) / 360)
        data[:, 3] -= 360 * np.rint(
            (data[:, 3] - np.interp(time.place(data[:, 0]), time.x, np.median(pa[time.shown], 0))) / 360
        )
        panels = (track.sep, [0, 1, 2], "separation (mas)"), (pa, [0, 3, 4], "PA (°)")
        for column, (curves, columns, label) in enumerate(panels):
            axes = right.add_subplot(grid[index, column], ylabel=f"{letter}: {label}")
            _panel(axes, time, curves, data[:, columns], planet)
            axes.locator_params("x", nbins=4)
        if rv_axes is not None:
            rvs = np.array(
                [(row.epoch, row.rv, row.rv_err) for row in table.velocities if row.planet == planet]
            )
            _panel(rv_axes, rv_time, fit.track(rv_time.epochs, planet, draws).rv, rvs, planet)
            rv_axes.set_ylabel("RV (km/s)" if "gamma" in fit.samples else "Relative RV (km/s)")
    _frame(sky, fit, 1.1 * reach)
    sky.legend(loc="upper right")
    return figure


def plot_prediction(fit: OrbitFit, tracks: Mapping[int, OrbitPrediction], mjd: np.ndarray) -> Figure:
    """The cloud of each companion's predicted places, on the first few dates, over some of its orbits."""
    figure = Figure(figsize=(7, 6.5), layout="constrained")
    sky, reach = figure.subplots(), 0.0
    for planet, track in tracks.items():
        if planet:
            sky.plot(*_ellipses(fit.elements(planet, 20)), color="0.6", alpha=0.3, linewidth=0.5, zorder=1)
        reach = max(reach, np.percentile(track.sep, 99.5))
        for index, epoch in enumerate(mjd[:10]):
            label = iso_date(epoch)[:10] if planet == next(iter(tracks)) else None
            sky.scatter(track.raoff[::4, index], track.decoff[::4, index], 3, f"C{index}", label=label, lw=0)
    _frame(sky, fit, 1.2 * reach)
    sky.legend(loc="upper right", markerscale=4)
    return figure

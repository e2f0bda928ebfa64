"""Figures of a stack: its map with the RV curve and the contrast, and one map for each template."""

from collections.abc import Iterable, Mapping

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage

from jaxrv.data.names import printable
from jaxrv.data.stack import Companion, Stack
from jaxrv.plots.sky import on_sky


def plot_stack(stack: Stack) -> Figure:
    """The S/N at the measured peak's RV, north up and east left; its RV curve; and the contrast curve."""
    figure = Figure(figsize=(11, 6.5), layout="constrained")
    axes = figure.subplot_mosaic("mr;mc", width_ratios=[1.25, 1])
    best = stack.best
    verdict = f"S/N {best.snr:.1f}" + ("" if stack.detected else ", no detection")
    flags = f" [{', '.join(best.flags)}]" if best.flags else ""
    chance = f"false-alarm probability {best.false_alarm_probability:.1g}"
    figure.suptitle(f"{stack.n_used} exposures: {verdict}, {chance}{flags}")
    figure.colorbar(_map(axes["m"], stack, best.rv, _top([stack])), ax=axes["m"], label="S/N", shrink=0.8)

    apart = np.hypot(stack.raoff[:, None] - _place(best)[0], stack.decoff - _place(best)[1])
    east, north = np.unravel_index(np.where(stack.depth > 0, apart, np.inf).argmin(), apart.shape)
    axes["r"].plot(stack.rv, stack.snr[east, north], label="stack")
    axes["r"].plot(stack.rv, stack.plain_snr[east, north], "--", label="plain sum")
    axes["r"].axhline(stack.threshold, color="C3", ls=":", label="threshold")
    axes["r"].set(
        xlabel="Barycentric RV (km/s)", ylabel="S/N", title=f"{best.rv:.1f} ± {best.rv_err:.1f} km/s"
    )
    axes["r"].legend(frameon=False)

    curve = axes["c"]
    curve.plot(stack.separation, stack.contrast, label=f"S/N {stack.threshold:g}")
    if stack.candidates:
        separations = [np.hypot(*_place(each)) for each in stack.candidates]
        curve.plot(separations, [each.flux for each in stack.candidates], "o", color="C1", label="candidates")
    if seen := [each for each in stack.injected if each.snr - each.snr_before > 1]:
        limits = [each.flux * stack.threshold / (each.snr - each.snr_before) for each in seen]
        curve.plot([np.hypot(each.raoff, each.decoff) for each in seen], limits, "k+", label="by injection")
    curve.set(xlabel=f"Separation ({'mas' if stack.on_sky else 'spaxels'})", yscale="log")
    curve.set_ylabel(printable(stack.flux_unit), parse_math=False)
    curve.legend(frameon=False)
    return figure


def plot_molecule_maps(stacks: Mapping[str, Stack]) -> Figure:
    """One map for each named stack, all at the RV of the highest peak among them and on one colour scale."""
    columns = min(len(stacks), 4)
    rows = -(-len(stacks) // columns)
    figure = Figure(figsize=(3.8 * columns + 1, 4.4 * rows), layout="constrained")
    rv, top = (
        max((each.best for each in stacks.values()), key=lambda best: best.snr).rv,
        _top(stacks.values()),
    )
    for place, (name, stack) in enumerate(stacks.items(), 1):
        axes = figure.add_subplot(rows, columns, place)
        image = _map(axes, stack, rv, top)
        axes.set_title(f"{printable(name)}\n{axes.get_title()}", parse_math=False)
    figure.colorbar(image, ax=figure.axes, label="S/N", shrink=0.8)
    return figure


def _place(companion: Companion) -> tuple[float, float]:
    return companion.raoff or companion.x or 0, companion.decoff or companion.y or 0


def _top(stacks: Iterable[Stack]) -> float:
    """Where the colours saturate, so that a bright companion does not hide the rest."""
    return max(min(max(each.best.snr, each.threshold), 3 * each.threshold) for each in stacks)


def _map(axes: Axes, stack: Stack, rv: float, top: float) -> AxesImage:
    at, half = np.abs(stack.rv - rv).argmin(), (stack.raoff[1] - stack.raoff[0]) / 2
    extent = stack.raoff[0] - half, stack.raoff[-1] + half, stack.decoff[0] - half, stack.decoff[-1] + half
    image = axes.imshow(
        stack.snr[..., at].T, origin="lower", extent=extent, cmap="RdBu_r", vmin=-top, vmax=top
    )
    places = np.reshape([_place(each) for each in stack.candidates], (-1, 2))
    axes.plot(*places.T, "o", ms=22, mfc="none", mec="C1", scalex=False, scaley=False)
    axes.set(title=f"at {stack.rv[at]:.0f} km/s", facecolor="0.8", xlabel="x (spaxels)", ylabel="y (spaxels)")
    if stack.on_sky:
        on_sky(axes, np.reshape(extent, (2, 2)))
    return image

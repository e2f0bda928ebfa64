"""Contours and corner plots of draws."""

from collections.abc import Collection, Mapping, Sequence
from types import MappingProxyType
from typing import Any

import numpy as np
from contourpy import contour_generator
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.patches import StepPatch
from matplotlib.ticker import MaxNLocator

from jaxrv.data.digits import with_bounds
from jaxrv.data.posterior import ONE_SIGMA
from jaxrv.errors import InputError
from jaxrv.plots.layout import heading, sheet, text

MAX_CORNER = 15


def central_span(values: np.ndarray, tail: float = 0.5) -> tuple[float, float]:
    """The central range, with long tails cut, and some width even for a fixed value."""
    low, q25, q75, high = np.percentile(values, [tail, 25, 75, 100 - tail])
    low, high = max(low, q25 - 5 * (q75 - q25)), min(high, q75 + 5 * (q75 - q25))
    return (low, high) if high > low else (low - 0.5, high + 0.5)


class Binned:
    """Draws sorted into even bins over their central range. Those beyond it fall in one more bin."""

    def __init__(self, values: np.ndarray, bins: int) -> None:
        (low, high), self.bins = central_span(values, 0.1), bins
        place = np.minimum((values - low) / (high - low) * bins, bins - 1)
        self.index = np.where((values >= low) & (values <= high), place, bins).astype(int)
        # Repeating the outer bins carries a contour to the edge, as at e = 0.
        self.grid = np.r_[low, low + (np.arange(bins) + 0.5) * (high - low) / bins, high]


def _blur(bins: int) -> np.ndarray:
    """The matrix that smooths with a Gaussian one bin wide, reflected at both ends."""
    row, column = np.indices((bins, bins))
    distances = np.array([row - column, row + column + 1, 2 * bins - 1 - row - column])
    return np.exp(-0.5 * distances**2).sum(axis=0) / np.sqrt(2 * np.pi)


def contour(axes: Axes, x: Binned, y: Binned, shares: Sequence[float], colour: str, style: str) -> np.ndarray:
    """Outline the highest-density regions that hold these shares of the draws. It gives the (n, 2) points."""
    shape = x.bins + 1, y.bins + 1
    counts = np.bincount(x.index * shape[1] + y.index, minlength=np.prod(shape)).reshape(shape)[:-1, :-1]
    density = _blur(x.bins) @ counts @ _blur(y.bins)
    order = np.argsort(-density, axis=None)
    enclosed = np.cumsum(counts.flat[order]) / x.index.size
    levels = np.unique(density.flat[order[np.searchsorted(enclosed, shares).clip(0, order.size - 1)]])
    tracer = contour_generator(x.grid, y.grid, np.pad(density, 1, "edge").T, line_type="Separate")
    lines: list[Any] = [line for level in levels for line in tracer.lines(level)]
    axes.add_collection(LineCollection(lines, colors=colour, linestyles=style, linewidths=1.2), autolim=False)
    return np.concatenate([np.empty((0, 2)), *lines])


def quoted(draws: np.ndarray) -> str:
    """The median, and how far the 84th and 16th percentiles lie from it, to the digits of a summary."""
    low, median, high = np.percentile(draws, [16, 50, 84])
    return with_bounds(median, low, high) if low < median < high else f"{median:.6g}"


def chosen(names: Sequence[str], samples: Collection[str]) -> Sequence[str]:
    for name in names:
        if name not in samples:
            raise InputError(f"there is no parameter {name!r}, only {', '.join(samples)}")
    return names


def corner(
    draws: Mapping[str, np.ndarray],
    units: Mapping[str, str],
    title: str,
    *,
    panel: float = 1.15,
    upper_limits: Mapping[str, float] = MappingProxyType({}),
) -> Figure:
    """Histograms, and 68% and 95% contours for each pair, in panels of this many inches."""
    names, values, count = list(draws), list(draws.values()), len(draws)
    spans, bins = [central_span(own) for own in values], int(np.clip(values[0].size ** 0.4, 14, 36))
    binned, gap = [Binned(own, bins) for own in values], 0.07
    size = panel * count + 1.6, panel * count + 2.2
    figure, grid = sheet(
        size, count, count, left=1.15, right=0.45, top=1.05, bottom=1.15, across=gap, down=gap
    )
    for row, name in enumerate(names):
        for column in range(row + 1):
            axes = figure.add_subplot(grid[row, column])
            axes.set_xlim(spans[column])
            if row == column:
                _histogram(axes, values[row], bins + 4, spans[row])
                value = f"< {upper_limits[name]:.3g} (95%)" if name in upper_limits else quoted(values[row])
                text(
                    axes.set_title("", loc="left", y=1, pad=3, fontsize="small"),
                    name,
                    value,
                    inches=panel + 0.35,
                )
            else:
                contour(axes, binned[column], binned[row], [0.9545, ONE_SIGMA], "C0", "solid")
                axes.set_ylim(spans[row])
            sides = (axes.xaxis, row == count - 1, column), (axes.yaxis, column == 0 < row, row)
            for axis, outer, index in sides:
                if outer:
                    unit = units[names[index]]
                    text(axis.label, names[index], *[f"({unit})"] * bool(unit), inches=panel)
                    axis.set_major_locator(MaxNLocator(3, prune="both"))
                    # A common factor or offset would be written over the next panel.
                    axis.set_major_formatter("{x:.3g}" if np.abs(spans[index]).max() < 1e-3 else "{x:.8g}")
                    axis.set_tick_params(labelsize=8, labelrotation=45)
                else:
                    axis.set_visible(False)
    heading(figure, title)
    note = figure.text(0.5, 1 - 0.35 / size[1], "", ha="center", va="top", fontsize="small")
    text(note, "Medians and 68% bounds" + "; smoothed 68% and 95% contours" * (count > 1), inches=size[0])
    return figure


def _histogram(axes: Axes, draws: np.ndarray, bins: int, span: tuple[float, float]) -> None:
    counts, edges = np.histogram(draws, bins, span)
    top = 1.05 * counts.max()
    axes.add_artist(StepPatch(counts, edges, color="C0", alpha=0.6, lw=0))
    marks = [[(place, 0), (place, top)] for place in np.percentile(draws, [16, 50, 84])]
    axes.add_collection(LineCollection(marks, colors="k", linewidths=[0.4, 0.9, 0.4]), autolim=False)
    axes.set_ylim(0, top)

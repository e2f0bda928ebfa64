"""Contours and corner plots of draws."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy.ndimage import gaussian_filter

from jaxrv.data.posterior import ONE_SIGMA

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


def contour(axes: Axes, x: Binned, y: Binned, shares: Sequence[float], colour: str, style: str) -> None:
    """The highest-density regions that hold these shares of the draws, widest first."""
    shape = x.bins + 1, y.bins + 1
    counts = np.bincount(x.index * shape[1] + y.index, minlength=np.prod(shape)).reshape(shape)[:-1, :-1]
    density = gaussian_filter(counts.astype(float), 1.0)
    order = np.argsort(-density, axis=None)
    enclosed = np.cumsum(counts.flat[order]) / x.index.size
    levels = np.unique(density.flat[order[np.searchsorted(enclosed, shares).clip(0, order.size - 1)]])
    grid = x.grid, y.grid, np.pad(density, 1, "edge").T
    axes.contour(*grid, levels, colors=colour, linestyles=style, linewidths=1.2)


def corner(values: Sequence[np.ndarray], labels: Sequence[str], title: str, panel: float = 1.15) -> Figure:
    """Histograms, and 68% and 95% contours for each pair, in panels of this many inches."""
    spans, count = [central_span(draws) for draws in values], len(values)
    bins = int(np.clip(values[0].size ** 0.4, 14, 36))
    binned, size = [Binned(draws, bins) for draws in values], panel * count + 1.5
    figure = Figure(figsize=(size, size))
    edges = {"left": 1 / size, "bottom": 1 / size, "right": 1 - 0.3 / size, "top": 1 - 0.5 / size}
    grid = figure.add_gridspec(count, count, wspace=0.06, hspace=0.06, **edges)
    for row in range(count):
        for column in range(row + 1):
            axes = figure.add_subplot(grid[row, column])
            if row == column:
                axes.stairs(*np.histogram(values[row], bins + 4, spans[row]), color="C0", fill=True)
            else:
                contour(axes, binned[column], binned[row], [0.9545, ONE_SIGMA], "C0", "solid")
                axes.set_ylim(spans[row])
            axes.set_xlim(spans[column])
            sides = (axes.xaxis, row == count - 1, column), (axes.yaxis, column == 0 < row, row)
            for axis, outer, index in sides:
                if outer:
                    axis.set_label_text(labels[index], parse_math=False)
                    axis.set_major_locator(MaxNLocator(3, prune="both"))
                    # A common factor would be written over the next panel.
                    if np.abs(spans[index]).max() < 1e-3:
                        axis.set_major_formatter("{x:.3g}")
                    axis.set_tick_params(labelsize=8, labelrotation=45)
                else:
                    axis.set_visible(False)
    figure.suptitle(title, parse_math=False, y=1 - 0.1 / size)
    return figure

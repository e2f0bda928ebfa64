"""Many small maps on one sheet: every exposure's S/N, and every night's wavelength offsets."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import PurePath
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from jaxrv.data.detection import Detection
from jaxrv.data.observation import Observation
from jaxrv.data.preview import Preview
from jaxrv.data.sky import tangent_offsets
from jaxrv.errors import InputError
from jaxrv.plots.layout import heading, panels, text

_TILE, _GAP, _LINE = 2.6, 0.12, 0.14  # inches: a map's longer side, the gap, and a line of its caption


def plot_contact_sheet(detections: Iterable[Detection | Preview], *, title: str = "") -> Figure:
    """Every cube's S/N map at the RV of its own peak, with its pointing (paper, figures 14 and 15).

    Use it to see at a glance which exposures show the companion, and whether it moves with the dithers. The
    pointing is the middle of the field in mas east and north of the star, or failing that of the first
    exposure's. A circle marks a detection.

    >>> jaxrv.plot_contact_sheet(detections).savefig("maps.png")
    """
    if not (shown := [own for own in map(Preview.of, detections) if own.best.x is not None]):
        raise InputError("a contact sheet needs the detection of at least one cube")
    first = next((own.observation for own in shown if own.observation.ra is not None), None)
    captions = [
        (
            PurePath(own.observation.name).name,
            f"S/N {own.best.snr:.1f} at {own.best.rv:.1f} km/s" + ("" if own.detected else "; no detection"),
            _pointing(own, first),
        )
        for own in shown
    ]
    top = float(np.median([max(own.best.snr, 6) for own in shown]))
    figure, axes, scale, corners = _tiles([own.snr for own in shown], captions, top, "S/N")
    peaks = corners + scale * (np.array([(own.best.y, own.best.x) for own in shown], float) + 0.5)
    axes.plot(*peaks[[own.detected for own in shown]].T, "o", ms=20, mfc="none", mec="C1")
    heading(figure, ": ".join(filter(None, [title, "S/N of each exposure"])))
    return figure


def _pointing(own: Preview, first: Observation | None) -> str:
    seen = own.observation
    if seen.sky and seen.sky.star:
        offsets, origin = seen.sky.offsets(*(np.array(own.snr.shape) - 1) / 2), "the star"
    elif first and None not in (seen.ra, seen.dec, first.dec):
        offsets, origin = tangent_offsets((first.ra, first.dec), (seen.ra, seen.dec)), "the first"
    else:
        return "pointing unknown"
    return f"field: {offsets[0]:z.0f} mas E, {offsets[1]:z.0f} mas N of {origin}"


def plot_offset_maps(nights: Mapping[str, np.ndarray]) -> Figure:
    """Each night's (x, y) offsets in km/s, less their mean, on one colour scale (paper, figure 12)."""
    means = {name: float(np.nanmean(offsets)) for name, offsets in nights.items()}
    maps = [offsets - means[name] for name, offsets in nights.items()]
    top = max(float(np.nanpercentile(np.abs(values), 99)) for values in maps) or 1.0
    captions = [(name, f"mean offset {mean:+.2f} km/s") for name, mean in means.items()]
    figure = _tiles(maps, captions, top, "Less the mean (km/s)")[0]
    heading(figure, "Wavelength offsets of each night")
    return figure


def _tiles(
    maps: Sequence[np.ndarray], captions: Sequence[Sequence[str]], top: float, label: str
) -> tuple[Figure, Axes, float, np.ndarray]:
    """Also gives a spaxel's size and each map's lower left corner. One Axes draws far faster than many."""
    spaxels = np.max([values.shape for values in maps], axis=0)
    scale = _TILE / spaxels.max()
    across, down = _TILE + _GAP, scale * spaxels[0] + _LINE * len(captions[0]) + 2 * _GAP
    columns = min(len(maps), max(4, round((len(maps) * down / across) ** 0.5)))
    rows = -(-len(maps) // columns)
    width, height = max(columns * across, 4), max(rows * down, 1.7)
    figure, (axes,) = panels((width + 1.3, height + 0.8), left=0.2, right=1.1, top=0.5, bottom=0.3)
    row, column = np.divmod(np.arange(len(maps)), columns)
    corners = np.c_[column * across, height - (row + 1) * down + _GAP]
    style: dict[str, Any] = {"norm": Normalize(-top, top), "origin": "lower", "interpolation": "none"}
    style["cmap"] = colormaps["RdBu_r"].with_extremes(bad="0.8")
    for values, lines, (left, bottom) in zip(maps, captions, corners, strict=True):
        extent = left, left + scale * values.shape[1], bottom, bottom + scale * values.shape[0]
        image = axes.imshow(values, extent=extent, aspect="auto", **style)
        text(axes.text(left, extent[3] + 0.04, "", va="bottom", fontsize="small"), *lines, inches=_TILE)
    axes.set(xlim=(0, width), ylim=(0, height))
    axes.set_axis_off()
    box, tall = axes.get_position(), min(height, 3) / height
    strip = box.x1, box.y1 - tall * box.height, 0.16 * box.width / width, tall * box.height
    figure.colorbar(image, figure.add_axes(strip), label=label, extend="both")
    figure.supxlabel(
        "In each map, x rises upwards and y to the right", fontsize="small", y=0.1 / (height + 0.8)
    )
    return figure, axes, scale, corners

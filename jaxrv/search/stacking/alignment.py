"""What the exposures of a stack tell about each other: their pointing, and their throughput."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy.ndimage import map_coordinates

from jaxrv.engine.sources import SURE_SNR
from jaxrv.search.stacking.layers import Layer, SkyGrid

_PLACE_ERROR = 2.0  # spaxels, over the S/N
_FLUX_SCATTER = 0.3  # in its log
_FARTHEST = 5.0  # σ
_LEAST_SHARE = 0.75
_CLEARLY_DIMMER = np.log(1.25)


def aligned(layers: Sequence[Layer]) -> list[Layer]:
    """If most exposures show the brightest companion, they are moved so that it lies at its mean place.

    Their pointing errors then shrink to that of its fit, and the error of the mean is one that they share.
    """
    sources = {
        layer: np.c_[layer.frame.offsets(*own[:, :2].T).T, np.log(own[:, 3]), own[:, 2]]
        for layer in layers
        for own in [layer.sources[layer.sources[:, 2] >= SURE_SNR]]
        if len(own) and layer.observation.sky and layer.pointing_error > _PLACE_ERROR / SURE_SNR
    }
    if len(sources) < 2:
        return list(layers)
    every = np.vstack(list(sources.values()))
    usual, matches = every[every[:, 3].argmax(), :3], dict[Layer, np.ndarray]()
    for slack in (np.sqrt(2), 1):  # The first guess has a pointing error of its own.
        misses = {
            layer: np.linalg.norm(
                (own[:, :3] - usual) / [*[layer.frame.star_error] * 2, _FLUX_SCATTER], axis=1
            )
            for layer, own in sources.items()
        }
        matches = {
            layer: sources[layer][own.argmin()]
            for layer, own in misses.items()
            if own.min() < slack * _FARTHEST
        }
        if len(matches) < 2:
            return list(layers)
        weights = np.array([layer.frame.star_error**-2 for layer in matches])
        usual = np.average(list(matches.values()), axis=0, weights=weights)[:3]

    # The mean of a few headers would pin the place, worse than all of them can.
    covering = sum(
        layer.sample(layer.sensitivity, layer.frame.spaxels(*usual[:2, None]))[0] > 0 for layer in layers
    )
    if len(matches) < _LEAST_SHARE * covering:
        return list(layers)

    def moved(layer: Layer) -> Layer:
        shift, frame = matches[layer][:2] - usual[:2], layer.frame
        error = _PLACE_ERROR / matches[layer][3] * frame.scale
        frame = replace(frame, star=tuple(frame.spaxels(*shift)), star_error=error)
        return replace(layer, frame=frame, shift=tuple(shift.tolist()), common_error=weights.sum() ** -0.5)

    return [moved(layer) if layer in matches else layer for layer in layers]


def with_throughputs(layers: Sequence[Layer], grid: SkyGrid) -> list[Layer]:
    """Cloud dims the starlight and the planet alike. Seeing does not, so only large changes are believed."""
    levels = dict.fromkeys(layers, 0.0)
    for band in {layer.band for layer in layers}:
        lit = [each for each in layers if each.band == band and each.starlight is not None]
        for _ in range(4 if len(lit) > 1 else 0):
            total, count = np.zeros((2, grid.east.size * grid.north.size))
            for layer, cells, light in _log_starlight(lit, grid):
                total[cells] += light - levels[layer]
                count[cells] += 1
            for layer, cells, light in _log_starlight(lit, grid):
                levels[layer] = float(np.median(light - total[cells] / count[cells]))
        usual = np.median([levels[layer] for layer in lit] or [0])
        levels |= {layer: levels[layer] - usual for layer in lit}
    return [
        replace(layer, throughput=float(np.exp(level))) if abs(level) > _CLEARLY_DIMMER else layer
        for layer, level in levels.items()
    ]


def _log_starlight(layers: Sequence[Layer], grid: SkyGrid) -> Iterator[tuple[Layer, np.ndarray, np.ndarray]]:
    """Of those that have starlight nearly everywhere."""
    for layer in layers:
        assert layer.starlight is not None
        cells, places, _ = grid.footprint(layer)
        light = map_coordinates(layer.starlight, places, order=0, mode="nearest")
        if np.mean(light > 0) > 0.8:
            yield layer, cells[light > 0], np.log(light[light > 0])

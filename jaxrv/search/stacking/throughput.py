"""What each exposure is worth to a stack: how much of a companion's light it has kept, for its noise.

Cloud dims the starlight and the companion alike, while poor adaptive optics brightens the halo and adds
nothing to the companion. So the starlight gives only a guess, which a companion corrects once it is found.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy.ndimage import map_coordinates
from scipy.special import softmax

from jaxrv.compute import Compute
from jaxrv.data.detection import Detection
from jaxrv.search.agreement import chi2, grouped, weighted_mean
from jaxrv.search.stacking.alignment import aligned
from jaxrv.search.stacking.layers import Layer, SkyGrid, at_rvs
from jaxrv.search.stacking.maps import SkyMaps, sum_layers
from jaxrv.search.verdict import FLUX_SCATTER
from jaxrv.settings.groups import SearchSettings

_CLEARLY = 1.25  # a factor in starlight or noise that the seeing alone does not reach
_ROUNDS = 4  # of fitting the halo and its levels in turn, which settles dithered fields to a per cent
_LIT_SHARE = 0.8  # of a field; with less, the starlight is noise about zero
_SIGNIFICANT = 3.0  # σ
_BETTER = 2.0  # in χ²: Akaike's price of one more choice
_CELL_ERROR = 0.3  # spaxels: how far a peak's cell may lie from it
_COVERED = 0.95  # of an area: nearly all
_GAIN = 0.97  # in the limit, beyond the error of the measured noise


def best_sum(
    layers: Sequence[Layer], detections: Sequence[Detection], grid: SkyGrid, compute: Compute
) -> tuple[list[Layer], SkyMaps]:
    """The layers that are worth adding, with their throughputs, and their sum."""
    layers = _weighed_by_starlight(layers, grid)
    maps = sum_layers(layers, detections, grid, compute)
    if maps.height(peak := maps.highest(maps.depth > 0)) >= SearchSettings.threshold:
        guesses = [layer.throughput for layer in layers]
        layers = _weighed_by_companion(layers, detections, maps.place(peak))
        if [layer.throughput for layer in layers] != guesses:
            maps = sum_layers(layers, detections, grid, compute)
    # The weights are for independent noise. Where exposures share theirs, poor ones can do harm.
    covered = maps.depth > 0
    if len(good := _good_part(layers)) < len(layers) and np.median(maps.scale[covered]) > 1:
        part = sum_layers(good := aligned(good), detections, grid, compute)
        both = part.depth > 0
        if both.sum() >= _COVERED * covered.sum() and np.median(part.error[both] / maps.error[both]) < _GAIN:
            return good, part
    return layers, maps


def _good_part(layers: Sequence[Layer]) -> list[Layer]:
    """Those that are about as sensitive as the best of their band."""
    worth = {
        layer: layer.throughput * np.median(layer.sensitivity[layer.sensitivity > 0]) for layer in layers
    }
    best = {
        band: max(worth[layer] for layer in layers if layer.band == band)
        for band in {layer.band for layer in layers}
    }
    return [layer for layer in layers if _CLEARLY * worth[layer] > best[layer.band]]


def _weighed_by_starlight(layers: Sequence[Layer], grid: SkyGrid) -> list[Layer]:
    """An exposure that is dimmer than the usual one of its band is taken as seen through cloud."""
    levels = dict.fromkeys(layers, 0.0)
    for band in {layer.band for layer in layers}:
        lit = [layer for layer in layers if layer.band == band and layer.starlight is not None]
        for _ in range(_ROUNDS if len(lit) > 1 else 0):
            total, count = np.zeros((2, grid.east.size * grid.north.size))
            for layer, cells, light in _log_starlight(lit, grid):
                total[cells] += light - levels[layer]
                count[cells] += 1
            for layer, cells, light in _log_starlight(lit, grid):
                levels[layer] = float(np.median(light - total[cells] / count[cells]))
        usual = np.median([levels[layer] for layer in lit] or [0])
        levels |= {layer: levels[layer] - usual for layer in lit}
    halos = np.exp(list(levels.values()))
    return [
        replace(layer, halo=halo, throughput=throughput)
        for layer, halo, throughput in zip(layers, halos.tolist(), _dimming(halos).tolist(), strict=True)
    ]


def _log_starlight(layers: Sequence[Layer], grid: SkyGrid) -> Iterator[tuple[Layer, np.ndarray, np.ndarray]]:
    """Of those that have starlight nearly everywhere."""
    for layer in layers:
        assert layer.starlight is not None
        cells, places, _ = grid.footprint(layer)
        light = map_coordinates(layer.starlight, places, order=0, mode="nearest")
        if np.mean(light > 0) > _LIT_SHARE:
            yield layer, cells[light > 0], np.log(light[light > 0])


def _dimming(halos: np.ndarray) -> np.ndarray:
    return np.where(halos < 1 / _CLEARLY, halos, 1.0)


def _weighed_by_companion(
    layers: Sequence[Layer], detections: Sequence[Detection], place: np.ndarray
) -> list[Layer]:
    """With the throughputs that a companion at this east, north and RV shows, where they differ."""
    fluxes = np.array([_photometry(layer, detections[layer.index], place) for layer in layers])
    guesses, halos = np.array([(layer.throughput, layer.halo) for layer in layers]).T
    for band in grouped(layer.band for layer in layers):
        guesses[band] = _throughputs(guesses[band], halos[band], *fluxes[band].T)
    return [replace(layer, throughput=value) for layer, value in zip(layers, guesses.tolist(), strict=True)]


def _photometry(layer: Layer, found: Detection, place: np.ndarray) -> tuple[float, float]:
    """The posterior mean and sd of the flux, with the pointing marginalised; NaN if it may miss the field."""
    steps = np.mgrid[-3:3:25j, -3:3:25j].reshape(2, -1)  # pointing errors
    spaxels = layer.frame.spaxels(*place[:2, None]) + np.hypot(layer.pointing_error, _CELL_ERROR) * steps
    prior, sensitivity = softmax(-0.5 * np.sum(steps**2, axis=0)), layer.sample(layer.sensitivity, spaxels)
    if prior[inside := sensitivity > 0].sum() < _COVERED:
        return np.nan, np.nan
    snr = map_coordinates(at_rvs(found.snr, found.rv, place[2:])[..., 0], spaxels[:, inside], mode="nearest")
    errors = 1 / sensitivity[inside]
    shares = softmax(np.log(prior[inside] * errors) + snr**2 / 2)
    mean = shares @ (snr * errors)
    return mean, np.sqrt(shares @ (errors**2 + (snr * errors - mean) ** 2))


def _throughputs(guess: np.ndarray, halos: np.ndarray, flux: np.ndarray, error: np.ndarray) -> np.ndarray:
    """Of one band, relative to its best exposures, since a companion's light can only be lost."""
    (known,) = np.nonzero(np.isfinite(flux))
    flux, error = flux[known], error[known]
    # What one exposure alone shows may be its own flaw, and says nothing of the others.
    if np.sort(flux / error)[:-1].sum() <= _SIGNIFICANT * np.sqrt(max(known.size - 1, 0)):
        return guess
    spread = np.hypot(error, FLUX_SCATTER * flux)
    # Exposures too faint to be judged singly can still choose between cloud and poor adaptive optics.
    choices = guess, np.ones(guess.size), _dimming(halos / halos.max())
    misfits = np.array([chi2(flux / choice[known], spread / choice[known]) for choice in choices])
    chosen = choices[np.argmin(misfits + np.array([0, _BETTER, _BETTER]))].copy()
    flux, error, spread = (values / chosen[known] for values in (flux, error, spread))
    first, *others = np.argsort(2 * error - flux)
    clear, dimmed = [first], list[int]()
    for index in others:
        level, level_error = weighted_mean(flux[clear], spread[clear])
        is_dimmed = level - flux[index] > _SIGNIFICANT * np.hypot(level_error, spread[index])
        (dimmed if is_dimmed else clear).append(index)
    chosen[known[dimmed]] *= np.maximum(flux, error)[dimmed] / weighted_mean(flux[clear], spread[clear])[0]
    return chosen

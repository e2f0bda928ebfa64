"""The pointing of a stack's exposures, corrected by a companion that most of them show."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxrv.engine.sources import SURE_SNR
from jaxrv.search.stacking.layers import Layer

_PLACE_ERROR = 2.0  # spaxels, over the S/N
_FLUX_SCATTER = 0.3  # in its log
_FARTHEST = 5.0  # σ
_LEAST_SHARE = 0.75


def aligned(layers: Sequence[Layer]) -> list[Layer]:
    """If most exposures show the brightest companion, they are moved so that it lies at its mean place.

    Their pointing errors then shrink to that of its fit, and the error of the mean is one that they share.
    """
    sources = {
        layer: np.array(
            [(*layer.frame.offsets(peak.x, peak.y), np.log(peak.flux), peak.snr) for peak in sure]
        )
        for layer in layers
        if (sure := [peak for peak in layer.candidates if peak.snr >= SURE_SNR])
        and layer.observation.sky
        and layer.pointing_error > _PLACE_ERROR / SURE_SNR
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

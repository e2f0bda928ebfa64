"""The host's spectrum from its halo, in a cube that does not hold the star."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import binary_dilation, distance_transform_edt, median_filter

from jaxrv.calibrate.robust import bridged
from jaxrv.data.cube import Cube
from jaxrv.processing.clean import robust_sigma
from jaxrv_kernels.clean import masked_median

_AROUND, _SOURCE, _WINGS = 9, 0.5, 3  # A source exceeds the median of 9 × 9 spaxels by half, and reaches 3.
_MOST_SPAXELS, _FEWEST_SPAXELS = 400, 4  # in each group. More would not lessen the planet's noise.
_LEAST_SNR = 10.0  # in a channel. A noisier transmission costs more than the tellurics do.


@dataclass(frozen=True, eq=False, kw_only=True)
class HostLight:
    """The host as one band of a cube recorded it.

    Attributes:
        spectrum, good: (channels,) with a maximum of one.
        lit: The x, y and share of the light of the spaxels that gave the spectrum.
    """

    spectrum: np.ndarray
    good: np.ndarray
    lit: tuple[np.ndarray, np.ndarray, np.ndarray]


def measure_halo(cube: Cube, channels: slice) -> HostLight | None:
    """The brightest third of the spaxels less the faintest, which removes any sky; None if that is too faint.

    Compact sources are left out, and medians ignore what remains of them.
    """
    flux = cube.flux[..., channels]
    good = cube.good[..., channels] & (flux != 0)
    live = good.sum(axis=2) > 0.25 * good.sum(axis=2).max()
    white = masked_median(flux, good)
    nearest = distance_transform_edt(~live, return_distances=False, return_indices=True)
    around = median_filter(white[tuple(nearest)], _AROUND, mode="nearest")
    clear = live & ~binary_dilation(live & (white - around > _SOURCE * np.abs(around)), iterations=_WINGS)
    ranked = np.argwhere(clear)[np.argsort(white[clear], kind="stable")]
    if (third := len(ranked) // 3) < _FEWEST_SPAXELS:
        return None
    step = -(-third // _MOST_SPAXELS)
    faint, bright = tuple(ranked[:third:step].T), tuple(ranked[: -third - 1 : -step].T)
    sky = masked_median(flux[faint], good[faint], 0)
    level = white[bright] - np.median(white[faint])
    if not level.min() > 0:
        return None
    spectra, known = (flux[bright] - sky) / level[:, None], good[bright] & good[faint].any(axis=0)
    spectrum, seen = masked_median(spectra, known, 0).astype(float), known.mean(axis=0) > 0.25
    # Alternate spaxels measure the noise of both medians.
    halves = [
        masked_median(values[start::2], kept[start::2], 0) * (-1) ** start
        for values, kept in ((spectra, known), (flux[faint] / np.median(level), good[faint]))
        for start in (0, 1)
    ]
    if not (seen.sum() > 1 and _LEAST_SNR * robust_sigma(np.diff(np.sum(halves, axis=0)[seen])) / 8**0.5 < 1):
        return None
    spectrum, (x, y) = bridged(spectrum, seen), np.hstack([bright, faint])
    shares = np.r_[white[bright], -white[faint]] - np.repeat([1, -1], level.size) * min(white[faint].min(), 0)
    return HostLight(spectrum=spectrum / spectrum.max(), good=seen, lit=(x, y, shares / shares.sum()))

"""Which spaxels of a star's core do not respond linearly."""

import numpy as np
from scipy.ndimage import uniform_filter1d

from jaxrv_kernels.clean import masked_median

_PLATEAU_PIXELS, _PLATEAU_WIDTH = 20, 1e-4  # Noise never brings so many of the highest pixels so close.
_CORE, _RING = 0.3, 12  # of the peak, above which a spaxel is tested; and the next spaxels, which test it
# Channels. Features between these widths show neither a spaxel's line width nor its share of the PSF.
_NARROWEST, _WIDEST = 5, 41
_LEAST_LINES = 0.02  # rms, above the wiggles of an undersampled cube
_LEAST_MATCH = 0.7  # between the ring's halves, whose correlated noise reaches 0.45 in MIRI's cubes
_MOST_LOST, _SIGMAS = 0.2, 6.0  # of the lines' depth, which goes with about a tenth of the spaxel's flux


def saturated(flux: np.ndarray, good: np.ndarray) -> np.ndarray:
    """Those of (spaxels, channels) around a star that sit on a plateau, or have weaker lines than the rest.

    The faintest spaxels are subtracted first, so that a background of either sign changes nothing.
    """
    top = np.sort(flux[good])[-_PLATEAU_PIXELS:][0]
    plateau = good & (np.abs(flux - top) <= _PLATEAU_WIDTH * abs(top))
    flat = plateau.any(axis=1) & (plateau.sum() >= _PLATEAU_PIXELS)
    order = np.argsort(-masked_median(flux, good), kind="stable")
    faint = order[-max(len(order) // 3, 2) :]
    # The reference's noise would pass for lost lines, so one half of it measures them and one finds them.
    first, second = (flux - masked_median(flux[half], good[half], 0) for half in (faint[::2], faint[1::2]))
    brightness = masked_median(first, good)
    bright = brightness > _CORE * brightness.max()
    ring = order[: -len(faint)][~bright[order[: -len(faint)]]][:_RING]
    if len(ring) < 4:
        return flat
    lines = _lines(first, good)
    one = masked_median(lines[ring[::2]], good[ring[::2]], 0)
    other = masked_median(_lines(second[ring[1::2]], good[ring[1::2]]), good[ring[1::2]], 0)
    power = one @ other
    if not power > max(_LEAST_LINES**2 * one.size, _LEAST_MATCH * np.sqrt((one @ one) * (other @ other))):
        return flat
    lost = (one - lines) * good @ other / power
    error = np.sqrt(_NARROWEST * (((1 - lost[:, None]) * one - lines) * good) ** 2 @ other**2) / power
    return flat | (bright & (lost > _MOST_LOST) & (lost > _SIGMAS * error))


def _lines(spectra: np.ndarray, good: np.ndarray) -> np.ndarray:
    narrow, wide = (
        uniform_filter1d(spectra * good, width) / np.maximum(uniform_filter1d(good * 1.0, width), 0.1)
        for width in (_NARROWEST, _WIDEST)
    )
    return np.where(good & (wide > 0), narrow / np.where(wide > 0, wide, 1) - 1, 0).clip(-1, 1)

"""Values that a pipeline wrote in place of a measurement, and did not flag."""

import numpy as np

_GAP = 7  # octaves. Light fades through every level, so nothing real stands a hundredfold above all else.
_OCTAVES, _LOWEST = 2100, -1074  # of a float64
_FEWEST_ALIKE = 9  # pixels, which noise never makes equal


def absurd(values: np.ndarray, good: np.ndarray) -> np.ndarray:
    """The good values, of either sign, that a wide gap in size parts from most of them."""
    counts = np.zeros(_OCTAVES, int)
    for part, kept in zip(*np.atleast_2d(values, good), strict=True):
        counts += np.bincount(np.frexp(part[kept & (part != 0)])[1] - _LOWEST, minlength=_OCTAVES)
    filled = np.flatnonzero(counts)
    share = np.cumsum(counts[filled]) / max(counts.sum(), 1)
    upper, middle = filled[share >= 0.5], filled[(share >= 0.25) & (share <= 0.75)]
    gaps = np.flatnonzero(np.diff(upper) > _GAP)
    # Only a model without noise has no usual size, and its wings may fall by more from spaxel to spaxel.
    if not gaps.size or middle.size > _GAP:
        return np.zeros(good.shape, bool)
    return good & (np.abs(values) >= np.ldexp(1.0, upper[gaps[0]] + _LOWEST))


def absurd_in_orders(flux: np.ndarray, good: np.ndarray, order: np.ndarray) -> np.ndarray:
    """Of a spectrum that is sorted by order. One order may be far brighter than the next."""
    return np.concatenate([absurd(flux[order == label], good[order == label]) for label in np.unique(order)])


def fill_values(flux: np.ndarray, good: np.ndarray) -> np.ndarray:
    """A cube's absurd pixels, and its spaxels and channels that hold one value where others vary."""
    flux, seen = flux.astype(np.result_type(flux, np.float32), copy=False), good & (flux != 0)
    filled, values = np.zeros(flux.shape, bool), np.where(seen, flux, np.nan)
    for axis in (2, (0, 1)):
        low, high = (own.reduce(values, axis, keepdims=True, initial=np.nan) for own in (np.fmin, np.fmax))
        if not np.any(low == high):
            continue
        enough = seen.sum(axis, keepdims=True) >= _FEWEST_ALIKE
        if np.any(enough & (low < high)):
            filled |= seen & enough & (low == high)
            seen, values[filled] = seen & ~filled, np.nan
    return filled | absurd(flux, seen)

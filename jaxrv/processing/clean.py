"""Robust scatter, and a spectrum's outliers."""

from typing import Any

import numpy as np
from scipy.ndimage import median_filter

from jaxrv_kernels.clean import grow, masked_median

MAD_TO_SIGMA = 1.4826
ROUGH_OUTLIER_SIGMAS = 7.0
"""From a running median, as in the paper (section 4)."""

_CONTINUUM_WIDTH = 101  # channels, as in the paper


def robust_sigma(residual: np.ndarray, good: np.ndarray | None = None, axis: int = -1) -> Any:
    """The σ that the median absolute residual implies: of them all, or of the ``good`` along an axis."""
    size = np.abs(residual)
    return MAD_TO_SIGMA * (np.median(size) if good is None else masked_median(size, good, axis))


def without_outliers(flux: np.ndarray, good: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One spectrum with its exact zeros, outliers and their neighbours filled; and the pixels left."""
    seen, index = good & (flux != 0), np.arange(flux.size)
    if not seen.any():
        return flux, seen
    smooth = np.interp(index, index[seen], median_filter(flux[seen], _CONTINUUM_WIDTH, mode="reflect"))
    outlier = np.abs(flux - smooth) > ROUGH_OUTLIER_SIGMAS * robust_sigma((flux - smooth)[seen])
    kept = good & ~grow(good & (outlier | ~seen))
    return np.where(kept, flux, smooth), kept

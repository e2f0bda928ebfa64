"""Noise that is correlated between channels, as a banded precision matrix Q in each spaxel.

``bands`` is (spaxels, bands, channels), with bands[s, j, n] = Q[n, n + j], and zero past the last
channel. A masked pixel has a row and a column of zeros. Independent noise has one band: the weights.
"""

import numpy as np

from jaxrv_kernels.linalg import Array


def ahead(values: Array, lag: int) -> Array:
    """values[..., n + lag] at each channel n, and zero beyond the ends. NumPy or JAX."""
    if not lag:
        return values
    xp, others = values.__array_namespace__(), [(0, 0)] * (values.ndim - 1)
    if lag > 0:
        return xp.pad(values[..., lag:], [*others, (0, lag)])
    return xp.pad(values[..., :lag], [*others, (-lag, 0)])


def weigh(bands: Array, spectra: Array) -> Array:
    """Q x for (..., spaxels, channels) spectra. NumPy or JAX."""
    total = bands[:, 0] * spectra
    for lag in range(1, bands.shape[1]):
        total = total + bands[:, lag] * ahead(spectra, lag) + ahead(bands[:, lag] * spectra, -lag)
    return total


def autoregressive(variance: np.ndarray, good: np.ndarray, partial: np.ndarray) -> tuple[np.ndarray, ...]:
    """The bands, and each spaxel's log|Σ|, of an autoregressive process that restarts after masked pixels.

    Args:
        variance, good: (spaxels, channels).
        partial: (spaxels, lags) partial autocorrelations, each within ±1.
    """
    spaxels, lags = partial.shape
    dtype, variance = variance.dtype, np.where(good, variance, 1)
    # Levinson's recursion gives the filter that whitens a pixel from the k good ones just before it.
    filters, kept = np.zeros((lags + 1, spaxels, lags + 1)), np.ones((lags + 1, spaxels))
    filters[:, :, 0] = 1
    for k in range(1, lags + 1):
        filters[k, :, 1 : k + 1] = (
            filters[k - 1, :, 1 : k + 1] - partial[:, k - 1, None] * filters[k - 1, :, k - 1 :: -1]
        )
        kept[k] = kept[k - 1] * (1 - partial[:, k - 1] ** 2)
    changes = np.diff(filters / np.sqrt(kept)[..., None], axis=0, prepend=0).astype(dtype)
    runs = [good]
    for k in range(1, lags + 1):
        runs.append(runs[-1] & ahead(good, -k))
    root = variance**-0.5
    taps = [
        sum(runs[k] * changes[k, :, j, None] for k in range(j, lags + 1)) * ahead(root, -j)
        for j in range(lags + 1)
    ]
    bands = [sum(ahead(taps[i] * taps[i + j], i + j) for i in range(lags + 1 - j)) for j in range(lags + 1)]
    counts = np.array([run.sum(axis=1) for run in runs])
    log_det = np.log(variance).sum(axis=1, dtype=float) + (counts[1:] * np.diff(np.log(kept), axis=0)).sum(0)
    return np.stack(bands, axis=1), log_det

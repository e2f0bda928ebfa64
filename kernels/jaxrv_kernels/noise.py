"""Noise that is correlated between channels, as a banded precision matrix Q in each spaxel.

``bands`` is (spaxels, bands, channels), with bands[s, j, n] = Q[n, n + j], and zero past the last
channel. A masked pixel has a row and a column of zeros. Independent noise has one band: the weights.
"""

import numpy as np

from jaxrv_kernels.arrays import Array, fused, in_blocks


def ahead(values: Array, lag: int) -> Array:
    """values[..., n + lag] at each channel n, and zero beyond the ends. NumPy or JAX."""
    if not lag:
        return values
    if isinstance(values, np.ndarray):  # where padding takes longer than the copy
        moved, size = np.zeros_like(values), max(values.shape[-1] - abs(lag), 0)
        moved[..., max(-lag, 0) :][..., :size] = values[..., max(lag, 0) :][..., :size]
        return moved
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


def autoregressive(variance: Array, good: Array, partial: np.ndarray) -> tuple[Array, np.ndarray]:
    """The bands, and each spaxel's log|Σ|, of an autoregressive process that restarts after masked pixels.

    Args:
        variance, good: (spaxels, channels).
        partial: (spaxels, lags) partial autocorrelations, each within ±1.
    """
    spaxels, lags = partial.shape
    # Levinson's recursion gives the filter that whitens a pixel from the k good ones just before it.
    filters, kept = np.zeros((lags + 1, spaxels, lags + 1)), np.ones((lags + 1, spaxels))
    filters[:, :, 0] = 1
    for k in range(1, lags + 1):
        filters[k, :, 1 : k + 1] = (
            filters[k - 1, :, 1 : k + 1] - partial[:, k - 1, None] * filters[k - 1, :, k - 1 :: -1]
        )
        kept[k] = kept[k - 1] * (1 - partial[:, k - 1] ** 2)
    changes = np.diff(filters / np.sqrt(kept)[..., None], axis=0, prepend=0).astype(variance.dtype)
    bands, logs, counts = _filtered(good, variance, changes)
    return bands, np.asarray(logs, float) + (np.asarray(counts) * np.diff(np.log(kept), axis=0)).sum(axis=0)


@fused
def _filtered(good: Array, variance: Array, changes: Array) -> tuple[Array, Array, Array]:
    """The bands, Σ log variance, and how many pixels follow each number of good ones."""
    xp, lags = good.__array_namespace__(), len(changes) - 1
    variance, runs = xp.where(good, variance, 1), [good]
    for k in range(1, lags + 1):
        runs.append(runs[-1] & ahead(good, -k))
    root = 1 / xp.sqrt(variance)
    taps = [
        sum(runs[k] * changes[k, :, j, None] for k in range(j, lags + 1)) * ahead(root, -j)
        for j in range(lags + 1)
    ]
    bands = [sum(ahead(taps[i] * taps[i + j], i + j) for i in range(lags + 1 - j)) for j in range(lags + 1)]
    counts = xp.stack([run.sum(axis=1, dtype=np.float32) for run in runs])[1:]
    return xp.stack(bands, axis=1), xp.log(variance).sum(axis=1, dtype=float if xp is np else None), counts


@fused
def squared_slopes(light: Array) -> Array:
    """By central differences; zero in the first and last channel."""
    inner = np.pad(np.full(light.shape[1] - 2, 0.25, np.float32), 1)
    return (ahead(light, 1) - ahead(light, -1)) ** 2 * inner


@fused
def variance_law(
    residual: Array, parts: tuple[Array, Array, Array], sky: Array, terms: Array
) -> tuple[Array, Array]:
    """sky × stated + b |L| + c L² + d L'², for ``parts`` (stated, L, L'²); and each spaxel's χ² under it.

    ``terms`` are b, c, d, e and f, where e + f L² is a floor.
    """
    xp, (stated, light, steep) = residual.__array_namespace__(), parts
    size = xp.abs(light)
    law = sky * stated + size * (terms[0] + terms[1] * size) + terms[2] * steep
    law = xp.maximum(law, terms[3] + terms[4] * size**2)
    return law, (residual**2 / law).sum(axis=1)


@fused
def rescaled(law: Array, scale: Array, limits: tuple[float, float]) -> Array:
    xp = law.__array_namespace__()
    return xp.minimum(xp.maximum(law * scale[:, None], limits[0]), limits[1])


@fused
@in_blocks
def law_sums(
    residual: Array, good: Array, parts: tuple[Array, Array, Array], law: Array, scale: Array
) -> Array:
    """(14, channels) the upper triangle of the normal equations that fit the law to the squared residuals."""
    xp, (stated, light, steep) = residual.__array_namespace__(), parts
    root = good / (law * scale[:, None])
    columns = [root * each for each in (stated, xp.abs(light), light**2, steep, residual**2)]
    return xp.stack(
        [(left * right).sum(axis=0) for n, left in enumerate(columns[:-1]) for right in columns[n:]]
    )


@fused
def lag_sums(residual: Array, good: Array, variance: Array, *, lags: int) -> tuple[Array, Array]:
    """(lags + 1, spaxels) the number of good pairs at each lag, and the sum of their products in σ."""
    xp = residual.__array_namespace__()
    scores = residual / xp.sqrt(variance)
    return (
        xp.stack([(good & ahead(good, lag)).sum(axis=1, dtype=np.float32) for lag in range(lags + 1)]),
        xp.stack([(scores * ahead(scores, lag)).sum(axis=1) for lag in range(lags + 1)]),
    )

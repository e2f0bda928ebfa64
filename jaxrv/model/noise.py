"""Each spaxel's noise: its variance in every channel, and its correlation between channels."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations

import numpy as np
from scipy.ndimage import median_filter

from jaxrv.processing.clean import masked_median
from jaxrv.processing.shrink import significance
from jaxrv_kernels.noise import ahead, autoregressive

_PIXELS_A_BIN = 64
_WORTH_A_TERM = 12.0  # in χ²
_PRIOR_PIXELS = 20
_LEAST_EXCESS = 0.5
_LEAST_VARIANCE, _LEAST_FIRST_SCALE = 1e-13, 1e-8  # for data of about one, in float32
_FLOOR = 2e-3  # of the light: no pixel's gain is known better, and what a model misses is not noise
_LEAST_CORRELATION, _MOST_CORRELATION = 0.03, 0.9


@dataclass(frozen=True, eq=False, kw_only=True)
class Residuals:
    """What a ``Noise`` knows of some spaxels. Spectra are (spaxels, channels) NumPy arrays.

    Attributes:
        x, y: (spaxels,) their indices.
        unit: The data's flux for a value of one here.
        error: As the file states it, or None.
        light: The fitted starlight and companions.
        residual: The data less the whole fit; zero where not ``good``.
        fitted: The share of each spectrum's modes that the fit has taken, from the smoothest up.
    """

    x: np.ndarray
    y: np.ndarray
    wavelength: np.ndarray
    unit: float
    error: np.ndarray | None
    light: np.ndarray
    residual: np.ndarray
    good: np.ndarray
    fitted: float

    @cached_property
    def squares(self) -> np.ndarray:
        """The squared residuals, made up for what the fit has taken."""
        return self.residual**2 / np.float32(1 - self.fitted)


class Noise(ABC):
    """Gives each spaxel a banded precision matrix. Subclass it, and pass it to ``Model``.

    Only relative variances matter, since each stamp's noise scale is marginalised.

        class Detector(jaxrv.Noise):
            def variance(self, pixels):
                return abs(pixels.light) * pixels.unit + 25

            def correlation(self, pixels):
                return [0.3]
    """

    def fit(self, pixels: Residuals) -> "Noise":
        """The part after it has learnt from the field. It is called a few times, as the fit improves."""
        return self

    @abstractmethod
    def variance(self, pixels: Residuals) -> np.ndarray:
        """Anything that broadcasts to (spaxels, channels)."""

    def correlation(self, pixels: Residuals) -> np.ndarray:
        """Partial autocorrelations at lags 1, 2 and so on: (lags,), or (spaxels, lags)."""
        return np.zeros(0)

    def precision(self, pixels: Residuals) -> tuple[np.ndarray, ...]:
        """Q as (spaxels, bands, channels), with Q[n, n + j] in band j; and each spaxel's -log|Q|.

        Pixels that are not good need rows and columns of zeros. By default the noise is autoregressive,
        and starts afresh after each of them.
        """
        partial = np.asarray(self.correlation(pixels), float)
        variance = np.broadcast_to(self.variance(pixels), pixels.good.shape).astype(np.float32)
        return autoregressive(
            variance, pixels.good, np.broadcast_to(partial, (len(variance), partial.shape[-1]))
        )

    def excess(self, pixels: Residuals) -> np.ndarray:
        """(spaxels,) the factor by which ``variance`` was raised to match each spaxel's own residuals."""
        return np.ones(len(pixels.x))


@dataclass(frozen=True, eq=False)
class MeasuredNoise(Noise):
    """The default: a law fitted to the whole field's residuals, scaled to each spaxel's own.

    The variance is sky(λ) + b L + c L² + d (dL/dλ)², for fitted light L: background and detector, photons,
    errors of gain, and errors of wavelength. If the file states errors, their squares multiply sky(λ).

    Args:
        lags: The order of the autoregressive process between channels.
    """

    lags: int = 1
    sky: np.ndarray | None = None
    terms: tuple[float, ...] = (0.0, 0.0, 0.0)
    partial: np.ndarray | None = None

    def _parts(self, pixels: Residuals) -> list[np.ndarray]:
        light, stated = pixels.light, np.ones((1, 1), np.float32)
        if pixels.error is not None:
            usual = masked_median(pixels.error, pixels.error > 0)[:, None]
            stated = np.maximum(pixels.error, 0.1 * usual, dtype=np.float32) ** 2
        return [stated, np.abs(light), light**2, np.gradient(light, axis=1) ** 2]

    def _law(self, parts: list[np.ndarray]) -> np.ndarray:
        if self.sky is None:
            return np.broadcast_to(parts[0], parts[1].shape)
        law = self.sky * parts[0] + np.float32(self.terms[0]) * parts[1]
        for term, part in zip(self.terms[1:], parts[2:], strict=True):
            law += np.float32(term) * part if term else 0
        return np.maximum(law, np.float32(_FLOOR**2) * parts[2] + np.float32(_LEAST_VARIANCE), out=law)

    def _scale(self, pixels: Residuals, law: np.ndarray) -> np.ndarray:
        """(spaxels, 1) each spaxel's variance over the law's."""
        total, count = (pixels.squares / law).sum(axis=1), pixels.good.sum(axis=1)
        if self.sky is None:
            return np.maximum(total / np.maximum(count, 1), _LEAST_FIRST_SCALE).astype(np.float32)[:, None]
        scale = (total + _PRIOR_PIXELS) / (count + _PRIOR_PIXELS)
        # A bright spaxel shapes the field's fit, which flatters it; more weight would flatter it further.
        return np.maximum(scale, _LEAST_EXCESS).astype(np.float32)[:, None]

    def fit(self, pixels: Residuals) -> "MeasuredNoise":
        parts = self._parts(pixels)
        law = self._law(parts)
        scale = self._scale(pixels, law)
        root = pixels.good / (law * (scale if self.sky is None else np.maximum(scale, 1)))
        sky, terms = _fit_law([part * root for part in parts], pixels.squares * root)
        # The law is the usual spaxel's, whatever those at the field's edge do.
        law = replace(self, sky=sky.astype(np.float32), terms=tuple(terms))._law(parts)
        usual = np.median((pixels.squares / law).sum(axis=1) / np.maximum(pixels.good.sum(axis=1), 1))
        sky, terms = usual * sky, usual * terms
        fitted = replace(self, sky=sky.astype(np.float32), terms=tuple(terms.tolist()))
        law = fitted._law(parts)
        own, errors = _partial_correlations(pixels, law, self.lags)
        if len(own) > 1:
            errors = np.median(errors) / np.sqrt(len(own))
        partial = np.median(own, axis=0)
        # Interpolation correlates neighbours. Little anticorrelates them, so that needs more evidence.
        matters = np.abs(partial) > np.maximum(np.where(partial > 0, 3, 5) * errors, _LEAST_CORRELATION)
        return replace(fitted, partial=partial if matters.any() else partial[:0])

    def variance(self, pixels: Residuals) -> np.ndarray:
        law = self._law(self._parts(pixels))
        return law * self._scale(pixels, law)

    def correlation(self, pixels: Residuals) -> np.ndarray:
        """The field's, but for spaxels whose own is clearly another."""
        if self.partial is None or not self.partial.size:
            return np.zeros(0)
        own, errors = _partial_correlations(pixels, self._law(self._parts(pixels)), self.lags)
        apart = own - self.partial
        return self.partial + apart * significance(apart / (1.3 * errors))

    def excess(self, pixels: Residuals) -> np.ndarray:
        return self._scale(pixels, self._law(self._parts(pixels)))[:, 0]


def _fit_law(parts: list[np.ndarray], squares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Least squares on weighted squares, with the first part free in each bin of channels.

    The other parts get one amplitude each. It is zero unless it is positive and clearly needed.
    """
    spaxels, channels = squares.shape
    bins = min(max(channels * spaxels // _PIXELS_A_BIN, 1), channels)
    starts = np.arange(bins + 1) * channels // bins
    arrays = [*parts, squares]
    sums = np.zeros((len(arrays), len(arrays), starts.size - 1))
    for i, left in enumerate(parts):
        for j, right in enumerate(arrays[i:], i):
            sums[i, j] = sums[j, i] = np.add.reduceat(np.einsum("sc,sc->c", left, right), starts[:-1])
    seen = sums[0, 0] > 0
    sums, centres = sums[..., seen], (starts[:-1] + starts[1:] - 1)[seen] / 2
    ratios = sums[0] / sums[0, 0]
    reduced = (sums - sums[0] * ratios[:, None]).sum(axis=-1)

    terms, most = np.zeros(len(parts) - 1), 0.0
    free = [n for n in range(1, len(parts)) if reduced[n, n] > 1e-4 * sums[n, n].sum()]
    for chosen in (list(some) for count in range(len(free)) for some in combinations(free, count + 1)):
        gram, pull = reduced[np.ix_(chosen, chosen)], reduced[chosen, -1]
        amplitudes = np.linalg.solve(gram + 1e-6 * np.diag(gram.diagonal()), pull)
        gain = amplitudes @ pull / 2 - _WORTH_A_TERM * len(chosen)
        if amplitudes.min() > 0 and gain > most:
            terms, most = amplitudes @ np.eye(len(parts))[chosen, 1:], gain

    sky, error = ratios[-1] - terms @ ratios[1:-1], np.sqrt(2 / sums[0, 0])
    level = median_filter(sky, min(61, sky.size), mode="reflect")
    sky = level + (sky - level) * significance((sky - level) / error, (1.5,))
    return np.interp(np.arange(channels), centres, np.maximum(sky, error / 2)), terms


def _partial_correlations(
    pixels: Residuals, variance: np.ndarray, lags: int
) -> tuple[np.ndarray, np.ndarray]:
    """(spaxels, lags) by Levinson's recursion, and their (spaxels, 1) errors."""
    scores, good = pixels.residual / np.sqrt(variance), pixels.good
    counts = np.array([(good & ahead(good, lag)).sum(axis=1) for lag in range(lags + 1)])
    sums = np.array([np.einsum("sc,sc->s", scores, ahead(scores, lag)) for lag in range(lags + 1)], float)
    covariance = sums / np.maximum(counts, 1)
    total = covariance[0] / (1 - pixels.fitted)
    # The fit has taken the smoothest modes, which leaves even independent noise anticorrelated.
    covariance += total * pixels.fitted * np.sinc(pixels.fitted * np.arange(lags + 1))[:, None]
    correlation = covariance / np.maximum(total, _LEAST_EXCESS)
    filters, kept, partial = np.zeros((0, len(scores))), np.ones(len(scores)), []
    for lag in range(1, lags + 1):
        new = (correlation[lag] - (filters * correlation[lag - 1 : 0 : -1]).sum(axis=0)) / kept
        partial.append(np.clip(new, -_MOST_CORRELATION, _MOST_CORRELATION))
        filters = np.vstack([filters - partial[-1] * filters[::-1], partial[-1]])
        kept = kept * (1 - partial[-1] ** 2)
    return np.reshape(partial, (lags, len(scores))).T, np.maximum(counts[-1], 1)[:, None] ** -0.5

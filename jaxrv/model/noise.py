"""Each spaxel's noise: its variance in every channel, and its correlation between channels."""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations

import numpy as np
from scipy.ndimage import median_filter

from jaxrv.model.cache import Cache
from jaxrv.processing.shrink import kept_share
from jaxrv_kernels import noise as kernels
from jaxrv_kernels.arrays import Array, padded_rows

_PIXELS_A_BIN = 64
_WORTH_A_TERM = 12.0  # in χ²
_PRIOR_PIXELS = 20
_LEAST_EXCESS = 0.5
VARIANCE_LIMITS, _LEAST_FIRST_SCALE = (1e-13, 1e13), 1e-8  # for data of about one, in float32
_FLOOR = 2e-3  # of the light: no pixel's gain is known better, and what a model misses is not noise
_LEAST_CORRELATION, _MOST_CORRELATION = 0.03, 0.9


@dataclass(frozen=True, eq=False, kw_only=True)
class Residuals:
    """What a ``Noise`` knows of some spaxels. Spectra are (spaxels, channels) arrays.

    A part of your own gets NumPy's. ``MeasuredNoise`` itself may get JAX's, with dead rows at the end.

    Attributes:
        x, y: (spaxels,) their indices.
        unit: The data's flux for a value of one here.
        error: As the file states it, or None.
        stated: Its square, raised where it is far below its spaxel's usual one; or else a one.
        light: The fitted starlight and companions.
        residual: The data less the whole fit; zero where not ``good``.
        counts: (spaxels,) how many pixels are good.
        fitted: The share of each spectrum's modes that the fit has taken, from the smoothest up.
    """

    x: np.ndarray
    y: np.ndarray
    wavelength: np.ndarray
    unit: float
    error: np.ndarray | None
    stated: Array
    light: Array
    residual: Array
    good: Array
    counts: np.ndarray
    fitted: float

    @cached_property
    def squares(self) -> np.ndarray:
        """The squared residuals, made up for what the fit has taken."""
        return self.residual**2 / np.float32(1 - self.fitted)

    @cached_property
    def _parts(self) -> tuple[Array, Array, Array]:
        return self.stated, self.light, kernels.squared_slopes(self.light)

    @cached_property
    def _passes(self) -> Cache:
        """The latest over these pixels, which several of a noise's methods need in turn."""
        return Cache(2)


class Noise(ABC):
    """Gives each spaxel a banded precision matrix. Subclass it, and pass it to ``Model``.

    Write one if you know your detector better than a cube's residuals can tell. Only relative variances
    matter, since each stamp's noise scale is marginalised.

    >>> from dataclasses import replace
    >>> class Detector(jaxrv.Noise):
    ...     def variance(self, pixels):
    ...         return abs(pixels.light) * pixels.unit + 25
    ...
    ...     def correlation(self, pixels):
    ...         return [0.3]
    >>> own = replace(model, noise=Detector())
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
        partial, variance = np.asarray(self.correlation(pixels), float), self.variance(pixels)
        if isinstance(pixels.good, np.ndarray):
            variance = np.asarray(variance, np.float32)
        partial = np.broadcast_to(partial, (len(pixels.x), partial.shape[-1]))
        dead = len(pixels.good) - len(partial)
        return kernels.autoregressive(variance, pixels.good, np.pad(partial, [(0, dead), (0, 0)]))

    def excess(self, pixels: Residuals) -> np.ndarray:
        """(spaxels,) the factor by which ``variance`` was raised to match each spaxel's own residuals."""
        return np.ones(len(pixels.x))


@dataclass(frozen=True, eq=False)
class MeasuredNoise(Noise):
    """The default: a law fitted to the whole field's residuals, scaled to each spaxel's own.

    The variance is sky(λ) + b L + c L² + d (dL/dλ)², for fitted light L: background and detector, photons,
    errors of gain, and errors of wavelength. If the file states errors, their squares multiply sky(λ).

    Args:
        lags: The order of the autoregressive process between channels. Raise it for a pipeline that has
            resampled the wavelengths more than once.

    Attributes:
        sky, terms, partial: What ``fit`` measures: sky(λ); b, c and d; and the partial autocorrelations.

    >>> from dataclasses import replace
    >>> own = replace(model, noise=jaxrv.MeasuredNoise(lags=2))
    """

    lags: int = 1
    sky: np.ndarray | None = None
    terms: tuple[float, ...] = (0.0, 0.0, 0.0)
    partial: np.ndarray | None = None

    def _law(self, pixels: Residuals) -> tuple[Array, np.ndarray]:
        """The variances, and each spaxel's χ² under them."""
        sky = np.ones(pixels.wavelength.size, np.float32) if self.sky is None else self.sky
        floor = VARIANCE_LIMITS[0], 0 if self.sky is None else _FLOOR**2
        terms = np.array([*self.terms, *floor], np.float32)
        law, chi2 = pixels._passes.get(
            self._key, lambda: kernels.variance_law(pixels.residual, pixels._parts, sky, terms)
        )
        return law, np.asarray(chi2)[: len(pixels.x)] / (1 - pixels.fitted)

    def _own_correlations(self, pixels: Residuals) -> tuple[np.ndarray, np.ndarray]:
        law = self._law(pixels)[0]
        return pixels._passes.get(
            (self._key, self.lags), lambda: _partial_correlations(pixels, law, self.lags)
        )

    @property
    def _key(self) -> Hashable:
        return None if self.sky is None else self.sky.tobytes(), *self.terms

    def _scale(self, pixels: Residuals, chi2: np.ndarray) -> np.ndarray:
        """(spaxels,) each one's variance over the law's."""
        if self.sky is None:
            return np.maximum(chi2 / np.maximum(pixels.counts, 1), _LEAST_FIRST_SCALE)
        # A bright spaxel shapes the field's fit, which flatters it; more weight would flatter it further.
        return np.maximum((chi2 + _PRIOR_PIXELS) / (pixels.counts + _PRIOR_PIXELS), _LEAST_EXCESS)

    def fit(self, pixels: Residuals) -> "MeasuredNoise":
        return self._with_law(pixels)._with_correlation(pixels)

    def _with_law(self, pixels: Residuals) -> "MeasuredNoise":
        law, chi2 = self._law(pixels)
        scale = np.maximum(self._scale(pixels, chi2), 0 if self.sky is None else 1)
        sums = kernels.law_sums(
            pixels.residual, pixels.good, pixels._parts, law, padded_rows(scale, len(law), 1)
        )
        sky, terms = _fit_law(np.asarray(sums, float), len(pixels.x), pixels.fitted)
        # The law is the usual spaxel's, whatever those at the field's edge do.
        chi2 = replace(self, sky=sky.astype(np.float32), terms=tuple(terms))._law(pixels)[1]
        usual = np.median(chi2 / np.maximum(pixels.counts, 1))
        return replace(self, sky=(usual * sky).astype(np.float32), terms=tuple((usual * terms).tolist()))

    def _with_correlation(self, pixels: Residuals) -> "MeasuredNoise":
        own, errors = self._own_correlations(pixels)
        if len(own) > 1:
            errors = np.median(errors) / np.sqrt(len(own))
        partial = np.median(own, axis=0)
        # Interpolation correlates neighbours. Little anticorrelates them, so that needs more evidence.
        matters = np.abs(partial) > np.maximum(np.where(partial > 0, 3, 5) * errors, _LEAST_CORRELATION)
        return replace(self, partial=partial if matters.any() else partial[:0])

    def variance(self, pixels: Residuals) -> np.ndarray:
        law, chi2 = self._law(pixels)
        return kernels.rescaled(law, padded_rows(self._scale(pixels, chi2), len(law), 1), VARIANCE_LIMITS)

    def correlation(self, pixels: Residuals) -> np.ndarray:
        """The field's, but for spaxels whose own is clearly another."""
        if self.partial is None or not self.partial.size:
            return np.zeros(0)
        own, errors = self._own_correlations(pixels)
        apart = own - self.partial
        return self.partial + apart * kept_share(apart / (1.3 * errors))

    def excess(self, pixels: Residuals) -> np.ndarray:
        return self._scale(pixels, self._law(pixels)[1])


def refitted(noise: Noise, pixels: Residuals) -> Noise:
    """For a round of the field's fit. None uses the correlation, so the default leaves it to ``settled``."""
    return noise._with_law(pixels) if type(noise) is MeasuredNoise else noise.fit(pixels)


def settled(noise: Noise, pixels: Residuals) -> Noise:
    """After the last round."""
    return (
        noise._with_correlation(pixels) if type(noise) is MeasuredNoise and noise.sky is not None else noise
    )


def _fit_law(triangle: np.ndarray, spaxels: int, fitted: float) -> tuple[np.ndarray, np.ndarray]:
    """Least squares from ``law_sums``, with the first part free in each bin of channels.

    The other parts get one amplitude each. It is zero unless it is positive and clearly needed.
    """
    channels, parts = triangle.shape[1], 4
    bins = min(max(channels * spaxels // _PIXELS_A_BIN, 1), channels)
    starts = np.arange(bins + 1) * channels // bins
    sums, (i, j) = np.zeros((parts + 1, parts + 1, bins)), np.triu_indices(parts, m=parts + 1)
    sums[i, j] = sums[j, i] = (
        np.add.reduceat(triangle, starts[:-1], axis=1) / (1 - fitted * (j == parts))[:, None]
    )
    seen = sums[0, 0] > 0
    sums, centres = sums[..., seen], (starts[:-1] + starts[1:] - 1)[seen] / 2
    ratios = sums[0] / sums[0, 0]
    reduced = (sums - sums[0] * ratios[:, None]).sum(axis=-1)

    terms, most = np.zeros(parts - 1), 0.0
    free = [n for n in range(1, parts) if reduced[n, n] > 1e-4 * sums[n, n].sum()]
    for chosen in (list(some) for count in range(len(free)) for some in combinations(free, count + 1)):
        gram, pull = reduced[np.ix_(chosen, chosen)], reduced[chosen, -1]
        amplitudes = np.linalg.solve(gram + 1e-6 * np.diag(gram.diagonal()), pull)
        gain = amplitudes @ pull / 2 - _WORTH_A_TERM * len(chosen)
        if amplitudes.min() > 0 and gain > most:
            terms, most = amplitudes @ np.eye(parts)[chosen, 1:], gain

    sky, error = ratios[-1] - terms @ ratios[1:-1], np.sqrt(2 / sums[0, 0])
    level = median_filter(sky, min(61, sky.size), mode="reflect")
    sky = level + (sky - level) * kept_share((sky - level) / error, (1.5,))
    return np.interp(np.arange(channels), centres, np.maximum(sky, error / 2)), terms


def _partial_correlations(pixels: Residuals, variance: Array, lags: int) -> tuple[np.ndarray, np.ndarray]:
    """(spaxels, lags) by Levinson's recursion, and their (spaxels, 1) errors."""
    spaxels, both = len(pixels.x), kernels.lag_sums(pixels.residual, pixels.good, variance, lags=lags)
    counts, sums = (np.asarray(each, float)[:, :spaxels] for each in both)
    covariance = sums / np.maximum(counts, 1)
    total = covariance[0] / (1 - pixels.fitted)
    # The fit has taken the smoothest modes, which leaves even independent noise anticorrelated.
    covariance += total * pixels.fitted * np.sinc(pixels.fitted * np.arange(lags + 1))[:, None]
    correlation = covariance / np.maximum(total, _LEAST_EXCESS)
    filters, kept, partial = np.zeros((0, spaxels)), np.ones(spaxels), []
    for lag in range(1, lags + 1):
        new = (correlation[lag] - (filters * correlation[lag - 1 : 0 : -1]).sum(axis=0)) / kept
        partial.append(np.clip(new, -_MOST_CORRELATION, _MOST_CORRELATION))
        filters = np.vstack([filters - partial[-1] * filters[::-1], partial[-1]])
        kept = kept * (1 - partial[-1] ** 2)
    return np.reshape(partial, (lags, spaxels)).T, np.maximum(counts[-1], 1)[:, None] ** -0.5

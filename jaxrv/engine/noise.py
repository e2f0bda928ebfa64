"""Each spaxel's noise: its variance in every channel, and its correlation between channels."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import product
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxrv.engine.blocks import by_blocks
from jaxrv.engine.clean import running_median
from jaxrv.engine.control import at_slot
from jaxrv.engine.streamed import is_streamed
from jaxrv.engine.types import Image, Mask, Plan, Precision, Scalar, Spectra
from jaxrv.processing.shrink import kept_share
from jaxrv_kernels.clean import masked_median
from jaxrv_kernels.kepler import barrier
from jaxrv_kernels.linalg import column_sums, inverse, matmul, stored
from jaxrv_kernels.noise import ahead, autoregressive

VARIANCE_LIMITS = 1e-13, 1e13
"""For data of about one, so that float32 holds the squares of the weights."""

OUTLIER_SIGMAS = 5.0
"""Which noise exceeds about once in a cube."""

_PIXELS_A_BIN = 64  # of channels, whose variance is then known to 18%
_PARTS = 4  # of the law
_WORTH_A_TERM = 12.0  # in χ², or 3.5 σ
_USUAL_SPAXELS = 64  # whose median variance is the field's to about 1%
_PRIOR_PIXELS = 20  # at the law's variance, which steady a spaxel that has few of its own
# A bright spaxel shapes the field's fit, which flatters it; more weight would flatter it further.
_LEAST_EXCESS = 0.5
# Of the variance around a channel. The splines would bend to a quieter one, which then seems quieter still.
_QUIETEST = 0.25
_FLOOR = 2e-3  # of the light: no pixel's gain is known better, and what a model misses is not noise
_LEAST_CORRELATION = 0.03  # a smaller one changes an error by under 3%
_MOST_CORRELATION = 0.9  # beyond it, whitening would amplify every flaw of the model
# Interpolation correlates neighbours. Little anticorrelates them, so that needs more evidence.
_CORRELATION_SIGMAS, _ANTICORRELATION_SIGMAS = 3.0, 5.0
_OWN_CORRELATION_SIGMAS = 1.3  # times its nominal error, since uneven weights leave a spaxel fewer pixels
_BY_SPAXEL = "x", "y", "error", "least_error", "light", "unclipped", "assumed", "factor", "good", "counts"


def stated_variance(error: Spectra | None, least: Image | None, dtype: Any) -> Spectra:
    """The square of the file's error, which is at least that of its spaxel's ``least``; or else a one."""
    if error is None or least is None:
        return jnp.ones((1, 1), dtype)
    return jnp.maximum(error, least[:, None]) ** 2


@dataclass(frozen=True, eq=False, kw_only=True)
class Residuals:
    """What a ``Noise`` knows of the field, as traced JAX arrays. Dead spaxels have no ``good`` pixel.

    Attributes:
        x, y: The spaxels' indices.
        unit: The data's flux for a value of one here.
        error: As the file states it, or None.
        light: The fitted starlight and companions.
        counts: How many pixels are good.
        fitted: The share of each spectrum's modes that the fit has taken, from the smoothest up.
        unclipped, assumed, factor: The data less the whole fit; and the variance with which that was made,
            but for a factor in each spaxel.
        least_error: In each spaxel; a stated error below it is not believed.
    """

    x: Int[Array, " spaxels"]
    y: Int[Array, " spaxels"]
    error: Spectra | None
    least_error: Image | None
    light: Spectra
    unclipped: Spectra
    assumed: Spectra
    factor: Image
    good: Mask
    counts: Image
    wavelength: Float[Array, " channels"]
    unit: Scalar
    fitted: Scalar
    plan: Plan
    _kept: dict[Any, Any] = field(default_factory=dict)

    def masked(self, good: Mask, counts: Image, variance: Spectra) -> "Residuals":
        """With the variance that they have given, and another mask. What was worked out ``once`` stays."""
        ones, kept = jnp.ones_like(counts), dict(self._kept)
        return replace(self, good=good, counts=counts, assumed=variance, factor=ones, _kept=kept)

    def sample(self, size: int) -> "Residuals":
        """Of so many live spaxels from all over the field, unless it has no more."""
        if len(self.x) <= size:
            return self
        ranks = jnp.cumsum(self.counts > 0, dtype=np.int32)
        wanted = ranks[-1] * np.arange(size, dtype=np.int32) // size
        rows = (ranks > wanted[:, None]).argmax(axis=1)
        return replace(self, **jax.tree.map(lambda own: own[rows], self._by_spaxel, is_leaf=is_streamed))

    @property
    def _by_spaxel(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _BY_SPAXEL}

    def by_blocks(self, function: Callable[["Residuals"], tuple[Any, Any]]) -> tuple[Any, Any]:
        """As ``blocks.by_blocks``, for a function of a block's residuals."""
        return by_blocks(self.plan, lambda block: function(replace(self, **block)), self._by_spaxel)

    def once(self, function: Callable[["Residuals"], Any]) -> Any:
        """The function's value for each spaxel, which is kept, since XLA does not merge like loops."""
        if function not in self._kept:
            self._kept[function] = self.by_blocks(lambda block: (function(block), None))[0]
        return self._kept[function]

    @property
    def stated(self) -> Spectra:
        return stated_variance(self.error, self.least_error, self.light.dtype)

    @cached_property
    def residual(self) -> Spectra:
        """The data less the whole fit, held within the limit for outliers; zero where not ``good``."""
        limit = OUTLIER_SIGMAS * jnp.sqrt(self.assumed * self.factor[:, None])
        return jnp.clip(self.unclipped, -limit, limit) * self.good

    @property
    def variance(self) -> Spectra:
        """The one with which that fit was made."""
        return jnp.clip(self.assumed * self.factor[:, None], *VARIANCE_LIMITS)

    @property
    def squares(self) -> Spectra:
        """The squared residuals, made up for what the fit has taken."""
        squares = jnp.minimum(self.unclipped**2, OUTLIER_SIGMAS**2 * self.assumed * self.factor[:, None])
        return squares * self.good / (1 - self.fitted)

    @cached_property
    def slopes(self) -> Spectra:
        """Of the light, per channel; zero at the ends."""
        return stored(jnp.pad(barrier(0.5 * (self.light[:, 2:] - self.light[:, :-2])), [(0, 0), (1, 1)]))

    def chi2(self, variance: Spectra) -> Image:
        return (self.squares / variance).sum(axis=1)

    def usual(self, values: Image) -> Scalar:
        """The median over the live spaxels."""
        return masked_median(values, self.counts > 0, smooth=True)


class Noise(ABC):
    """Gives each spaxel a banded precision matrix. Subclass it, and pass it to ``Model``.

    Write one if you know your detector better than a cube's residuals can tell. Only relative variances
    matter, since each stamp's noise scale is marginalised. Its methods run inside ``jax.jit``, so use
    ``jax.numpy``.

    >>> from dataclasses import replace
    >>> class Detector(jaxrv.Noise):
    ...     def variance(self, pixels):
    ...         return abs(pixels.light) * pixels.unit + 25
    ...
    ...     def correlation(self, pixels):
    ...         return [0.3]
    >>> own = replace(model, noise=Detector())
    """

    def __init_subclass__(cls) -> None:
        """Each is a pytree of its attributes, so that those that are arrays can change with no compiling."""

        def rebuild(names: tuple[str, ...], values: Any) -> "Noise":
            part = object.__new__(cls)
            vars(part).update(zip(names, values, strict=True))
            return part

        jax.tree_util.register_pytree_node(
            cls, lambda part: (vars(part).values(), tuple(vars(part))), rebuild
        )

    def fit(self, pixels: Residuals) -> "Noise":
        """The part once it has learnt from the field. Each round of the fit calls it on the part as given."""
        return self

    @abstractmethod
    def variance(self, pixels: Residuals) -> Any:
        """Anything that broadcasts to (spaxels, channels)."""

    def correlation(self, pixels: Residuals) -> Any:
        """Partial autocorrelations at lags 1, 2 and so on: (lags,), or (spaxels, lags)."""
        return np.zeros(0)

    def precision(self, pixels: Residuals) -> tuple[Array, Array]:
        """Q as (spaxels, bands, channels), with Q[n, n + j] in band j; and each spaxel's -log|Q|.

        Pixels that are not good need rows and columns of zeros. By default the noise is autoregressive,
        and starts afresh after each of them.
        """
        arrays = _variances(self, pixels), pixels.good, _correlations(self, pixels)
        return by_blocks(pixels.plan, lambda *block: (autoregressive(*block), None), *arrays)[0]

    def excess(self, pixels: Residuals) -> Image:
        """The factor by which ``variance`` was raised to match each spaxel's own residuals."""
        return jnp.ones_like(pixels.counts)


def _as_array(values: Any, dtype: Any) -> Any:
    """What a part has given. A streamed array is one of the default's, and stays where it is."""
    return values if is_streamed(values) else jnp.asarray(values, dtype)


def _variances(noise: Noise, pixels: Residuals) -> Spectra:
    variance = _as_array(noise.variance(pixels), pixels.light.dtype)
    return variance if is_streamed(variance) else jnp.broadcast_to(variance, pixels.good.shape)


def _correlations(noise: Noise, pixels: Residuals) -> Float[Array, "spaxels lags"]:
    partial = jnp.asarray(noise.correlation(pixels), pixels.light.dtype)
    return jnp.broadcast_to(partial, (len(pixels.x), partial.shape[-1]))


def absolute_variance(noise: Noise, pixels: Residuals) -> Spectra:
    """The variances of a user's own part may be only relative, so they are scaled to the residuals."""
    variance = _variances(noise, pixels)
    if type(noise) is MeasuredNoise:
        return variance
    if not isinstance(noise, MeasuredNoise):
        variance = jnp.where(variance > 0, variance, VARIANCE_LIMITS[1])
        scale = pixels.chi2(variance) / jnp.maximum(pixels.counts, 1)
        variance *= jnp.maximum(scale, _LEAST_EXCESS * pixels.usual(scale) + VARIANCE_LIMITS[0] ** 2)[:, None]
    return jnp.clip(variance, *VARIANCE_LIMITS)


def precision_of(noise: Noise, pixels: Residuals) -> Precision:
    dtype = pixels.light.dtype
    bands, log_det = (_as_array(values, dtype) for values in noise.precision(pixels))

    def totals(bands: Array, good: Mask) -> tuple[None, tuple[Array, Scalar]]:
        misplaced = ((bands[:, 0] > 0) != good).sum(axis=1, dtype=dtype)
        return None, (column_sums(bands.reshape(len(bands), -1)), misplaced.sum())

    sums, misplaced = by_blocks(pixels.plan, totals, bands, pixels.good)[1]
    correlation = masked_median(_correlations(noise, pixels).T, pixels.counts[None] > 0)
    excess, valid = jnp.asarray(noise.excess(pixels), dtype), jnp.isfinite(sums).all() & (misplaced == 0)
    return Precision(bands, sums[: bands.shape[2]] / len(bands), log_det, excess, correlation, valid)


@dataclass(frozen=True, eq=False)
class MeasuredNoise(Noise):
    """The default: a law fitted to the whole field's residuals, scaled to each spaxel's own.

    The variance is sky(λ) + b L + c L² + d (dL/dλ)², for fitted light L: background and detector, photons,
    errors of gain, and errors of wavelength. If the file states errors, their squares multiply sky(λ).

    Args:
        lags: The order of the autoregressive process between channels. Raise it for a pipeline that has
            resampled the wavelengths more than once.

    Attributes:
        sky, terms: What ``fit`` measures: sky(λ); and b, c and d.

    >>> from dataclasses import replace
    >>> own = replace(model, noise=jaxrv.MeasuredNoise(lags=2))
    """

    lags: int = 1
    sky: Any = 1.0
    terms: Any = (0.0, 0.0, 0.0)

    def _law(self, pixels: Residuals) -> Spectra:
        stated, light, square, steep = _law_parts(pixels)
        law = self.sky * stated + self.terms[0] * light + self.terms[1] * square + self.terms[2] * steep
        return jnp.maximum(law, VARIANCE_LIMITS[0] + _FLOOR**2 * square)

    def fit(self, pixels: Residuals) -> "MeasuredNoise":
        sky, terms = barrier(_fit_law(pixels))  # or XLA would work them out again in every spaxel
        # The law is the usual spaxel's, whatever those at the field's edge do.
        law, some = replace(self, sky=sky, terms=terms)._law, pixels.sample(_USUAL_SPAXELS)
        usual = some.usual(some.chi2(law(some)) / jnp.maximum(some.counts, 1))
        sky, terms = barrier((usual * sky, usual * terms))
        return replace(self, sky=sky, terms=terms)

    def _scaled(self, pixels: Residuals) -> tuple[Image, Spectra]:
        chi2 = pixels.chi2(law := stored(self._law(pixels)))
        excess = jnp.maximum((chi2 + _PRIOR_PIXELS) / (pixels.counts + _PRIOR_PIXELS), _LEAST_EXCESS)
        return excess, jnp.clip(law * excess[:, None], *VARIANCE_LIMITS)

    def _partial(self, pixels: Residuals) -> tuple[Array, Image]:
        return _partial_correlations(pixels, self.lags)

    def excess(self, pixels: Residuals) -> Image:
        return pixels.once(self._scaled)[0]

    def variance(self, pixels: Residuals) -> Spectra:
        return pixels.once(self._scaled)[1]

    def correlation(self, pixels: Residuals) -> Float[Array, "spaxels lags"]:
        """The field's, but where a spaxel clearly has another; zero unless the field's is significant."""
        if not self.lags:
            return jnp.zeros(0)
        measured, errors = pixels.once(self._partial)
        live = pixels.counts > 0
        usual = masked_median(measured.T, live[None], smooth=True)
        error = pixels.usual(errors) / jnp.sqrt(jnp.maximum(live.sum(dtype=errors.dtype), 1))
        sigmas = jnp.where(usual > 0, _CORRELATION_SIGMAS, _ANTICORRELATION_SIGMAS)
        matters = (jnp.abs(usual) > jnp.maximum(sigmas * error, _LEAST_CORRELATION)).any()
        apart = measured - usual
        return matters * (usual + apart * kept_share(apart / (_OWN_CORRELATION_SIGMAS * errors[:, None])))


def _law_parts(pixels: Residuals) -> tuple[Spectra, ...]:
    return pixels.stated, jnp.abs(pixels.light), pixels.light**2, pixels.slopes**2


def _fit_law(pixels: Residuals) -> tuple[Float[Array, " channels"], Float[Array, " 3"]]:
    """Weighted least squares on the squared residuals, with the first part free in each bin of channels.

    The other parts get one amplitude each. It is zero unless it is positive and clearly needed.
    """
    (spaxels, channels), dtype = pixels.good.shape, pixels.light.dtype
    width, (i, j) = min(-(-_PIXELS_A_BIN // spaxels), channels), np.triu_indices(_PARTS, m=_PARTS + 1)
    pair = np.zeros((_PARTS + 1,) * 2, np.int32)
    pair[i, j] = pair[j, i] = np.arange(i.size)

    def products(block: Residuals) -> tuple[None, Array]:
        weight = stored(block.good / block.variance)
        columns = [stored(weight * part) for part in (*_law_parts(block), block.squares)]
        return None, jnp.stack([column_sums(columns[m] * columns[n]) for m, n in zip(i, j, strict=True)])

    sums = pixels.by_blocks(products)[1].astype(float)
    sums = jnp.pad(sums, [(0, 0), (0, -channels % width)]).reshape(len(sums), -1, width).sum(axis=2)[pair]
    seen = sums[0, 0] > 0
    weight = jnp.where(seen, sums[0, 0], 1)
    ratios = sums[0] / weight
    reduced = (sums - sums[0] * ratios[:, None]).sum(axis=-1)

    # Every choice of parts at once.
    gram, pull = reduced[1:-1, 1:-1], reduced[1:-1, -1]
    free = jnp.diagonal(gram) > 1e-4 * jnp.diagonal(sums.sum(axis=-1))[1:-1]
    chosen = np.array(list(product([False, True], repeat=len(pull)))) & free
    terms = matmul(inverse(gram * chosen[:, None] * chosen[..., None]), pull)
    gain = matmul(terms, pull) / 2 - _WORTH_A_TERM * chosen.sum(axis=1)
    terms = at_slot(terms, jnp.where((terms >= 0).all(axis=1), gain, -1).argmax())

    sky, error = ratios[-1] - matmul(terms, ratios[1:-1]), jnp.sqrt(2 / weight)
    level = running_median(sky[None], seen[None], smooth=True)[0]
    apart = seen * (sky - level)
    least = jnp.maximum(seen * error / 2, _QUIETEST * level)
    sky = jnp.maximum(level + apart * kept_share(apart / error, (1.5,)), least)
    centres = width * np.arange(sky.size) + (width - 1) / 2
    sky = jnp.interp(jnp.arange(channels), centres, sky) if width > 1 else sky
    return sky.astype(dtype), terms.astype(dtype)


def _partial_correlations(pixels: Residuals, lags: int) -> tuple[Array, Image]:
    """(spaxels, lags) by Levinson's recursion, and their errors."""
    scores, good = pixels.unclipped * jax.lax.rsqrt(pixels.variance), pixels.good
    scores = stored(jnp.clip(scores, -OUTLIER_SIGMAS, OUTLIER_SIGMAS) * good)
    counts = [jnp.maximum((good & ahead(good, lag)).sum(1, dtype=scores.dtype), 1) for lag in range(lags + 1)]
    covariance = [(scores * ahead(scores, lag)).sum(axis=1) / count for lag, count in enumerate(counts)]
    total = covariance[0] / (1 - pixels.fitted)
    # The fit has taken the smoothest modes, which leaves even independent noise anticorrelated.
    correlation = [
        (value + total * pixels.fitted * jnp.sinc(pixels.fitted * lag)) / jnp.maximum(total, _LEAST_EXCESS)
        for lag, value in enumerate(covariance)
    ]
    weights, kept, partial = list[Array](), jnp.ones_like(total), []
    for lag in range(1, lags + 1):
        new = (correlation[lag] - sum(w * correlation[lag - 1 - k] for k, w in enumerate(weights))) / kept
        partial.append(new := jnp.clip(new, -_MOST_CORRELATION, _MOST_CORRELATION))
        weights = [*(w - new * mirrored for w, mirrored in zip(weights, weights[::-1], strict=True)), new]
        kept = kept * (1 - new**2)
    return jnp.stack(partial, axis=1), counts[-1] ** -0.5

"""A first mask of bad pixels, from a running median; and the paper's noise (section 4).

Sorting a whole cube is slow, so medians over many values are *remedians*: medians of medians of five
(Rousseeuw and Bassett 1990). They are as robust to scattered outliers, and little noisier. A single
spectrum gets exact ones, since no field tells its deep lines from outliers, and its mask follows them
closely.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxrv.engine.blocks import by_blocks
from jaxrv.engine.control import unpacked
from jaxrv.engine.types import Frame, Mask, Packed, Plan, Precision, Setup, Spectra
from jaxrv.processing.clean import MAD_TO_SIGMA, ROUGH_OUTLIER_SIGMAS
from jaxrv_kernels.clean import grow, masked_median
from jaxrv_kernels.filters import lowpass
from jaxrv_kernels.guarded import largest
from jaxrv_kernels.kepler import barrier

_BLOCK = 25  # channels that two rounds of five bring to one
_WINDOW = 100  # channels, as in the paper
_FEW = 2**17  # values, which a CPU sorts in a hundredth of a second
_LINE_SPAXELS = 75  # the brightest, whose lines stand out most
_FEWEST_TO_SHARE = 9  # spaxels: fewer may all hold one cosmic ray
_SAMPLES = 50_000  # pixels, which give the background to a few per cent
_FAINT_SHARE, _BRIGHT_SHARE, _FEWEST_BRIGHT = 1 / 3, 0.02, 100  # of them, at the two ends of a straight line
_UNIFORM = 1e3  # a floor this far above the brightest continuum makes all weights equal
_LEAST = 1e-6  # of the mean continuum, so that float32 holds every weight

Values = Float[Array, "*rows size"]
Good = Bool[Array, "*rows size"]


def _median_of_five(values: list[Array]) -> Array:
    """A missing value is infinite, and so is the result if all are. They count as high and low in turn."""
    odd, signed = jnp.zeros(values[0].shape, bool), []
    for value in values:
        missing = value == np.inf
        signed.append(jnp.where(missing & odd, -np.inf, value))
        odd ^= missing
    a, b, c, d, e = signed
    low = jnp.maximum(jnp.minimum(a, b), jnp.minimum(c, d))
    high = jnp.minimum(jnp.maximum(a, b), jnp.maximum(c, d))
    return jnp.maximum(jnp.minimum(low, high), jnp.minimum(jnp.maximum(low, high), e))


def _median_of_four(a: Array, b: Array, c: Array, d: Array) -> tuple[Array, Array]:
    """Of those that are finite, by a sorting network; and whether any is."""
    low, high = (
        jnp.maximum(jnp.minimum(a, b), jnp.minimum(c, d)),
        jnp.minimum(jnp.maximum(a, b), jnp.maximum(c, d)),
    )
    first, second, third = (
        jnp.minimum(jnp.minimum(a, b), jnp.minimum(c, d)),
        jnp.minimum(low, high),
        jnp.maximum(low, high),
    )
    count = sum((value < np.inf for value in (b, c, d)), (a < np.inf).astype(np.int32))
    lower = jnp.where(count > 2, second, first)
    upper = jnp.where(count > 3, third, jnp.where(count > 1, second, first))
    return jnp.where(count > 0, (lower + upper) / 2, 0), count > 0


def _block_medians(values: Values, good: Good) -> Array:
    """One for each block along the last axis."""
    padding = [(0, 0)] * (values.ndim - 1) + [(0, -values.shape[-1] % _BLOCK)]
    values = jnp.pad(barrier(jnp.where(good, values, np.inf)), padding, constant_values=np.inf)
    for _ in range(2):
        values = barrier(values)  # or each value would be worked out again for every comparison
        values = _median_of_five([values[..., n::5] for n in range(5)])
    return barrier(values)


def remedian(values: Values, good: Good, among: int | None = None) -> Float[Array, " *rows"]:
    """Of the good values along the last axis; zero where there is none.

    If they are a block of rows ``among`` more, they are treated as the whole would be.
    """
    if (values.size if among is None else among * values.shape[-1]) <= _FEW:
        return masked_median(values, good)
    medians = _block_medians(values, good)
    return masked_median(medians, medians < np.inf)


def _knots(values: Values, good: Good, exact: bool, smooth: bool = False) -> Float[Array, "rows knots"]:
    """Medians in windows a block apart. Straight lines bridge stretches with no good value."""
    size, count = values.shape[1], -(-values.shape[1] // _BLOCK)
    if exact:
        starts = np.clip(_BLOCK * np.arange(count) - _WINDOW // 2, 0, max(size - _WINDOW, 0))
        windows = jnp.where(good, values, np.inf)[:, starts[:, None] + np.arange(min(_WINDOW, size))]
        knots, seen = masked_median(windows, windows < np.inf, smooth=smooth), (windows < np.inf).any(axis=2)
    else:
        padded = jnp.pad(_block_medians(values, good), [(0, 0), (2, 1)], constant_values=np.inf)
        knots, seen = _median_of_four(*(padded[:, n : n + count] for n in range(_WINDOW // _BLOCK)))
    index = np.arange(count, dtype=np.int32)
    before = jax.lax.cummax(jnp.where(seen, index, -1), axis=1)
    after = jax.lax.cummin(jnp.where(seen, index, count), axis=1, reverse=True)
    before, after = jnp.where(before < 0, after, before), jnp.where(after == count, before, after)
    left, right = (jnp.take_along_axis(knots, at, 1, mode="clip") for at in (before, after))
    return left + (right - left) * ((index - before) / jnp.maximum(after - before, 1)).astype(left.dtype)


def _joined(knots: Float[Array, "rows knots"], size: int) -> Float[Array, "rows size"]:
    knots, rises = barrier((knots, jnp.diff(knots, append=knots[:, -1:])))
    share = (np.arange(_BLOCK, dtype=knots.dtype) + 0.5) / _BLOCK
    return barrier(knots[..., None] + rises[..., None] * share).reshape(len(knots), -1)[:, :size]


def running_median(values: Values, good: Good, smooth: bool = False) -> Float[Array, "rows size"]:
    """In windows a block apart, joined by straight lines."""
    return _joined(_knots(values, good, len(values) == 1, smooth), values.shape[1])


class Continuum(NamedTuple):
    """Each spaxel's running median, and the factor on it of the lines that the field's spaxels share."""

    knots: Float[Array, "spaxels knots"]
    lines: Float[Array, " channels"]


def continuum_of(flux: Spectra, pattern: Packed, known: Mask, plan: Plan) -> Continuum:
    """Of the flux less the pattern, without exact zeros."""
    spaxels, channels = flux.shape

    def pixels(flux: Spectra, pattern: Packed, known: Mask) -> tuple[Spectra, Mask]:
        return flux - unpacked(pattern, flux.dtype), known & (flux != 0)

    def medians(*block: Array) -> tuple[tuple[Array, ...], None]:
        flux, seen = pixels(*block)
        knots = _knots(flux, seen, spaxels == 1)
        return (knots, jnp.abs(knots.sum(axis=1)), seen.any(axis=1)), None

    knots, brightness, live = by_blocks(plan, medians, flux, pattern, known)[0]
    rows = jax.lax.top_k(jnp.where(live, brightness, -1), min(_LINE_SPAXELS, spaxels))[1]
    (bright, seen), smooth = pixels(flux[rows], pattern[rows], known[rows]), _joined(knots[rows], channels)
    lit = seen & (smooth != 0)
    lines = remedian((bright / jnp.where(lit, smooth, 1)).T, lit.T)
    return Continuum(knots, jnp.where(lit.any(axis=0) & (live.sum() >= _FEWEST_TO_SHARE), lines, 1))


def cleaned(
    flux: Spectra, known: Mask, seen: Mask, error: Spectra | None, continuum: Continuum, spaxels: int
) -> tuple[Spectra, Mask]:
    """Mask and fill outliers, and known pixels that were not ``seen``, with one channel on each side.

    σ is each spaxel's robust scatter, in units of ``error`` if that is given. Unlike in the paper, a line
    that the field's ``spaxels`` share is not an outlier, and filled pixels carry it.
    """
    smooth, unit = _joined(continuum.knots, flux.shape[1]), 1 if error is None else jnp.where(seen, error, 1)
    distance = jnp.abs(flux - smooth * continuum.lines) / unit
    limit = ROUGH_OUTLIER_SIGMAS * MAD_TO_SIGMA * remedian(distance, seen, spaxels)[:, None]
    outlier = (distance > limit) & (jnp.abs(flux - smooth) > limit * unit)
    kept = known & ~grow(known & (outlier | ~seen))
    return jnp.where(kept, flux, smooth * continuum.lines), kept


def _background(continuum: Array, scatter: Array, good: Array) -> Array:
    """The continuum whose photon noise would equal the noise that does not depend on the continuum.

    A straight line through the ``scatter`` of the faintest and the brightest pixels gives it.
    """
    count, ordered = good.sum(dtype=continuum.dtype), jnp.sort(jnp.where(good, continuum, np.inf))
    ranks = jnp.stack([_FAINT_SHARE * count, count - jnp.maximum(_BRIGHT_SHARE * count, _FEWEST_BRIGHT)])
    faint, bright = ordered[jnp.maximum(ranks, 0).astype(np.int32)]
    ends = good & jnp.stack([continuum <= faint, continuum >= bright])
    (low, high), (quiet, loud) = remedian(jnp.stack([continuum, scatter])[:, None], ends)
    most = _UNIFORM * largest(continuum)
    level = jnp.minimum(quiet * (high - low) / jnp.where(loud > quiet, loud - quiet, 1) - low, most)
    return jnp.where(count < 3 * _FEWEST_BRIGHT, 0, jnp.where(loud > quiet, level, most))


def paper_precision(frame: Frame, filled: Spectra, good: Mask, setup: Setup) -> Precision:
    """Independent noise, whose variance is the continuum unless the file states it.

    That fails where the continuum is near zero. So σ stays above half of the spaxel's median, as in the
    paper's code, and above the field's background noise. Stated errors stay above a tenth of their median.
    """
    if frame.error is None:
        variance = jnp.abs(lowpass(filled, setup.modes.astype(filled.dtype)))
        step = -(-filled.size // _SAMPLES) | 1  # odd, so that it keeps to no few channels
        here, beside = slice(0, -1, step), slice(1, None, step)
        flux, pairs, continuum = filled.ravel(), good.ravel(), variance.ravel()[here]
        background = _background(continuum, (flux[here] - flux[beside]) ** 2, pairs[here] & pairs[beside])
        floor = jnp.maximum(remedian(variance, good) / 4, jnp.maximum(background, _LEAST * continuum.mean()))
    else:
        variance, floor = frame.error**2, (0.1 * remedian(frame.error, good)) ** 2
    variance = jnp.where(good, jnp.maximum(variance, floor[:, None]), 1)
    log_det = jnp.log(variance).sum(axis=1)
    weights, ones = good / variance, jnp.ones_like(floor)
    return Precision(weights[:, None], weights.mean(axis=0), log_det, ones, floor[:0], jnp.array(True))

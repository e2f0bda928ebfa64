"""Each pixel's fixed error of gain and of level, learnt from the other exposures of a sequence.

A planet that stays on the same pixels would be learnt too, and subtracted. So an exposure is corrected only
from those in which the sky is known to lie elsewhere on the detector.
"""

from collections.abc import Sequence
from functools import partial
from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxrv.engine.clean import remedian
from jaxrv.engine.control import packed, unpacked
from jaxrv.engine.types import Packed, Pixels
from jaxrv_kernels.kepler import barrier
from jaxrv_kernels.linalg import einsum, matmul, stored

# The priors' variances to try, over that of a usual pixel's noise.
_TRIALS = np.array(list(product([0, 0.01, 0.03, 0.1, 0.3, 1, 3, 10], repeat=2)), np.float32)
_WORTHWHILE = 0.005  # of the variance: a smaller gain would not show in any error
_BLOCK = 4  # spaxels, whose sums over all exposures stay in cache

Clear = Bool[Array, "exposures spaxels"]
Units = Float[Array, " exposures"]


def _scores(pixels: Pixels, clear: Array, units: Array) -> tuple[Array, ...]:
    """The residual, the light and a level of one, each over the noise; zero where a pixel tells nothing."""
    residual, light, root = map(unpacked, pixels)
    root = jnp.maximum(root, 0) * clear[..., None]
    return residual * root, light * root, root / units[..., None]


def _sums(residual: Array, light: Array, level: Array) -> list[Array]:
    """The normal equations of gain and level."""
    return [light * residual, level * residual, light * light, light * level, level * level]


def _estimates(sums: Sequence[Array], gain: Array | float, level: Array | float) -> tuple[Array, Array]:
    """Each pixel's gain and level, under Gaussian priors of these variances."""
    first, second, lights, mixed, levels = sums
    lights, levels = gain * lights + 1, level * levels + 1
    determinant = lights * levels - gain * level * mixed**2
    return (
        gain * (levels * first - level * mixed * second) / determinant,
        level * (lights * second - gain * mixed * first) / determinant,
    )


def pattern_priors(
    samples: Sequence[Pixels], clear: Clear, units: Units, apart: Bool[Array, "exposures exposures"]
) -> Float[Array, " 2"]:
    """The widths of gain and level with which the others best foresee each exposure; zero if they cannot.

    The arrays are of the same few pixels of each imprint. ``units`` bring their frames to one flux unit.
    """
    pixels = jax.tree.map(lambda *each: jnp.stack(each), *samples)
    residual, light, level = _scores(pixels, clear, units[:, None])
    used = einsum("ij,jsn->isn", apart.astype(level.dtype), level) * level > 0
    # As shares of a usual pixel's, which float32 can hold.
    usual = remedian(jnp.abs(jnp.stack([light, level])).reshape(2, -1), used.ravel())
    usual = jnp.where(usual > 0, usual, 1)
    light, level = light / usual[0], level / usual[1]
    others = [einsum("ij,jsn->isn", apart.astype(own.dtype), own) for own in _sums(residual, light, level)]

    def misfit(priors: Array) -> Array:
        gains, levels = _estimates(others, *priors)
        return (used * (residual - gains * light - levels * level) ** 2).sum(axis=2).sum(dtype=float)

    misfits = jax.lax.map(misfit, _TRIALS)
    best = misfits.argmin() * (misfits.min() < (1 - _WORTHWHILE) * misfits[0])
    return jnp.sqrt(jnp.asarray(_TRIALS)[best]) / usual


def fixed_patterns(
    pixels: Sequence[Pixels],
    clear: Clear,
    units: Units,
    apart: Bool[Array, "exposures exposures spaxels"],
    widths: Float[Array, " 2"],
) -> list[Packed]:
    """What to subtract from each frame, in any run of spaxels. ``apart`` is where the sky lies elsewhere."""
    spaxels, size = clear.shape[1], min(_BLOCK, clear.shape[1])

    def block(index: Array, patterns: list[Packed]) -> list[Packed]:
        cut = partial(jax.lax.dynamic_slice_in_dim, start_index=index * size, slice_size=size)
        put = partial(jax.lax.dynamic_update_slice_in_dim, start_index=index * size, axis=0)
        values = barrier(jax.tree.map(lambda *each: jnp.stack(list(map(cut, each)), axis=1), *pixels))
        residual, light, level = _scores(values, cut(clear.T), units)
        others = cut(apart.transpose(2, 0, 1)).astype(light.dtype)
        sums = [matmul(others, own) for own in _sums(residual, widths[0] * light, widths[1] * level)]
        gains, levels = _estimates(sums, 1.0, 1.0)
        pattern = widths[0] * gains * unpacked(values.light) + widths[1] * levels / units[:, None]
        return list(map(put, patterns, jnp.unstack(barrier(packed(stored(pattern))), axis=1)))

    return jax.lax.fori_loop(0, -(-spaxels // size), block, [jnp.zeros_like(own.light) for own in pixels])

"""Medians and masks along the last axis. NumPy or JAX."""

from collections.abc import Callable
from functools import cache, partial

import numpy as np

from jaxrv_kernels.arrays import Array
from jaxrv_kernels.noise import ahead

_MIDDLE = 4  # one rank in so many: enough to average over, and too few for outliers or skew to matter


@cache
def _sorter() -> Callable[[Array], Array]:
    """``jnp.sort`` of numbers. XLA sorts integers several times faster, so it is given their bits."""
    import jax

    def flipped(bits: Array) -> Array:
        """Negative numbers run the other way."""
        return jax.numpy.where(bits < 0, bits ^ np.iinfo(bits.dtype).max, bits)

    @jax.custom_jvp
    def sort(values: Array) -> Array:
        bits = jax.lax.bitcast_convert_type(values, f"i{values.dtype.itemsize}")
        return jax.lax.bitcast_convert_type(
            flipped(jax.lax.sort(flipped(bits), is_stable=False)), values.dtype
        )

    sort.defjvp(partial(jax.jvp, jax.numpy.sort))
    return sort


def masked_median(values: Array, good: Array, axis: int = -1, smooth: bool = False) -> Array:
    """Median of the good values along an axis; zero where there is none.

    A ``smooth`` one is a mean of the middle values under triangular weights. Its gradient then does not rest
    on one value, and leap to another as they pass.
    """
    xp, count = good.__array_namespace__(), good.sum(axis=axis)
    ordered = xp.moveaxis(xp.where(good, values, np.inf), axis, -1)
    ordered = np.sort(ordered) if xp is np else _sorter()(ordered)
    if xp is np and not smooth and ordered.size:
        low, high = (np.take_along_axis(ordered, n[..., None] // 2, -1)[..., 0] for n in (count - 1, count))
        return np.where(count > 0, (low + high) / 2, 0)[()]
    apart = abs(2 * np.arange(ordered.shape[-1], dtype=np.int32) + 1 - count[..., None])
    reach = xp.maximum(count[..., None] // _MIDDLE, 2) if smooth else 2
    middle = xp.where((apart < reach) & (count[..., None] > 0), ordered, 0)
    if not smooth:
        return middle.sum(axis=-1) / (2 - count % 2).astype(middle.dtype)
    weights = xp.maximum(reach - apart, 0).astype(middle.dtype)
    return (middle * weights).sum(axis=-1) / weights.sum(axis=-1)


def grow(mask: Array) -> Array:
    """The mask, one channel wider on each side, since cube assembly spreads a spike that far."""
    if isinstance(mask, np.ndarray):
        return mask | ahead(mask, 1) | ahead(mask, -1)
    from jax import lax

    # Shifts would be fused with whatever makes the mask, which would then be done three times.
    return lax.reduce_window(
        mask, False, lax.bitwise_or, [1] * (mask.ndim - 1) + [3], [1] * mask.ndim, "SAME"
    )

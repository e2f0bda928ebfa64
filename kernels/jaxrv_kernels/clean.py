"""Medians and masks along the last axis. NumPy or JAX."""

import numpy as np

from jaxrv_kernels.arrays import Array
from jaxrv_kernels.noise import ahead


def masked_median(values: Array, good: Array, axis: int = -1) -> Array:
    """Median of the good values along an axis; zero where there is none."""
    xp, count = good.__array_namespace__(), good.sum(axis=axis)
    ordered = xp.sort(xp.moveaxis(xp.where(good, values, np.inf), axis, -1), axis=-1)
    middle = abs(2 * np.arange(ordered.shape[-1], dtype=np.int32) + 1 - count[..., None]) <= 1
    total = xp.where(middle & (count[..., None] > 0), ordered, 0).sum(axis=-1)
    return total / (2 - count % 2).astype(total.dtype)


def grow(mask: Array) -> Array:
    """The mask, one channel wider on each side, since cube assembly spreads a spike that far."""
    if isinstance(mask, np.ndarray):
        return mask | ahead(mask, 1) | ahead(mask, -1)
    from jax import lax

    # Shifts would be fused with whatever makes the mask, which would then be done three times.
    return lax.reduce_window(
        mask, False, lax.bitwise_or, [1] * (mask.ndim - 1) + [3], [1] * mask.ndim, "SAME"
    )

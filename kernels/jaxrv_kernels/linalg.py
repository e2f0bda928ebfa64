"""Products at full precision, and batches of small factorisations."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from jaxrv_kernels.arrays import Array

RUN = 128
"""Channels that are worked on at once, where all of them would overflow the cache."""

# NVIDIA cards would otherwise round float32 factors to TF32's ten bits.
einsum = partial(jnp.einsum, precision=jax.lax.Precision.HIGHEST)


def matmul(left: Array, right: Array) -> Array:
    """NumPy's if both factors are."""
    if isinstance(left, np.ndarray) and isinstance(right, np.ndarray):
        return left @ right
    return jnp.matmul(left, right, precision=jax.lax.Precision.HIGHEST)


def in_runs(function: Callable[..., Array], *arrays: Array) -> Array:
    """``function`` of arrays whose first axis is the channels, a run of them at a time. NumPy or JAX."""
    size = len(arrays[0])
    if isinstance(arrays[0], np.ndarray):
        starts = range(0, size, RUN)
        return np.concatenate([function(*(each[at : at + RUN] for each in arrays)) for at in starts])
    padded = (jnp.pad(each, [(0, -size % RUN)] + [(0, 0)] * (each.ndim - 1)) for each in arrays)
    runs = jax.lax.map(
        lambda own: function(*own), [each.reshape(-1, RUN, *each.shape[1:]) for each in padded]
    )
    return runs.reshape(-1, *runs.shape[2:])[:size]


def whiten(gram: Array, reach: int) -> tuple[Array, Array, Array]:
    """Invert the Cholesky factors of (batch, m, m) Gram matrices, dropping dependent columns.

    Columns more than ``reach`` apart must be orthogonal. Returns W with W gram Wᵀ = I on the kept columns and
    zero rows for the others, the log-determinant over the kept columns, and their number.
    """
    batch, size, _ = gram.shape

    def step(latest: Array, column: tuple[Array, Array]) -> tuple[Array, tuple[Array, ...]]:
        """Gram-Schmidt, against the ``latest`` rows of W."""
        overlaps, unit = column
        factors, norm = (latest * overlaps).sum(axis=-1), (overlaps * unit).sum(axis=-1)
        pivot = norm - (factors**2).sum(axis=0)
        keep = pivot > jnp.finfo(gram.dtype).eps ** 0.7 * norm
        pivot = jnp.where(keep, pivot, 1)
        row = (unit - (factors[..., None] * latest).sum(axis=0)) * (keep * jax.lax.rsqrt(pivot))[:, None]
        return jnp.concatenate([latest[1:], row[None]]), (row, jnp.log(pivot), keep)

    start = jnp.zeros((max(reach, 1), batch, size), gram.dtype)
    _, (inverse, logs, kept) = jax.lax.scan(
        step, start, (gram.swapaxes(0, 1), jnp.eye(size, dtype=gram.dtype))
    )
    return inverse.swapaxes(0, 1), logs.sum(axis=0), kept.sum(axis=0, dtype=gram.dtype)

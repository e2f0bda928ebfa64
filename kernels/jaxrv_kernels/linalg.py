"""Products at full precision, and batches of small factorisations."""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from jaxrv_kernels.arrays import Array

_ROWS_TOGETHER = 4  # that are added as they are worked out, so that fewer are stored

# NVIDIA cards would otherwise round float32 factors to TF32's ten bits.
einsum = partial(jnp.einsum, precision=jax.lax.Precision.HIGHEST)


def matmul(left: Array, right: Array) -> Array:
    """NumPy's if both factors are."""
    if isinstance(left, np.ndarray) and isinstance(right, np.ndarray):
        return left @ right
    return jnp.matmul(left, right, precision=jax.lax.Precision.HIGHEST)


def stored(values: Array) -> Array:
    """Worked out once, and not again by each reader.

    It is kept in another shape, so that no reader writes over it: a CPU does not vectorise a loop that does.
    """
    return jax.lax.optimization_barrier(values[None])[0]


def column_sums(values: Array) -> Array:
    """Over the first of two axes. As a product, since a CPU's plain sum is many times slower on long rows."""
    values = sum(jnp.split(values, math.gcd(len(values), _ROWS_TOGETHER)))
    return matmul(jnp.ones((1, len(values)), values.dtype), values)[0]


def whiten(gram: Array, reach: int | None = None) -> tuple[Array, Array, Array]:
    """Invert the Cholesky factors of (..., m, m) Gram matrices, dropping dependent columns.

    Columns more than ``reach`` apart must be orthogonal. Returns W with W gram Wᵀ = I on the kept columns and
    zero rows for the others, the log-determinant over the kept columns, and their number.

    It is Gaussian elimination with the batch along the vector lanes. LAPACK's batched routines wait for XLA's
    threads, and hang if other programs hold them all.
    """
    size, flat = gram.shape[-1], gram.reshape(-1, *gram.shape[-2:]).transpose(1, 2, 0)
    reach, least = size - 1 if reach is None else reach, jnp.finfo(gram.dtype).eps ** 0.7
    rows = jnp.concatenate([flat, jnp.broadcast_to(np.eye(size, dtype=gram.dtype)[..., None], flat.shape)], 1)
    rows, places = jnp.pad(rows, [(0, reach + 1), (0, 0), (0, 0)]), np.arange(reach + 1, dtype=np.int32)

    def step(window: Array, inputs: tuple[Array, ...]) -> tuple[Array, tuple[Array, Array]]:
        """The window holds the rows that this one reaches. A later row takes its place there."""
        index, place, norm, later = inputs
        take = partial(jax.lax.dynamic_index_in_dim, allow_negative_indices=False)
        row, column = take(window, place, 0, keepdims=False), take(window, index, 1)
        pivot = take(row, index, 0, keepdims=False)
        keep = pivot > least * norm
        scale = keep * jax.lax.rsqrt(jnp.where(keep, pivot, 1))
        rest = window - column * scale**2 * row
        return jnp.where((places == place)[:, None, None], later, rest), (row[size:] * scale, scale)

    index = np.arange(size, dtype=np.int32)
    inputs = index, index % (reach + 1), jnp.diagonal(flat).T, rows[reach + 1 :]
    factor, scales = jax.lax.scan(step, rows[: reach + 1], inputs)[1]
    scales = scales.T.reshape(gram.shape[:-1])
    log_det = -2 * jnp.log(jnp.where(scales > 0, scales, 1)).sum(axis=-1)
    return factor.transpose(2, 0, 1).reshape(gram.shape), log_det, (scales > 0).sum(axis=-1, dtype=gram.dtype)


def inverse(gram: Array) -> Array:
    """Of Gram matrices, with zeros for the columns that the earlier ones span."""
    whitener = whiten(gram)[0]
    return matmul(whitener.mT, whitener)

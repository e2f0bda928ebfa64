"""Products at full precision, and batches of small factorisations."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

Array = Any
"""A JAX array. Functions that take their namespace from their input also accept NumPy arrays."""

RUN = 128
"""Channels that are worked on at once, where all of them would overflow the cache."""

# NVIDIA cards would otherwise round float32 factors to TF32's ten bits.
matmul = partial(jnp.matmul, precision=jax.lax.Precision.HIGHEST)
einsum = partial(jnp.einsum, precision=jax.lax.Precision.HIGHEST)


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


def whiten(gram: Array) -> tuple[Array, Array, Array]:
    """Invert the Cholesky factors of (batch, m, m) Gram matrices, dropping dependent columns.

    Returns W with W gram Wᵀ = I on the kept columns and zero rows for the others, the
    log-determinant over the kept columns, and their number.
    """
    size = gram.shape[-1]
    negligible = jnp.finfo(gram.dtype).eps ** 0.7 * jnp.diagonal(gram, axis1=1, axis2=2)
    rows = jnp.arange(size, dtype=jnp.int32)

    def step(state: tuple[Array, Array], row: Array) -> tuple[tuple[Array, Array], tuple[Array, ...]]:
        schur, inverse = state
        keep = schur[:, row, row] > negligible[:, row]
        pivot = jnp.where(keep, schur[:, row, row], 1)
        scale = jnp.where(keep, jax.lax.rsqrt(pivot), 0)[:, None]
        factor, done = schur[:, row] * scale, inverse[:, row] * scale
        state = schur - factor[:, :, None] * factor[:, None], inverse - factor[:, :, None] * done[:, None]
        return state, (done, jnp.log(pivot), keep)

    identity = jnp.broadcast_to(jnp.eye(size, dtype=gram.dtype), gram.shape)
    _, (inverse, logs, kept) = jax.lax.scan(step, (gram, identity), rows)
    return inverse.swapaxes(0, 1), logs.sum(axis=0), kept.sum(axis=0, dtype=gram.dtype)

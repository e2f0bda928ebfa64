"""From each spaxel's moments to the fit of the stamp around each position."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxrv_kernels.arrays import Array
from jaxrv_kernels.grid import Moments, Terms
from jaxrv_kernels.linalg import matmul
from jaxrv_kernels.planet import NullFit, column_pairs


def stamp_weights(psf: Array, terms: Terms) -> Moments:
    """What multiplies each moment in b and a, for the PSF's images (..., PSF terms) at some offsets.

    The results are (planet columns, ..., components) and (column pairs, ..., pairs). NumPy or JAX.
    """
    xp = psf.__array_namespace__()
    columns = 1 + max(column for column, _ in terms.components)
    linear = [
        xp.stack([psf[..., k] * (c == column) for c, k in terms.components], axis=-1)
        for column in range(columns)
    ]
    square = [
        xp.stack(
            [
                psf[..., k] * psf[..., n] * (((c, d) == pair) * (2 if c == d and k != n else 1))
                for (c, k), (d, n) in terms.pairs
            ],
            axis=-1,
        )
        for pair in column_pairs(columns)
    ]
    return Moments(xp.stack(linear), xp.stack(square))


def sum_stamps(moments: Moments, weights: Moments) -> tuple[Array, Array]:
    """a (column pairs, x, y, RVs) and b (planet columns, x, y, RVs) for a planet on each spaxel.

    ``moments`` are laid out (terms, x, y, RVs), and ``weights`` come from ``stamp_weights`` for
    a (size, size) stamp. Spaxels beyond the edge hold no data.
    """

    def total(moment: Array, weight: Array) -> Array:
        (size, count), (nx, ny) = weight.shape[-2:], moment.shape[1:3]
        padded = jnp.pad(moment, [(0, 0), (size // 2, size // 2), (size // 2, size // 2), (0, 0)])
        parts = matmul(weight.reshape(-1, count), padded.reshape(count, -1))
        parts = parts.reshape(-1, size, size, *padded.shape[1:])
        return sum(parts[:, i, j, i : i + nx, j : j + ny] for i, j in np.ndindex(size, size))

    return total(moments.square, weights.square), total(moments.linear, weights.linear)


def sum_null(null: NullFit, size: int) -> NullFit:
    """Each stamp's fit without a planet, (x, y, 1), from the spaxels' (x, y) fits."""

    def total(values: Array) -> Array:
        return jax.lax.reduce_window(values, 0.0, jax.lax.add, (size, size), (1, 1), "SAME")[..., None]

    return jax.tree.map(total, null)

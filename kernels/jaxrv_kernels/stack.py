"""One exposure's share in a stack on the sky, when its pointing is uncertain.

Its maps are the S/N z = b / √a and the sensitivity √a. A planet of flux f at a place has the
log-likelihood ratio μ z - μ² / 2, with μ = f √a.
"""

import jax
import jax.numpy as jnp

from jaxrv_kernels.arrays import Array
from jaxrv_kernels.linalg import einsum
from jaxrv_kernels.splines import sample_image


def soft_maximum(snr: Array, expected: Array, pointing: Array) -> Array:
    """log Σ p(δ) exp(μ z(s + δ)) / μ, which is z itself where the pointing is known.

    Args:
        snr: (x, y, RVs) z, and zero where there are no data.
        expected: (x, y) μ, above zero.
        pointing: (size, size) p(δ) over whole spaxels.
    """
    size, mu, pointing = len(pointing), expected[..., None], jnp.asarray(pointing)
    padded = jnp.pad(snr, [(size // 2, size // 2)] * 2 + [(0, 0)])
    top = jax.lax.reduce_window(padded, -jnp.inf, jax.lax.max, (size, size, 1), (1, 1, 1), "VALID")

    def add(total: Array, place: Array) -> tuple[Array, None]:
        row, column = place // size, place % size
        moved = jax.lax.dynamic_slice(padded, (row, column, 0 * row), snr.shape)
        return total + pointing[row, column] * jnp.exp(mu * (moved - top)), None

    return top + jnp.log(jax.lax.scan(add, jnp.zeros_like(snr), jnp.arange(size * size))[0]) / mu


def resample(maps: Array, spline: tuple[Array, ...], places: Array) -> Array:
    """The cubic spline through (x, y, n) maps at (2, points) places: (points, n).

    Args:
        spline: The (2, x + 2 m, y + 2 m) spaxel with data that stands for each, out to a margin m; and for
            each of those two axes, the matrix from values to the spline's coefficients.
    """
    nearest, *prefilters = spline
    coefficients = einsum("ux,vy,xyn->uvn", *prefilters, maps[nearest[0], nearest[1]])
    margin = (nearest.shape[1] - maps.shape[0]) // 2
    return sample_image(coefficients, *(places + margin))


def log_likelihood_ratio(
    snr: Array, sensitivity: Array, flux: Array, scatter: Array, pointing: Array
) -> Array:
    """(east, north, RVs, fluxes) with the pointing and the throughput marginalised.

    Args:
        snr, sensitivity: (m, m, RVs) z and √a at the places where the planet's image may lie.
        flux, scatter: The exposure's own flux is Gaussian about each ``flux``, with this relative sd.
        pointing: (n, m) along either axis, the probability of each of those places for each true one.
    """

    def at_rv(maps: tuple[Array, Array]) -> Array:
        z, mu = maps[0][..., None], maps[1][..., None] * flux
        spread = (scatter * mu) ** 2
        value = (mu * z - mu**2 / 2 + spread * z**2 / 2) / (1 + spread) - jnp.log1p(spread) / 2
        top = value.max(axis=(0, 1))
        total = einsum("ex,ny,xyf->enf", pointing, pointing, jnp.exp(value - top))
        return top + jnp.log(jnp.maximum(total, jnp.finfo(total.dtype).tiny))

    return jnp.moveaxis(jax.lax.map(at_rv, (jnp.moveaxis(snr, 2, 0), jnp.moveaxis(sensitivity, 2, 0))), 0, 2)

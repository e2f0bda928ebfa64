"""The explicit grid: the planet's spectrum is written out in every spaxel, a run of channels at a time.

It gives the same moments as the structured ``grid``, for a planet that no filter acts on. Its cost hardly
grows with the length of the series in the spaxels' states, and its shapes do not depend on which of their
coefficients matter. So it suits an instrument that varies in several ways, and is compiled only once.
"""

from collections.abc import Iterator
from itertools import product

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxrv_kernels.arrays import Array
from jaxrv_kernels.grid import Moments, Terms, every_term
from jaxrv_kernels.linalg import einsum, matmul
from jaxrv_kernels.noise import ahead, weigh
from jaxrv_kernels.starlight import Columns, Spaxels, Support

RUN = 64


class Continuum(eqx.Module):
    """Smooth shapes times the star, for taking the continuum out of the planet. NumPy or JAX.

    If the starlight has those columns, subtracting any sum of them from the planet changes neither a nor b.
    What is left is mostly lines, so a is no longer the difference of two large sums.

    Attributes:
        star: (states, channels).
        shapes, analysis: (shapes, channels); the second gives the amplitudes that fit the first state.
    """

    star: Array
    shapes: Array
    analysis: Array

    def removed(self, spectra: Array) -> Array:
        """From (..., states, RVs, channels) spectra."""
        smooth = matmul(matmul(spectra[..., :1, :, :], self.analysis.T), self.shapes)
        return spectra - self.star[:, None] * smooth


def _runs(values: Array, beyond: int = 0) -> Array:
    """From (..., channels) to (runs, ..., RUN + beyond)."""
    count = -(-values.shape[-1] // RUN)
    padded = jnp.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, (count + 1) * RUN - values.shape[-1])])
    cut = jnp.moveaxis(padded.reshape(*values.shape[:-1], -1, RUN), -2, 0)
    return jnp.concatenate([cut[:-1], cut[1:, ..., :beyond]], axis=-1)


def planet_runs(
    spectra: Array, response: Array, to_series: Array, continuum: Continuum | None, lags: int, dtype: np.dtype
) -> Array:
    """The planet's side of ``write_out``, as (runs, columns, orders, RVs, channels).

    Args:
        spectra: (columns, states, RVs, channels), in the states that are the series' nodes.
        response: (states, channels) what multiplies them.
        dtype: That of the sums over wavelength.
    """
    spectra = spectra * response[:, None]
    spectra = spectra if continuum is None else continuum.removed(spectra)
    series = jnp.stack([matmul(to_series, each.reshape(len(each), -1)) for each in spectra])
    return _runs(series.reshape(spectra.shape).astype(dtype), lags)


def _reached(support: Support, channels: int, lags: int) -> tuple[np.ndarray, int]:
    """For each run, the first of the neighbouring columns that hold all that reach it; and their number."""
    (low, high), starts = np.transpose(support), np.arange(0, channels, RUN)[:, None]
    touching = (low < starts + RUN + lags) & (high > starts - lags)
    first, last = touching.argmax(axis=1), len(support) - touching[:, ::-1].argmax(axis=1)
    count = int(((last - first) * touching.any(axis=1)).max())
    return np.minimum(first, len(support) - count).astype(np.int32), count


def _family_runs(family: Columns, bands: Array, dtype: np.dtype) -> tuple[list[tuple[Array, Array]], Array]:
    """In each run, the factors of Q times the columns that reach it, and the first of those columns."""
    first, count = _reached(family.support, bands.shape[2], bands.shape[1] - 1)
    rows = np.arange(first.size, dtype=np.int32)[:, None], first[:, None] + np.arange(count, dtype=np.int32)
    return [
        (_runs(own.astype(dtype)), _runs(shapes.astype(dtype))[rows]) for own, shapes in family.weighed(bands)
    ], jnp.asarray(first)


def _products(terms: Terms, psf_basis: Array, lags: int) -> Iterator[tuple[tuple[int, ...], Array]]:
    """Each product of two planet columns at one lag, and those of the PSF's terms that it is summed against.

    A product is named by its pair of columns, its lag, and the columns that stand left and right in it.
    """
    for (i, j), lag in product(dict.fromkeys((i, j) for (i, _), (j, _) in terms.pairs), range(lags + 1)):
        m, n = np.array([(m, n) for (c, m), (d, n) in terms.pairs if (c, d) == (i, j)], np.int32).T
        forward, backward = psf_basis[m] * ahead(psf_basis[n], lag), ahead(psf_basis[m], lag) * psf_basis[n]
        yield (i, j, lag, i, j), forward + backward if lag and i == j else forward
        if lag and i != j:
            yield (i, j, lag, j, i), backward


def _starlights_share(cross: Array, whitener: Array, terms: Terms) -> Array:
    """(pairs, spaxels, RVs) Σ_q ⟨m, q⟩⟨m', q⟩, from ⟨c, m⟩ as (starlight columns, spaxels, ...)."""
    shared = einsum("smn,nsk->smk", whitener, cross.reshape(*cross.shape[:2], -1))
    shared = shared.reshape(*shared.shape[:2], len(terms.components), -1)
    left, right = np.array([list(map(terms.components.index, pair)) for pair in terms.pairs], np.int32).T
    return (shared[:, :, left] * shared[:, :, right]).sum(axis=1).swapaxes(0, 1)


def write_out(spaxels: Spaxels, series: Array, planet: Array, psf_basis: Array) -> Moments:
    """The moments of ``every_term``, for spaxels in whose states the orders have the values ``series``.

    Each run is summed in the precision of ``planet``, and the runs are added in that of the spaxels.
    """
    (_, columns, orders, rvs, _), dtype, bands = planet.shape, planet.dtype, spaxels.bands
    (size, lags), terms = (len(bands), bands.shape[1] - 1), every_term(columns, len(psf_basis))
    series = jnp.pad(series, [(0, 0), (0, orders)])[:, :orders].astype(dtype)
    psf_basis = psf_basis.astype(dtype)
    products, shapes = zip(*_products(terms, psf_basis, lags), strict=True)

    def run(sums: tuple[Array, ...], inputs: tuple[Array, ...]) -> tuple[tuple[Array, ...], None]:
        (linear, square, cross), (own, weights, pull, basis, paired, families) = sums, inputs
        spectra = [matmul(series, each.reshape(orders, -1)).reshape(size, rvs, -1) for each in own]
        square = dict(square)
        for (i, j, lag, left, right), shape in zip(products, paired, strict=True):
            both = spectra[left][..., :RUN] * spectra[right][..., lag : lag + RUN] * weights[lag][:, None]
            square[i, j] += matmul(both, shape.T)
        weighed: list[Array] = [
            sum(one[:, None] * other for one, other in factors) for factors, _ in families
        ]
        against = jnp.concatenate([pull[:, None], *weighed], axis=1)[:, :, None] * basis
        against = against.reshape(size, -1, RUN)
        overlaps = jnp.stack([einsum("sjc,svc->sjv", against, each[..., :RUN]) for each in spectra], axis=1)
        overlaps = jnp.moveaxis(overlaps.reshape(size, columns, -1, len(basis) * rvs), 2, 0)
        parts = jnp.split(overlaps, np.cumsum([1, *(each.shape[1] for each in weighed)])[:-1])
        cross = [
            jax.lax.dynamic_update_slice_in_dim(
                total, jax.lax.dynamic_slice_in_dim(total, first, len(part)) + part, first, 0
            )
            for total, part, (_, first) in zip(cross, parts[1:], families, strict=True)
        ]
        return (linear + parts[0][0], square, cross), None

    def zeros(*shape: int) -> Array:
        return jnp.zeros(shape, bands.dtype)

    linear = zeros(size, columns, len(psf_basis) * rvs)
    square = {own[:2]: zeros(size, rvs, len(shape)) for own, shape in zip(products, shapes, strict=True)}
    cross = [zeros(len(family.support), *linear.shape) for family in spaxels.columns]
    inputs = (
        planet,
        [_runs(bands[:, lag].astype(dtype)) for lag in range(lags + 1)],
        _runs(weigh(bands, spaxels.residual).astype(dtype)),
        _runs(psf_basis),
        [_runs(each) for each in shapes],
        [_family_runs(family, bands, dtype) for family in spaxels.columns],
    )
    (linear, square, cross), _ = jax.lax.scan(run, (linear, square, cross), inputs)

    seen = {key: iter(range(each.shape[2])) for key, each in square.items()}
    whole = jnp.stack([square[i, j][..., next(seen[i, j])] for (i, _), (j, _) in terms.pairs])
    if cross:
        whole -= _starlights_share(jnp.concatenate(cross), spaxels.whitener, terms)
    return Moments(linear.reshape(size, -1, rvs).swapaxes(0, 1), whole)


def written_at_nodes(
    spectra: Array, spaxels: Spaxels, weights: Array, response: Array, psf_basis: Array
) -> Moments:
    """``write_out`` for a few spaxels, each of which sees this (spaxels, states) blend of the nodes."""
    return write_out(
        spaxels, weights, _runs(spectra * response[:, None], spaxels.bands.shape[1] - 1), psf_basis
    )

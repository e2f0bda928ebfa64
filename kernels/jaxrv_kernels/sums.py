"""The sums over wavelength in each spaxel, from which every map and posterior follows.

The PSF has a few terms, Σₖ ψₖ(dx, dy) φₖ(λ), so a planet column is Σₖ ψₖ gₖ with gₖ = filter(φₖ × spectrum).
With r the starlight's residual and q its orthonormal columns,

    bₖ = ⟨gₖ, r⟩    and    Aₖₗ = ⟨gₖ, gₗ⟩ - Σ_q ⟨gₖ, q⟩⟨gₗ, q⟩

hold for any position. Three solvers give them, behind one interface. Each takes the ``PlanetSpectra``, does
the work that spaxels share, and returns a function of solved spaxels and their (spaxels, states) series,
whose precision the sums have.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrv_kernels.arrays import Array
from jaxrv_kernels.filters import highpass
from jaxrv_kernels.kepler import barrier
from jaxrv_kernels.linalg import einsum, matmul, stored
from jaxrv_kernels.noise import ahead, weigh
from jaxrv_kernels.starlight import Columns, Spaxels, Support, all_overlaps

RUN = 96
"""Channels that are written out at once. Only a few splines reach so short a run, and it stays in cache."""


class PlanetSpectra(NamedTuple):
    """The planet's side of the sums.

    Attributes:
        spectra: (columns, states, RVs, channels), in the states from which all others are interpolated.
        to_series: (states, states) turns those into the coefficients of a spaxel's series.
        psf_basis: (terms, channels), the φₖ.
        modes: (cutoff, channels) what the filter removes, or None.
        lags: The noise's bands, less one.
    """

    spectra: Array
    to_series: Array
    psf_basis: Array
    modes: Array | None
    lags: int

    @property
    def coefficients(self) -> Array:
        return einsum("po,covn->cpvn", self.to_series, self.spectra)


class Sums(NamedTuple):
    """A as (spaxels, columns, terms, columns, terms, RVs), and b as (spaxels, columns, terms, RVs)."""

    a: Array
    b: Array


Solver = Callable[[Spaxels, Array], Sums]


def _less_starlight(square: Array, b: Array, cross: Array | None, spaxels: Spaxels) -> Sums:
    """From ⟨g, g⟩, b, and ⟨c, g⟩ as (starlight columns, spaxels, ...) for the columns c as they are given."""
    if cross is None:
        return Sums(square, b)
    shared = einsum("smj,jsx->smx", spaxels.whitener, cross.reshape(*cross.shape[:2], -1))
    shared = shared.reshape(*shared.shape[:2], -1, b.shape[-1])
    return Sums(square - (shared[:, :, :, None] * shared[:, :, None]).sum(axis=1).reshape(square.shape), b)


def of_light(spaxels: Spaxels, light: Array, psf_basis: Array, modes: Array | None) -> Sums:
    """For the planet's (columns, RVs, spaxels, channels) spectra, with every gₖ written out."""
    parts = light[:, None] * psf_basis[:, None, None].astype(light.dtype)
    parts = highpass(parts, None if modes is None else modes.astype(light.dtype))
    weighted = weigh(spaxels.bands, parts)
    shared = spaxels.overlaps(weighted)
    a = (weighted[:, :, None, None] * parts).sum(axis=-1)
    a -= (shared[:, :, None, None] * shared).sum(axis=-1)
    return Sums(jnp.moveaxis(a, -1, 0), jnp.moveaxis((weighted * spaxels.residual).sum(axis=-1), -1, 0))


def direct(planet: PlanetSpectra) -> Solver:
    """Writes out every gₖ in every spaxel, which suits a spectrum or one stamp."""

    def solve(spaxels: Spaxels, series: Array) -> Sums:
        light = einsum("so,covn->cvsn", series, planet.coefficients.astype(series.dtype))
        return of_light(spaxels, light, planet.psf_basis, planet.modes)

    return solve


def by_series(planet: PlanetSpectra, dtype: Any = np.float32) -> Solver:
    """For a filtered planet. Each gₖ and each product gₖ gₗ is a series in the spaxel's state.

    All spaxels share its coefficients, so each sum is one matrix product. Float32 holds these to a part in a
    million, since a planet with no continuum hardly overlaps the starlight.
    """
    (columns, states, rvs, channels), terms = planet.spectra.shape, len(planet.psf_basis)
    parts = highpass(planet.spectra[:, None] * planet.psf_basis[:, None, None], planet.modes)
    parts = parts.reshape(-1, states, rvs, channels).swapaxes(0, 1)
    left, right = np.triu_indices(columns * terms)
    pair = np.empty((columns * terms,) * 2, np.int32)
    pair[left, right] = pair[right, left] = np.arange(left.size)
    one, other = parts[:, left], parts[:, right]
    lagged = [one * ahead(other, lag) + ahead(one, lag) * other for lag in range(1, planet.lags + 1)]
    linear, square = (
        matmul(planet.to_series, values.reshape(states, -1)).reshape(-1, values.shape[-1]).astype(dtype)
        for values in (parts, jnp.concatenate([one * other, *lagged], axis=-1))
    )

    def solve(spaxels: Spaxels, series: Array) -> Sums:
        def total(weights: Array, coefficients: Array) -> Array:
            products = einsum("...n,jn->...j", weights.astype(dtype), coefficients)
            return (products.reshape(*weights.shape[:-1], states, -1, rvs) * series[..., None, None]).sum(-3)

        bands, shape, cross = spaxels.bands, (len(series), columns, terms), None
        if spaxels.columns:
            starlight = jnp.concatenate([c.carrier * c.shapes[:, None] for c in spaxels.columns])
            cross = total(weigh(bands, starlight), linear)
        a = total(bands.reshape(len(bands), -1), square)[:, pair].reshape(*shape, *shape[1:], rvs)
        b = total(weigh(bands, spaxels.residual), linear).reshape(*shape, rvs)
        return _less_starlight(a, b, cross, spaxels)

    return solve


def _runs(values: Array, dtype: Any, beyond: int = 0) -> Array:
    """From (..., channels) to (runs, ..., RUN + beyond)."""
    count, values = -(-values.shape[-1] // RUN), barrier(values.astype(dtype))
    padded = jnp.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, (count + 1) * RUN - values.shape[-1])])
    cut = jnp.moveaxis(padded.reshape(*values.shape[:-1], -1, RUN), -2, 0)
    return jnp.concatenate([cut[:-1], cut[1:, ..., :beyond]], axis=-1)


def _reached(support: Support, channels: int, lags: int) -> tuple[np.ndarray, int]:
    """For each run, the first of the neighbouring columns that hold all that reach it; and their number."""
    (low, high), starts = np.transpose(support), np.arange(0, channels, RUN)[:, None]
    touching = (low < starts + RUN + lags) & (high > starts - lags)
    first, last = touching.argmax(axis=1), len(support) - touching[:, ::-1].argmax(axis=1)
    count = int(((last - first) * touching.any(axis=1)).max())
    return np.minimum(first, len(support) - count).astype(np.int32), count


def _family_runs(family: Columns, bands: Array, dtype: Any) -> tuple[list[tuple[Array, Array]], Array]:
    """In each run, the factors of Q times the columns that reach it, and the first of those columns."""
    first, count = _reached(family.support, bands.shape[2], bands.shape[1] - 1)
    rows = np.arange(first.size, dtype=np.int32)[:, None], first[:, None] + np.arange(count, dtype=np.int32)
    factors = family.weighed(bands)
    return [(_runs(carrier, dtype), _runs(shapes, dtype)[rows]) for carrier, shapes in factors], first


def _of_one(spaxels: Spaxels, light: Array, basis: Array, pull: Array) -> tuple[Array, ...]:
    """⟨g, g⟩, b and ⟨c, g⟩, as ``_less_starlight`` takes them, for (columns, spaxels, channels) ``light``.

    ``pull`` is Q r.
    """
    planet, bands = [Columns(own, basis) for own in light], spaxels.bands
    shape = len(bands), len(light), len(basis)
    overlaps = [
        jnp.concatenate([all_overlaps(bands, family, own) for own in planet], axis=2)
        for family in (*planet, *spaxels.columns)
    ]
    square, cross = jnp.split(jnp.concatenate(overlaps, axis=1), [shape[1] * shape[2]], axis=1)
    b = matmul(light * pull, basis.T).swapaxes(0, 1)
    cross = cross.swapaxes(0, 1).reshape(cross.shape[1], *shape, 1)
    return square.reshape(*shape, *shape[1:], 1), b[..., None], cross


def written_out(planet: PlanetSpectra, dtype: Any = None) -> Solver:
    """For a planet that no filter acts on, so that one spectrum in each spaxel serves all the φₖ.

    It is written out a run of channels at a time. The cost hardly grows with the number of states.

    Its continuum overlaps the starlight, so A is a small difference of large sums. Those are made once, for
    the mean spectrum over the RVs. What each RV adds to them is small, so that a lower ``dtype`` holds it.
    """
    (columns, states, rvs, _), basis, lags = planet.spectra.shape, planet.psf_basis, planet.lags
    mean, terms, dtype = planet.coefficients.mean(axis=2), len(basis), dtype or planet.spectra.dtype
    changes = (planet.coefficients - mean[:, :, None]).swapaxes(0, 1)
    # Q is L + Lᵀ, where L holds its upper bands and half of its diagonal.
    pairs = [basis[:, None] * ahead(basis, lag) / (1 if lag else 2) for lag in range(lags + 1)]
    shared = _runs(changes, dtype, lags), _runs(basis, dtype, lags), [_runs(pair, dtype) for pair in pairs]

    def solve(spaxels: Spaxels, series: Array) -> Sums:
        bands, size, light = spaxels.bands, len(series), matmul(series, mean.astype(series.dtype))

        def run(sums: tuple[Array, ...], inputs: tuple[Array, ...]) -> tuple[tuple[Array, ...], None]:
            (b, half, cross), (changes, basis, pairs, light, weights, pull, families) = sums, inputs
            lines = matmul(series.astype(dtype), changes.reshape(states, -1)).reshape(size, columns, rvs, -1)
            for lag, shapes in enumerate(pairs):
                here, there = lines[..., :RUN], lines[..., lag : lag + RUN]
                both = here[:, :, None] * (there + light[..., None, lag : lag + RUN])[:, None]
                both += light[:, :, None, None, :RUN] * there[:, None]
                both *= weights[:, lag, None, None, None]
                half += stored(matmul(both.reshape(-1, RUN), shapes.reshape(-1, RUN).T))
            weighed: list[Array] = [sum(c[:, None] * s for c, s in factors) for factors, _ in families]
            against = jnp.pad(jnp.concatenate([pull[:, None], *weighed], axis=1), [(0, 0), (0, 0), (0, lags)])
            against = (barrier(against)[:, :, None] * basis).reshape(size, -1, RUN + lags)
            overlaps = einsum("sjn,svn->sjv", against, lines.reshape(size, -1, RUN + lags))
            ends = np.cumsum([1, *(family.shape[1] for family in weighed)])[:-1]
            parts = jnp.split(overlaps.reshape(size, -1, b.shape[1]).swapaxes(0, 1), ends)
            cross = [
                jax.lax.dynamic_update_slice_in_dim(
                    total, jax.lax.dynamic_slice_in_dim(total, first, len(part)) + part, first, 0
                )
                for total, part, (_, first) in zip(cross, parts[1:], families, strict=True)
            ]
            return (b + parts[0][0], half, cross), None

        b = jnp.zeros((size, terms * columns * rvs), dtype)
        half = jnp.zeros((size * columns**2 * rvs, terms**2), dtype)
        cross = [jnp.zeros((len(family.support), *b.shape), dtype) for family in spaxels.columns]
        pull = weigh(bands, spaxels.residual)
        own = _runs(light.swapaxes(0, 1), dtype, lags), _runs(bands, dtype), _runs(pull, dtype)
        families = [_family_runs(family, bands, dtype) for family in spaxels.columns]
        b, half, cross = jax.lax.scan(run, (b, half, cross), (*shared, *own, families))[0]
        half = half.reshape(size, columns, columns, rvs, terms, terms)
        square = half.transpose(0, 1, 4, 2, 5, 3) + half.transpose(0, 2, 5, 1, 4, 3)
        linear = jnp.concatenate([b[None], *cross]).reshape(-1, size, terms, columns, rvs).swapaxes(2, 3)
        of_mean = _of_one(spaxels, light, basis.astype(light.dtype), pull)
        square, b, starlight = map(jnp.add, of_mean, (square, linear[0], linear[1:]))
        return _less_starlight(square, b, starlight if cross else None, spaxels)

    return solve

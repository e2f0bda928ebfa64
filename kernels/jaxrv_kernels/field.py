"""The field's fit, as passes over (spaxels, channels) float32 arrays. NumPy or JAX.

Each pass gives either new arrays of that shape, or the small sums from which the host solves for the next.
``jaxrv.model.field`` has the model: data = continuum × star × (1 + Σ z u) + Σ z v + companions.
"""

import numpy as np

from jaxrv_kernels.arrays import Array, fused, in_blocks


def spline_sums(
    weight: Array, carrier: Array, spectra: Array, splines: tuple[Array, Array]
) -> tuple[Array, Array]:
    """The normal equations of splines times a carrier, given their shapes and those of their products."""
    weighted = weight * carrier
    return (weighted * carrier) @ splines[1].T, (weighted * spectra) @ splines[0].T


@fused
def continuum_sums(
    flux: Array,
    others: tuple[Array, Array],
    continuum: Array,
    star: tuple[Array, Array],
    noise: tuple[Array, Array],
    splines: tuple[Array, Array],
) -> tuple[Array, Array]:
    """``spline_sums`` for the continuum's change, so that rounding does not build up."""
    (companions, correction), (inlier, variance), carrier = others, noise, star[0] * (1 + star[1])
    left = flux - companions - correction - continuum * carrier
    return spline_sums(inlier / variance, carrier, left, splines)


@fused
def add_splines(continuum: Array, amplitudes: Array, shapes: Array) -> Array:
    return continuum + amplitudes @ shapes


@fused
def star_of(series: Array, spectra: Array) -> Array:
    return series @ spectra


@fused
def starlight_levels(continuum: Array, star: Array, inlier: Array, variance: Array) -> tuple[Array, Array]:
    """(spaxels,) the mean starlight, and its squared S/N."""
    starlight = continuum * star
    return starlight.mean(axis=1), (inlier / variance * starlight**2).sum(axis=1)


@fused
def misfits(one: Array, other: Array, inlier: Array, variance: Array) -> Array:
    """(spaxels,) χ² a channel."""
    return ((one - other) ** 2 * inlier / variance).mean(axis=1)


@fused
@in_blocks
def shared_sums(
    flux: Array,
    companions: Array,
    starlight: tuple[Array, Array],
    noise: tuple[Array, Array],
    traits: Array,
    pairs: Array,
) -> tuple[list[Array], list[Array]]:
    """Over spaxels, times powers of the starlight: the traits' pairs, and the traits times the data."""
    light, weight = starlight[0] * starlight[1], noise[0] / noise[1]
    lit, left = weight * light, flux - companions - light
    return [pairs.T @ each for each in (weight, lit, lit * light)], [
        traits.T @ (each * left) for each in (weight, lit)
    ]


@fused
def subtract_fit(
    flux: Array, companions: Array, starlight: tuple[Array, Array], traits: Array, shared: list[Array]
) -> tuple[Array, Array, Array]:
    """The star's and companions' light, the terms that vary across the field, and the residual."""
    light, (scaled, added) = starlight[0] * starlight[1], shared
    correction = traits @ added + light * (traits[:, 1:] @ scaled[1:])
    return light + companions, correction, flux - companions - correction - light * (1 + scaled[0])


@fused
def inliers(residual: Array, variance: Array, companions: Array, known: Array, limits: Array) -> Array:
    """``limits`` are in σ, as a share of the companions' light, and as a share of a channel's spaxels.

    What more of the field than that has in one channel is a line, or noise that is yet to be measured.
    """
    xp, (sigmas, tolerance, most) = residual.__array_namespace__(), limits
    outlier = known & (xp.abs(residual) > sigmas * xp.sqrt(variance) + tolerance * xp.abs(companions))
    counts = [each.sum(axis=0, dtype=np.float32) for each in (outlier, known)]
    return known & ~(outlier & (counts[0] <= most * counts[1]))


@fused
def clipped(residual: Array, variance: Array, good: Array, sigmas: float) -> tuple[Array, Array]:
    """The good residuals within these limits, and how many each spaxel has."""
    xp = residual.__array_namespace__()
    limit = sigmas * xp.sqrt(variance)
    return xp.minimum(xp.maximum(residual, -limit), limit) * good, good.sum(axis=1, dtype=np.float32)

"""A cube calibrates itself: what its spaxels share is fitted once, from the whole field.

In spaxel s the data are taken as

    c_s(λ) star_s(λ) [1 + Σ_j z_sj u_j(λ)] + Σ_j z_sj v_j(λ) + companions,

with splines c_s. The spectra u_j and v_j are free in every channel: u holds the lines that the star's model
lacks, and v leftover sky and any background. The z are the spaxel's *regressors*, of which the first is one.
The first u and v also follow each spaxel's offset and line width. A spectrum has no field, so only its
tellurics are fitted.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxrv.engine.control import positions
from jaxrv.engine.modes import MOST_MODES
from jaxrv.engine.shift import fit_lines
from jaxrv.engine.types import Count, Field, Frame, Image, Modes, Plan, Setup, Spectra
from jaxrv.processing.shrink import kept_share
from jaxrv_kernels.filters import derivative, shifted
from jaxrv_kernels.guarded import divide, largest
from jaxrv_kernels.linalg import matmul, stored, whiten
from jaxrv_kernels.noise import ahead

REGRESSORS = 8
"""One, the image's two slopes, the first three orders of the spaxel's state, and its y and x."""

_FEWEST_SPAXELS = 24  # about a stamp: with fewer, a shared spectrum would be mostly a source's own
# A shared spectrum's noise is the same across a stamp of 25. This many spaxels for each keep what they all
# add below a fifth of the stamp's own variance.
_SPAXELS_A_REGRESSOR = 125
# A prior's width on each u. Without it, a faint halo and its u together fit more of the noise each round.
_SCALED_PRIOR = 0.1
_SCALED_LIMITS = -0.9, 10.0  # so that the star stays positive
_SKY_CHANGES = 0.1  # of a sky line over the field, with the line width, which could pass for the starlight's
_LEAST_SKY = 1e-8  # far under any noise, and yet float32 holds its fourth power
_LEAST_CONTRAST = 0.03  # over the field: light that is more even is a sky, through a flat field with errors
_OPAQUE = 1e-3  # of the brightest channel: no fainter light is divided by
# Keeps apart regressors that are nearly alike, as u and v are under an even halo. The sky itself has none, or
# that share of its lines would go to the star.
_RIDGE = 1e-4
_FEATURE_WIDTHS = 1.5, 8.0, 60.0  # channels: a line, a band head, and a stretch of continuum
_STEP_REACH = 3  # channels from an unusable one, where u and v drop to zero, over which a shift would ring
_CHANNELS_APART = 1.3  # between independent estimates, once a pipeline has resampled the wavelengths

Regressors = Float[Array, "spaxels regressors"]
Series = Float[Array, "spaxels states"]
ByState = Float[Array, "2 states channels"]


class NormalSums(NamedTuple):
    """Of u and v in each channel: for each pair of regressors, v with v, v with u and u with u; and each
    regressor's with the data."""

    plain: Float[Array, "pairs channels"]
    mixed: Float[Array, "pairs channels"]
    square: Float[Array, "pairs channels"]
    added: Float[Array, "regressors channels"]
    scaled: Float[Array, "regressors channels"]


def no_field(setup: Setup) -> Field:
    dtype = setup.plan.dtype
    spectra = np.zeros((REGRESSORS, setup.usable.shape[-1]), dtype)
    lines, kept = np.zeros((2, setup.tellurics.changes.shape[-3] + 2)), np.zeros(2 * REGRESSORS, dtype)
    modes: Any = np.zeros((setup.series.shape[-2], MOST_MODES), dtype), spectra[:MOST_MODES]
    return Field(lines, np.zeros(2), spectra, spectra, kept, Modes(*modes))  # type: ignore[arg-type]


def regressors_of(image: Image, live: Bool[Array, " spaxels"], setup: Setup) -> Regressors:
    """The slopes catch light that belongs to a neighbour, and lines that shift across a star's image."""
    field, slopes = setup.plan.field, []
    for axis in range(2):
        values, known = (jnp.moveaxis(row.reshape(field), axis, -1) for row in (jnp.abs(image), live))
        after, before = (jnp.where(ahead(known, step), ahead(values, step), values) for step in (1, -1))
        slopes.append(
            jnp.moveaxis(divide(after - before, 2 * values + (after + before) / 4), -1, axis).ravel()
        )
    across = 2 * positions(setup.plan).T / np.maximum(np.array(field) - 1, 1) - 1
    series = setup.state_regressors
    regressors = jnp.column_stack([series[:, 0], *slopes, series[:, 1:], across[:, ::-1]]).astype(image.dtype)
    return jnp.pad(regressors, [(0, 0), (0, REGRESSORS - regressors.shape[1])])


def by_state(field: Field, setup: Setup) -> ByState:
    """The series of what the first v and u gain in each spaxel, whose offset and line width they follow.

    Left in, it would be the same across a stamp, and move the RV by a fifth of its error.
    """
    if setup.series.shape[1] == 1:
        return jnp.zeros((2, 1, setup.usable.size), field.added.dtype)
    spectra, (moves, widening) = jnp.stack([field.added[0], field.scaled[0]]), setup.state_changes
    seen = jax.vmap(shifted, (None, 0), 1)(spectra, moves.astype(spectra.dtype))
    seen += widening * derivative(derivative(spectra))[:, None]
    whole = jnp.stack([ahead(setup.usable, lag) for lag in range(-_STEP_REACH, _STEP_REACH + 1)]).all(axis=0)
    return matmul(setup.to_series, (seen - spectra[:, None]) * whole).astype(spectra.dtype)


def correction_of(
    field: Field, in_states: ByState, starlight: Spectra, regressors: Regressors, series: Series
) -> Spectra:
    """The sky, and the terms that vary across the field."""
    factors, (added, scaled) = jnp.hstack([regressors, series]), in_states
    varying = starlight * matmul(factors[:, 1:], jnp.vstack([field.scaled[1:], scaled]))
    return matmul(factors, jnp.vstack([field.added, added])) + varying


def _has_field(plan: Plan) -> bool:
    return bool(np.prod(plan.field) >= _FEWEST_SPAXELS)


def normal_sums(
    in_states: ByState,
    left: Spectra,
    starlight: Spectra,
    precision: Spectra,
    weights: Image,
    regressors: Regressors,
    series: Series,
    plan: Plan,
) -> NormalSums:
    """Over some spaxels, of what the ``starlight`` and the companions have ``left``."""
    added, scaled = (matmul(series, part) for part in in_states)
    left = stored(left - added - starlight * scaled)
    if not _has_field(plan):  # The others' sums would be most of a long spectrum's memory.
        regressors = regressors[:, :1]
    i, j = np.triu_indices(regressors.shape[1])
    weighted, lit = weights[:, None] * regressors, stored(precision * starlight)
    products = (weighted[:, i] * regressors[:, j]).T
    pairs = (matmul(products, w) for w in (precision, lit, lit * starlight))
    return NormalSums(*pairs, *(matmul(weighted.T, w * left) for w in (precision, lit)))


def fit_shared(
    field: Field, sums: NormalSums, weights: Image, live: Count, frame: Frame, setup: Setup
) -> tuple[Field, Array]:
    """The tellurics, then u and v. Also gives the factor by which the new tellurics change the starlight."""
    i, j = np.triu_indices(len(sums.added))
    pair, dtype = np.empty((len(sums.added),) * 2, np.int32), field.added.dtype
    pair[i, j] = pair[j, i] = np.arange(i.size)
    (plain, mixed, square), (added, scaled) = (values[pair] for values in sums[:3]), sums[3:]
    count = jnp.clip(live // _SPAXELS_A_REGRESSOR, 1, REGRESSORS) * ((weights > 0).sum() >= _FEWEST_SPAXELS)

    excess, information = _starlight_excess(plain, mixed[0], square[0, 0], added, scaled[0], count > 0)
    excess = jnp.stack([excess, divide(added[0], plain[0, 0])])
    new = fit_lines(field, excess, jnp.stack([information, plain[0, 0]]), frame, setup)
    before, after = (setup.tellurics.seen(frame.star[:1], state.lines[0])[0] for state in (field, new))
    factor = 1 + (after - before) * before / (before**2 + (_OPAQUE * largest(before)) ** 2)
    if not _has_field(setup.plan):
        return new, factor
    # The same sums for starlight through these tellurics.
    pull = jnp.stack([added - (factor - 1) * mixed[0], factor * (scaled - (factor - 1) * square[0])], axis=1)
    square = factor**2 * square + np.eye(REGRESSORS)[..., None] / _SCALED_PRIOR**2
    gram = jnp.array([[plain, factor * mixed], [factor * mixed, square]]).transpose(4, 2, 0, 3, 1)

    used = ((jnp.arange(REGRESSORS) < count)[:, None] & jnp.array([True, ~setup.switches.isolated])).ravel()
    # A star in the field shows its lines in its core. Far from it, a companion's wings look like its own.
    used = used.at[1].set(used[1] & ~setup.switches.star_in_field)
    spectra, shares = _significant_solution(
        gram.reshape(-1, used.size, used.size), pull.reshape(used.size, -1).T, used, dtype
    )
    # Where a spectrum is kept at all, so is nearly all of any change to it.
    kept = divide(matmul(plain[0, 0], jnp.sign(shares)) * used, plain[0, 0].sum()).astype(dtype)
    return new._replace(scaled=spectra[1::2].clip(*_SCALED_LIMITS), added=spectra[::2], kept=kept), factor


def _starlight_excess(
    plain: Array, mixed: Array, square: Array, added: Array, scaled: Array, has_field: Array
) -> tuple[Array, Array]:
    """In each channel, the first u and its inverse variance, from the normal equations of it and every v.

    With a field, whatever is the same in every spaxel is the sky's or a background. A sky line may also
    change over the field, by a share of its height.
    """
    sky = divide(has_field * mixed[0], 1.001 * plain[0, 0])
    excess = divide(scaled - sky * added[0], square - sky * mixed[0])
    emission = divide(added[0] - mixed[0] * excess, plain[0, 0])
    variance = sum(ahead(emission, lag) ** 2 for lag in (-1, 0, 1)) * _SKY_CHANGES**2
    others = np.diag(np.arange(len(plain)) > 0)[..., None]
    whitener = whiten((plain * (1 + 1e-3 * others) + others / (variance + _LEAST_SKY**2)).T)[0] * has_field
    shared, pull = ((whitener * values.T[:, None]).sum(axis=2) for values in (mixed, added))
    information = square - (shared**2).sum(axis=1)
    information *= information > _LEAST_CONTRAST**2 * square
    return divide(scaled - (shared * pull).sum(axis=1), information), information


def _significant_solution(gram: Array, pull: Array, used: Array, dtype: Any) -> tuple[Array, Array]:
    """Least squares in each channel, keeping of each unknown only what stands out beside the earlier ones.

    One that the data do not need would only add its own noise to every spaxel at once. Gives the
    (unknowns, channels) solution, and the (channels, unknowns) share that is kept.
    """
    diagonal = jnp.diagonal(gram, axis1=1, axis2=2)
    unit = used * (diagonal > 0) / jnp.sqrt(jnp.where(diagonal > 0, diagonal, 1))
    gram = gram * unit[:, None] * unit[..., None] + _RIDGE * np.diag(np.arange(used.size) > 0)
    whitener = whiten(gram.astype(dtype))[0]
    scores = (whitener * (pull * unit)[:, None]).sum(axis=2)
    shares = kept_share(scores, _FEATURE_WIDTHS, _CHANNELS_APART, axes=[0])
    return ((whitener * (scores * shares)[..., None]).sum(axis=1) * unit).T.astype(dtype), shares

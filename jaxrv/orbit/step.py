"""The ensemble's compiled step: a few Metropolis moves of every walker in one chart.

A walker jumps by a multiple of the difference between two members of a fixed *library* of earlier
draws (ter Braak & Vrugt 2008), so walkers never wait on each other and are independent chains.

Every orbit has a mirror image with the same astrometry. Walkers and library are *folded* onto the
image whose node lies within 90° of a given axis, so that one library serves both families. A jump that
leaves that half is refused, which keeps the move reversible; the caller varies the axis.

The first step evaluates the walkers where they are. The last two make no jump: one proposes the chart's
reflection, and the other mirror images. Each is its own inverse, so it may leave the half.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrv.orbit import charts
from jaxrv.orbit.likelihood import compare, rv_chi2
from jaxrv.orbit.target import GAMMA, INC, PAN, Target, mirror
from jaxrv_kernels.kepler import Elements


class Walkers(NamedTuple):
    """Attributes:
    orbits: (9, planets, walkers).
    chi2: (planets, walkers).
    shift: (planets, walkers), from ``Target.rv_shift``.
    """

    orbits: Any
    chi2: Any
    shift: Any


class Move(NamedTuple):
    """Attributes:
    chart: The index of the coordinate system.
    rows: (steps, 9), 1 for the coordinates that jump.
    separate: (steps,), whether each planet accepts for itself. No shared coordinate may then change.
    beta: The power of the likelihood.
    """

    chart: Any
    rows: Any
    separate: Any
    beta: Any


class Randomness(NamedTuple):
    """The random numbers of one call, with walkers on the last axis.

    Attributes:
        axis: (planets, walkers), of the fold, in degrees.
        pairs: (2, steps, walkers), members of the library.
        scales: (steps, walkers), the multiples of their differences.
        flips: (steps, planets, walkers), which orbits to mirror.
        thresholds: (steps, planets, walkers), logarithms of uniform numbers.
    """

    axis: Any
    pairs: Any
    scales: Any
    flips: Any
    thresholds: Any


def _beyond(orbits: Array, axis: Array) -> Array:
    turns = (orbits[PAN] - axis) / 360
    return jnp.abs(turns - jnp.rint(turns)) > 0.25


def fold(target: Target, chart: Array, orbits: Array, axis: Array) -> Array:
    """The coordinates of each orbit's image on the axis's side."""
    return charts.encode(chart, mirror(orbits, _beyond(orbits, axis)), target)


def step(
    target: Target, walkers: Walkers, coordinates: Array, library: Array, move: Move, noise: Randomness
) -> tuple[Walkers, Array]:
    """Advance the walkers; also returns which steps were accepted, (steps, planets, walkers).

    ``coordinates`` come from ``fold``. ``library`` is (members, 9, planets), folded, with γ + shift in
    place of γ: a joint move keeps γ in step with the RVs, or precise RVs would forbid most moves.
    """
    period = jnp.asarray(charts.periods(target.coplanar), library.dtype)[move.chart, :, None]
    gaps = library.at[noise.pairs[0]].get(mode="clip") - library.at[noise.pairs[1]].get(mode="clip")
    gaps = (gaps - period * jnp.rint(gaps / period)) * move.rows[:, None, :, None]
    jumps = jnp.moveaxis(jax.lax.optimization_barrier(gaps), 1, -1) * noise.scales[:, None, None]
    sense = jnp.where(walkers.orbits[INC] < 90, 1.0, -1.0).astype(library.dtype)
    row, steps = jnp.arange(len(coordinates))[:, None, None], len(jumps)
    factor, offset = jnp.asarray(charts.reflections(target.coplanar), library.dtype)[
        move.chart, ..., None, None
    ]

    def advance(state: Any, inputs: Any) -> tuple[Any, Array]:
        old, place, mirrored, log_density = state
        index, separate, jump, flip, threshold = inputs
        first, folded = index == 0, index < steps - 2
        proposal = jnp.where(index == steps - 2, factor * place + offset, place + jump)
        image, log_volume = charts.decode(move.chart, proposal, sense, target)
        orbits = mirror(image, mirrored ^ flip)
        orbits = jax.lax.optimization_barrier(orbits)
        chi2, relative = compare(target.data, Elements(*orbits))
        shift = target.rv_shift(relative, move.beta) + jnp.zeros_like(old.shift)
        lag = jnp.where((row == GAMMA) & ~(first | separate), (shift - old.shift).sum(0), 0)
        orbits, proposal = orbits - lag, proposal - lag
        chi2 += rv_chi2(target.data, relative, orbits[GAMMA])
        new = target.log_prior(orbits) + log_volume - 0.5 * move.beta * chi2
        valid = jnp.isfinite(new) & ~(folded & _beyond(image, noise.axis))
        # A walker that this chart cannot describe gets an infinite density, and so stays where it is.
        new = jnp.where(valid, new, jnp.where(first, jnp.inf, -jnp.inf))
        new = jax.lax.optimization_barrier(new)
        gain = new - log_density
        accept = ~first & jnp.where(separate, gain > threshold, gain.sum(0) > threshold[0])
        accept, valid = jax.lax.optimization_barrier((accept, valid))
        known = accept | (first & valid)
        orbits = jnp.where(accept & ~(separate & (row >= target.own_rows)), orbits, old.orbits)
        new_state = (
            Walkers(orbits, jnp.where(known, chi2, old.chi2), jnp.where(known, shift, old.shift)),
            jnp.where(accept, proposal, place),
            mirrored ^ (flip & accept),
            jnp.where(accept | first, new, log_density),
        )
        return new_state, accept

    start = walkers, coordinates, _beyond(walkers.orbits, noise.axis), jnp.zeros_like(walkers.chi2)
    end, accepted = jax.lax.scan(
        advance, start, (jnp.arange(steps), move.separate, jumps, noise.flips, noise.thresholds)
    )
    return end[0], accepted

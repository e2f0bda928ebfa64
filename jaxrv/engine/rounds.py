"""The fit of the whole field with no planet in mind: starlight, shared spectra, sources, outliers and noise.

It goes in *rounds*, each of which fits those in turn, until they settle. A survey of the residuals then looks
for sources, and if it changes their list, more rounds follow. Float32 suffices for all of it, since its
rounding lies far under the floor of the noise.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxrv.engine.blocks import by_blocks
from jaxrv.engine.control import repeat, unpacked, when, zeros_like_result
from jaxrv.engine.masks import final_mask, first_mask
from jaxrv.engine.modes import modes_of
from jaxrv.engine.noise import (
    MeasuredNoise,
    absolute_variance,
    precision_of,
)
from jaxrv.engine.passes import Passes, Remainder
from jaxrv.engine.shared import (
    ByState,
    by_state,
    correction_of,
    fit_shared,
    regressors_of,
)
from jaxrv.engine.shift import lever_of, shift_of
from jaxrv.engine.sources import clear_of, fit_sources
from jaxrv.engine.survey import GHOSTS, LEAST_SNR, revised, survey
from jaxrv.engine.types import (
    Bank,
    Count,
    Field,
    Flag,
    Frame,
    Image,
    Imprint,
    InStates,
    Precision,
    Scalar,
    Setup,
    Shift,
    Sources,
    Spectra,
    WideGrid,
)

_MOST_ROUNDS = 3  # on each side of the survey: more barely move a result, unless its S/N nears 100
# A round's change in χ² a pixel, below which no other follows: enough for the survey, and for the maps.
_NEARLY_SETTLED, _SETTLED = 1.0, 0.003
_SOURCES_SETTLED = 10.0  # χ² gained by their last step, after which the next would gain under one
_HEAVIEST = 0.8  # the quantile of the squared S/N beyond which a spaxel counts no more, at first


class Seen(NamedTuple):
    """What follows from the field, for any spaxel.

    Attributes:
        star: Through this exposure's tellurics, and with the lines that its model lacks.
        response: For a planet, which shares the star's tellurics and not its lines.
    """

    star: InStates
    response: InStates
    shift: Shift
    in_states: ByState


class Round(NamedTuple):
    """The fit so far.

    Attributes:
        light: The starlight before u, and the companions.
        rounds, done: The rounds since the last survey, and whether they have settled.
    """

    field: Field
    seen: Seen
    sources: Sources
    clear: Bool[Array, " spaxels"]
    light: Spectra
    left: Remainder
    precision: Precision
    photon_variance: Scalar
    rounds: Count
    done: Flag


class Rounds:
    """What stays the same from one round to the next."""

    def __init__(self, frame: Frame, setup: Setup, templates: Bank, wide: WideGrid, start: Imprint) -> None:
        self.frame, self.setup, self.templates, self.wide, self.start = frame, setup, templates, wide, start
        self.mask, mean = first_mask(frame, setup, start)
        self.live, self.plan, self.dtype = self.mask.counts > 0, setup.plan, frame.flux.dtype
        self.recorded = jnp.zeros(len(setup.tellurics.changes) + 2), jnp.zeros(())
        if setup.plan.recorded_star:
            matched = setup.tellurics.matching(frame.star[0], setup.transmission[0])
            self.recorded = setup.switches.fit_field * matched[0], matched[1]
        slopes = (
            setup.wide.glimpse(setup.wide.slope(templates.sum(axis=1)), jnp.zeros(1)) * setup.transmission[0]
        )
        self.lever = lever_of(slopes, mean + 1e-6, setup)
        self.regressors = regressors_of(self.mask.image, self.live, setup)

    def seen(self, field: Field) -> Seen:
        """Where the host's spectrum has to stand for the tellurics, so do the corrections to it."""
        setup, shift = self.setup, shift_of(field, self.recorded, self.lever, self.setup)
        star = setup.tellurics.seen(self.frame.star, field.lines[0]) * (1 + field.scaled[0])
        response = setup.tellurics.seen(setup.transmission, shift.tellurics)
        response *= 1 + field.scaled[0] * (setup.tellurics.changes.any() & ~setup.switches.known_tellurics)
        return Seen(star, response, shift, by_state(field, setup))

    def slipped(self, seen: Seen) -> Setup:
        """For a planet."""
        return self.setup._replace(wide=self.setup.wide.slipped(seen.shift.of_planet))

    def passes(self, field: Field, seen: Seen, left: Remainder) -> Passes:
        return Passes(self.frame, self.setup, self.mask, self.regressors, field, seen.star, left)

    def first(self) -> Round:
        start, seen, mask = self.start, self.seen(self.start.field), self.mask

        def earlier(light: Spectra, *block: Array) -> tuple[Spectra, None]:
            return correction_of(start.field, seen.in_states, unpacked(light, self.dtype), *block), None

        def precision() -> Precision:
            """Only its shapes matter."""
            arrays = light, left.residual, left.variance, mask.counts, left.inlier, mask.counts
            pixels = self.passes(start.field, seen, left).residuals(*arrays)
            return precision_of(self.setup.noise.fit(pixels), pixels)

        spaxels = start.pixels.light, self.regressors, self.setup.series.astype(self.dtype)
        correction = by_blocks(self.plan, earlier, *spaxels)[0]
        left = Remainder(correction, mask.residual, mask.variance, mask.inlier)
        light = left.residual  # No round reads it.
        return Round(
            field=start.field,
            seen=seen,
            sources=start.sources,
            clear=start.clear,
            light=light,
            left=left,
            precision=zeros_like_result(precision),
            photon_variance=jnp.zeros(()),
            rounds=jnp.zeros((), int),
            done=jnp.array(False),
        )

    def run(self) -> Round:
        start, resumed = self.start, jnp.asarray(self.start.resumed)

        def step(state: tuple[Round, Count, Flag]) -> tuple[Round, Count, Flag]:
            """A round, and after the last of a few, any survey that is wanted."""
            now, surveys, wanted = self.round(state[0], state[1] > 0), *state[1:]
            if self.setup.plan.is_cube:
                sources_fitted = ~resumed & (surveys == 1) & (now.rounds == 1)
                now = self.with_modes(now, sources_fitted & self.setup.switches.fit_field)

            def look(found: tuple[Sources, Flag]) -> tuple[Sources, Flag]:
                return revised(found[0], self.survey(now), surveys > 0)

            due = now.done & wanted
            sources, changed = when(self.setup.plan, due, look, (now.sources, jnp.array(False)))
            blind = due & (surveys == 0)
            hides = blind & start.final & (GHOSTS * jnp.abs(sources.snr[0]) > LEAST_SNR)
            now = now._replace(sources=sources, rounds=now.rounds * ~due, done=now.done & ~(changed | blind))
            return now, surveys + due, (wanted & ~due) | hides

        state = self.first(), resumed.astype(int), jnp.array(True)
        # Rounds come before the first survey, after it, and after any second.
        return repeat(self.setup.plan, lambda state: ~state[0].done, step, state, 3 * _MOST_ROUNDS)[0]

    def round(self, last: Round, sources_known: Flag) -> Round:
        setup, first, dtype = self.setup, ~sources_known & (last.rounds == 0), self.dtype
        passes, planets = self.passes(last.field, last.seen, last.left), (last.seen.response, self.templates)
        slipped = self.slipped(last.seen)
        sources, gain = fit_sources(last.sources, passes.stamp, *planets, self.frame, slipped, self.wide)
        split = passes.split(sources)
        clear = clear_of(split.lines, self.live)

        def learn(_: Any) -> tuple[Field, Seen, Array]:
            weights = jnp.where(sources_known, clear, self.first_weights(split.squares)).astype(dtype)
            sums = passes.normal_sums(split, sources, last.seen.in_states, weights)
            field, deeper = fit_shared(last.field, sums, weights, self.live.sum(), self.frame, setup)
            return field, self.seen(field), deeper.astype(dtype)

        unchanged = last.field, last.seen, jnp.ones(setup.usable.size, dtype)
        field, seen, deeper = when(self.plan, setup.switches.fit_field & ~first, learn, unchanged)
        pixels, correction, change = passes.subtracted(split, sources, field, seen.in_states, deeper, first)
        noise = setup.noise.fit(pixels)
        left = Remainder(correction, pixels.unclipped, absolute_variance(noise, pixels), pixels.good)

        settled = change < jnp.where(sources_known, _SETTLED, _NEARLY_SETTLED)
        settled &= (gain < _SOURCES_SETTLED) | ~self.start.final  # or else the next fit settles them
        done = (settled & ~first) | (last.rounds + 1 >= _MOST_ROUNDS)

        def weigh_pixels(_: Precision) -> Precision:
            good, counts = final_mask(left.residual, self.mask.known, left.inlier, ~sources_known, setup)
            return precision_of(noise, pixels.masked(good, counts, left.variance))

        return Round(
            field=field,
            seen=seen,
            sources=sources,
            clear=clear,
            light=pixels.light,
            left=left,
            precision=when(setup.plan, done, weigh_pixels, jax.tree.map(jnp.zeros_like, last.precision)),
            photon_variance=jnp.asarray(noise.terms[0] if isinstance(noise, MeasuredNoise) else 0, float),
            rounds=last.rounds + 1,
            done=done,
        )

    def with_modes(self, now: Round, wanted: Flag) -> Round:
        """Any that are found need another round."""
        pixels = now.left.residual, now.left.variance, now.left.inlier, now.clear
        modes = when(
            self.setup.plan, wanted, lambda _: modes_of(*pixels, now.sources, self.plan), now.field.modes
        )
        done = now.done & ~(wanted & modes.images.any())
        return now._replace(field=now.field._replace(modes=modes), done=done)

    def first_weights(self, squares: Image) -> Image:
        """The brightest spaxels may hold a companion, whose lines must not pass for the star's."""
        squares += 1e-30
        ordered = jnp.sort(jnp.where(self.live, squares, np.inf))
        heaviest = ordered[(_HEAVIEST * (self.live.sum() - 1)).astype(int)]
        share = heaviest / jnp.maximum(squares, heaviest)
        return self.live * jnp.where(self.setup.switches.star_in_field, 1, share)

    def survey(self, now: Round) -> Sources:
        design = self.setup.field_parts[0].shapes * now.seen.star[0]  # type: ignore[attr-defined]
        pixels, planets = (now.left.residual, now.precision, design), (now.seen.response, self.templates)
        return survey(*pixels, *planets, self.frame, self.slipped(now.seen), self.wide, now.sources)

"""Check a stack's contrast curve with planets that are put into its cubes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.ndimage import binary_erosion

from jaxrv.compute import Compute
from jaxrv.data.cube import Cube
from jaxrv.data.detection import Candidate, Detection
from jaxrv.data.flux import with_light
from jaxrv.data.stack import InjectedPlanet, Stack, StackedExposure
from jaxrv.errors import InputError, held_warnings, warn
from jaxrv.search.inject import planet_light
from jaxrv.search.search import FittedQuery
from jaxrv.search.stacking.alignment import aligned
from jaxrv.search.stacking.layers import SkyGrid, read_layers
from jaxrv.search.stacking.maps import sum_layers
from jaxrv.search.verdict import Verdict

_APART = 16  # cells between planets, besides four pointing errors
_LEAST_SHARE, _DOUBTFUL_SHARE = 0.1, 0.7


def planets_at_limit(stack: Stack, count: int) -> list[InjectedPlanet]:
    """Up to ``count``, over the separations that most exposures cover, each as bright as the limit there."""
    if not stack.on_sky:
        raise InputError("planets can be injected into a stack only if its cubes have a celestial WCS")
    rng, step = np.random.default_rng(0), stack.raoff[1] - stack.raoff[0]
    east, north = np.meshgrid(stack.raoff, stack.decoff, indexing="ij")
    separation, blur = np.hypot(east, north), max(each.pointing_error or 0 for each in stack.exposures)
    free = binary_erosion(2 * stack.depth > stack.depth.max(), iterations=1 + round(2 * blur / step))
    taken = [(each.raoff or 0, each.decoff or 0) for each in stack.candidates]
    planets, ends = [], (separation[free].min(initial=np.inf), separation[free].max(initial=0))
    for wanted in np.geomspace(max(ends[0], step), max(ends[1], step), count + 1)[:-1] if free.any() else ():
        for place in taken:
            free &= np.hypot(east - place[0], north - place[1]) > _APART * step + 4 * blur
        if not free.any():
            break
        misses = np.where(free, np.abs(separation - wanted) + step * rng.random(free.shape), np.inf)
        at, quarter = np.unravel_index(misses.argmin(), free.shape), stack.rv.size // 4
        rv = float(rng.choice(stack.rv[quarter : stack.rv.size - quarter]))
        taken = [(float(east[at]), float(north[at]))]
        planets.append(
            InjectedPlanet(raoff=taken[0][0], decoff=taken[0][1], rv=rv, flux=float(stack.limit[at]))
        )
    return planets


def with_planets(
    cube: Cube, fit: FittedQuery, planets: Sequence[InjectedPlanet], row: StackedExposure, seed: int
) -> Cube:
    """They land where a pointing error of the stated size would put them."""
    sky = fit.query.exposure.observation.sky
    assert sky is not None
    east, north = np.random.default_rng(seed).normal(row.shift, row.pointing_error or 0)
    sources = [
        Candidate(x=x, y=y, rv=each.rv, snr=0, flux=(row.throughput or 1) * each.flux, flux_error=0)
        for each in planets
        for x, y in [sky.spaxels(each.raoff + east, each.decoff + north).tolist()]
    ]
    return with_light(cube, planet_light(cube, fit, sources))


@dataclass(frozen=True)
class OnDemand(Sequence[Detection]):
    """Each is made from its item when it is asked for, so that a stack holds one at a time."""

    make: Callable[[Any], Detection]
    items: Sequence[Any]

    def __len__(self) -> int:
        return len(self.items)

    def __getitem__(self, index: Any) -> Any:
        return self.make(self.items[index])


def _scale(found: Detection) -> Any:
    return 1 if found.scale_by_place is None else found.scale_by_place[..., None] * found.scale_by_rv


def checked(
    stack: Stack,
    planets: Sequence[InjectedPlanet],
    plain: Sequence[Detection],
    planted: Sequence[Detection],
    verdicts: Sequence[Verdict],
    compute: Compute,
) -> Stack:
    """With each planet's S/N at its own place, when the ``planted`` maps replace the ``plain`` ones.

    The limits are raised by what the planets lost on average. The scales of the stack and of each
    exposure stay as they are without them, since so many planets would pass for noise.
    """

    def on_plain_scale(index: int) -> Detection:
        found = planted[index]
        return replace(found, snr=found.snr * _scale(found) / _scale(plain[index]))

    rescaled = OnDemand(on_plain_scale, range(len(plain)))
    with held_warnings(), compute.scope():
        grid = SkyGrid.around(layers := aligned(read_layers(plain, verdicts, None)[0]))
        throughputs = [row.throughput for row in stack.exposures]
        layers = [replace(layer, throughput=share) for layer in layers if (share := throughputs[layer.index])]
        layers = aligned(layers)  # Without the poor exposures, enough may show a companion.
        before, after = (sum_layers(layers, own, grid, compute) for own in (plain, rescaled))
    snr, found = after.snr * after.scale / before.scale, []
    for each in planets:
        at = *grid.cell(np.array([each.raoff, each.decoff])), np.abs(before.rv - each.rv).argmin()
        found.append(replace(each, snr=float(snr[at]), snr_before=float(before.snr[at])))
    gain = np.mean([each.snr - each.snr_before for each in found] or [stack.threshold])
    share = float(np.clip(gain / stack.threshold, _LEAST_SHARE, 1))
    texts = ["there is no room to inject a planet, so the contrast curve is unchecked"] * (not found)
    if share < _DOUBTFUL_SHARE:
        texts = [f"planets at the contrast limit added only {gain:.1f} to the S/N, so fluxes are too low"]
    stack = replace(stack, limit=stack.limit / share, contrast=stack.contrast / share)
    return replace(stack, injected=tuple(found), notes=(*stack.notes, *map(warn, texts)))

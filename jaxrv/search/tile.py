"""A rectangle of spaxels on the devices, and the sums over wavelength in each."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxrv.model.patch import Patch
from jaxrv.model.sources import Templates
from jaxrv.model.splines import star_times
from jaxrv.model.starlight import solve_starlight
from jaxrv.search.engine import Engine
from jaxrv.search.segments import Plan, Segment
from jaxrv_kernels.arrays import Array, compiled, padded_to
from jaxrv_kernels.doppler import Spectrograph, Views
from jaxrv_kernels.explicit import planet_runs, write_out
from jaxrv_kernels.grid import Basis, Moments, Terms, expand, project, project_lines
from jaxrv_kernels.planet import NullFit
from jaxrv_kernels.starlight import Spaxels

_SHARED_SPECTRA = 64  # the most that are worked out on the host, where later exposures find them
_SHARED_BASIS = 2_000_000  # numbers

_project, _project_lines = compiled(project), compiled(project_lines)
_planet_runs, _write_out = compiled(planet_runs), compiled(write_out)


@compiled
def _observe(
    spectrograph: Spectrograph, transforms: Array, shifts: Array, views: Views, states: int
) -> Array:
    spectra = jnp.stack([spectrograph.observe(transform, shifts, views) for transform in transforms])
    return jnp.pad(spectra, [(0, 0), (0, states - spectra.shape[1]), (0, 0), (0, 0)])


@compiled
def _planet_basis(
    observation: tuple[Array, ...],
    series: tuple[Array, Array],
    psf_basis: Array,
    modes: Array | None,
    terms: Terms,
    bands: int,
    single: bool,
) -> Basis:
    return expand(_observe(*observation, terms.orders), *series, psf_basis, modes, terms, bands, single)


def _arrange(blocks: list[tuple[Moments, NullFit]], slot: Array) -> tuple[Moments, NullFit]:
    """Join blocks of live spaxels and lay them out as (x, y). Dead spaxels are zero. NumPy or JAX."""
    xp = slot.__array_namespace__()

    def join(axis: int, *parts: Array) -> Array:
        dead = xp.zeros_like(xp.take(parts[0], xp.zeros(1, np.int32), axis))
        return xp.take(xp.concatenate([*parts, dead], axis), slot, axis)

    moments, nulls = zip(*blocks, strict=True)
    return jax.tree.map(partial(join, 1), *moments), jax.tree.map(partial(join, 0), *nulls)


class Tile:
    """Spaxels ``xs`` × ``ys`` of a patch; any that lie beyond its edge are dead.

    Only live spaxels are computed, in blocks of one size. The mask thus sets how often the kernels
    run, but never their shapes.
    """

    def __init__(self, patch: Patch, xs: range, ys: range, engine: Engine, block: int) -> None:
        self.patch, self.engine = patch, engine
        x, y = np.meshgrid(xs, ys, indexing="ij")
        inside = (x >= 0) & (x < patch.live.shape[0]) & (y >= 0) & (y < patch.live.shape[1])
        live = inside & patch.live[x * inside, y * inside]
        self.x, self.y = x[live], y[live]
        self._most_blocks = -(-live.size // block)
        slot = np.full(live.shape, self._most_blocks * block, np.int32)
        slot[live] = np.arange(self.x.size)
        starts = range(0, max(self.x.size, 1), block)
        self._blocks = [(self.x[at : at + block], self.y[at : at + block], block) for at in starts]
        self._slot = slot
        self._kept: list[tuple[Spaxels, Array]] = []

    @cached_property
    def _starlight(self) -> tuple[Any, ...]:
        return self.engine.put((self.patch.spectra, self.patch.starlight))

    def _solved(self, index: int) -> tuple[Spaxels, Array]:
        """A block, and the series of its states."""
        if self._kept:
            return self._kept[index]
        pixels = self.engine.put(self.patch.pixels(*self._blocks[index]), split=True)
        return solve_starlight(pixels, *self._starlight), pixels.series

    def keep(self, threads: int) -> None:
        """Hold the solved blocks in memory, for more than one call of ``moments``."""
        self._kept = self.engine.each(self._solved, range(len(self._blocks)), threads)

    def moments(
        self, columns: Templates, plan: Plan, segment: Segment, threads: int
    ) -> tuple[Moments, NullFit]:
        """The (terms, x, y, nodes) moments of one template, and the (x, y) fits without it."""
        kernel, latest = self._kernel(columns, plan, segment), list[Any]()

        def one(index: int) -> tuple[Moments, NullFit]:
            result = kernel(index)
            # A queue of blocks would hold all their memory at once.
            jax.block_until_ready(result if threads > 1 else latest)
            latest[:] = [result]
            return result

        blocks = self.engine.each(one, range(len(self._blocks)), threads)
        blocks += blocks[-1:] * (self._most_blocks - len(blocks))
        return self.engine.lightly(_arrange, blocks, self._slot)

    def _kernel(
        self, columns: Templates, plan: Plan, segment: Segment
    ) -> Callable[[int], tuple[Moments, NullFit]]:
        """From a block's index to its sums."""
        patch, put = self.patch, self.engine.put
        if plan.lines_only:
            lines = put(self._lines(columns, plan, segment))
            return lambda index: _project_lines(
                *put(patch.residuals(*self._blocks[index]), split=True), lines, patch.splines
            )
        kernel = (self._explicit if plan.explicit else self._structured)(columns, plan, segment)

        def sums(index: int) -> tuple[Moments, NullFit]:
            spaxels, series = self._solved(index)
            return kernel(spaxels, series), spaxels.null

        return sums

    def _observation(
        self, columns: Templates, plan: Plan, segment: Segment, views: Views
    ) -> tuple[Array, ...]:
        """The arguments of ``_observe``, but for the last."""
        spectrograph, transforms = plan.optics.spectrograph, self.patch.band.planet(columns, plan.optics)
        if plan.slopes:
            transforms = np.stack([transforms.mean(axis=0), spectrograph.slope(transforms.mean(axis=0))])
        return spectrograph, transforms, segment.shifts, views

    def _lines(self, columns: Templates, plan: Plan, segment: Segment) -> np.ndarray:
        """(columns, RVs, channels) in the mean state, less what the splines fit."""
        patch, band = self.patch, self.patch.band
        views = band.views.first(1).responding(patch.response[:1] * band.psf.basis[0])
        spectrograph, transforms, *others = self._observation(columns, plan, segment, views)
        spectra = np.stack([spectrograph.observe(transform, *others) for transform in transforms])
        lines = star_times(patch.star[:1], band.usable, patch.splines).removed(spectra)
        return lines[:, 0].astype(np.float32)

    def _structured(self, columns: Templates, plan: Plan, segment: Segment) -> Callable[..., Moments]:
        patch, band, terms, engine = self.patch, self.patch.band, segment.terms, self.engine
        count, bands = terms.orders, patch.bands.shape[2]

        def basis() -> Basis:
            views = band.views.responding(patch.response / plan.optics.absorbed).first(count)
            series = band.states.at_nodes[:count, :count], band.states.to_series[:count, :count]
            inputs = self._observation(columns, plan, segment, views), series, band.psf.basis
            placed = engine.put((*inputs, band.modes if band.highpass else None))
            return _planet_basis(*placed, terms, bands, band.is_cube and band.highpass)

        # Unless the air is fitted, a night's exposures share a panel's basis.
        size = bands * sum(terms.widths(segment.shifts.size)) * band.wavelength.size
        if patch.response is band.transmission and terms.interpolated and size <= _SHARED_BASIS:
            key = columns, plan.optics, terms, segment.shifts.tobytes(), bands, engine.dtype, *engine.devices
            return partial(_project, basis=band.bases.get(key, basis))
        return partial(_project, basis=basis())

    def _explicit(self, columns: Templates, plan: Plan, segment: Segment) -> Callable[..., Moments]:
        patch, band, engine, how = self.patch, self.patch.band, self.engine, plan.explicit
        assert how is not None
        lags = patch.bands.shape[2] - 1
        if len(columns) * sum(each.shifts.size for each in plan.segments) <= _SHARED_SPECTRA:
            spectra = engine.put(band.planet_at_nodes(columns, plan.optics, segment.shifts, how.orders))
        else:
            observation = self._observation(columns, plan, segment, band.views.first(how.orders))
            spectra = _observe(*engine.put(observation), how.orders)
        response, star = (
            padded_to(own, how.orders) for own in (patch.response / plan.optics.absorbed, patch.star)
        )
        to_series = padded_to(padded_to(band.states.to_series, how.orders).T, how.orders).T
        dtype = np.dtype(np.float32) if how.single else engine.dtype
        cubic = star_times(star, band.usable, 4) if how.cubic and dtype == np.float32 else None
        planet = _planet_runs(spectra, *engine.put((response, to_series, cubic)), lags, dtype)
        return partial(
            _write_out, planet=planet, psf_basis=engine.put(padded_to(band.psf.basis, how.psf_terms))
        )

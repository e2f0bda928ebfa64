"""A rectangle of spaxels on the devices, and the sums over wavelength in each."""

from collections.abc import Iterator
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from jaxrv.model.patch import Patch
from jaxrv.model.sources import Templates
from jaxrv.model.splines import star_times_splines
from jaxrv.model.starlight import solve_starlight
from jaxrv.search.engine import Engine
from jaxrv.search.segments import Plan, Segment
from jaxrv_kernels.arrays import Array, compiled
from jaxrv_kernels.doppler import Spectrograph, Views, log_shift
from jaxrv_kernels.grid import Basis, Continuum, Moments, Terms, expand, project
from jaxrv_kernels.planet import NullFit
from jaxrv_kernels.starlight import Spaxels

_project = compiled(project)


@compiled
def _planet_basis(
    spectrograph: Spectrograph,
    transforms: Array,
    shifts: Array,
    views: Views,
    series: tuple[Array, Array],
    psf_basis: Array,
    modes: Array | None,
    continuum: Continuum | None,
    terms: Terms,
    bands: int,
) -> tuple[Basis, ...]:
    spectra = jnp.stack([spectrograph.observe(transform, shifts, views) for transform in transforms])
    return expand(spectra, *series, psf_basis, modes, continuum, terms, bands)


@compiled
def _arrange(blocks: list[tuple[Moments, NullFit]], slot: Array) -> tuple[Moments, NullFit]:
    """Join blocks of live spaxels and lay them out as (x, y). Dead spaxels are zero."""

    def join(axis: int, *parts: Array) -> Array:
        return jnp.concatenate(parts, axis).take(slot, axis, mode="fill", fill_value=0)

    moments, nulls = zip(*blocks, strict=True)
    return jax.tree.map(partial(join, 1), *moments), jax.tree.map(partial(join, 0), *nulls)


class Tile:
    """Spaxels ``xs`` × ``ys`` of a patch; any that lie beyond its edge are dead.

    Only live spaxels are computed, in blocks of one size. The mask thus sets how often the kernels
    run, but never their shapes. With ``keep``, the solved blocks stay in memory, for more than one
    call of ``moments``; without it, each is dropped as soon as it is used.
    """

    def __init__(
        self,
        patch: Patch,
        xs: range,
        ys: range,
        engine: Engine,
        *,
        block: int,
        keep: bool,
    ) -> None:
        self.patch, self.engine, self._block = patch, engine, block
        x, y = np.meshgrid(xs, ys, indexing="ij")
        inside = (x >= 0) & (x < patch.live.shape[0]) & (y >= 0) & (y < patch.live.shape[1])
        live = inside & patch.live[x * inside, y * inside]
        self.x, self.y = x[live], y[live]
        self._most_blocks = -(-live.size // block)
        slot = np.full(live.shape, self._most_blocks * block, np.int32)
        slot[live] = np.arange(self.x.size)
        self._slot, self._spectra, self._starlight = engine.put((slot, patch.spectra, patch.starlight))
        self.kept = list(self._solved()) if keep else []

    def _solved(self) -> Iterator[tuple[Spaxels, Array]]:
        """Each block, and the series of its states."""
        for start in range(0, max(self.x.size, 1), self._block):
            some = slice(start, start + self._block)
            pixels = self.engine.put(self.patch.pixels(self.x[some], self.y[some], self._block), split=True)
            yield solve_starlight(pixels, self._spectra, self._starlight), pixels.series

    def moments(
        self, columns: Templates, plan: Plan, segment: Segment, correction: float
    ) -> tuple[Moments, NullFit]:
        """The (terms, x, y, nodes) moments of one template, and the (x, y) fits without it."""
        patch, band, terms, count = self.patch, self.patch.band, segment.terms, segment.terms.orders
        spectrograph, transforms = plan.optics.spectrograph, band.planet(columns, plan.optics)
        if plan.slopes:
            transforms = np.stack([transforms.mean(axis=0), spectrograph.slope(transforms.mean(axis=0))])
        series = band.states.at_nodes[:count, :count], band.states.to_series[:count, :count]
        inputs = (
            spectrograph,
            transforms,
            log_shift(segment.nodes, correction),
            band.views.responding(patch.response / plan.optics.absorbed).first(count),
            series,
        )
        modes = band.modes if band.highpass else None
        smooth = (
            star_times_splines(patch.spectra.star[:count], band.usable, plan.splines)
            if plan.splines
            else None
        )
        basis = _planet_basis(
            *self.engine.put((*inputs, band.psf.basis, modes, smooth)), terms, patch.bands.shape[2]
        )
        blocks: list[tuple[Moments, NullFit]] = []
        for spaxels, series in self.kept or self._solved():
            jax.block_until_ready(blocks[-1:])  # a queue of blocks would hold all their memory at once
            blocks.append((_project(spaxels, series, basis), spaxels.null))
        return _arrange(blocks + blocks[-1:] * (self._most_blocks - len(blocks)), self._slot)

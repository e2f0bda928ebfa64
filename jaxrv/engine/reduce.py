"""The whole program: ``fit_field``, and then ``measure`` for each template."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxrv.engine.blocks import by_blocks, by_live_blocks
from jaxrv.engine.control import at_slot, every_row, for_each, narrow, packed, with_slot, zeros_like_result
from jaxrv.engine.evidence import (
    covered_by,
    in_chunks,
    join_orders,
    lines_alone,
    maps_of,
    on_grid,
    order_variance,
)
from jaxrv.engine.field import fit_field, no_imprint
from jaxrv.engine.linear import LinearModel, StampPixels
from jaxrv.engine.peaks import Map, candidates, peak_rvs, with_requests, with_sources
from jaxrv.engine.refine import Refinement, Solution, StampFit
from jaxrv.engine.rescale import Scatter, no_scatter, probe_rvs, scatter_of
from jaxrv.engine.sources import light_of
from jaxrv.engine.starlight import Scene
from jaxrv.engine.types import (
    Count,
    Fitted,
    Frame,
    Image,
    Maps,
    Packed,
    Request,
    Scalar,
    Search,
    Setup,
    Spectra,
    Transforms,
)
from jaxrv_kernels.doppler import log_shift
from jaxrv_kernels.filters import highpass
from jaxrv_kernels.noise import weigh
from jaxrv_kernels.planet import NullFit
from jaxrv_kernels.starlight import Spaxels
from jaxrv_kernels.sums import Sums, by_series, direct, written_out

_TYPICAL_SPAXELS = 32  # whose mean stands for a spaxel's starlight in the probes


class Reduction(NamedTuple):
    """One template's search of one exposure. Flux is in the frame's unit.

    Attributes:
        sums: By spaxel, panel and node. Any position's likelihood follows from them, without the cube.
        snr, log_likelihood_ratio: Rescaled, and zero where not ``covered``.
        flux_error, noise_variance: The mean error before rescaling; and the variance of the best fit.
        order_variance: By which this order's noise was multiplied in the maps.
        good, starlight: Each spaxel's number of good pixels, and its mean flux.
        residual: What the starlight's fit leaves of each pixel, for the figures.
        peaks, filled: The positions that were asked for, and then the other candidates.
        fits: Of those positions, and then of the highest candidate.
        off_grid, component_spaxels: As the ``LinearModel`` has them.
    """

    sums: Sums
    maps: Maps
    snr: Map
    flux: Map
    log_likelihood_ratio: Map
    flux_error: Image
    noise_variance: Image
    order_variance: Scalar
    covered: Bool[Array, " spaxels"]
    good: Image
    starlight: Image
    residual: Packed
    scatter: Scatter
    peaks: Solution
    filled: Bool[Array, " slots"]
    fits: StampFit
    off_grid: Bool[Array, " sources"]
    component_spaxels: Count


def _probe(model: LinearModel) -> Callable[[Spaxels], Sums]:
    """For the template and its derivative in RV."""
    setup, fitted, template = model.setup, model.fitted, model.template[1].mean(axis=0)
    some = np.linspace(0, len(fitted.flux) - 1, min(_TYPICAL_SPAXELS, len(fitted.flux))).astype(np.int32)
    design = [jnp.zeros((1, setup.usable.size))]
    for family in model.scene(some, fitted.flux[some].astype(float)).columns(model.parts):
        design.append((family.carrier * jnp.sign(family.carrier.sum(1))[:, None]).mean(0) * family.shapes)
    shifts = log_shift(probe_rvs(model.search), model.frame.correction) + fitted.shift.of_planet

    def lines(shifts: Array) -> Array:
        spectra = setup.wide.glimpse(jnp.stack([template, setup.wide.slope(template)]), shifts)
        return highpass(spectra * fitted.response[0] * setup.psf.basis[0], model.modes)

    return lines_alone(lines, shifts, jnp.vstack(design), fitted.precision)


def _sums(model: LinearModel) -> tuple[Sums, NullFit, Any, Packed, Image, Image]:
    """In each spaxel: the sums, the fit without a planet, both again for any probes, the residual, the number
    of good pixels, and the mean flux."""
    plan, fitted, search = replace(model.plan, block=model.search.chunks.spaxels), model.fitted, model.search
    dtype, probe, rows = search.chunks.precision, plan.fits_field and _probe(model), every_row(plan)
    scene = Scene(model.setup, fitted.star, plan.highpass, dtype)

    def solve(block: Array, flux: Spectra, bands: Array) -> tuple[Spaxels, Any]:
        solved = model.solved_in(scene.of(block, flux.astype(dtype)), bands)
        if not probe:
            return solved, None
        light = light_of(fitted.sources, fitted.sources.snr != 0, block, model.setup)
        left = solved.residual - solved.remainder(highpass(*narrow((light, model.modes), dtype)))
        null = eqx.tree_at(lambda fit: fit.chi2, solved.null, (left * weigh(solved.bands, left)).sum(axis=1))
        return solved, (probe(Spaxels(solved.bands, left, (), None, null)), null)

    def at(rv: Array) -> Callable[[Spaxels, Array], Sums]:
        of_cube = partial(by_series if plan.highpass else written_out, dtype=plan.dtype)
        solver = of_cube if plan.is_cube else direct
        of_block = solver(model.planet(rv, plan.product))
        return lambda solved, block: of_block(solved, model.setup.series[block].astype(dtype))

    # Where all RVs fit at once, a block is summed while it is in the cache, and its fit is not kept.
    at_once = search.nodes.size == search.chunks.nodes and at(search.nodes.ravel())
    pixels = rows, fitted.flux, fitted.precision.bands

    def first(block: Array, flux: Spectra, bands: Array) -> Any:
        solved, probes = solve(block, flux, bands)
        images = (bands[:, 0] > 0).sum(axis=1, dtype=np.float32), flux.mean(axis=1)
        kept = at_once(solved, block) if at_once else (solved.residual.astype(plan.dtype), solved.whitener)
        return kept, solved.null, probes, packed(solved.residual), *images

    def chunk(rv: Array) -> Sums:
        def again(block: Array, flux: Spectra, bands: Array, fit: Any, null: NullFit) -> tuple[Sums, None]:
            columns = scene.of(block, flux.astype(dtype)).columns(model.parts)
            return of_block(
                Spaxels(bands.astype(dtype), fit[0].astype(dtype), columns, fit[1], null), block
            ), None

        of_block = at(rv)
        return by_blocks(plan, again, *pixels, kept, rest[0])[0]

    kept, *rest = by_live_blocks(plan, first, fitted.known > 0, *pixels)
    sums = kept if at_once else in_chunks(chunk, search.nodes, search.chunks.nodes)
    return jax.tree.map(lambda values: values.reshape(*values.shape[:-1], *search.nodes.shape), sums), *rest


def measure(
    frame: Frame, setup: Setup, template: Transforms, fitted: Fitted, search: Search, request: Request
) -> Reduction:
    """The maps, their scatter, and their peaks."""
    model = LinearModel(frame, setup, template, fitted, search)
    plan, asked = setup.plan, len(request.positions)
    (sums, null, probes, residual, good, starlight), images = _sums(model), setup.psf.centred(fitted.stretch)
    maps, cover = maps_of(sums, null, fitted.precision.log_det, images, plan)
    maps = maps._replace(a=on_grid(maps.a, search), b=on_grid(maps.b, search))
    variance = order_variance(maps, plan)
    maps, covered = join_orders(maps, frame.throughput, plan), covered_by(cover, setup)
    fit, scatter = maps.fit, no_scatter(len(cover), search)
    plain = fit.snr * covered[:, None]
    if probes:
        probed = join_orders(maps_of(probes[0], probes[1], cover, images, plan)[0], frame.throughput, plan)
        found = scatter_of(probed, fit, covered, images, model, request)
        scatter = jax.tree.map(partial(jnp.where, search.rescale & found.measured), found, scatter)
    scale = (scatter.by_position[0, :, None] * scatter.by_rv[0]).astype(plain.dtype)
    # The S/N itself would fall far too steeply for a planet that is most of the residual.
    snr, ratio = plain / scale, jnp.where(plain > 0, fit.log_likelihood_ratio, 0)
    sources, slots = fitted.sources, candidates(plain, snr, covered, search, setup)
    shown = (sources.snr > 0) & ~model.off_grid & plan.is_cube
    rvs = peak_rvs(plain, snr, search)
    starts = with_sources(slots, rvs, sources, shown, search, plan)
    starts = with_requests(starts, rvs, snr, search, request, plan)
    rows, filled = starts.rows, starts.filled

    @jax.jit  # so that it is traced once
    def refine(slot: Array) -> tuple[Solution, StampFit]:
        row, rv, wings, _ = at_slot(starts, slot)
        scales = scatter.by_position[:, row] * scatter.by_rv[:, jnp.abs(search.rv - rv).argmin()]
        return Refinement(model, row, rv, jnp.maximum(scales, wings * (wings > 1)))(sums, ratio[row])

    def add(slot: Array, done: Any) -> Any:
        """The last of the fits is room for those that are not kept."""
        (peak, best), (peaks, fits, record) = refine(slot), done
        highest = (slot >= asked) & (peak.snr > record)
        kept = jnp.where(slot < asked, slot, asked + ~highest)
        return with_slot(peaks, slot, peak), with_slot(fits, kept, best), jnp.where(highest, peak.snr, record)

    blank = (
        zeros_like_result(refine, filled.argmax(), slots=(n,))[k]
        for k, n in enumerate((len(rows), asked + 2))
    )
    start: Any = *blank, jnp.array(-np.inf)
    peaks, fits, _ = for_each(plan, filled, add, start)
    return Reduction(
        sums=sums,
        maps=maps,
        snr=snr.astype(plan.dtype),
        flux=(fit.flux * (covered / fitted.throughput)[:, None]).astype(plan.dtype),
        log_likelihood_ratio=(ratio / scale**2).astype(plan.dtype),
        flux_error=fit.flux_error.mean(axis=1) * covered / fitted.throughput,
        noise_variance=fit.noise_variance.min(axis=1),
        order_variance=variance,
        covered=covered,
        good=good,
        starlight=starlight * (null.pixels > 0),
        residual=residual,
        scatter=scatter,
        peaks=peaks,
        filled=filled,
        fits=fits,
        off_grid=model.off_grid,
        component_spaxels=model.component_spaxels,
    )


def stamp_at(
    frame: Frame,
    setup: Setup,
    template: Transforms,
    fitted: Fitted,
    search: Search,
    centre: Float[Array, " 2"],
) -> StampPixels:
    """The stamp that a peak there is refined in, for fits of more than its RV."""
    return LinearModel(frame, setup, template, fitted, search).stamp(centre)


def reduce(frame: Frame, setup: Setup, template: Transforms, search: Search, request: Request) -> Reduction:
    """Everything between a night's set-up and the flags, for one exposure and one template."""
    setup = setup._replace(plan=replace(setup.plan, block=search.chunks.spaxels))
    start = jax.tree.map(jnp.asarray, no_imprint(setup, len(template[1])))._replace(resumed=np.False_)
    fitted = fit_field(frame, setup, template[1][None], start, search.wide).fitted
    return measure(frame, setup, template, fitted, search, request)

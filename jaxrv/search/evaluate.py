"""The evidence at every spaxel and RV of an exposure, for any number of templates."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import product

import jax
import numpy as np
from scipy.ndimage import correlate

from jaxrv.model.patch import Patch
from jaxrv.model.prepare import Exposure
from jaxrv.model.sources import Templates
from jaxrv.search.engine import Engine
from jaxrv.search.evidence import Evidence, join_orders
from jaxrv.search.layout import PIECE, choose_layout
from jaxrv.search.segments import Plan, Segment, plan_grid
from jaxrv.search.tile import Tile
from jaxrv_kernels.arrays import Array, padded_to
from jaxrv_kernels.grid import Moments
from jaxrv_kernels.linalg import matmul
from jaxrv_kernels.planet import NullFit, column_pairs
from jaxrv_kernels.stamps import stamp_weights, sum_null, sum_stamps

_LEAST_COVER = 0.1  # of the squared PSF


def _sum_stamps(moments: Moments, null: NullFit, weights: Moments) -> tuple[Array, Array, NullFit]:
    return *sum_stamps(moments, weights), sum_null(null, weights.linear.shape[1])


def _interpolate(a: Array, b: Array, interpolation: Array) -> tuple[Array, Array]:
    nodes, rvs = interpolation.shape
    one, other = (
        matmul(own.reshape(-1, nodes), interpolation).reshape(*own.shape[:-1], rvs) for own in (a, b)
    )
    return one, other


def cover(patch: Patch) -> np.ndarray:
    """(x, y) the share of the squared PSF that falls on live spaxels."""
    return correlate(patch.live.astype(float), patch.psf.power, mode="constant")


def evaluate_patch(
    patch: Patch,
    templates: Sequence[Templates],
    rv: np.ndarray,
    correction: float,
    engine: Engine,
    planner: Callable[..., Plan] = plan_grid,
) -> list[Evidence]:
    """For each template, with flux in the exposure's own scale."""
    layout = choose_layout(patch, templates, rv, correction, engine, planner)
    psf, field = patch.psf, patch.live.shape
    plan, columns = layout.plan, 1 + max(column for column, _ in layout.plan.segments[0].terms.components)
    sums = [
        [np.empty((count, *field, rv.size)) for count in (len(column_pairs(columns)), columns)]
        for _ in templates
    ]
    nulls, tasks = np.zeros((4, *field)), list(product(plan.segments, range(len(templates))))
    across, within = (layout.threads, 1) if len(tasks) > 2 else (1, layout.threads)

    def fill(
        tile: Tile, target: tuple[slice, ...], source: tuple[slice, ...], task: tuple[Segment, int]
    ) -> None:
        segment, index = task
        images = padded_to(psf.centred.T, 1 + max(k for _, k in segment.terms.components)).T
        weights = stamp_weights(images.astype(np.float32 if plan.lines_only else float), segment.terms)
        a, b, null = engine.lightly(
            _sum_stamps, *tile.moments(templates[index], plan, segment, within), weights
        )
        for start in range(0, segment.where.size, PIECE):
            where, parts = segment.where[start : start + PIECE], (a, b)
            if segment.interpolation is not None:
                parts = engine.lightly(_interpolate, a, b, segment.interpolation[:, start : start + PIECE])
            rvs = slice(where[0], where[-1] + 1) if where[-1] - where[0] + 1 == where.size else where
            for whole, part in zip(sums[index], parts, strict=True):
                whole[:, *target, rvs] = np.asarray(part)[:, *source, : where.size]
        nulls[:, *target] = np.array(jax.tree.leaves(null))[..., 0][:, source[0], source[1]]

    for (xs, ys), target, source in layout.tiles(field, psf.stamp // 2):
        tile = Tile(patch, xs, ys, engine, layout.block)
        if layout.keep and not plan.lines_only:
            tile.keep(layout.threads)
        engine.each(partial(fill, tile, target, source), tasks, across)
        del tile  # before the next one is made
    shared = dict(zip(("chi2", "pixels", "parameters", "log_det"), nulls, strict=True))
    shared["noise_log_det"] = correlate(patch.noise_log_det, np.ones((psf.stamp,) * 2), mode="constant")
    covered = cover(patch) > _LEAST_COVER
    if star := patch.band.star:
        # A companion this close is part of the star's own spectrum.
        covered &= np.hypot(*(np.indices(field) - np.reshape([star.x, star.y], (2, 1, 1)))) > star.fwhm
    return [Evidence(rv=rv, a=a, b=b, covered=covered, **shared) for a, b in sums]


def evaluate_exposure(
    exposure: Exposure,
    templates: Sequence[Templates],
    rv: np.ndarray,
    engine: Engine,
    planner: Callable[..., Plan] = plan_grid,
) -> list[Evidence]:
    """The same with a spectrum's orders joined."""
    orders = [
        evaluate_patch(patch, templates, rv, exposure.correction, engine, planner)
        for patch in exposure.patches
    ]
    return [join_orders(own, exposure.throughput) for own in zip(*orders, strict=True)]

"""The evidence at every spaxel and RV of an exposure, for any number of templates."""

from collections.abc import Callable, Sequence

import jax
import numpy as np
from scipy.ndimage import correlate

from jaxrv.model.patch import Patch
from jaxrv.model.prepare import Exposure
from jaxrv.model.sources import Templates
from jaxrv.search.engine import Engine
from jaxrv.search.evidence import Evidence, join_orders
from jaxrv.search.layout import PIECE, choose_layout
from jaxrv.search.segments import Plan, plan_grid
from jaxrv.search.tile import Tile
from jaxrv_kernels.arrays import Array, compiled, padded_to
from jaxrv_kernels.grid import Moments
from jaxrv_kernels.linalg import matmul
from jaxrv_kernels.planet import NullFit
from jaxrv_kernels.stamps import stamp_weights, sum_null, sum_stamps

_LEAST_COVER = 0.1  # of the squared PSF


@compiled
def _sum_stamps(moments: Moments, null: NullFit, weights: Moments) -> tuple[Array, Array, NullFit]:
    return *sum_stamps(moments, weights), sum_null(null, weights.linear.shape[1])


@compiled
def _interpolate(a: Array, b: Array, interpolation: Array) -> tuple[Array, Array]:
    return matmul(a, interpolation), matmul(b, interpolation)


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
    sums: list[list[np.ndarray]] = [[] for _ in templates]
    nulls = np.zeros((4, *field))
    for (xs, ys), target, source in layout.tiles(field, psf.stamp // 2):
        tile = Tile(patch, xs, ys, engine, block=layout.block, keep=layout.keep)
        for segment in layout.plan.segments:
            images = padded_to(psf.centred.T, 1 + max(k for _, k in segment.terms.components)).T
            weights = engine.put(
                stamp_weights(images.astype(np.float32 if layout.plan.lines_only else float), segment.terms)
            )
            for own, columns in zip(sums, templates, strict=True):
                a, b, null = _sum_stamps(*tile.moments(columns, layout.plan, segment), weights)
                own += [] if own else [np.empty((len(part), *field, rv.size)) for part in (a, b)]
                for start in range(0, segment.where.size, PIECE):
                    where, parts = segment.where[start : start + PIECE], (a, b)
                    if segment.interpolation is not None:
                        parts = _interpolate(
                            a, b, engine.put(segment.interpolation[:, start : start + PIECE])
                        )
                    rvs = slice(where[0], where[-1] + 1) if where[-1] - where[0] + 1 == where.size else where
                    for whole, part in zip(own, parts, strict=True):
                        whole[:, *target, rvs] = np.asarray(part)[:, *source, : where.size]
        nulls[:, *target] = np.array(jax.tree.leaves(null))[..., 0][:, source[0], source[1]]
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

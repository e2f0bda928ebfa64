"""The fit at every spaxel and RV of a patch, for any number of templates."""

from collections.abc import Callable, Sequence
from functools import partial

import jax
import numpy as np

from jaxrv.model.prepare import Patch
from jaxrv.search.engine import Engine
from jaxrv.search.layout import PIECE, choose_layout
from jaxrv.search.terms import Columns
from jaxrv.search.tile import Tile
from jaxrv_kernels.grid import Moments
from jaxrv_kernels.linalg import Array, matmul
from jaxrv_kernels.planet import NullFit, PlanetFit, fit_planet
from jaxrv_kernels.stamps import stamp_weights, sum_null, sum_stamps
from jaxrv_kernels.starlight import Starlight

Summary = Callable[[PlanetFit], tuple[Array, ...]]


@jax.jit
def _sum_stamps(moments: Moments, null: NullFit, weights: Moments) -> tuple[Array, Array, NullFit]:
    return *sum_stamps(moments, weights), sum_null(null, weights.linear.shape[1])


@partial(jax.jit, static_argnames="summary")
def _summarise(
    a: Array, b: Array, null: NullFit, interpolation: Array | None, summary: Summary
) -> tuple[Array, ...]:
    if interpolation is not None:
        a, b = matmul(a, interpolation), matmul(b, interpolation)
    return summary(fit_planet(a, b, null))


def scan(
    patch: Patch,
    starlight: tuple[Starlight, ...],
    templates: Sequence[Columns],
    rv: np.ndarray,
    correction: float,
    engine: Engine,
    summary: Summary,
) -> list[list[np.ndarray]]:
    """For each template, the (x, y, RVs) maps that ``summary`` picks from the fit."""
    layout = choose_layout(patch, starlight, templates, rv, correction, engine)
    psf, field = patch.band.psf, patch.live.shape
    maps: list[list[np.ndarray]] = [[] for _ in templates]

    def store(
        number: int,
        parts: tuple[Array, ...],
        target: tuple[slice, ...],
        source: tuple[slice, ...],
        where: np.ndarray,
    ) -> None:
        maps[number] = maps[number] or [np.empty((*field, rv.size), part.dtype) for part in parts]
        rvs = slice(where[0], where[-1] + 1) if where[-1] - where[0] + 1 == where.size else where
        for whole, part in zip(maps[number], parts, strict=True):
            whole[*target, rvs] = np.asarray(part)[*source, : where.size]

    for (xs, ys), target, source in layout.tiles(field, psf.stamp // 2):
        tile = Tile(patch, starlight, xs, ys, engine, block=layout.block, keep=layout.keep)
        for segment in layout.plan.segments:
            weights = engine.put(stamp_weights(psf.centred, segment.terms))
            for number, columns in enumerate(templates):
                a, b, null = _sum_stamps(*tile.moments(columns, layout.plan, segment, correction), weights)
                for start in range(0, segment.where.size, PIECE):
                    piece = slice(start, start + PIECE)
                    matrix = (
                        None if segment.interpolation is None else engine.put(segment.interpolation[:, piece])
                    )
                    store(
                        number, _summarise(a, b, null, matrix, summary), target, source, segment.where[piece]
                    )
        del tile  # before the next one is made
    return maps

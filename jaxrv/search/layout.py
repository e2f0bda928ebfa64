"""Sizes of the chunks in which a grid is evaluated, from the memory budget."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from jaxrv.compute import MOST_THREADS, cores
from jaxrv.errors import InputError
from jaxrv.model.patch import Patch
from jaxrv.model.sources import Templates
from jaxrv.search.engine import Engine
from jaxrv.search.segments import Plan, Segment, plan_grid
from jaxrv_kernels.explicit import RUN

# On a CPU, chunks of these sizes stay in cache and still fill the matrix units.
_CPU_BLOCK, _CPU_BLOCK_PIXELS = 256, 2**20
_CPU_RVS = 32
_MOST_RVS = 256
_MOST_NODES = 400
PIECE = 512
"""RVs that are interpolated at once."""


@dataclass(frozen=True)
class Layout:
    """A plan, the (x, y) shape of a tile, and the ``block`` and ``keep`` of each ``Tile``.

    The budget has room for so many ``threads`` to work on a tile.
    """

    plan: Plan
    tile: tuple[int, int]
    block: int
    keep: bool
    threads: int

    def tiles(
        self, field: tuple[int, ...], halo: int
    ) -> Iterator[tuple[tuple[range, ...], tuple[slice, ...], tuple[slice, ...]]]:
        """Each tile's spaxels, the part of the field that it yields, and where that lies in the tile."""

        def along(size: int, width: int) -> list[tuple[range, slice, slice]]:
            if width >= size:
                return [(range(size), slice(None), slice(None))]
            step = width - 2 * halo
            return [
                (
                    range(at - halo, at - halo + width),
                    slice(at, at + step),
                    slice(halo, halo + min(step, size - at)),
                )
                for at in range(0, size, step)
            ]

        for x in along(field[0], self.tile[0]):
            for y in along(field[1], self.tile[1]):
                yield (x[0], y[0]), (x[1], y[1]), (x[2], y[2])


def _numbers(patch: Patch, plan: Plan, segment: Segment) -> tuple[int, int, int]:
    """How many numbers a segment holds at once: in all, for each spaxel of a tile, and of a block."""
    terms, nodes, channels = segment.terms, segment.shifts.size, patch.band.wavelength.size
    planets = 1 + max(column for column, _ in terms.components)
    stars, bands, views = sum(map(len, patch.supports)), patch.bands.shape[2], patch.band.views
    linear, square = terms.widths(nodes)
    moments = (len(terms.components) + len(terms.pairs)) * nodes
    sums = planets * (planets + 3) // 2

    widths, samples = views.width.shape[2], views.offset.shape[2] * views.width.shape[2]
    fine = (
        plan.optics.grid.size
        * planets
        * (2 + 2 * widths)
        * (1 if plan.optics.spectrograph.transmission is None else nodes)
    )
    orders = plan.explicit.orders if plan.explicit else terms.orders
    shared = fine + channels * samples * (nodes + min(orders, len(views.width)))
    tile = 3 * moments + sums * (2 * patch.band.psf.stamp**2 * nodes + 4 * min(segment.where.size, PIECE))
    block = (7 + 2 * bands + 3 * len(patch.supports)) * channels + 4 * stars**2
    if plan.explicit:
        shared += 3 * channels * nodes * planets * orders
        block += 3 * RUN * planets * (nodes + stars) + 3 * stars * moments
    else:
        rows = planets * orders + 3 * len(terms.linear) + 2 * bands * len(terms.square)
        shared += channels * nodes * rows
        block += linear + 3 * stars * linear + square + stars * len(terms.components) * nodes
    return shared, tile, block


def choose_layout(
    patch: Patch,
    templates: Sequence[Templates],
    rv: np.ndarray,
    correction: float,
    engine: Engine,
    planner: Callable[..., Plan] = plan_grid,
) -> Layout:
    """The largest chunks that fit the budget. Of what the planet leaves, a tile takes two thirds."""
    budget = engine.budget / engine.dtype.itemsize
    (nx, ny), stamp, devices = patch.live.shape, patch.band.psf.stamp, len(engine.devices)
    solved = (1 + patch.bands.shape[2] + len(patch.supports)) * patch.band.wavelength.size + sum(
        map(len, patch.supports)
    ) ** 2
    most, most_nodes = _CPU_RVS if engine.on_cpu and patch.band.is_cube else _MOST_RVS, _MOST_NODES
    while True:
        plan = planner(patch, templates, rv, correction, most=most, most_nodes=most_nodes)
        shared, per_tile, per_block = np.max([_numbers(patch, plan, s) for s in plan.segments], axis=0)
        keep = len(plan.segments) * len(templates) > 1
        per_tile += keep * solved
        needed = shared + max(1.5 * per_tile * min(nx, 3 * stamp) * min(ny, 3 * stamp), 3 * per_block)
        if needed <= budget:
            break
        if most == 1:
            raise InputError(
                f"the memory budget of {engine.budget / 1e9:g} GB is too small; "
                f"this needs {needed * engine.dtype.itemsize / 1e9:.2g} GB"
            )
        most, most_nodes = most // 2, max(segment.shifts.size for segment in plan.segments) * 3 // 4
    share = (budget - shared) / 3
    spaxels = int(2 * share // per_tile)

    def even(size: int, width: int) -> int:
        """The least width that needs no more tiles than ``width`` does."""
        return size if width >= size else -(-size // -(-size // (width - stamp + 1))) + stamp - 1

    tile_x = even(nx, max(spaxels // ny, int(np.sqrt(spaxels))))
    tile_y = even(ny, spaxels // tile_x)
    block = min(int(share // per_block), -(-tile_x * tile_y // devices))
    if engine.on_cpu:
        block = min(block, _CPU_BLOCK, max(_CPU_BLOCK_PIXELS // patch.band.wavelength.size, 1))
    room = int(budget // (shared + tile_x * tile_y * per_tile + block * per_block))
    threads = min(room, cores(), MOST_THREADS) if engine.on_cpu and devices == 1 and patch.band.is_cube else 1
    return Layout(plan, (tile_x, tile_y), block * devices, keep, max(threads, 1))

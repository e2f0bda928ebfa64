"""Split an RV grid into the pieces that the kernel evaluates in one call each.

Closely spaced RVs are interpolated from Chebyshev nodes. Widely spaced ones gain nothing from
nodes, and are evaluated directly.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from jaxrv.model.band import Band, Optics
from jaxrv.model.patch import Patch
from jaxrv.model.sources import Templates
from jaxrv.search.terms import Beside, choose_terms, leading_terms
from jaxrv_kernels import chebyshev
from jaxrv_kernels.grid import Terms

_ROUGH_TOGETHER = 4  # times as many RVs at once, since they have so few terms
_CLOSE = 0.5  # line widths
_WIDEST_PANEL = 8.0  # line widths on each side of its centre
_LARGEST_CORRECTION = 50.0  # km/s


@dataclass(frozen=True, eq=False)
class Segment:
    """Some of a grid's RVs.

    Attributes:
        nodes: The barycentric RVs at which the kernel runs.
        where: The grid's indices that they yield.
        interpolation: (nodes, indices), or None if the first nodes are those RVs themselves.
    """

    terms: Terms
    nodes: np.ndarray
    where: np.ndarray
    interpolation: np.ndarray | None

    def to_grid(self, values: np.ndarray) -> np.ndarray:
        """From (..., nodes) to (..., indices)."""
        return values[..., : self.where.size] if self.interpolation is None else values @ self.interpolation


@dataclass(frozen=True, eq=False)
class Plan:
    """How to evaluate one RV grid.

    Attributes:
        slopes: The planet's columns are its spectrum and that spectrum's derivative.
        splines: How many take the continuum out of the planet; see ``Continuum``.
    """

    optics: Optics
    segments: tuple[Segment, ...]
    size: int
    slopes: bool = False
    splines: int = 0

    def within(self, wanted: np.ndarray) -> list[Segment]:
        """The segments for the grid that holds the ``wanted`` RVs alone."""
        index, segments = np.cumsum(wanted) - 1, []
        for segment in self.segments:
            own, (nodes, matrix) = wanted[segment.where], (segment.nodes, segment.interpolation)
            nodes, matrix = (nodes[: own.size][own], None) if matrix is None else (nodes, matrix[:, own])
            if own.any():
                segments.append(Segment(segment.terms, nodes, index[segment.where[own]], matrix))
        return segments


def _equal_parts(indices: np.ndarray, most: int) -> list[np.ndarray]:
    size = -(-indices.size // -(-indices.size // most))
    return [indices[start : start + size] for start in range(0, indices.size, size)]


def _panels(
    band: Band,
    beside: Beside,
    optics: Optics,
    templates: Sequence[Templates],
    rv: np.ndarray,
    run: np.ndarray,
    most_nodes: int,
) -> list[Segment]:
    """Equal panels over a run of close RVs, or none if direct evaluation is cheaper."""
    low, span = rv[run[0]], rv[run[-1]] - rv[run[0]]
    count = int(np.ceil(span / (2 * _WIDEST_PANEL * band.sigma)))
    while True:
        half_width = span / count / 2
        choice = choose_terms(band, beside, optics, templates, low + span / 2, half_width, run.size // count)
        if choice is None:
            return []
        if choice[1] <= most_nodes:
            break
        count *= 2
    terms, nodes = choice
    panel = np.minimum((rv[run] - low) // (2 * half_width), count - 1)
    segments = []
    for number in np.unique(panel):
        centre, where = low + (2 * number + 1) * half_width, run[panel == number]
        interpolation = chebyshev.interpolation(nodes, (rv[where] - centre) / half_width)
        segments.append(Segment(terms, centre + half_width * chebyshev.nodes(nodes), where, interpolation))
    return segments


def _plan(
    band: Band,
    beside: Beside,
    optics: Optics,
    templates: Sequence[Templates],
    rv: np.ndarray,
    most: int,
    most_nodes: int,
) -> Plan:
    segments: list[Segment] = []
    if band.is_cube and most_nodes:
        for run in np.split(np.arange(rv.size), np.flatnonzero(np.diff(rv) > _CLOSE * band.sigma) + 1):
            segments += _panels(band, beside, optics, templates, rv, run, most_nodes) if run.size > 1 else []
    rest = np.setdiff1d(np.arange(rv.size), [index for segment in segments for index in segment.where])
    if rest.size:
        choice = band.cache.get(
            ("direct", beside, *templates), lambda: choose_terms(band, beside, optics, templates, 0, 0, 0)
        )
        assert choice is not None
        segments += _direct(choice[0], rv, rest, most)
    return Plan(optics, tuple(segments), rv.size, splines=beside.splines)


def _direct(terms: Terms, rv: np.ndarray, indices: np.ndarray, most: int) -> list[Segment]:
    parts = _equal_parts(indices, most)
    return [
        Segment(terms, np.pad(rv[where], (0, parts[0].size - where.size), mode="edge"), where, None)
        for where in parts
    ]


def optics_for(band: Band, rv: np.ndarray, correction: float, product: bool) -> Optics:
    reach = 1.1 * np.abs(rv).max() + max(abs(correction), _LARGEST_CORRECTION) + band.model.vsini
    return band.optics(reach, product=product)


def plan_rough(
    patch: Patch,
    templates: Sequence[Templates],
    rv: np.ndarray,
    correction: float,
    *,
    most: int,
    most_nodes: int,
    slopes: bool = False,
) -> Plan:
    """As ``plan_grid``, but with the leading terms alone: enough to find sources and to probe the noise."""
    band, terms = patch.band, leading_terms(2 if slopes else len(templates[0]))
    segments = _direct(terms, rv, np.arange(rv.size), _ROUGH_TOGETHER * most)
    return Plan(band.rough(optics_for(band, rv, correction, False)), tuple(segments), rv.size, slopes)


def plan_grid(
    patch: Patch,
    templates: Sequence[Templates],
    rv: np.ndarray,
    correction: float,
    *,
    most: int,
    most_nodes: int,
) -> Plan:
    """Segments for ascending RVs: at most ``most`` direct RVs, or ``most_nodes`` nodes, in each."""
    band, beside = patch.band, Beside(patch.splines, len(patch.starlight) == 1)
    optics = optics_for(band, rv, correction, band.product)
    key = "plan", beside, optics, rv.tobytes(), most, most_nodes, *templates
    return band.cache.get(key, lambda: _plan(band, beside, optics, templates, rv, most, most_nodes))

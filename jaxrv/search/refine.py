"""From a peak of the map to a position, an RV posterior and a best fit (paper, section 5.1)."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import jax
import numpy as np
from scipy.special import log_ndtr, logsumexp

from jaxrv.data.detection import BestFit
from jaxrv.data.posterior import RVPosterior
from jaxrv.model.sources import Templates
from jaxrv.search.cutout import Cutout
from jaxrv.search.evidence import Evidence, join_orders
from jaxrv.search.segments import Plan, plan_grid
from jaxrv_kernels.direct import Stamp
from jaxrv_kernels.linalg import Array, einsum
from jaxrv_kernels.planet import fit_planet

_POSITIONS = np.stack(np.meshgrid(*[np.linspace(-1, 1, 11)] * 2)).reshape(2, -1)
_FIRST_SPAN = 1.25  # spaxels on each side
_POINTS_AT_ONCE = 2**19
_ZOOM_POINTS = 33
_MOST_ZOOMS = 4

LogDensity = Callable[[np.ndarray], np.ndarray]


def _log_density(
    cutouts: Sequence[Cutout],
    columns: Templates,
    plans: Sequence[Plan],
    rv: np.ndarray,
    throughput: np.ndarray,
    scale: float,
) -> LogDensity:
    """A function from (2, positions) offsets to the (positions, RVs) log posterior of a positive flux.

    Each order has its own amplitude here, so that a wrong throughput cannot move the RV.
    """
    grids = [cutout.grid(columns, plan, rv) for cutout, plan in zip(cutouts, plans, strict=True)]

    def some(offsets: np.ndarray) -> np.ndarray:
        orders = [grid(*offsets) for grid in grids]
        total = sum(order.fit.log_posterior() for order in orders) / scale**2
        return (total + log_ndtr(join_orders(orders, throughput).snr / scale))[:, 0]

    step = max(_POINTS_AT_ONCE // plans[0].size, 1)
    return lambda offsets: np.concatenate(
        [some(offsets[:, n : n + step]) for n in range(0, offsets.shape[1], step)]
    )


def _positions(log_density: LogDensity) -> tuple[np.ndarray, np.ndarray]:
    """A grid of offsets that resolves the position's posterior, and the log density on it."""
    centre, span = np.zeros((2, 1)), np.full((2, 1), _FIRST_SPAN)
    for _ in range(_MOST_ZOOMS + 2):
        offsets = centre + span * _POSITIONS
        density = log_density(offsets)
        weights = np.exp(density - density.max()).sum(axis=1)
        centre = np.average(offsets, axis=1, weights=weights, keepdims=True)
        width = np.sqrt(np.average((offsets - centre) ** 2, axis=1, weights=weights, keepdims=True))
        step = span / 5
        if np.all(width > 0.6 * step):
            break
        span = np.minimum(span, np.maximum(4.5 * width, 1.25 * step))
    return offsets, density


def locate(
    cutouts: Sequence[Cutout],
    columns: Templates,
    plans: Sequence[Plan],
    rv: np.ndarray,
    throughput: np.ndarray,
    *,
    subspaxel: bool,
    scale: float,
) -> tuple[float, float, RVPosterior]:
    """The mean position, and the RV posterior marginalised over position, with errors × ``scale``."""
    log_density = _log_density(cutouts, columns, plans, rv, throughput, scale)
    offsets = np.zeros((2, 1))
    offsets, density = _positions(log_density) if subspaxel else (offsets, log_density(offsets))
    shift = np.average(offsets, axis=1, weights=np.exp(density - density.max()).sum(axis=1))
    posterior = RVPosterior(rv, logsumexp(density, axis=0))

    # Where the grid is too coarse to interpolate the peak, evaluate more RVs around it.
    marginal, first = logsumexp(density, axis=0), cutouts[0]
    for _ in range(_MOST_ZOOMS):
        peak = int(np.clip(marginal.argmax(), 1, rv.size - 2))
        step = np.diff(rv[peak - 1 : peak + 2]).max()
        reach = max(1.5 * step, 6 * posterior.std)
        if step < min(first.patch.band.line_width / 4, 3 * posterior.std) or 3 * reach > _ZOOM_POINTS * step:
            break
        near = np.linspace(max(rv[peak] - reach, rv[0]), min(rv[peak] + reach, rv[-1]), _ZOOM_POINTS)
        zoomed = [
            plan_grid(c.patch.band, [columns], near, c.correction, most=_ZOOM_POINTS, most_nodes=0)
            for c in cutouts
        ]
        values = logsumexp(_log_density(cutouts, columns, zoomed, near, throughput, scale)(offsets), axis=0)
        below, above = rv < near[0] - step / 4, rv > near[-1] + step / 4
        rv, marginal = np.r_[rv[below], near, rv[above]], np.r_[marginal[below], values, marginal[above]]
        posterior = RVPosterior(rv, marginal)
    return first.centre[0] + float(shift[0]), first.centre[1] + float(shift[1]), posterior


@jax.jit
def _fit_stamp(stamp: Stamp, transforms: Array, point: Array) -> tuple[Array, ...]:
    """At ``point`` = (RV, x, y): a, b, the unfiltered planet, and the residual."""
    columns = stamp.planet(transforms, *point)
    a, b, null = stamp.overlaps(columns)
    planet = einsum("c,csn->sn", fit_planet(a, b, null).amplitudes, columns)
    return a, b, planet, stamp.spaxels.residual - stamp.spaxels.remainder(stamp.filter(planet))


@dataclass(frozen=True, eq=False)
class Solution:
    """The exact fit of one patch at one point; ``planet`` and ``residual`` are (live spaxels, channels)."""

    cutout: Cutout
    evidence: Evidence
    planet: np.ndarray
    residual: np.ndarray

    @classmethod
    def at(cls, cutout: Cutout, columns: Templates, plan: Plan, rv: float, x: float, y: float) -> "Solution":
        band, live = cutout.patch.band, cutout.tile.x.size
        transforms = band.planet(columns, plan.optics)
        result = _fit_stamp(*cutout.engine.put((cutout.stamp(plan.optics), transforms, np.array([rv, x, y]))))
        a, b, planet, residual = (np.asarray(values, float) for values in result)
        evidence = cutout.evidence(np.array([rv]), a[:, None, None], b[:, None, None])
        return cls(cutout, evidence, planet[:live], residual[:live])


def best_fit(solutions: Sequence[Solution], scale: float) -> BestFit:
    """Data and model averaged over each channel's good spaxels, in the data's own unit."""
    parts: dict[str, list[np.ndarray]] = {}
    for solution in solutions:
        patch, tile = solution.cutout.patch, solution.cutout.tile
        band, good = patch.band, patch.good[tile.x, tile.y]
        spectra = np.stack([patch.pixels(tile.x, tile.y, tile.x.size).flux, solution.planet])
        data, planet = spectra - spectra @ band.modes.T @ band.modes * band.highpass
        data, planet, residual = (
            scale * (values * good).sum(axis=0) / np.maximum(good.sum(axis=0), 1)
            for values in (data, planet, solution.residual)
        )
        fields = {"wavelength": band.wavelength, "data": data, "planet": planet, "good": good.any(axis=0)}
        fields |= {"starlight": data - planet - residual, "order": np.full(data.size, patch.cut.order)}
        for name, values in fields.items():
            parts.setdefault(name, []).append(values[: band.length])
    return BestFit(**{name: np.concatenate(values) for name, values in parts.items()})

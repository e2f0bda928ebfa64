"""The sum of the exposures over the sky and RV, in Gaussian σ, and its peaks."""

from collections.abc import Sequence
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from scipy.ndimage import binary_dilation, distance_transform_edt, maximum_filter

from jaxrv.compute import Compute
from jaxrv.data.detection import Detection
from jaxrv.data.limits import check_map
from jaxrv.engine.peaks import LEAST_DIP
from jaxrv.engine.sources import SAME_PLACE, WINGS
from jaxrv.errors import InputError
from jaxrv.processing.clean import robust_sigma
from jaxrv.search.stacking import significance
from jaxrv.search.stacking.layers import Layer, SkyGrid, at_rvs
from jaxrv_kernels.arrays import Array, Compiled
from jaxrv_kernels.stack import resample, soft_maximum

_RV_STEP = 1 / 3  # line widths
_CELLS = 2048  # a footprint is padded to a multiple, so that exposures share their compiled kernel
_SOURCE_SNR = 5.0
_FEWEST_PROBES = 16
_INDEPENDENT = 2.5  # spaxels
_SOURCE_REACH = 5.0  # spaxels: one stamp
_MOST_PEAKS = 20

Peak = tuple[int, int, int]
"""Indices east, north and in RV."""


@Compiled
def _on_sky(snr: Array, expected: Array, pointing: Array, spline: tuple[Array, ...], places: Array) -> Array:
    """(cells, 2 RVs) the soft maximum, and then the S/N itself."""
    return resample(jnp.dstack([soft_maximum(snr, expected, pointing), snr]), spline, places)


@dataclass(frozen=True, eq=False, kw_only=True)
class SkyMaps:
    """Maps are (east, north) or (east, north, RVs), and zero where ``depth`` is.

    Attributes:
        error: The flux that adds one to the S/N, in the unit of the band whose ``levels`` entry is one.
        levels: Each band's flux for that of one.
        scale: What the S/N has been divided by.
        clear: The cells that hold no source, and are not at the rim.
        searched: Those in which noise can make a full peak.
        slopes, peak_rate: The map's roughness, and its noise's peaks over those of a Gaussian field.
        blur: The rms pointing error, in the grid's unit.
    """

    grid: SkyGrid
    rv: np.ndarray
    snr: np.ndarray
    plain: np.ndarray
    error: np.ndarray
    depth: np.ndarray
    levels: dict[str, float]
    scale: np.ndarray
    clear: np.ndarray
    searched: np.ndarray
    slopes: tuple[float, float]
    peak_rate: float
    blur: float

    def place(self, peak: Peak) -> np.ndarray:
        return np.array([self.grid.east[peak[0]], self.grid.north[peak[1]], self.rv[peak[2]]])

    def height(self, peak: Peak) -> float:
        """With the little that it gains between the cells."""
        gain = 0.0
        for axis, at in enumerate(peak):
            line = np.moveaxis(self.snr, axis, -1)[peak[:axis] + peak[axis + 1 :]][max(at - 1, 0) : at + 2]
            if line.size == 3 and line.all() and line.argmax() == 1:
                gain += (line[2] - line[0]) ** 2 / (8 * (2 * line[1] - line[0] - line[2]))
        return float(self.snr[peak] + gain)

    def highest(self, where: np.ndarray, snr: np.ndarray | None = None) -> Peak:
        values = np.where((where & (self.depth > 0))[..., None], self.snr if snr is None else snr, -np.inf)
        east, north, n = np.unravel_index(values.argmax(), values.shape)
        return int(east), int(north), int(n)

    def peaks(self, least: float) -> list[Peak]:
        """The highest, and the others above ``least`` that are not part of a brighter one."""
        best = np.where(self.depth > 0, self.snr.max(axis=2), -np.inf)
        width = 2 * round(SAME_PLACE * self.grid.spaxel / self.grid.step) + 1
        east, north = np.nonzero(
            (best == maximum_filter(best, width)) & (best >= min(least - 0.5, best.max()))
        )
        kept: list[Peak] = []
        for k in np.argsort(-best[east, north], kind="stable"):
            peak = int(east[k]), int(north[k]), int(self.snr[east[k], north[k]].argmax())
            if len(kept) < _MOST_PEAKS and all(self._stands_apart(peak, each, least) for each in kept):
                kept.append(peak)
        return kept

    def _stands_apart(self, peak: Peak, brighter: Peak, least: float) -> bool:
        east, north = np.linspace(peak[:2], brighter[:2], 64).round().astype(int).T
        between = self.snr[east, north, peak[2]]
        apart = np.hypot(*(self.place(peak) - self.place(brighter))[:2]) - 3 * self.blur
        wing = WINGS * (_SOURCE_REACH / max(apart / self.grid.spaxel, _SOURCE_REACH / 2)) ** 2
        wing *= self.snr[brighter] * self.error[brighter[:2]] / self.error[peak[:2]]
        return bool(
            between.min() < self.snr[peak] - LEAST_DIP and self.height(peak) >= least * np.hypot(1, wing)
        )

    def false_alarm_probability(self, height: float) -> float:
        peaks = significance.expected_peaks(height, self.searched, self.rv.size, self.slopes)
        return float(-np.expm1(-self.peak_rate * peaks))


def _rv_grid(layers: Sequence[Layer]) -> np.ndarray:
    low, high = max(layer.rv_range[0] for layer in layers), min(layer.rv_range[1] for layer in layers)
    if not low < high:
        raise InputError("the exposures were searched over RVs that do not overlap")
    step = _RV_STEP * min(layer.line_width for layer in layers)
    return np.linspace(low, high, max(int(np.ceil((high - low) / step)) + 1, 3))


def _levels(layers: Sequence[Layer]) -> dict[str, float]:
    """One flux in all bands, the deepest first. If their units differ, one S/N an exposure instead."""
    typical: dict[str, list[float]] = {}
    for layer in layers:
        typical.setdefault(layer.band, []).append(float(np.median(layer.sensitivity[layer.sensitivity > 0])))
    if len({layer.flux_unit for layer in layers}) == 1:
        return dict.fromkeys(sorted(typical, key=lambda band: -np.linalg.norm(typical[band])), 1.0)
    first = np.median(next(iter(typical.values())))
    return {band: float(first / np.median(own)) for band, own in typical.items()}


def _sums(
    layer: Layer, maps: np.ndarray, expected: np.ndarray, places: np.ndarray, compute: Compute
) -> np.ndarray:
    """(cells, 2, n) from the kernel for (x, y, n) maps of S/N, a budget's worth at a time."""
    count, pointing = places.shape[1], significance.pointing_weights(round(layer.pointing_error, 1))
    places, total = np.pad(places, [(0, 0), (0, -count % _CELLS)]), maps.shape[2]
    numbers = 12 * np.prod(np.add(expected.shape, len(pointing) + 6)) + 8 * places.shape[1]
    if compute.budget() < (needed := int(numbers * np.dtype(compute.precision).itemsize)):
        raise InputError(f"the memory budget is too small for this stack, which needs {needed / 1e9:.2g} GB")
    size = -(-total // -(-total // (compute.budget() // needed)))
    maps = np.pad(maps * (layer.sensitivity > 0)[..., None], [(0, 0), (0, 0), (0, -total % size)])
    fixed, parts = compute.put((expected, pointing, layer.spline(), places)), []
    for start in range(0, total, size):
        some = compute.put(maps[..., start : start + size])
        parts.append(np.asarray(_on_sky(some, *fixed))[:count].reshape(count, 2, size))
    return np.concatenate(parts, axis=2)[..., :total]


def sum_layers(
    layers: Sequence[Layer], detections: Sequence[Detection], grid: SkyGrid, compute: Compute
) -> SkyMaps:
    rv, levels, cells = _rv_grid(layers), _levels(layers), grid.east.size * grid.north.size
    check_map((*grid.shape, rv.size), "the stack")
    power, depth = np.zeros(cells), np.zeros(cells, int)
    for layer in layers:
        own, _, sensitivity = grid.footprint(layer)
        power[own] += (levels[layer.band] * sensitivity) ** 2
        depth[own] += 1
    covered = depth > 0
    design = significance.DESIGN_SNR / np.sqrt(np.where(covered, power, np.inf))
    correlations = {
        band: significance.rounded([each.correlation for each in layers if each.band == band])
        for band in levels
    }

    # The probes are stacked as further RVs.
    count = max(layer.probes for layer in layers)
    totals, summed = np.zeros((cells, 2, rv.size + count)), np.zeros((3, significance.THETAS.size, cells))
    for layer in layers:
        own, places, sensitivity = grid.footprint(layer)
        flux = levels[layer.band] * design
        on_field = flux.reshape(grid.shape)[
            grid.cell(layer.frame.offsets(*np.indices(layer.sensitivity.shape)))
        ]
        on_field = np.clip(
            on_field * layer.sensitivity * layer.throughput,
            significance.LEAST_EXPECTED,
            significance.DESIGN_SNR,
        )
        expected = flux[own] * sensitivity
        found, known = detections[layer.index], np.zeros((*on_field.shape, count))
        if found.probes is not None:
            known[..., : layer.probes] = found.probes
        maps = np.dstack([at_rvs(found.snr, found.rv, rv), known])
        totals[own] += expected[:, None, None] * _sums(layer, maps, on_field, places, compute)
        summed[..., own] += significance.cumulants(
            expected, round(layer.pointing_error, 1), correlations[layer.band]
        )

    flat, error = np.zeros((cells, rv.size + count)), np.zeros(cells)
    flat[covered], reached = significance.in_sigmas(totals[covered, 0], summed[..., covered])
    error[covered] = design[covered] / reached
    snr, noise = np.split(flat.reshape(*grid.shape, -1), [rv.size], axis=2)
    plain, probes = np.split(totals[:, 1].reshape(*grid.shape, -1) / significance.DESIGN_SNR, [rv.size], 2)
    depth, shared = depth.reshape(grid.shape), np.ones((*grid.shape, 1))
    blur = float(np.sqrt(np.mean([layer.frame.star_error**2 for layer in layers])))
    reach = round((_SOURCE_REACH * grid.spaxel + 2 * blur) / grid.step)
    rings = np.log2(np.maximum(grid.distance() / grid.spaxel, 4)).astype(int)
    # At the rim, the pointing error takes in places with no data, which lowers the sum.
    inside = distance_transform_edt(np.pad(depth > 0, 1))[1:-1, 1:-1] * grid.step
    least = 1.0
    if count >= _FEWEST_PROBES:
        lobes = [layer.sidelobes for layer in layers if layer.probes == count]
        own = np.mean(np.mean(lobes, axis=0) ** 2) * plain.max(axis=2) ** 2
        apart = _INDEPENDENT * grid.spaxel / grid.step
        shared = significance.shared_scatter(probes, own, depth > 0, apart)[..., None]
        least = significance.field_scatter(probes[depth > 0], apart)
    scale = shared * np.ones(snr.shape)
    for _ in range(2):  # What stands out depends on the scale.
        sources = np.abs(snr / scale).max(axis=2) > _SOURCE_SNR * _typical(snr / scale, depth > 0)
        away = ~binary_dilation(sources, iterations=reach)
        clear = (inside > 2 * blur) & away
        scale = shared * np.maximum(significance.excess_scatter(snr / shared, clear, rings), least)
    searched, usual = inside > min(1.5 * blur, inside.max() / 2), np.median(scale, axis=2)
    slopes = significance.roughness(snr / scale, clear)
    # Probes would seem too quiet if some exposures lacked them, or if scaled for an excess at other RVs.
    noise = noise[..., : min(layer.probes for layer in layers)] * away[..., None] / shared
    noise /= np.minimum(usual[..., None] / shared, _typical(noise, clear) if noise[clear].size else 1)
    return SkyMaps(
        grid=grid,
        rv=rv,
        snr=snr / scale,
        plain=plain / scale,
        error=error.reshape(grid.shape) * usual,
        depth=depth,
        levels=levels,
        scale=scale,
        clear=clear,
        searched=searched,
        slopes=slopes,
        peak_rate=significance.peak_rate(noise, searched & away, slopes),
        blur=blur,
    )


def _typical(snr: np.ndarray, covered: np.ndarray) -> float:
    """A robust standard deviation, or one if that is less."""
    return max(float(robust_sigma(snr[covered])), 1.0)

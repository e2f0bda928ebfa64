"""The exposures of a stack, each placed on the sky. Only one's maps are in memory at a time."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
from scipy.ndimage import distance_transform_edt, map_coordinates, spline_filter1d

from jaxrv.data.combination import ExposureRV, night_of
from jaxrv.data.detection import Candidate, Detection
from jaxrv.data.observation import Observation
from jaxrv.data.sky import SkyFrame
from jaxrv.data.stack import StackedExposure
from jaxrv.errors import FileError, InputError, warn
from jaxrv.processing.broaden import line_sigma
from jaxrv.search.stacking.significance import sidelobes
from jaxrv.search.verdict import Verdict, unstackable

_MARGIN = 3  # spaxels around a map, for its spline
_CELLS_A_SPAXEL = 2
_FARTHEST = 5.0  # fields from the others
_LONGEST_DAYS = 60.0  # in which β Pic b, at 120 mas a year, crosses a spaxel of 20 mas


@dataclass(frozen=True, eq=False, kw_only=True)
class Layer:
    """What a stack keeps of one exposure.

    Attributes:
        index: Its place among the detections.
        exposure: What its own search measured, with the verdict on that.
        band: Exposures with one label share a flux.
        sensitivity: (x, y) one over the error of a planet's flux, at the usual RV and throughput.
        candidates: What it shows by itself.
        shift, common_error: mas east and north by which its header was found to be off; and the error of
            that, which other exposures share.
        halo, throughput: Its starlight over the usual in its band; and a companion's light over the best.
        correlation: Of the S/N between positions two spaxels apart.
        probes, sidelobes: How many probes it has, and their correlation between RVs.
        rv_scale: By how much more its noise disturbs an RV than a flux.
        line_width: σ of the planet's lines, km/s.
    """

    index: int
    exposure: ExposureRV
    observation: Observation
    frame: SkyFrame
    band: str
    flux_unit: str
    sensitivity: np.ndarray
    starlight: np.ndarray | None
    candidates: tuple[Candidate, ...]
    shift: tuple[float, ...] = (0.0, 0.0)
    common_error: float = 0.0
    halo: float = 1.0
    throughput: float = 1.0
    correlation: float
    probes: int
    sidelobes: np.ndarray
    rv_range: tuple[float, float]
    rv_scale: float
    line_width: float

    @property
    def pointing_error(self) -> float:
        """In spaxels."""
        return self.frame.star_error / self.frame.scale

    @cached_property
    def corners(self) -> np.ndarray:
        """(2, 4) on the sky."""
        nx, ny = self.sensitivity.shape
        return self.frame.offsets([-0.5, -0.5, nx - 0.5, nx - 0.5], [-0.5, ny - 0.5] * 2)

    def spline(self) -> tuple[np.ndarray, ...]:
        """What the kernel's ``resample`` needs of this field."""
        empty = np.pad(self.sensitivity == 0, _MARGIN, constant_values=True)
        nearest = distance_transform_edt(empty, return_distances=False, return_indices=True) - _MARGIN
        return nearest, *map(_prefilter, empty.shape)

    def sample(self, image: np.ndarray, places: np.ndarray) -> np.ndarray:
        """An (x, y) image at (2, ...) spaxels, linearly; zero where the nearest has no data."""
        inside = map_coordinates((self.sensitivity > 0) * 1.0, places, order=0, mode="grid-constant")
        return inside * map_coordinates(image, places, order=1, mode="grid-constant")


@cache
def _prefilter(size: int) -> np.ndarray:
    return spline_filter1d(np.eye(size), axis=0)


def at_rvs(maps: np.ndarray, known: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Maps over the ``known`` RVs, on their last axis, at others: by a cubic through the nearest four."""
    count = min(known.size, 4)
    first = np.clip(np.searchsorted(known, wanted) - 2, 0, known.size - count)
    nodes = first + np.arange(count)[:, None]
    total = np.zeros((*maps.shape[:-1], wanted.size))
    for k, node in enumerate(nodes):
        others = known[np.delete(nodes, k, axis=0)]
        total += maps[..., node] * np.prod((wanted - others) / (known[node] - others), axis=0)
    return total


def sensitivities(found: Detection, columns: np.ndarray | slice = slice(None)) -> np.ndarray:
    """(x, y, RVs) one over the flux's error, at some of the detection's RVs."""
    flux, snr = found.flux[..., columns].astype(float), found.snr[..., columns]
    return np.divide(snr, flux, out=np.zeros(flux.shape), where=flux != 0) * found.covered[..., None]


def _layer(found: Detection, index: int, exposure: ExposureRV, frame: SkyFrame) -> Layer:
    some = np.unique(np.linspace(0, found.rv.size - 1, 9).astype(int))
    # Sources are left out, and differences are steadier than products.
    snr = np.where(
        found.covered[..., None] & (np.abs(found.snr[..., some]) < 4), found.snr[..., some], np.nan
    )
    pairs = np.array(
        [np.r_[a.ravel(), b.ravel()] for a, b in ((snr[2:], snr[:, 2:]), (snr[:-2], snr[:, :-2]))]
    )
    pairs = pairs[:, np.isfinite(pairs).all(axis=0)]
    seen, settings, wavelength = found.observation, found.settings, found.fit.wavelength
    return Layer(
        index=index,
        exposure=exposure,
        observation=seen,
        frame=frame,
        band=seen.band or f"{wavelength.mean():.2f} um",
        flux_unit=found.flux_unit,
        sensitivity=np.median(sensitivities(found, some), axis=2),
        starlight=None if frame.measured or settings.get("isolated") else found.starlight,
        candidates=found.candidates,
        correlation=float(1 - np.sum(np.diff(pairs, axis=0) ** 2) / np.sum(pairs**2)) if pairs.any() else 0.5,
        probes=0 if found.probes is None else found.probes.shape[2],
        sidelobes=np.zeros(0) if found.probes is None else sidelobes(found.probes[found.covered]),
        rv_range=(found.rv[0], found.rv[-1]),
        rv_scale=found.rv_scale / found.snr_scale,
        line_width=float(np.hypot(line_sigma(settings["resolution"]), settings.get("vsini", 0) / 2)),
    )


def _frame(found: Detection, pointing_error: float | None) -> SkyFrame:
    """Without a WCS, its axes are x and y, and its unit is a spaxel."""
    seen, star = found.observation, found.fitted.get("star")
    if found.best.x is None:
        raise FileError(
            seen.name, "is a spectrum, which has no place on the sky; combine its RV with jaxrv rv"
        )
    if seen.sky is None:
        frame = SkyFrame(
            matrix=((1, 0), (0, 1)), star_error=(pointing_error or 0) / (seen.plate_scale or np.inf)
        )
        return frame.with_star_in_field(star["x"], star["y"], 0) if star else frame
    if seen.sky.star is None:
        raise FileError(
            seen.name, "does not say where the star is; give star_in_field=True, or its place as host="
        )
    return (
        seen.sky
        if seen.sky.measured or pointing_error is None
        else replace(seen.sky, star_error=pointing_error)
    )


def read_layers(
    detections: Sequence[Detection], verdicts: Sequence[Verdict], pointing_error: float | None
) -> tuple[list[Layer], dict[int, str]]:
    """Those that the verdicts allow and that lie together on the sky; and by index, why not the others."""
    layers, causes = [], unstackable(verdicts)
    for index, verdict in enumerate(verdicts):
        if index not in causes:
            found = detections[index]
            layers.append(_layer(found, index, verdict.exposure, _frame(found, pointing_error)))
    if not layers:
        reasons = [
            f"{verdicts[index].exposure.name} is left out as {cause}" for index, cause in causes.items()
        ]
        raise InputError("; ".join(["there is no exposure to stack", *reasons[:1]]))
    causes |= _misplaced(layers)
    layers = [layer for layer in layers if layer.index not in causes]
    dates = {
        layer.observation.mjd: layer.observation for layer in layers if layer.observation.mjd is not None
    }
    if dates and max(dates) - min(dates) > _LONGEST_DAYS:
        first, last = night_of(dates[min(dates)]), night_of(dates[max(dates)])
        raise InputError(
            f"the exposures run from {first} to {last}, and in over {_LONGEST_DAYS:g} days a companion "
            "moves; stack each run of nights alone, as jaxrv run does"
        )
    units = {(layer.band, layer.flux_unit) for layer in layers}
    if len(units) > len({band for band, _ in units}):
        layers = [replace(layer, band=f"{layer.band}, {layer.flux_unit}") for layer in layers]
    return layers, causes


def _misplaced(layers: Sequence[Layer]) -> dict[int, str]:
    """By index, why one grid cannot hold an exposure with the others."""
    causes: dict[int, str] = {}
    if any(layer.observation.sky for layer in layers):
        causes |= {layer.index: "has no celestial WCS" for layer in layers if not layer.observation.sky}
    else:
        aligned = (
            "on the star" if layers[0].frame.measured else "as they are, which is wrong if they are dithered"
        )
        warn(f"no cube has a celestial WCS, so they are stacked in spaxels, {aligned}")
    placed = [layer for layer in layers if layer.index not in causes]
    centres = np.array([layer.corners.mean(axis=1) for layer in placed])
    middle = centres[np.linalg.norm(centres - np.median(centres, axis=0), axis=1).argmin()]
    for layer, centre in zip(placed, centres, strict=True):
        if (apart := np.linalg.norm(centre - middle)) > _FARTHEST * np.linalg.norm(
            np.ptp(layer.corners, axis=1)
        ):
            causes[layer.index] = f"points {apart / 1000:.1f} arcsec from the others"
    return causes


def described(layer: Layer) -> StackedExposure:
    seen = layer.observation
    error = layer.frame.star_error if seen.sky else None
    return StackedExposure(
        file=seen.name,
        mjd=seen.mjd,
        band=layer.band,
        pointing_error=error,
        shift=layer.shift,
        throughput=layer.throughput,
    )


@dataclass(frozen=True, eq=False)
class SkyGrid:
    """Cells of half the finest spaxel, one of which would hold the star. Images over it are flat."""

    east: np.ndarray
    north: np.ndarray
    spaxel: float

    @classmethod
    def around(cls, layers: Sequence[Layer]) -> "SkyGrid":
        spaxel = min(layer.frame.scale for layer in layers)
        step, corners = spaxel / _CELLS_A_SPAXEL, np.hstack([layer.corners for layer in layers])
        east, north = (
            step * np.arange(np.floor(own.min() / step), np.ceil(own.max() / step) + 1) for own in corners
        )
        return cls(east, north, spaxel)

    @property
    def shape(self) -> tuple[int, int]:
        return self.east.size, self.north.size

    @property
    def step(self) -> float:
        return self.spaxel / _CELLS_A_SPAXEL

    def distance(self, east: float = 0.0, north: float = 0.0) -> np.ndarray:
        """(east, north) from that place, by default the star's."""
        return np.hypot(self.east[:, None] - east, self.north - north)

    def cell(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The indices nearest to (2, ...) places."""
        east, north = (
            np.clip(np.round((own - axis[0]) / self.step), 0, axis.size - 1).astype(int)
            for own, axis in zip(places, (self.east, self.north), strict=True)
        )
        return east, north

    def footprint(self, layer: Layer) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The flat indices of the cells that it covers, their (2, cells) spaxels, and its sensitivity."""
        east, north = np.meshgrid(*(np.arange(own.min(), own.max() + 1) for own in self.cell(layer.corners)))
        places = layer.frame.spaxels(self.east[east], self.north[north])
        sensitivity = layer.sample(layer.sensitivity, places) * layer.throughput
        inside = sensitivity > 0
        return (east * self.north.size + north)[inside], places[:, inside], sensitivity[inside]

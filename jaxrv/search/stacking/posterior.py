"""A peak's position, RV and flux from all exposures, with no choice of where each one saw it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import map_coordinates
from scipy.special import logsumexp

from jaxrv.compute import Compute
from jaxrv.data.detection import Detection
from jaxrv.search.stacking.layers import Layer, at_rvs, sensitivities
from jaxrv_kernels.arrays import Array, Compiled
from jaxrv_kernels.stack import log_likelihood_ratio, resample

_PLACES, _RVS, _FLUXES = 13, 21, 21
_SPAN = 5.5  # σ on each side
_MOST_PASSES = 6
_REACH = 3.5  # pointing errors
_FEWEST_IMAGES, _MOST_IMAGES = 31, 161


@dataclass(frozen=True, eq=False, kw_only=True)
class Zoom:
    """A grid over east, north, RV and each band's flux, which closes in on one peak's posterior.

    Attributes:
        centre, width: The posterior's mean and standard deviation in each of those, as far as known.
        bounds: (2, parameters) the flat prior's.
        scale: What divides each exposure's S/N here.
        log_density: (east, north, RVs) with the fluxes marginalised, once evaluated.
    """

    centre: np.ndarray
    width: np.ndarray
    bounds: np.ndarray
    scale: float
    log_density: np.ndarray | None = None
    axes: tuple[np.ndarray, ...] = ()
    settled: bool = False

    def next_axes(self) -> tuple[np.ndarray, ...]:
        width = np.r_[[self.width[:2].max()] * 2, self.width[2:]]
        low, high = np.clip(self.centre + _SPAN * np.array([[-1], [1]]) * width, *self.bounds)
        half = max(high[0] - low[0], high[1] - low[1]) / 2
        places = [(low[k] + high[k]) / 2 + np.linspace(-half, half, _PLACES) for k in (0, 1)]
        return *places, np.linspace(low[2], high[2], _RVS), *np.linspace(low[3:], high[3:], _FLUXES).T

    def after(self, axes: tuple[np.ndarray, ...], sums: np.ndarray) -> "Zoom":
        """From the (bands, east, north, RVs, fluxes) log-likelihood ratios on these axes."""
        by_band = logsumexp(sums, axis=-1)
        log_density = by_band.sum(axis=0)
        density = np.exp(log_density - log_density.max())
        marginals = [density.sum(axis=others) for others in ((1, 2), (0, 2), (0, 1))]
        marginals += list((density[..., None] * np.exp(sums - by_band[..., None])).sum(axis=(1, 2, 3)))
        pairs = list(zip(axes, marginals, strict=True))
        mean = np.array([np.average(axis, weights=own) for axis, own in pairs])
        sd = np.sqrt(
            [np.average((axis - at) ** 2, weights=own) for (axis, own), at in zip(pairs, mean, strict=True)]
        )
        low, step, high = np.array([(axis[0], axis[1] - axis[0], axis[-1]) for axis in axes]).T
        ends = np.array([own[[0, -1]] / own.max() for own in marginals]).T
        cut = ((ends > 3e-3) & [low > self.bounds[0], high < self.bounds[1]]).any(axis=0)
        settled = not cut.any() and bool(np.all(sd > 0.6 * step))
        width = sd if settled else np.maximum(sd, np.where(cut, (high - low) / (1.5 * _SPAN), step / 3))
        return replace(self, centre=mean, width=width, log_density=log_density, axes=axes, settled=settled)

    @property
    def correlation(self) -> float:
        """Between east and north."""
        assert self.log_density is not None
        density = np.exp(self.log_density - self.log_density.max()).sum(axis=2)
        east, north = (self.axes[k] - self.centre[k] for k in (0, 1))
        return float(np.clip(east @ density @ north / density.sum() / self.width[:2].prod(), -0.99, 0.99))


@Compiled
def _share(
    maps: Array,
    spline: tuple[Array, ...],
    places: Array,
    inside: Array,
    flux: Array,
    scatter: Array,
    pointing: Array,
) -> Array:
    """``maps`` holds the S/N and then the sensitivity over its usual value, which is ``inside``."""
    snr, relative = resample(maps, spline, places).reshape(*inside.shape, 2, -1).transpose(2, 0, 1, 3)
    return log_likelihood_ratio(snr, relative * inside[..., None], flux, scatter, pointing)


def _log_likelihood(
    layer: Layer, found: Detection, axes: Sequence[np.ndarray], scale: float, scatter: float, compute: Compute
) -> np.ndarray | float:
    """On the east, north, RV and flux ``axes``."""
    east, north, rv, flux = axes
    error, own = layer.frame.star_error, east - east.mean()
    reach = 1.05 * own[-1] + _REACH * error
    count = int(np.clip(10 * np.ceil(0.4 * reach / layer.frame.scale) + 1, _FEWEST_IMAGES, _MOST_IMAGES))
    images = np.linspace(-reach, reach, count)
    places = layer.frame.spaxels(*np.meshgrid(east.mean() + images, north.mean() + images, indexing="ij"))
    by_place = np.ones(found.covered.shape) if found.scale_by_place is None else found.scale_by_place
    by_rv = np.ones(found.rv.size) if found.scale_by_rv is None else found.scale_by_rv
    # The S/N's scale is held at its value here, since its changes would move the peak.
    middle = places[:, count // 2, count // 2, None]
    scale *= map_coordinates(by_place, middle, order=1, mode="nearest")[0] * np.interp(
        rv.mean(), found.rv, by_rv
    )
    usual = layer.sensitivity * by_place
    inside = layer.sample(usual, places) * layer.throughput * flux[-1] / scale
    if not inside.any():
        return 0.0
    # Where the pointing is better than the grid is fine, these weights only interpolate.
    pointing = np.exp(-0.5 * ((own[:, None] - images) / max(error, 0.6 * (images[1] - images[0]))) ** 2)
    near = slice(max(np.searchsorted(found.rv, rv[0]) - 3, 0), np.searchsorted(found.rv, rv[-1]) + 3)
    relative = sensitivities(found, near) / np.where(usual > 0, layer.sensitivity, 1)[..., None] * by_rv[near]
    snr = found.snr[..., near] * by_place[..., None] * by_rv[near] / scale
    maps = [at_rvs(each, found.rv[near], rv) for each in (snr, relative)]
    numbers = inside, flux / flux[-1], np.float64(scatter), pointing / pointing.sum(axis=1, keepdims=True)
    return np.asarray(
        _share(*compute.put((np.dstack(maps), layer.spline(), places.reshape(2, -1), *numbers)))
    )


def resolve(
    zooms: Sequence[Zoom],
    layers: Sequence[Layer],
    detections: Sequence[Detection],
    bands: Sequence[str],
    scatter: float,
    compute: Compute,
) -> list[Zoom]:
    """Each pass reads every exposure once, for all the peaks that are not yet settled."""
    zooms = list(zooms)
    for _ in range(_MOST_PASSES):
        grids = {n: zoom.next_axes() for n, zoom in enumerate(zooms) if not zoom.settled}
        sums = {n: np.zeros((len(bands), _PLACES, _PLACES, _RVS, _FLUXES)) for n in grids}
        for layer in layers if grids else ():
            found, band = detections[layer.index], bands.index(layer.band)
            for n, axes in grids.items():
                own = *axes[:3], axes[3 + band]
                sums[n][band] += _log_likelihood(layer, found, own, zooms[n].scale, scatter, compute)
        for n, axes in grids.items():
            zooms[n] = zooms[n].after(axes, sums[n])
    return zooms

"""The host's spectrum from its halo, in a cube that does not hold the star."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import (
    binary_dilation,
    distance_transform_edt,
    gaussian_filter1d,
    maximum_filter1d,
    median_filter,
)

from jaxrv.calibrate.robust import bridged, fit_rows, highpass, polynomials
from jaxrv.data.cube import Cube
from jaxrv.processing.clean import robust_sigma
from jaxrv.processing.shrink import kept_share
from jaxrv_kernels.clean import masked_median

_AROUND, _WINGS = 9, 3  # spaxels: a source stands out of a median over so many, and reaches so many further
_MOST_SPAXELS, _FEWEST_SPAXELS = 600, 12  # More would add nothing beside the noise of a planet's few.
_ENVELOPE = 8  # stretches of a band, each wider than a telluric band
_TERMS = 8  # polynomials, which follow speckles across a band
_OUTLIER, _REWEIGHTINGS = 4.0, 6  # σ; and rounds of a Cauchy loss, which has then settled
# Of the halo's spread: what the first round forgives, having no tellurics yet; and for cubes without noise.
_ROUGH, _LEAST_NOISE = 2.0, 1e-3
_SKY_SCATTER = 0.1  # of a sky line, which may pass for starlight as its width changes across the field
_LINE = 5  # channels that one covers
_SCALES, _CHANNELS_APART = (2.0, 8.0), 1.5  # channels: a line and a band head; and between independent ones
_LEAST_SNR = 2.0  # in a channel, at which the deepest bands still show


@dataclass(frozen=True, eq=False, kw_only=True)
class HostLight:
    """The host as one band of a cube recorded it.

    Attributes:
        spectrum, good: (channels,) with a maximum of one.
        lit: The x, y and share of the light of the spaxels that gave the spectrum.
    """

    spectrum: np.ndarray
    good: np.ndarray
    lit: tuple[np.ndarray, np.ndarray, np.ndarray]


@dataclass(frozen=True, eq=False, kw_only=True)
class Halo(HostLight):
    """``weight`` is the spectrum's inverse variance."""

    weight: np.ndarray

    def tellurics(self, star: np.ndarray) -> np.ndarray:
        """Over the ``star``'s spectrum, without its noise and without the slope that speckles have."""
        flux, channel = _denoised(self.spectrum / star, self.weight * star**2), np.arange(star.size)
        envelope = np.abs(maximum_filter1d(flux, flux.size // _ENVELOPE))
        return flux / np.exp(np.polyval(np.polyfit(channel, np.log(envelope), 1), channel))


def measure_halo(cube: Cube, channels: slice) -> Halo | None:
    """From the spaxels away from compact sources; None if they hold too little starlight.

    Each is M(λ) + H(λ) Q(λ), for the field's mean M and a smooth Q of its own, so the halo H holds no sky.
    The mean is less noisy, and gives H's fine detail wherever the two agree.
    """
    flux = cube.flux[..., channels]
    good = cube.good[..., channels] & (flux != 0)
    live = good.sum(axis=2) > 0.25 * good.sum(axis=2).max()
    white = masked_median(flux, good).astype(float)
    nearest = distance_transform_edt(~live, return_distances=False, return_indices=True)
    excess = white - median_filter(white[tuple(nearest)], _AROUND, mode="nearest")
    spread = np.ptp(np.percentile(white[live], [16, 84]))
    clear = live & ~binary_dilation(live & (excess > spread), iterations=_WINGS)
    if clear.sum() < _FEWEST_SPAXELS or not spread > 0:
        return None
    x, y = np.argwhere(clear)[:: -(-clear.sum() // _MOST_SPAXELS)].T
    flux, good, level = flux[x, y] / spread, good[x, y], white[x, y, None] / spread
    seen, smooth = good.mean(axis=0) > 0.25, polynomials(flux.shape[1], _TERMS)
    mean, halo, profile = masked_median(flux, good, 0), np.ones(seen.size), level - np.median(level)
    for tolerance in (_ROUGH, 0.0, 0.0):
        residual = flux - mean - profile * halo
        noise = np.maximum(robust_sigma(residual, good), _LEAST_NOISE)[:, None]
        noise = noise * np.maximum(robust_sigma(residual / noise, good, 0), _LEAST_NOISE)
        kept = good & (np.abs(residual) < _OUTLIER * noise + tolerance)
        profile, weight = fit_rows(flux - mean, kept, halo * smooth) @ smooth, kept / noise**2
        total = weight.sum(axis=0) + 1e-30
        profile /= profile.std(axis=0)
        profile -= (weight * profile).sum(axis=0) / total
        information = (weight * profile**2).sum(axis=0) + 1e-30
        mean, halo = (weight * flux).sum(axis=0) / total, (weight * profile * flux).sum(axis=0) / information
        halo = bridged(halo, seen)

    if not np.median((halo * np.sqrt(information))[seen]) > _LEAST_SNR:
        return None
    halo, weight_of_halo = _with_detail(halo, seen * information, bridged(mean, seen), total)
    shares = (weight * (level - min(level.min(), 0))).sum(axis=1)
    top, spaxels = halo.max(), (x, y, shares / shares.sum())
    return Halo(spectrum=halo / top, good=seen, lit=spaxels, weight=weight_of_halo * top**2)


def _with_detail(
    halo: np.ndarray, weight: np.ndarray, mean: np.ndarray, mean_weight: np.ndarray
) -> np.ndarray:
    """A better halo and its weight. The mean is the halo times a level, on a background and sky lines."""
    clean, smooth, seen = _denoised(halo, weight), polynomials(halo.size, _TERMS), weight > 0
    design, left = np.vstack([clean * smooth[:2], smooth]), highpass(mean)
    for _ in range(_REWEIGHTINGS):
        trusted = seen / (1 + (left / (robust_sigma(left[seen]) + _LEAST_NOISE)) ** 2)
        fitted = fit_rows(mean[None], trusted[None], design)[0]
        left = mean - fitted @ design
    level = np.maximum(fitted[:2] @ smooth[:2], 1)  # A halo is at least as bright as it is uneven.
    sky = left / level - (halo - clean)
    is_sky = maximum_filter1d(kept_share(sky * np.sqrt(weight), _SCALES, _CHANNELS_APART), _LINE) > 0
    under_sky = weight / (1 + weight * (_SKY_SCATTER * maximum_filter1d(np.abs(sky * level), _LINE)) ** 2)
    return np.where(is_sky, [halo, under_sky], [clean + left / level, seen * mean_weight * level**2])


def _denoised(spectrum: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """With only the detail, at each of a few scales, that stands out of its noise."""
    kept, finer, error = 0.0, spectrum, (weight + 1e-30) ** -0.5
    spacing = _CHANNELS_APART
    for width in _SCALES:
        total = gaussian_filter1d(weight, width) + 1e-30
        coarser = gaussian_filter1d(weight * spectrum, width) / total
        detail = finer - coarser
        kept = kept + detail * kept_share(detail / error, (width, 4 * width), spacing)
        finer, spacing = coarser, 2 * np.sqrt(np.pi) * width
        error = np.sqrt(_CHANNELS_APART / (spacing * total))
    return kept + finer

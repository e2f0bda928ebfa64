"""One frame of the standard star: bad pixels, centroids and the spectrum (paper, appendix C)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import binary_fill_holes

from jaxrv.calibrate.background import Sighting, subtract_background
from jaxrv.calibrate.barycentric import applied_correction
from jaxrv.calibrate.binary import second_star
from jaxrv.calibrate.centroid import centroids
from jaxrv.calibrate.robust import bridged, fit_rows, polynomials
from jaxrv.calibrate.saturation import saturated
from jaxrv.data.calibration import Calibration
from jaxrv.data.observation import Observation
from jaxrv.data.units import SPEED_OF_LIGHT
from jaxrv.errors import FileError
from jaxrv.processing.clean import robust_sigma
from jaxrv_kernels.clean import grow, masked_median

MARGIN = 2
"""Spaxels beyond the aperture that are kept for the PSF."""


@dataclass(frozen=True, eq=False, kw_only=True)
class StandardExposure:
    """An extracted standard. Attributes that are not listed are as in ``StandardFit``.

    Attributes:
        spaxels: (n, 2) places relative to ``position``.
        stamp: (n, channels) their flux, with bad pixels filled.
        summed: (n,) weights that turn ``stamp`` into ``flux``.
        flux, error, good: (channels,) the spectrum.
        offset, width: (channels,) its wavelength offset and relative line width, the spaxels'
            weighted by their flux.
        companion: The separation and flux ratio of a second star in its image.
    """

    observation: Observation
    closed_loop: bool
    background: str
    image: np.ndarray
    position: np.ndarray
    fwhm: float
    drift: np.ndarray
    centred: np.ndarray
    rejected: float
    spaxels: np.ndarray
    stamp: np.ndarray
    summed: np.ndarray
    flux: np.ndarray
    error: np.ndarray
    good: np.ndarray
    offset: np.ndarray
    width: np.ndarray
    companion: tuple[float, float] | None


def extract(
    frame: Sighting, frames: Sequence[Sighting], aperture: float, skies: Calibration
) -> StandardExposure:
    """Sum an aperture around the star, or for an open-loop frame the field less its faintest quarter."""
    offset = np.zeros(frame.faintest.shape) if skies.offset is None else skies.offset
    flux, flags, background = subtract_background(frame, frames, aperture, offset)
    image = masked_median(flux, flags, -1)
    used = flags.mean(axis=-1) > 0.25
    if frame.closed_loop:
        steps = np.abs(np.indices(used.shape) - frame.peak[:, None, None]).max(axis=0)
        used &= steps <= np.ceil(aperture) + MARGIN
    if used.sum() < 9 or not image[used].max() > 0:
        raise FileError(frame.cube.observation.name, "holds no star")
    _check_linear(frame, used)
    stamp, profile, sigma, good = repaired(flux[used].astype(float), flags[used], image[used])
    spaxels = np.argwhere(used)
    position, drift, centred = _centre(frame, spaxels, stamp, good)
    if frame.closed_loop:
        summed = 1.0 * (np.hypot(*(spaxels - position).T) <= aperture)
    else:
        faint = frame.faintest[used]
        summed = np.where(faint, -(~faint).sum() / faint.sum(), 1.0)

    total, share = summed @ stamp, summed @ profile
    error = np.sqrt(summed**2 @ sigma**2)
    known = (share > 0) & (
        np.abs(summed) @ (good * np.abs(profile)) > 0.25 * np.abs(summed) @ np.abs(profile)
    )
    if known.mean() < 0.1 or np.median(total[known]) < 5 * np.median(error[known]):
        raise FileError(frame.cube.observation.name, "holds no star with an S/N of 5 in a channel")

    def lit(values: np.ndarray) -> np.ndarray:
        return bridged(summed @ (values * profile) / np.where(known, share, 1), known)

    # Over a fifth of the band, the drift with wavelength cannot pass for a second star.
    middle = np.array_split(profile, 5, axis=1)[2].mean(axis=1)
    wavelength, moved = frame.cube.wavelength, applied_correction(frame.cube.observation)
    return StandardExposure(
        observation=frame.cube.observation,
        closed_loop=frame.closed_loop,
        background=background,
        image=image,
        position=position,
        fwhm=frame.fwhm,
        drift=drift,
        centred=centred,
        rejected=float(1 - good.mean()),
        spaxels=spaxels - position,
        stamp=stamp,
        summed=summed,
        flux=bridged(total, known),
        error=np.maximum(error, 1e-4 * np.median(total[known])),
        good=known,
        offset=lit(skies.offset_at(*spaxels.T)) + wavelength * moved / (SPEED_OF_LIGHT + moved),
        width=np.sqrt(np.abs(lit(skies.width_at(*spaxels.T) ** 2))),
        companion=second_star(middle, spaxels - position, frame.fwhm) if frame.closed_loop else None,
    )


def _check_linear(frame: Sighting, used: np.ndarray) -> None:
    """A pipeline may have masked a saturated core already. One or two dead spaxels are bridged."""
    cube = frame.cube
    live = cube.good.mean(axis=-1) > 0.25
    count = np.count_nonzero(binary_fill_holes(live) & ~live & (frame.distance() <= frame.fwhm))
    count = count * (count > 2 and frame.closed_loop) + saturated(cube.flux[used], cube.good[used]).sum()
    if count:
        raise FileError(
            cube.observation.name,
            f"its star is saturated in {count} spaxels, which would spoil the tellurics, the PSF and the "
            "flux scale; leave it out, or give transmission= and psf_fwhm= in place of standards",
        )


def _centre(
    frame: Sighting, spaxels: np.ndarray, stamp: np.ndarray, good: np.ndarray
) -> tuple[np.ndarray, ...]:
    """The median centroid, each slice's centroid less that, and the slices that have one."""
    channels = stamp.shape[1]
    if not frame.closed_loop:
        return frame.peak.astype(float), np.zeros((channels, 2)), np.zeros(channels, bool)
    core = np.hypot(*(spaxels - frame.peak).T) <= max(3.0, 1.5 * frame.fwhm)
    centres, centred = centroids(stamp[core], spaxels[core] - frame.peak, frame.fwhm)
    centred &= good.any(axis=0)
    if centred.mean() < 0.1:
        raise FileError(frame.cube.observation.name, "holds no star sharp and bright enough to centre")
    median = np.median(centres[centred], axis=0)
    return frame.peak + median, centred[:, None] * (centres - median), centred


def repaired(flux: np.ndarray, flags: np.ndarray, brightness: np.ndarray) -> tuple[np.ndarray, ...]:
    """Flux with bad pixels filled, each spaxel's smooth share of it, the noise, and the good pixels.

    Every spaxel holds the star's spectrum, slightly shifted, times a smooth function. Comparing with that
    finds spikes without mistaking telluric lines for them, as a running median does on a bright star.
    """
    smooth = polynomials(flux.shape[1], 6)
    bright = brightness >= min(0.2 * brightness.max(), max(np.sort(brightness)[-5], 0.01 * brightness.max()))
    seen = flags[bright].any(axis=0)
    star = bridged(masked_median(flux[bright] / brightness[bright, None], flags[bright], 0), seen)
    # Least squares must never see a tall spike: it would spoil that spaxel's fit all along the band.
    rough = brightness[:, None] * star
    limit = 5 * robust_sigma(flux - rough, flags, 1)[:, None] + 0.5 * np.abs(rough)
    good = flags & (np.abs(flux - rough) <= limit)
    for _ in range(4):
        basis = np.vstack([star * smooth, np.gradient(star) * smooth[:2]])
        coefficients = fit_rows(flux, good, basis)
        profile, expected = coefficients[:, : len(smooth)] @ smooth, coefficients @ basis
        photons = np.sqrt(np.maximum(star / np.median(np.abs(star)), 1))
        sigma = robust_sigma((flux - expected) / photons, flags, 1)[:, None] * photons
        good = flags & ~grow(flags & (np.abs(flux - expected) > 5 * sigma + 0.01 * np.abs(expected)))
        # Where the bright spaxels all disagree, the estimate of the star is at fault: keep their median.
        weight = (good * profile)[bright].sum(axis=0)
        known = weight > 0.25 * np.abs(profile[bright]).sum(axis=0)
        typical = masked_median(
            flux[bright] / np.maximum(profile[bright], 1e-6 * profile.max()), flags[bright], 0
        )
        star = bridged(
            np.where(known, (good * flux)[bright].sum(axis=0) / np.where(known, weight, 1), typical), seen
        )
    return np.where(good, flux, expected), profile, sigma, good

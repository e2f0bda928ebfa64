"""The transmission of atmosphere and instrument: the standard over its model (paper, appendix C)."""

from collections.abc import Sequence

import numpy as np
from scipy.interpolate import make_interp_spline

from jaxrv.calibrate.extract import StandardExposure
from jaxrv.calibrate.robust import bridged, fit_rows, polynomials
from jaxrv.data.observation import Observation
from jaxrv.data.spectrum import Spectrum
from jaxrv.errors import FileError, warn


def combine_transmission(
    frames: Sequence[StandardExposure], expected: np.ndarray, wavelength: np.ndarray, resolution: float
) -> tuple[Spectrum, np.ndarray]:
    """The weighted mean of the frames' ratios, on evenly spaced true wavelengths, with a median of one.

    Its line width in each channel, over the nominal one, comes second.

    Args:
        expected: (frames, channels) what each frame would hold if the transmission were one.
    """
    precision = np.array([np.median(frame.flux / frame.error) ** 2 for frame in frames])
    # The spectra are barely Nyquist-sampled, so the grid is the one that moves them least.
    shift = np.average([frame.offset.mean() for frame in frames], weights=precision)
    grid = np.linspace(wavelength[0], wavelength[-1], wavelength.size) - shift
    ratio, error, good = map(
        np.array,
        zip(
            *(_regridded(*pair, wavelength, grid) for pair in zip(frames, expected, strict=True)), strict=True
        ),
    )

    # The closed-loop frames set the continuum, since the PSF is normalised in their aperture.
    closed = np.array([frame.closed_loop for frame in frames])
    leading = closed if closed.any() else ~closed
    level = np.median(ratio, axis=1, keepdims=True)
    reference = np.average((ratio / level)[leading], axis=0, weights=precision[leading])
    smooth = polynomials(grid.size, 4)
    tilt = fit_rows(ratio, good & good[leading].any(axis=0), reference * smooth) @ smooth
    good &= tilt > 0
    tilt = np.where(good, tilt, level)
    ratio, error = ratio / tilt, error / tilt
    for frame, own, noise, kept in zip(frames, ratio, error, good, strict=True):
        if np.median((np.abs(own - reference) - 2 * noise)[kept]) > 0.05:
            warn("its spectrum differs from the other standards' by over 5%", file=frame.observation.name)

    weight = good / error**2
    known = good.any(axis=0)
    total = np.where(known, weight.sum(axis=0), 1)
    mean = (weight * ratio).sum(axis=0) / total
    scale = np.median(mean[known])
    if not scale > 0:
        raise FileError(frames[0].observation.name, "the standards give no positive transmission")
    observation = Observation(name="transmission", frame="topocentric", resolution=resolution)
    width = np.sqrt(np.average([frame.width**2 for frame in frames], axis=0, weights=weight.mean(axis=1)))
    return Spectrum(grid, mean / scale, error=total**-0.5 / scale, good=known, observation=observation), width


def _regridded(
    frame: StandardExposure, expected: np.ndarray, wavelength: np.ndarray, grid: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    true = wavelength - frame.offset
    ratio = bridged(frame.flux / expected, frame.good)
    step = grid[1] - grid[0]
    good = (
        (np.interp(grid, true, frame.good) > 0.75)
        & (grid > true[0] - step / 4)
        & (grid < true[-1] + step / 4)
    )
    inside = np.clip(grid, true[0] - step / 4, true[-1] + step / 4)
    return make_interp_spline(true, ratio, 7)(inside), np.interp(grid, true, frame.error / expected), good

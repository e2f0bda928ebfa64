"""The flaws of real cubes. Their sizes are plausible guesses, but for the resampling's, which is OSIRIS's.

What belongs to the instrument is the same on every night.
"""

from collections.abc import Collection

import numpy as np
from scipy.ndimage import gaussian_filter1d

from jaxrv.data.spectrum import Spectrum
from jaxrv.data.units import SPEED_OF_LIGHT, across_band
from jaxrv.errors import InputError

FLAWS = (
    "resample",
    "lsf",
    "dispersion",
    "airmass",
    "sky",
    "background",
    "flat",
    "ghost",
    "spikes",
    "host",
    "seeing",
)

AIRMASS, SEEING, PEDESTAL = 1.2, 1.15, 0.05
"""Of the science frames over the standards; and a flat background, over the mean starlight."""

_PIXELS_A_CHANNEL = 0.25 / 0.281
_TILT_KMS, _WIDTH_SPREAD = 3.0, 0.12
_WIDTHS = np.array([0.7, 0.9, 1.1, 1.35])
_LEFTOVER, _SKY_BANDS = 0.04, 6
_GAIN = 0.015
_GHOST, _GHOST_CHANNELS = 0.02, 32
_SPIKE_SHARE, _SPIKE_COUNTS = 1e-3, 80.0
_HOST_LINES, _HOST_DEPTH = 500, 0.12


def chosen_flaws(flaws: bool | Collection[str]) -> frozenset[str]:
    if isinstance(flaws, bool):
        return frozenset(FLAWS if flaws else ())
    chosen = frozenset([flaws] if isinstance(flaws, str) else flaws)
    if unknown := chosen.difference(FLAWS):
        raise InputError(f"the simulator has no flaw {min(unknown)!r}; choose from {', '.join(FLAWS)}")
    return chosen


def tilts(shape: tuple[int, ...], wavelength: np.ndarray) -> np.ndarray:
    """(x, y, channels) microns to add to the offsets, zero at mid-band."""
    x, y = np.indices(shape)
    ends = _TILT_KMS * (0.6 + np.sin(0.11 * y - 0.17 * x + 1)) * wavelength.mean() / SPEED_OF_LIGHT
    return ends[..., None] * across_band(wavelength)


def line_widths(shape: tuple[int, ...], wavelength: np.ndarray) -> list[tuple[float, np.ndarray]]:
    """Relative widths, each with its (y, channels) weight. They interpolate one constant in microns."""
    own = (1 + _WIDTH_SPREAD * np.linspace(-1, 1, shape[1]))[:, None] * wavelength.mean() / wavelength
    weights = np.linalg.solve(np.vander(_WIDTHS).T, np.vander(own.ravel(), _WIDTHS.size).T)
    return list(zip(_WIDTHS.tolist(), weights.reshape(-1, *own.shape), strict=True))


def host_lines(star: Spectrum) -> Spectrum:
    """The star with weak, narrow lines that its model lacks."""
    generator, size = np.random.default_rng(1), star.flux.size
    comb = np.bincount(
        generator.integers(size, size=_HOST_LINES), generator.exponential(size=_HOST_LINES), size
    )
    depth = _HOST_DEPTH * gaussian_filter1d(comb, 8.0) * 8 * np.sqrt(2 * np.pi)
    return Spectrum(star.wavelength, star.flux * np.exp(-depth), observation=star.observation)


def leftover_sky(wavelength: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    """(channels,) the share of the sky that a subtraction has left. Its bands vary apart."""
    bands = np.linspace(wavelength[0], wavelength[-1], _SKY_BANDS)
    return _LEFTOVER * np.interp(wavelength, bands, generator.standard_normal(_SKY_BANDS))


def with_ghost(rate: np.ndarray) -> np.ndarray:
    """Some of each spaxel's light lands in the next, at another wavelength."""
    rate = rate.copy()
    rate[:, 1:, _GHOST_CHANNELS:] += _GHOST * rate[:, :-1, :-_GHOST_CHANNELS]
    return rate


def as_detected(counts: np.ndarray, flaws: frozenset[str]) -> np.ndarray:
    """(x, y, channels) counts after each pixel's own errors, and the pipeline's interpolation."""
    gains, spikes, phases = np.random.default_rng(2).spawn(3)
    if "flat" in flaws:
        counts = counts * (1 + _GAIN * gains.standard_normal(counts.shape, np.float32))
    if "spikes" in flaws:
        counts = counts - (spikes.random(counts.shape) < _SPIKE_SHARE) * spikes.exponential(
            _SPIKE_COUNTS, counts.shape
        )
    if "resample" in flaws:
        # Linear interpolation mixes two pixels, in shares that beat against the channels. Here it is done
        # about each channel's own centre, so that it blurs and correlates but moves no line.
        phase = (phases.random((*counts.shape[:2], 1)) + _PIXELS_A_CHANNEL * np.arange(counts.shape[2])) % 1
        padded = np.pad(counts, [(0, 0), (0, 0), (1, 1)], mode="edge")
        counts = counts + 0.75 * phase * (1 - phase) * np.diff(padded, 2, axis=2)
    return counts

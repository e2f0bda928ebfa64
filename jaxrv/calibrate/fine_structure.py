"""The telluric lines that the instrument does not resolve, from the model of the sky's emission.

A companion's narrow lines pass behind the air's before the instrument blurs either. That tells of its RV,
and a standard star cannot show it. But air glows where it absorbs (Kirchhoff's law). Between the airglow's
lines, a model of the sky is Z T + B (1 - T): a background Z behind air of transmission T and brightness B.
So the model gives T at high resolution, and the transmission of a standard or a halo checks it
and sets its depth.
"""

import numpy as np
from scipy.ndimage import binary_dilation, gaussian_filter1d, maximum_filter1d

from jaxrv.compute import side_by_side
from jaxrv.data.observation import Observation
from jaxrv.data.spectrum import Spectrum
from jaxrv.data.units import planck
from jaxrv.processing.broaden import FineGrid, known_samples
from jaxrv_kernels import splines

_STEP_KMS, _MARGIN_KMS = 2.5, 300.0
_AIR_KELVIN = 273.0
_BRIGHTNESSES = np.geomspace(1e-3, 1e3, 21)  # of the air at the band's red end, over the background
_BETWEEN = 10 ** np.linspace(-0.2, 0.2, 5)  # the factors that are tried on the best of those
_BEYOND, _LEAST_CONTRAST, _DARKEST = 0.15, 0.3, 0.01
_LINE_CHANNELS, _STRETCH_CHANNELS = 20.0, 40.0
_LEAST_MATCH = 0.5


def across(sky: Spectrum, wavelength: np.ndarray) -> Spectrum:
    """The part of a model of the sky that ``fine_transmission`` needs for these channels."""
    grid = FineGrid.around(wavelength[0], wavelength[-1], _STEP_KMS, 2 * _MARGIN_KMS)
    seen = Observation(name=sky.observation.name, frame="topocentric")
    return Spectrum(grid.wavelength(), grid.average(*known_samples(sky)), observation=seen)


def fine_transmission(sky: Spectrum, measured: Spectrum, sigma: float) -> Spectrum | None:
    """None unless the result explains most of the ``measured`` lines, whose σ is ``sigma`` km/s."""
    grid = FineGrid.around(measured.wavelength[0], measured.wavelength[-1], _STEP_KMS, _MARGIN_KMS)
    wavelength, glow = grid.wavelength(), grid.average(*known_samples(sky))
    channels, good = grid.position(measured.wavelength), measured.good & (measured.flux > 0)
    if not glow.min() > 0 or good.sum() < 2 * _STRETCH_CHANNELS:
        return None

    def lines(values: np.ndarray) -> np.ndarray:
        logs = np.log(np.maximum(np.interp(channels, channels[good], values[good]), _DARKEST))
        return good * (logs - gaussian_filter1d(logs, _LINE_CHANNELS))

    def depth_and_match(fine: np.ndarray) -> tuple[np.ndarray, float]:
        """How much deeper the measured lines are in each stretch, and the share of them explained."""
        model = lines(splines.sample(grid.coefficients(fine, sigma), channels))
        overlap, power = (gaussian_filter1d(model * each, _STRETCH_CHANNELS) for each in (seen, model))
        depth = np.clip(overlap / (power + 1e-6), 0, 3)
        return depth, float(1 - np.sum((seen - depth * model) ** 2) / np.sum(seen**2))

    seen, background = lines(measured.flux), _background(wavelength, glow, measured, channels)
    photons = wavelength * planck(wavelength, _AIR_KELVIN)

    def trial(brightness: float) -> np.ndarray:
        return _transmission(glow, background, brightness * photons * background[-1] / photons[-1])

    def best(brightnesses: np.ndarray) -> float:
        matches = side_by_side(lambda brightness: depth_and_match(trial(brightness))[1], brightnesses)
        return float(brightnesses[np.argmax(np.nan_to_num(matches, nan=-np.inf))])

    fine = trial(best(best(_BRIGHTNESSES) * _BETWEEN))
    for _ in range(2):
        depth, match = depth_and_match(fine)
        fine = fine ** np.interp(np.arange(grid.size), channels, depth)
    if not match > _LEAST_MATCH:
        return None
    return Spectrum(wavelength, fine, observation=Observation(name="fine transmission", frame="topocentric"))


def _background(
    wavelength: np.ndarray, glow: np.ndarray, measured: Spectrum, channels: np.ndarray
) -> np.ndarray:
    """A power law through the sky's usual level where the air is clearest."""
    flux = np.where(measured.good, measured.flux, 0)
    clearness = gaussian_filter1d(flux, 3.0) / np.maximum(maximum_filter1d(flux, flux.size // 8), 1e-9)
    clear = np.interp(np.arange(glow.size), channels, clearness) >= np.percentile(clearness, 60)
    place, level = np.log(wavelength / wavelength.mean()), np.log(glow)
    weight = clear * 1.0
    for _ in range(20):
        line = np.polyval(np.polyfit(place, level, 1, w=weight), place)
        weight = clear / np.sqrt(0.01 + np.abs(level - line)) * np.where(level > line, 0.5, 1)
    return np.exp(line)


def _transmission(glow: np.ndarray, background: np.ndarray, air: np.ndarray) -> np.ndarray:
    """It is bridged across the airglow's lines, and wherever the air is about as bright as the background."""
    distinct = np.abs(air - background) > _LEAST_CONTRAST * np.maximum(air, background)
    fine = (air - glow) / np.where(distinct, air - background, 1)
    known = distinct & ~binary_dilation(glow > (1 + _BEYOND) * np.maximum(air, background), iterations=3)
    if not known.any():
        return np.ones(glow.size)
    cover = gaussian_filter1d(known * 1.0, 12.0)
    usual = (gaussian_filter1d(known * fine, 12.0) + 1e-3) / (cover + 1e-3)
    return np.clip(np.where(known, fine, usual), _DARKEST, 1 + _BEYOND)

"""Synthetic spectra of a planet, an A star, the atmosphere and the sky, over the H and K bands.

They have the right features in the right places, for tests and demonstrations. They are not models to
fit real data with.
"""

from functools import cache

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft, rfftfreq

from jaxrv.data.lines import Lines, carbon_monoxide
from jaxrv.data.observation import Observation
from jaxrv.data.spectrum import Spectrum
from jaxrv.data.units import SPEED_OF_LIGHT, planck
from jaxrv.errors import InputError
from jaxrv.simulate import lines

STEP_KMS = 2.0
WAVELENGTH = np.exp(np.arange(np.log(1.40), np.log(2.50), STEP_KMS / SPEED_OF_LIGHT))


def simulate_planet(temperature: float = 1200.0) -> Spectrum:
    """A young giant planet's rest-frame spectrum from 1.4 to 2.5 µm, with CO and water.

    It is a template for simulated nights that needs no download. Do not fit real data with it.

    A cooler layer absorbs above a blackbody photosphere. The result is smooth in ``temperature``
    (500 to 3000 K) and always on the same wavelengths, so several make an atmosphere grid.

    >>> template = jaxrv.simulate_planet(1000)
    >>> template.wavelength[[0, -1]].round(2).tolist()
    [1.4, 2.5]
    """
    if not 500 <= temperature <= 3000:
        raise InputError(f"the simulated planet's temperature must be 500 to 3000 K, not {temperature}")
    depth = 150_000 * _profile(carbon_monoxide(temperature), 1.5, 3.0)
    depth += 70 * _profile(lines.water(temperature), 1.5, 3.0)
    escaping = 1 / (1 + depth)
    flux = escaping * _planck(1.2 * temperature) + (1 - escaping) * _planck(0.75 * temperature)
    return _spectrum(flux / _planck(1440.0).mean(), f"planet, {temperature:g} K")


@cache
def a_star() -> Spectrum:
    """A 9600 K blackbody with hydrogen's Brackett series and Paschen α, Stark-broadened."""
    depth = np.zeros(WAVELENGTH.size)
    for lower, upper in [(3, 4), *((4, n) for n in range(7, 25))]:
        centre = 1 / (10.967758 * (lower**-2.0 - upper**-2.0))
        velocity = SPEED_OF_LIGHT * np.log(WAVELENGTH / centre)
        wings, core = 1 / (1 + (velocity / (300 + 25 * upper)) ** 2), np.exp(-0.5 * (velocity / 60) ** 2)
        depth += (0.25 * wings + 0.12 * core) / (1 + (upper / 16) ** 8)
    flux = _planck(9600.0) * np.exp(-depth)
    return _spectrum(flux / flux.mean(), "A star")


@cache
def atmosphere() -> Spectrum:
    """The transmission above a high, dry site: water, carbon dioxide and methane."""
    depth = 10 * _profile(lines.water(260.0), 1.5, 2.5)
    depth += 20 * _profile(lines.carbon_dioxide(250.0), 1.5, 2.5)
    depth += 0.8 * _profile(lines.methane(250.0), 1.5, 2.5)
    return _spectrum(np.exp(-depth), "transmission")


@cache
def sky() -> Spectrum:
    """OH airglow, and the heat of the atmosphere and the telescope."""
    airglow = 1500 * _profile(lines.hydroxyl(), 3.0, 0.0) * atmosphere().flux
    heat = _planck(275.0) / np.interp(2.3, WAVELENGTH, _planck(275.0))
    return _spectrum(0.1 + airglow + 4 * heat * (1.1 - atmosphere().flux), "sky")


def smoothed(flux: np.ndarray, sigma: float, lorentz: float = 0.0, vsini: float = 0.0) -> np.ndarray:
    """Convolve samples ``STEP_KMS`` apart with a Gaussian, a Lorentzian and a spinning disc, all in km/s."""
    size = next_fast_len(flux.size + 2000, real=True)
    k = 2 * np.pi * rfftfreq(size, STEP_KMS)
    response = np.exp(-0.5 * (k * sigma) ** 2 - k * lorentz)
    if vsini:
        # Strips across a disc with linear limb darkening 0.5.
        x = np.cos(np.pi * (np.arange(96) + 0.5) / 96)
        strips = (1 - x**2) * (1 + np.pi / 4 * np.sqrt(1 - x**2))
        response *= np.cos(np.outer(k * vsini, x)) @ strips / strips.sum()
    padded = np.pad(flux, (1000, size - flux.size - 1000), mode="edge")
    return irfft(rfft(padded) * response, size)[1000 : 1000 + flux.size]


def _profile(listed: Lines, sigma: float, lorentz: float) -> np.ndarray:
    """The sum of Voigt profiles, each with its line's strength as its area in km/s."""
    place = np.log(1e4 / np.maximum(listed.wavenumber, 1) / WAVELENGTH[0]) * SPEED_OF_LIGHT / STEP_KMS
    inside = (place > 1) & (place < WAVELENGTH.size - 2)
    cell, part = np.divmod(place[inside], 1)
    area = listed.strength[inside] / STEP_KMS
    comb = np.bincount(np.r_[cell, cell + 1].astype(int), np.r_[area * (1 - part), area * part])
    return np.maximum(smoothed(np.pad(comb, (0, WAVELENGTH.size - comb.size)), sigma, lorentz), 0)


def _planck(temperature: float) -> np.ndarray:
    return planck(WAVELENGTH, temperature)


def _spectrum(flux: np.ndarray, name: str) -> Spectrum:
    return Spectrum(WAVELENGTH, flux, observation=Observation(name=f"simulated {name}"))

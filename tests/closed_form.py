"""A small cube and its whole model, written out in closed form with no help from jaxrv.

Every spectrum is a sum of Gaussian lines, so its shift and its blur are exact at any wavelength.
"""

from dataclasses import dataclass

import numpy as np
from scipy.fft import dct, idct
from scipy.interpolate import BSpline
from scipy.linalg import toeplitz
from scipy.special import erf

import jaxrv

C, FIELD, RESOLUTION, FWHM, STAR_RV = 299792.458, (8, 15), 4000.0, 2.4, -15.0
WAVELENGTH = np.linspace(2.2, 2.25, 200)
PLACE = np.linspace(-1, 1, WAVELENGTH.size)
X, Y = np.indices(FIELD)[..., None]


@dataclass(frozen=True)
class Lines:
    seed: int
    count: int
    depth: float

    def __call__(self, wavelength, sigma=0.0, rv=0.0):
        """Lines 10 km/s wide, blurred by a Gaussian of ``sigma`` km/s."""
        rng = np.random.default_rng(self.seed)
        width, flux = np.hypot(10.0, sigma), 1.0
        for centre, strength in zip(rng.uniform(2.17, 2.28, self.count), rng.random(self.count), strict=True):
            distance = C * np.log(wavelength / centre / (1 + rv / C))
            flux = flux - self.depth * strength * 10 / width * np.exp(-0.5 * (distance / width) ** 2)
        return flux

    def spectrum(self):
        fine = np.exp(np.arange(np.log(2.19), np.log(2.26), 0.1 / C))
        return jaxrv.Spectrum(fine, self(fine))


PLANET, OTHER, STAR, AIR = Lines(0, 110, 0.5), Lines(1, 110, 0.5), Lines(2, 20, 0.3), Lines(3, 50, 0.5)


class Crooked(jaxrv.Instrument):
    """Offsets of ±8 km/s, tilts of ±5 and widths of ±20%, each with a pattern of its own."""

    def offset(self, wavelength, x, y):
        x, y = x[..., None], y[..., None]
        return 2.2 / C * (3 + 8 * np.sin(2.1 * x + 1.3 * y) + 5 * np.cos(0.4 * x - 0.3 * y) * PLACE)

    def line_width(self, wavelength, x, y):
        return (0.87 + 0.02 * y[..., None]) * (1 - 0.06 * PLACE)


def covariance_of(variance, good, partial):
    """Toeplitz within each run of good pixels, from the Yule-Walker equations; zero between runs."""
    correlation, weights = [1.0], np.zeros(0)
    for lag in range(1, len(good)):
        foreseen = weights @ correlation[: -weights.size - 1 : -1] if weights.size else 0.0
        if lag <= len(partial):
            foreseen += partial[lag - 1] * (1 - weights @ correlation[1:])
            weights = np.linalg.solve(toeplitz(correlation), [*correlation[1:], foreseen])
        correlation.append(foreseen)
    run, sigma = np.cumsum(~np.asarray(good)), np.sqrt(variance)
    return toeplitz(correlation) * (run[:, None] == run) * np.outer(sigma, sigma)


def lowpass(spectra, cutoff):
    return idct(dct(spectra, norm="ortho") * (np.arange(spectra.shape[-1]) < cutoff), norm="ortho")


def splines(count):
    knots = np.r_[[-1] * 3, np.linspace(-1, 1, count - 2), [1] * 3]
    return BSpline(knots, np.eye(count), 3)(PLACE).T


class Sky:
    """(x, y, channels) spectra as an instrument records them."""

    def __init__(self, instrument=None, resolution=RESOLUTION):
        instrument, ones = instrument or jaxrv.Instrument(), np.ones((*FIELD, 1))
        self.true = WAVELENGTH - ones * instrument.offset(WAVELENGTH, X[..., 0], Y[..., 0])
        width = ones * instrument.line_width(WAVELENGTH, X[..., 0], Y[..., 0])
        self.sigma = C / resolution / np.sqrt(8 * np.log(2)) * width
        self.air = AIR(self.true, self.sigma)
        self.star = self.air * STAR(self.true, self.sigma, STAR_RV)

    def planet(self, x, y, rv, lines=PLANET, fwhm=FWHM):
        scale = fwhm / (2 * np.sqrt(np.log(2))) * WAVELENGTH / WAVELENGTH.mean()
        across, along = (erf((d + 0.5) / scale) - erf((d - 0.5) / scale) for d in (X - x, Y - y))
        return across * along / 4 * self.air * lines(self.true, self.sigma, rv)

    def halo(self):
        return 1000 * (1 + 0.5 * np.sin(0.9 * X + 0.5 * Y + PLACE))

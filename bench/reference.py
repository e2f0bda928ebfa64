"""The paper's method in plain NumPy and LAPACK: the whole matrix M, at one position and RV at a time.

It is what the engine is checked and timed against. From jaxrv it takes the cleaned
pixels, the floor of their noise and the broadened spectra. The filter (by FFT), noise model, PSF, starlight
columns and fit are its own, with each spaxel's exact wavelength offset and no interpolation between RVs.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import erf

from jaxrv import Spectrum
from jaxrv.model.optics import Sizes
from jaxrv.search.search import FittedQuery
from jaxrv_kernels.doppler import log_shift


def lowpass(spectra: np.ndarray, cutoff: int) -> np.ndarray:
    """Modes below ``cutoff`` of each spectrum joined to its mirror image."""
    transform = np.fft.rfft(np.concatenate([spectra, spectra[..., ::-1]], axis=-1))
    transform[..., cutoff:] = 0
    return np.fft.irfft(transform)[..., : spectra.shape[-1]]


@dataclass(frozen=True)
class Point:
    """One fit, with flux in the exposure's own scale."""

    delta_chi2: float
    log_det: float
    chi2: float
    amplitudes: np.ndarray
    pixels: int
    parameters: int


class DenseStamp:
    """The parts of the paper's problem around spaxel (x, y) that do not depend on RV."""

    def __init__(self, fit: FittedQuery, x: int, y: int) -> None:
        exposure, (optics,) = fit.query.exposure, fit.query.optics[0]
        self.model, self.correction, (self.band,) = exposure.model, exposure.correction, exposure.bands
        cutoff, half, (xs, ys) = (
            self.model.filtered_modes,
            self.model.stamp // 2,
            np.indices(exposure.live.shape),
        )
        rows = np.flatnonzero((abs(xs - x) <= half) & (abs(ys - y) <= half) & exposure.live)
        self.x, self.y = members = np.unravel_index(rows, exposure.live.shape)
        offset, sigma = self.band.states.at(*members)
        seen = replace(self.band.seen, wavelength=self.band.true - offset, sigma=sigma)
        sizes = Sizes(
            optics.grid.size, 2 * len(optics.spectrograph.blur) - 2, optics.spectrograph.index.shape[1]
        )
        self.centre, self.optics, self.spectrograph = (
            (x, y),
            optics,
            seen.spectrograph(optics.grid, sizes, None),
        )
        self.transmission = (
            self.band.states.series[members] @ self.band.states.to_series @ self.band.transmission
        )
        flux = np.asarray(fit.field.fitted.flux)[rows].astype(float)
        weight = np.asarray(fit.field.fitted.precision.bands)[rows, 0]
        self.good, continuum, floor = weight > 0, lowpass(flux, cutoff), 1 / weight.max(axis=1, keepdims=True)
        self.sigma = np.sqrt(np.maximum(abs(continuum), floor))
        self.data = ((flux - continuum) / self.sigma)[self.good]

        star = self.transmission * self._recorded(self.model.star, self.model.star_rv)
        smooth, (spaxels, channels) = lowpass(star, cutoff), flux.shape
        matrix, self.lines = np.zeros((spaxels, channels, spaxels)), continuum * (star - smooth) / smooth
        matrix[np.arange(spaxels), :, np.arange(spaxels)] = self.lines / self.sigma
        self.filtered = flux - continuum
        self.starlight = np.asfortranarray(matrix[self.good])

    def _recorded(self, spectrum: Spectrum, rv: float) -> np.ndarray:
        """(spaxels, channels)."""
        transform = self.band.transform(spectrum, self.optics, 0.0)
        return self.spectrograph.observe(transform, log_shift(np.array([rv]), self.correction))[:, 0]

    def psf(self, x: float, y: float) -> np.ndarray:
        """(spaxels, channels) for a planet at (x, y)."""
        calibration, wavelength = self.model.calibration, self.band.wavelength
        if self.model.psf_fwhm is None:
            return calibration.psf(self.x - x, self.y - y)[:, self.band.channels]
        scale = self.model.psf_fwhm / (2 * np.sqrt(np.log(2))) * wavelength / wavelength[[0, -1]].mean()
        across, along = (
            erf((distance[:, None] + 0.5) / scale) - erf((distance[:, None] - 0.5) / scale)
            for distance in (self.x - x, self.y - y)
        )
        return across * along / 4

    def planet(self, rv: float, position: tuple[float, float] | None = None) -> np.ndarray:
        """The unfiltered (columns, spaxels, channels) planet."""
        spectra = [self._recorded(column, rv) for column in self.model.columns()]
        return np.array(spectra) * self.transmission * self.psf(*(position or self.centre))

    def fit(self, planet: np.ndarray) -> Point:
        """The work at each point: filter the planet, and solve by least squares with and without it."""
        planet = planet - lowpass(planet, self.model.filtered_modes)
        matrix = np.zeros((self.data.size, len(planet) + self.starlight.shape[1]), order="F")
        matrix[: self.good.sum(), : len(planet)] = (planet / self.sigma)[:, self.good].T
        matrix[:, len(planet) :] = self.starlight
        amplitudes, (chi2,), rank, singular = np.linalg.lstsq(matrix, self.data)
        null = np.linalg.lstsq(self.starlight, self.data)[1][0]
        log_det = 2 * np.log(singular).sum()
        return Point(null - chi2, log_det, chi2, amplitudes[: len(planet)], self.data.size, rank)

    def scan(self, planets: np.ndarray) -> np.ndarray:
        """Δχ² of (RVs, spaxels, channels) planets, by the fastest dense method that we could write.

        It still touches every pixel at every point. But the starlight is solved once for all the RVs, a
        spaxel at a time, and the filter is two matrix products.
        """
        weights, modes = self.good / self.sigma**2, self.band.modes
        star = self.lines / np.sqrt((weights * self.lines**2).sum(axis=1, keepdims=True))
        residual = self.filtered - star * (weights * star * self.filtered).sum(axis=1, keepdims=True)
        a, b = np.zeros((2, len(planets)))
        for spaxel, weight in enumerate(weights):
            own = planets[:, spaxel] - planets[:, spaxel] @ modes.T @ modes
            overlap, pull = (weight * [star[spaxel], residual[spaxel]]) @ own.T
            a, b = a + np.square(own, out=own) @ weight - overlap**2, b + pull
        return b**2 / a

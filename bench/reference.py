"""The paper's method in plain NumPy and LAPACK: the whole matrix M, at one position and RV at a time.

It is what the structured kernel is checked and timed against. From jaxrv it takes the cleaned
pixels and the broadened spectra. The filter (by FFT), noise model, PSF, starlight columns and fit
are its own, with each spaxel's exact wavelength offset and no interpolation between RVs.
"""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import BSpline
from scipy.special import erf

from jaxrv.model.prepare import Exposure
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
    """The parts of the problem around spaxel (x, y) that do not depend on RV.

    ``extra`` holds further starlight columns as (x, y, columns, channels), and ``precision`` the
    inverse variance of their Gaussian prior.
    """

    def __init__(
        self, exposure: Exposure, x: int, y: int, extra: np.ndarray | None = None, precision: float = 0.0
    ) -> None:
        patch, self.model, self.correction = exposure.patches[0], exposure.model, exposure.correction
        self.band = band = patch.band
        cutoff, half = self.model.cutoff, self.model.stamp // 2
        xs, ys = np.indices(patch.live.shape)
        self.x, self.y = members = np.nonzero((abs(xs - x) <= half) & (abs(ys - y) <= half) & patch.live)
        self.centre, self.offsets = (x, y), band.offset[members] * band.offset_range
        flux, self.good = patch.flux[members].astype(float), patch.good[members]
        continuum = lowpass(flux, cutoff)
        variance = abs(continuum) if patch.error is None else patch.error[members].astype(float) ** 2
        self.sigma = np.sqrt(np.maximum(variance, patch.floor[members][:, None]))
        data = ((flux - continuum if band.highpass else flux) / self.sigma)[self.good]

        columns = self._starlight(continuum)
        flat = columns.shape[1]
        if extra is not None:
            columns = np.concatenate([columns, extra[members]], axis=1)
        spaxels, each, channels = columns.shape
        matrix = np.zeros((spaxels, channels, spaxels, each))
        for n in range(spaxels):
            matrix[n, :, n] = (columns[n] / self.sigma[n]).T
        matrix = matrix[self.good].reshape(data.size, -1)
        informed = np.tile(np.arange(each) >= flat, spaxels) & (precision > 0)
        matrix = np.vstack([matrix, np.sqrt(precision) * np.eye(informed.size)[informed]])
        self.starlight = np.asfortranarray(matrix[:, matrix.any(axis=0)])
        self.data = np.pad(data, (0, informed.sum()))

    def _starlight(self, continuum: np.ndarray) -> np.ndarray:
        """(spaxels, columns, channels)."""
        band, model = self.band, self.model
        offsets = self.offsets * model.shift_starlight
        if model.star is None:
            star = band.transmission(offsets)
        else:
            shift, optics = log_shift(np.array([model.star_rv]), self.correction), band.optics()
            transform = band.transform(model.star, optics, model.star_vsini)
            star = optics.spectrograph.observe(transform, shift, offsets)[:, 0]
        if not band.highpass:
            knots = np.r_[
                [0] * 3, np.linspace(0, band.length - 1, model.spline_nodes - 2), [band.length - 1] * 3
            ]
            return star[:, None] * BSpline(knots, np.eye(model.spline_nodes), 3)(np.arange(band.length)).T
        smooth = lowpass(star, model.cutoff)
        return (continuum * (star - smooth) / smooth)[:, None][:, : int(not model.isolated)]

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
        band, optics = self.band, self.band.optics(1.2 * abs(rv) + 100 + self.model.vsini)
        shift = log_shift(np.array([rv]), self.correction)
        transforms = [band.transform(column, optics, self.model.vsini) for column in self.model.columns()]
        spectra = [optics.spectrograph.observe(each, shift, self.offsets)[:, 0] for each in transforms]
        return np.array(spectra) * self.psf(*(position or self.centre))

    def fit(self, planet: np.ndarray) -> Point:
        """The work at each point: filter the planet, and solve by least squares with and without it."""
        planet = planet - lowpass(planet, self.model.cutoff) if self.band.highpass else planet
        matrix = np.zeros((self.data.size, len(planet) + self.starlight.shape[1]), order="F")
        matrix[: self.good.sum(), : len(planet)] = (planet / self.sigma)[:, self.good].T
        matrix[:, len(planet) :] = self.starlight
        amplitudes, (chi2,), rank, singular = np.linalg.lstsq(matrix, self.data)
        null = (
            np.linalg.lstsq(self.starlight, self.data)[1][0] if self.starlight.size else self.data @ self.data
        )
        log_det = 2 * np.log(singular).sum()
        return Point(null - chi2, log_det, chi2, amplitudes[: len(planet)], self.data.size, rank)

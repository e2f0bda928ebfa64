"""Model spectra on a fine grid that is even in log wavelength, and their broadening."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.fft import next_fast_len

from jaxrv.data.spectrum import Spectrum
from jaxrv.data.units import SPEED_OF_LIGHT
from jaxrv.errors import FileError, InputError
from jaxrv_kernels import splines
from jaxrv_kernels.broadening import gaussian_transfer, spin_transfer

FWHM_IN_SIGMAS = float(np.sqrt(8 * np.log(2)))
SAMPLES_A_SIGMA = 8  # cubic interpolation of a broadened spectrum is then good to 1e-6
_MOST_SAMPLES = 2**26
_COARSE = 0.25  # of a line's σ: finer samples add under a hundredth to its variance
_LOST = 0.01  # of a Fourier component


def line_sigma(resolution: float) -> float:
    """The line-spread function's standard deviation, km/s."""
    return SPEED_OF_LIGHT / resolution / FWHM_IN_SIGMAS


def template_sigma(resolution: float | None, step: float, sigma: float) -> float:
    """The σ in km/s by which a template is blurred already, as far as that matters beside lines of ``sigma``.

    Straight lines between samples ``step`` apart add step² / 6 to the variance.
    """
    if resolution or _COARSE * sigma < step < np.inf:
        return float(np.sqrt(line_sigma(resolution or np.inf) ** 2 + step**2 / 6))
    return 0.0


def sampling(wavelength: np.ndarray, low: float, high: float) -> float:
    """The typical step of ascending wavelengths between these two, km/s."""
    first, last = np.searchsorted(wavelength, [low, high])
    steps = np.diff(np.log(wavelength[max(first - 1, 0) : last + 1]))
    return float(SPEED_OF_LIGHT * np.median(steps)) if steps.size else np.inf


def require_coverage(spectrum: Spectrum, low: float, high: float, purpose: str = "is needed") -> None:
    known = spectrum.wavelength[spectrum.good]
    if known.min() > low or known.max() < high:
        raise FileError(
            spectrum.observation.name,
            f"covers {known.min():.5f} to {known.max():.5f} µm, but {low:.5f} to {high:.5f} µm {purpose}",
        )


def known_samples(spectrum: Spectrum) -> tuple[np.ndarray, np.ndarray]:
    """Strictly ascending wavelengths of the good samples of all orders, and their flux."""
    wavelength, which, repeats = np.unique(
        spectrum.wavelength[spectrum.good], return_inverse=True, return_counts=True
    )
    return wavelength, np.bincount(which, spectrum.flux[spectrum.good]) / repeats


@dataclass(frozen=True)
class FineGrid:
    """``size`` wavelengths from ``start`` microns, ``step`` km/s apart."""

    start: float
    step: float
    size: int

    @classmethod
    def around(cls, low: float, high: float, step: float, margin: float) -> "FineGrid":
        """A grid of a size that transforms fast, reaching ``margin`` km/s beyond both wavelengths.

        Grids of one step share their cells, so the margin does not change a model.
        """
        size = int((SPEED_OF_LIGHT * np.log(high / low) + 2 * margin) / step) + 3
        if size > _MOST_SAMPLES:
            raise InputError(
                f"modelling {low:.4f} to {high:.4f} µm in steps of {step:.2g} km/s needs {size:,} samples, "
                f"over the limit of {_MOST_SAMPLES:,}; check the resolution and the RV range"
            )
        first = np.floor((SPEED_OF_LIGHT * np.log(low) - margin) / step)
        return cls(float(np.exp(first * step / SPEED_OF_LIGHT)), step, next_fast_len(size, real=True))

    def wavelength(self, position: np.ndarray | None = None) -> np.ndarray:
        position = np.arange(self.size) if position is None else position
        return self.start * np.exp(position * self.step / SPEED_OF_LIGHT)

    def position(self, wavelength: np.ndarray) -> np.ndarray:
        return SPEED_OF_LIGHT / self.step * np.log(wavelength / self.start)

    def average(self, wavelength: np.ndarray, flux: np.ndarray) -> np.ndarray:
        """Each cell's mean of the straight lines through the samples, whose ends are held.

        Means, unlike point samples, do not alias a model that is finer than the grid.
        """
        edges = np.arange(self.size + 1) - 0.5
        position = self.position(wavelength)
        points = np.union1d(edges, position[(position > edges[0]) & (position < edges[-1])])
        values = np.interp(points, position, flux)
        areas = np.diff(points) * (values[1:] + values[:-1]) / 2
        return np.add.reduceat(areas, np.searchsorted(points, edges[:-1]))

    @property
    def frequency(self) -> np.ndarray:
        """Of its Fourier components, in radians per km/s."""
        return 2 * np.pi * np.fft.rfftfreq(self.size, self.step)

    def sharpening(self, sigma: float) -> np.ndarray:
        """The factor on a transform that undoes a Gaussian, where that has left anything to restore."""
        kept = gaussian_transfer(self.frequency, sigma)
        return kept * (1 + _LOST**2) / (kept**2 + _LOST**2) if sigma else kept

    def coefficients(
        self, flux: np.ndarray, sigma: float, vsini: float = 0.0, limb_darkening: float = 0.5
    ) -> np.ndarray:
        """Spline coefficients of (size,) samples after a Gaussian of ``sigma`` km/s and a spin."""
        phase = 2 * np.pi * np.fft.rfftfreq(self.size)
        transfer = gaussian_transfer(phase / self.step, sigma) * splines.prefilter(phase)
        if vsini:
            transfer *= spin_transfer(phase / self.step, vsini, limb_darkening)
        return np.fft.irfft(np.fft.rfft(flux) * transfer, self.size)


def broaden(
    spectrum: Spectrum,
    resolution: float,
    *,
    span: tuple[float, float],
    vsini: float = 0.0,
    limb_darkening: float = 0.5,
) -> Callable[[np.ndarray], np.ndarray]:
    """The spectrum at a constant resolving power, as a function of microns within ``span``."""
    require_coverage(spectrum, *span)
    sigma = line_sigma(resolution)
    grid = FineGrid.around(*span, sigma / SAMPLES_A_SIGMA, 8 * sigma + vsini)
    coefficients = grid.coefficients(grid.average(*known_samples(spectrum)), sigma, vsini, limb_darkening)
    return lambda wavelength: splines.sample(coefficients, grid.position(np.asarray(wavelength, float)))

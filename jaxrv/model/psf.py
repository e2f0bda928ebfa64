"""A PSF as the engine takes it."""

import numpy as np
from scipy.ndimage import spline_filter1d
from scipy.special import ndtr

from jaxrv.data.psf import PSF
from jaxrv.engine.psf import REACH, StampPSF
from jaxrv.processing.broaden import FWHM_IN_SIGMAS
from jaxrv_kernels import chebyshev

_OVERSAMPLING, _WAVELENGTH_NODES = 10, 16  # which interpolate a Gaussian to a part in a million
_PADDING = 8  # samples, over which a spline's ringing at the images' edge dies away
_WEAKEST = 3e-4  # of the PSF: a term that is dropped changes χ² by its square
_TERMS_TOGETHER, _SAMPLES_TOGETHER = 4, 128  # what sizes are rounded to, so that nights share a program


def gaussian_psf(fwhm: float, wavelength: np.ndarray, stamp: int) -> PSF:
    """A Gaussian integrated over each spaxel, ``fwhm`` spaxels wide at mid-band and growing as λ."""
    middle, half = (wavelength[-1] + wavelength[0]) / 2, (wavelength[-1] - wavelength[0]) / 2
    sigma = fwhm / FWHM_IN_SIGMAS * (1 + chebyshev.nodes(_WAVELENGTH_NODES)[:, None] * half / middle)
    radius = (stamp // 2 + REACH + 2) * _OVERSAMPLING
    offset = np.arange(-radius, radius + 1) / _OVERSAMPLING
    profile = ndtr((offset + 0.5) / sigma) - ndtr((offset - 0.5) / sigma)
    basis = chebyshev.interpolation(_WAVELENGTH_NODES, (wavelength - middle) / half)
    return PSF(profile[:, :, None] * profile[:, None, :], basis, _OVERSAMPLING)


def compressed(psf: PSF, channels: slice, stamp: int) -> StampPSF:
    """Its principal components over a stamp."""
    basis, half = psf.basis[:, channels], psf.images.shape[1] // 2
    reach = min((stamp // 2 + 1) * psf.oversampling, half)
    core = psf.images[:, half - reach : half + reach + 1, half - reach : half + reach + 1]
    triangle = np.linalg.qr(core.reshape(len(core), -1).T, mode="r")
    _, strengths, directions = np.linalg.svd(triangle @ basis, full_matrices=False)
    terms = int(np.count_nonzero(strengths > _WEAKEST * strengths[0]))
    terms += -terms % _TERMS_TOGETHER
    directions = np.pad(directions, [(0, terms), (0, 0)])[:terms] * np.sqrt(basis.shape[1])
    images = np.einsum("kxy,kn->xyn", psf.images, basis @ directions.T / basis.shape[1])
    padding = _PADDING + -(half + _PADDING) % _SAMPLES_TOGETHER
    images = np.pad(images, [(padding, padding)] * 2 + [(0, 0)])
    coefficients = spline_filter1d(spline_filter1d(images, axis=0), axis=1)
    # The filter's ringing would fall to numbers so small that a processor is slow on them.
    coefficients *= np.abs(coefficients) > 1e-12 * np.abs(coefficients).max()
    return StampPSF(coefficients, directions, np.float64(psf.oversampling), stamp)


def point_psf(channels: int) -> StampPSF:
    """All light in one spaxel: what an extracted spectrum has."""
    return StampPSF(np.ones((_PADDING + 1, _PADDING + 1, 1)), np.ones((1, channels)), np.float64(1), 1)

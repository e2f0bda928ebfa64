"""The PSF in the form that the kernels take: few terms, each much weaker than the one before."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.ndimage import spline_filter1d
from scipy.special import ndtr

from jaxrv.data.psf import PSF
from jaxrv.processing.broaden import FWHM_IN_SIGMAS
from jaxrv_kernels import chebyshev, splines

_OVERSAMPLING = 10
_WAVELENGTH_NODES = 16
_PADDING = 8
_NEGLIGIBLE = 1e-8
REACH = 2
"""Spaxels from a stamp's centre within which the planet may lie."""


def gaussian_psf(fwhm: float, wavelength: np.ndarray, stamp: int) -> PSF:
    """A Gaussian integrated over each spaxel, ``fwhm`` spaxels wide at mid-band and growing as λ."""
    middle, half = (wavelength[-1] + wavelength[0]) / 2, (wavelength[-1] - wavelength[0]) / 2
    sigma = fwhm / FWHM_IN_SIGMAS * (1 + chebyshev.nodes(_WAVELENGTH_NODES)[:, None] * half / middle)
    radius = (stamp // 2 + REACH + 2) * _OVERSAMPLING
    offset = np.arange(-radius, radius + 1) / _OVERSAMPLING
    profile = ndtr((offset + 0.5) / sigma) - ndtr((offset - 0.5) / sigma)
    basis = chebyshev.interpolation(_WAVELENGTH_NODES, (wavelength - middle) / half)
    return PSF(profile[:, :, None] * profile[:, None, :], basis, _OVERSAMPLING)


@dataclass(frozen=True, eq=False)
class StampPSF:
    """A PSF whose terms are its principal components over a stamp.

    Attributes:
        coefficients: (m, m, terms) spline coefficients of the images.
        basis: (terms, channels), orthogonal, each of unit rms.
        stamp: The stamp's width in spaxels.
    """

    coefficients: np.ndarray
    basis: np.ndarray
    oversampling: float
    stamp: int

    @classmethod
    def compress(cls, psf: PSF, channels: slice, stamp: int) -> "StampPSF":
        basis, half = psf.basis[:, channels], psf.images.shape[1] // 2
        reach = min((stamp // 2 + 1) * psf.oversampling, half)
        core = psf.images[:, half - reach : half + reach + 1, half - reach : half + reach + 1]
        triangle = np.linalg.qr(core.reshape(len(core), -1).T, mode="r")
        _, strengths, directions = np.linalg.svd(triangle @ basis, full_matrices=False)
        directions = directions[strengths > _NEGLIGIBLE * strengths[0]] * np.sqrt(basis.shape[1])
        images = np.einsum("kxy,kn->xyn", psf.images, basis @ directions.T / basis.shape[1])
        images = np.pad(images, [(_PADDING, _PADDING)] * 2 + [(0, 0)])
        return cls(
            spline_filter1d(spline_filter1d(images, axis=0), axis=1), directions, psf.oversampling, stamp
        )

    @classmethod
    def point(cls, channels: int) -> "StampPSF":
        """All light in one spaxel: what an extracted spectrum has."""
        return cls(np.ones((_PADDING + 1, _PADDING + 1, 1)), np.ones((1, channels)), 1, 1)

    def stretched(self, factor: float) -> "StampPSF":
        """Wider by this factor, with the same total light."""
        return replace(
            self, coefficients=self.coefficients / factor**2, oversampling=self.oversampling / factor
        )

    @property
    def radius(self) -> float:
        """Spaxels from the planet beyond which the images hold nothing."""
        return (self.coefficients.shape[0] // 2 - 1) / self.oversampling

    def images(self, dx: np.ndarray, dy: np.ndarray) -> np.ndarray:
        """(..., terms) at offsets from the planet that broadcast together; zero beyond the images."""
        dx, dy = np.broadcast_arrays(dx * float(self.oversampling), dy * float(self.oversampling))
        half = self.coefficients.shape[0] // 2
        inside = np.maximum(np.abs(dx), np.abs(dy)) < half - 1
        values = splines.sample_image(self.coefficients, dx.ravel() + half, dy.ravel() + half)
        return values.reshape(*dx.shape, len(self.basis)) * inside[..., None]

    def over_stamp(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """(positions, stamp, stamp, terms) for planets at these offsets from the stamp's centre."""
        members = np.arange(self.stamp) - self.stamp // 2
        return self.images(members[:, None] - x[:, None, None], members - y[:, None, None])

    @cached_property
    def centred(self) -> np.ndarray:
        """(stamp, stamp, terms) for a planet on the central spaxel."""
        return self.over_stamp(np.zeros(1), np.zeros(1))[0]

    @cached_property
    def power(self) -> np.ndarray:
        """(stamp, stamp) each spaxel's share of the squared PSF."""
        power = (self.centred**2).sum(axis=2)
        return power / power.sum()

    @cached_property
    def strengths(self) -> np.ndarray:
        """Each term's norm over the stamp, relative to the whole PSF's."""
        norms = np.linalg.norm(
            self.over_stamp(np.array([0, 0.5]), np.array([0, 0.5])).reshape(2, self.stamp**2, -1), axis=1
        )
        return (norms / np.linalg.norm(norms, axis=1, keepdims=True)).max(axis=0)

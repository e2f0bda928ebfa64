"""A rest-frame spectrum as the channels record it: shifted, absorbed and broadened."""

import equinox as eqx
import jax
import numpy as np

from jaxrv_kernels import splines
from jaxrv_kernels.arrays import Array
from jaxrv_kernels.broadening import spin_transfer
from jaxrv_kernels.linalg import in_runs, matmul

SPEED_OF_LIGHT = 299792.458
"""km/s."""


def log_shift(rv: Array, correction: Array) -> Array:
    """c log(λ_observed / λ_rest), for a barycentric RV and the barycentric correction in km/s."""
    xp = rv.__array_namespace__()
    return SPEED_OF_LIGHT * xp.log1p((rv - correction) / (SPEED_OF_LIGHT + correction))


def rv_of(shifts: np.ndarray, correction: float) -> np.ndarray:
    """The inverse of ``log_shift``."""
    return correction + (SPEED_OF_LIGHT + correction) * np.expm1(shifts / SPEED_OF_LIGHT)


class Views(eqx.Module):
    """How some spaxels see a spectrum that a ``Spectrograph`` has sampled at its offsets and line widths.

    Attributes:
        offset, width: (spaxels, channels, samples) weights that interpolate to each channel's own.
        response: (spaxels, channels) what multiplies the result.
    """

    offset: Array
    width: Array
    response: Array

    def responding(self, response: Array) -> "Views":
        return Views(self.offset, self.width, response)

    def first(self, count: int) -> "Views":
        return jax.tree.map(lambda values: values[:count], self)


class Spectrograph(eqx.Module):
    """Channels placed on a fine grid that is even in log wavelength. NumPy or JAX.

    Attributes:
        index: (channels,) each channel's whole position on the fine grid.
        fraction: (offsets, channels) the rest of it, at each of a few wavelength offsets.
        blur: (widths, frequencies) the Fourier transform of the line-spread function at each of a few
            widths, times the prefilter of the splines.
        step, size: The fine grid's step in km/s, and its number of samples.
        transmission: (size,) unbroadened, to be broadened together with the spectrum as the
            instrument does; or None if the views' response holds the transmission.
    """

    index: Array
    fraction: Array
    blur: Array
    step: Array
    transmission: Array | None
    size: int = eqx.field(static=True)

    def _phase(self, like: Array) -> Array:
        """Radians a sample of each Fourier component of the fine grid."""
        xp = like.__array_namespace__()
        return xp.arange(self.size // 2 + 1, dtype=like.real.dtype) * (2 * np.pi / self.size)

    def transform(self, flux: Array, vsini: Array = None, limb_darkening: Array = 0.5) -> Array:
        """The Fourier transform of a (..., fine) rest-frame spectrum, spun up if ``vsini`` is given."""
        transform = flux.__array_namespace__().fft.rfft(flux)
        if vsini is None:
            return transform
        return transform * spin_transfer(self._phase(flux) / self.step, vsini, limb_darkening)

    def slope(self, transform: Array) -> Array:
        """The transform of the spectrum's derivative in its shift, per km/s."""
        return transform * (-1j * self._phase(transform) / self.step)

    def observe(self, transform: Array, shifts: Array, views: Views) -> Array:
        """The recorded spectrum, (spaxels, shifts, channels). ``shifts`` come from ``log_shift``."""
        xp = transform.__array_namespace__()
        if self.transmission is None:
            coefficients = xp.fft.irfft(transform * self.blur, n=self.size).T
        else:
            angle = self._phase(transform) * (shifts / self.step)[:, None]
            moved = xp.fft.irfft(transform * (xp.cos(angle) - 1j * xp.sin(angle)), n=self.size)
            absorbed = xp.fft.rfft(moved * self.transmission)[:, None] * self.blur
            coefficients = xp.fft.irfft(absorbed, n=self.size).transpose(2, 0, 1)

        def sample(index: Array, fraction: Array) -> Array:
            """(channels, shifts, offsets, widths)."""
            if self.transmission is not None:
                return splines.sample(coefficients, index[:, None], fraction).swapaxes(1, 2)
            places = fraction[:, None] - (shifts / self.step)[:, None]
            return splines.sample(coefficients, index[:, None, None], places)

        def blend(index: Array, fraction: Array, offset: Array, width: Array) -> Array:
            """(channels, spaxels, shifts)."""
            if xp is np and len(shifts) < width.shape[2]:  # then the weights would be most of the work
                by_offset = width @ sample(index, fraction).reshape(len(index), -1, width.shape[2]).mT
                return np.einsum(
                    "cnso,cno->cns", by_offset.reshape(*offset.shape[:2], len(shifts), -1), offset
                )
            weights = (offset[..., None] * width[..., None, :]).reshape(*offset.shape[:2], -1)
            sampled = sample(index, fraction).reshape(len(index), len(shifts), -1)
            return matmul(weights, sampled.swapaxes(1, 2))

        if len(self.fraction) * len(self.blur) == 1:
            return sample(self.index, self.fraction.T)[..., 0, 0].T * views.response[:, None]
        by_channel = self.index, self.fraction.T, views.offset.swapaxes(0, 1), views.width.swapaxes(0, 1)
        return in_runs(blend, *map(xp.asarray, by_channel)).transpose(1, 2, 0) * views.response[:, None]

"""Filters along the channels: the paper's high-pass (section 4) as a projection, a derivative and a shift."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxrv_kernels.arrays import Array
from jaxrv_kernels.kepler import barrier
from jaxrv_kernels.linalg import matmul
from jaxrv_kernels.noise import ahead

_STENCIL = 4 / 5, -1 / 5, 4 / 105, -1 / 280  # a central difference of eighth order
_MOST_SHIFTED = 2**18  # samples at a time, each of which is gathered once for every lobe
_LOBES = 8  # of the kernel on each side, which moves lines of 2.2 channels' FWHM to 1% of their depth


def cosine_modes(channels: int, cutoff: int) -> np.ndarray:
    """The first ``cutoff`` orthonormal DCT-II modes, (cutoff, channels).

    They span what the FFT of a spectrum joined to its mirror image holds below index ``cutoff``.
    """
    modes = np.cos(np.pi * np.arange(cutoff)[:, None] * (np.arange(channels) + 0.5) / channels)
    return modes / np.linalg.norm(modes, axis=1, keepdims=True)


def lowpass(spectra: Array, modes: Array) -> Array:
    """The part of (..., channels) spectra that the modes span."""
    return matmul(matmul(spectra, modes.T), modes)


def highpass(spectra: Array, modes: Array | None) -> Array:
    """The rest of them; all, where there are no modes."""
    return spectra if modes is None else spectra - lowpass(spectra, modes)


def derivative(spectra: Array) -> Array:
    """Of (rows, channels) spectra, per channel."""
    padded = jnp.pad(spectra, [(0, 0), (len(_STENCIL),) * 2], mode="edge")
    slope: Array = sum(w * (ahead(padded, lag) - ahead(padded, -lag)) for lag, w in enumerate(_STENCIL, 1))
    return slope[:, len(_STENCIL) : -len(_STENCIL)]


def shifted(spectra: Array, channels: Array) -> Array:
    """(rows, channels) spectra moved to the red by a number of ``channels`` that is given for each."""
    lobes, whole = np.arange(-_LOBES, _LOBES, dtype=np.int32), jnp.floor(channels)
    least = max(1e-12, float(jnp.finfo(channels.dtype).eps))
    apart = lobes.astype(channels.dtype) + (channels - whole)[:, None].clip(least, 1 - least)
    # A sinc under a window. The taps of a channel share their sine, so it cancels.
    taps = ((-1.0) ** lobes).astype(apart.dtype) / apart * (1 - (apart / _LOBES) ** 2) ** 3
    index = (np.arange(channels.size) - whole).astype(np.int32)[:, None] + lobes
    spectra, taps = barrier((spectra, taps))  # or they would be worked out again for every lobe
    if spectra.size > _MOST_SHIFTED:
        moved = jax.lax.map(lambda row: (taps * jnp.take(row, index, mode="clip")).sum(axis=1), spectra).T
    else:
        moved = matmul(taps[:, None], jnp.take(spectra.T, index, 0, mode="clip"))[:, 0]
    return moved.T / taps.sum(axis=1)

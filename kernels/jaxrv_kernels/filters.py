"""The paper's Fourier high-pass filter (section 4), written as a projection."""

import numpy as np

from jaxrv_kernels.arrays import Array
from jaxrv_kernels.linalg import matmul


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

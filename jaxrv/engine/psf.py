"""The PSF as a few terms, Σₖ ψₖ(dx, dy) φₖ(λ), each much weaker than the one before."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from jaxrv_kernels import splines

REACH = 2
"""Spaxels from a stamp's centre within which the planet may lie."""


class StampPSF(eqx.Module):
    """Its terms are its principal components over a stamp. NumPy or JAX.

    Attributes:
        coefficients, oversampling: The splines of the images ψₖ, and their samples a spaxel.
        basis: The φₖ: orthogonal, and each of unit rms.
        stamp: The stamp's width in spaxels.
    """

    coefficients: Float[Array | np.ndarray, "samples samples terms"]
    basis: Float[Array | np.ndarray, "terms channels"]
    oversampling: Any
    stamp: int = eqx.field(static=True)

    def images(self, dx: Any, dy: Any, stretch: Any = 1.0) -> Any:
        """(..., terms) at offsets from the planet that broadcast together; zero beyond the images."""
        xp, half = self.coefficients.__array_namespace__(), self.coefficients.shape[0] // 2
        dx, dy = xp.broadcast_arrays(dx * self.oversampling / stretch, dy * self.oversampling / stretch)
        inside = xp.maximum(xp.abs(dx), xp.abs(dy)) < half - 1
        values = splines.sample_image(self.coefficients, dx.ravel() + half, dy.ravel() + half)
        return values.reshape(*dx.shape, -1) * inside[..., None] / stretch**2

    def centred(self, stretch: Any = 1.0) -> Any:
        """(spaxels of the stamp, terms) for a planet on the central one."""
        dx, dy = np.indices((self.stamp,) * 2, np.int32).reshape(2, -1) - self.stamp // 2
        return self.images(dx, dy, stretch)


def power_shares(images: Any) -> Any:
    """Each spaxel's share of the squared PSF, from ``centred``."""
    power = (images**2).sum(axis=1)
    return power / power.sum()

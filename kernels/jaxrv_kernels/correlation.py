"""The cross-correlation function and its four likelihoods (paper, section 2).

The paper's printed formulae are garbled; these follow from its assumptions: d = ε m + n, with
independent noise of one variance σ². For unequal errors, divide data and templates by them first.
"""

import equinox as eqx
import jax.numpy as jnp

from jaxrv_kernels.arrays import Array
from jaxrv_kernels.linalg import matmul


class Correlation(eqx.Module):
    """mᵀd and mᵀm for each shifted template, dᵀd, and the number of pixels."""

    ccf: Array
    template_power: Array
    data_power: Array
    pixels: Array

    @property
    def normalised(self) -> Array:
        """C = mᵀd / √(mᵀm dᵀd)."""
        return self.ccf / jnp.sqrt(self.template_power) / jnp.sqrt(self.data_power)

    def log_likelihood(self, *, amplitude: Array = None, sigma: Array = None) -> Array:
        """The Gaussian log-likelihood, maximised over whichever of ε and σ is left as None.

        Up to constants, and with ε = 1 where it is fixed:

        - both free (Zucker 2003): -(N/2) log(1 - C²)
        - σ free (Brogi & Line 2019): -(N/2) log(mᵀm + dᵀd - 2 mᵀd)
        - ε free (Ruffio et al. 2017): (mᵀd)² / (2σ² mᵀm)
        - both fixed (Lockwood et al. 2014): (mᵀd - mᵀm/2) / σ²
        """
        amplitude = self.ccf / self.template_power if amplitude is None else amplitude
        explained = amplitude * (2 * self.ccf - amplitude * self.template_power)
        if sigma is None:
            return -0.5 * self.pixels * jnp.log1p(-explained / self.data_power)
        return 0.5 * explained / sigma**2


def cross_correlate(data: Array, templates: Array, *, good: Array = None) -> Correlation:
    """Correlate (N,) data with (shifts, N) templates, over the ``good`` pixels."""
    good = jnp.ones(data.shape, bool) if good is None else good
    data, templates = jnp.where(good, data, 0), jnp.where(good, templates, 0)
    power = (templates**2).sum(axis=-1)
    return Correlation(matmul(templates, data), power, (data**2).sum(), good.sum(dtype=data.dtype))


def ccf_covariance(templates: Array, sigma: Array = 1.0) -> Array:
    """σ² T Tᵀ: neighbouring values of a CCF are not independent measurements."""
    return sigma**2 * matmul(templates, templates.T)

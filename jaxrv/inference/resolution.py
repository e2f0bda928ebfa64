"""What an unmeasured resolving power does to the spin.

The data give the lines' whole variance, σ² + k (v sin i)². So a line-spread function that is wider than it
was taken to be leaves less of that to the spin.
"""

import numpy as np
from scipy.stats import truncnorm

NOMINAL_ERROR = 0.15
"""Of the log of a nominal resolving power. SINFONI's is 4,000 in K, where AB Pic b's spectrum has 5,090."""

_SPIN_VARIANCE = 0.23  # k: a quarter for a uniform disc, and a fifth with full limb darkening


def with_resolution_error(
    vsini: np.ndarray, sigma: float, bounds: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Each draw for a line width of its own, about ``sigma`` km/s, that keeps it within the ``bounds``."""
    variance = sigma**2 + _SPIN_VARIANCE * vsini**2
    widest, narrowest = (
        np.log(np.maximum((variance - _SPIN_VARIANCE * end**2) / sigma**2, 1e-9)) / 2 / NOMINAL_ERROR
        for end in bounds
    )
    width = sigma * np.exp(NOMINAL_ERROR * truncnorm.rvs(narrowest, widest, random_state=rng))
    return np.sqrt(np.maximum(variance - width.reshape(vsini.shape) ** 2, 0) / _SPIN_VARIANCE)

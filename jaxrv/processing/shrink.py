"""Keeping what stands out of noisy estimates, and dropping the rest."""

from collections.abc import Sequence

import numpy as np
from scipy.ndimage import gaussian_filter


def significance(scores: np.ndarray, widths: Sequence[float] = (), spacing: float = 1.0) -> np.ndarray:
    """A factor from 0 to 1 for each estimate: 0 where its neighbourhood looks like noise, 1 far above that.

    Args:
        scores: The estimates over their errors.
        widths: σ in samples of the Gaussian neighbourhoods to try. Each estimate is also tried alone.
        spacing: Samples between independent estimates, along each axis.
    """
    factor = np.zeros(np.shape(scores))
    for width in (0.0, *widths):
        power = gaussian_filter(np.square(scores), width, mode="reflect") if width else np.square(scores)
        independent = max(np.prod(np.minimum(3.5 * width, np.shape(scores)) / spacing), 1) if width else 1
        # What a mean of that many squares exceeds about once in a hundred times (Wilson and Hilferty 1931).
        spread = 2 / (9 * independent)
        chance = (1 - spread + 2.3 * np.sqrt(spread)) ** 3
        factor = np.maximum(factor, 1 - (chance / np.maximum(power, chance)) ** 2)
    return factor

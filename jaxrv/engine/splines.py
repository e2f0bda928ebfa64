"""Cubic B-splines across a band."""

from functools import lru_cache

import numpy as np
from scipy.interpolate import BSpline

from jaxrv_kernels.starlight import Support


@lru_cache(maxsize=64)
def spline_shapes(length: int, channels: int, count: int) -> tuple[np.ndarray, Support]:
    """(count, channels) splines with even knots over the first ``length``, and where each is not zero."""
    knots = np.pad(np.linspace(0, length - 1, count - 2), 3, mode="edge")
    shapes = BSpline.design_matrix(np.arange(length, dtype=float), knots, 3).toarray().T
    support = tuple((int(knots[n]), int(np.ceil(knots[n + 4])) + 1) for n in range(count))
    return np.pad(shapes, [(0, 0), (0, channels - length)]), support

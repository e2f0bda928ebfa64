"""Cubic B-splines across a band, and their fit to many spaxels at once in NumPy."""

from functools import lru_cache

import numpy as np
from scipy.interpolate import BSpline
from scipy.linalg import cho_solve_banded, cholesky_banded

from jaxrv_kernels.grid import Continuum
from jaxrv_kernels.starlight import Support

ORDER_PADDING = 256
"""A spectrum's orders are padded to a multiple of this, so that they share their compiled kernels."""

_BANDS = 4
_RIDGE = 1e-5


@lru_cache(maxsize=64)
def spline_shapes(length: int, channels: int, count: int) -> tuple[np.ndarray, Support]:
    """(count, channels) splines with even knots over the first ``length``, and where each is not zero."""
    knots = np.pad(np.linspace(0, length - 1, count - 2), 3, mode="edge")
    shapes = BSpline.design_matrix(np.arange(length, dtype=float), knots, 3).toarray().T
    support = tuple((int(knots[n]), int(np.ceil(knots[n + 4])) + 1) for n in range(count))
    return np.pad(shapes, [(0, 0), (0, channels - length)]), support


class SplineFit:
    """Weighted least squares with splines times a carrier, in each row of (spaxels, channels) arrays."""

    def __init__(self, shapes: np.ndarray, carrier: np.ndarray, weight: np.ndarray) -> None:
        self._shapes, self._weighted = shapes, weight * carrier
        count = len(shapes)
        pairs = np.stack([shapes * np.pad(shapes[lag:], [(0, lag), (0, 0)]) for lag in range(_BANDS)])
        gram = (pairs.reshape(_BANDS * count, -1) @ (self._weighted * carrier).T).astype(float)
        gram = gram.reshape(_BANDS, count, -1).swapaxes(1, 2)
        gram[0] += _RIDGE * (gram[0] + 1e-2 * gram[0].mean(axis=1, keepdims=True)) + 1e-30
        # The spaxels' systems, end to end, are one banded matrix.
        self._factor = cholesky_banded(gram.reshape(_BANDS, -1), lower=True, check_finite=False)

    def continuum(self, spectra: np.ndarray) -> np.ndarray:
        """The sum of splines that, times the carrier, fits these spectra."""
        pull = (self._weighted * spectra) @ self._shapes.T
        amplitudes = cho_solve_banded((self._factor, True), pull.ravel().astype(float), check_finite=False)
        return amplitudes.reshape(pull.shape).astype(self._shapes.dtype) @ self._shapes


def star_times_splines(star: np.ndarray, usable: np.ndarray, count: int) -> Continuum:
    """For a cube whose star has this (orders, channels) series."""
    shapes = spline_shapes(usable.size, usable.size, count)[0]
    design = shapes * star[0] * usable
    gram = design @ design.T
    return Continuum(
        star, shapes, np.linalg.solve(gram + _RIDGE * gram.diagonal().mean() * np.eye(count), design)
    )

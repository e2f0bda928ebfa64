"""Cubic B-splines across a band, and their fit to many spaxels at once."""

from functools import lru_cache

import numpy as np
from scipy.interpolate import BSpline
from scipy.linalg import cho_solve_banded, cholesky_banded

from jaxrv_kernels.explicit import Continuum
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


@lru_cache(maxsize=16)
def spline_products(length: int, channels: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """In float32: the shapes, and the products of each with itself and the next three."""
    shapes = spline_shapes(length, channels, count)[0].astype(np.float32)
    pairs = [shapes * np.pad(shapes[lag:], [(0, lag), (0, 0)]) for lag in range(_BANDS)]
    return shapes, np.concatenate(pairs)


def spline_amplitudes(gram: np.ndarray, pull: np.ndarray) -> np.ndarray:
    """Solve ``spline_sums`` for (..., spaxels, splines) amplitudes."""
    gram = gram.astype(float).reshape(len(gram), _BANDS, -1).swapaxes(0, 1)
    gram[0] += _RIDGE * (gram[0] + 1e-2 * gram[0].mean(axis=1, keepdims=True)) + 1e-30
    # The spaxels' systems, end to end, are one banded matrix.
    factor = cholesky_banded(gram.reshape(_BANDS, -1), lower=True, check_finite=False)
    solved = cho_solve_banded((factor, True), pull.reshape(-1, gram[0].size).T, check_finite=False)
    return solved.T.reshape(pull.shape).astype(np.float32)


def star_times(star: np.ndarray, usable: np.ndarray, splines: int) -> Continuum:
    """For a cube whose star is (states, channels). Four splines are one cubic across the band."""
    shapes = spline_shapes(usable.size, usable.size, splines)[0]
    design = shapes * star[0] * usable
    gram = design @ design.T
    return Continuum(
        star, shapes, np.linalg.solve(gram + 1e-10 * gram.diagonal().mean() * np.eye(splines), design)
    )

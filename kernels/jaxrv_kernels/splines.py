"""Cubic B-spline interpolation of evenly spaced samples. NumPy or JAX; twice differentiable."""

import numpy as np

from jaxrv_kernels.arrays import Array

# The four splines that reach a point t of the way between two knots, as cubics in t, highest power first.
_CUBICS = np.array([[-1, 3, -3, 1], [3, -6, 3, 0], [-3, 0, 3, 0], [1, 4, 1, 0]], np.int8)


def prefilter(phase: Array) -> Array:
    """Turns a Fourier component, ``phase`` radians a sample, into that of the spline's coefficients."""
    return 3 / (2 + phase.__array_namespace__().cos(phase))


def taps(position: Array, size: int) -> tuple[Array, Array]:
    """The indices and the weights of the four coefficients at each position, along a new first axis."""
    xp = position.__array_namespace__()
    whole, (a, b, c, d) = xp.floor(position), _CUBICS.reshape(4, 4, *[1] * position.ndim)
    t, first = position - whole, xp.clip(whole - 1, 0, size - 4).astype(np.int32)
    return first + np.arange(4, dtype=np.int32).reshape(a.shape), (((a * t + b) * t + c) * t + d) / 6


def sample(coefficients: Array, position: Array) -> Array:
    """The spline along the first axis of ``coefficients``: (*positions, *other axes)."""
    index, weights = taps(position, len(coefficients))
    weights = weights.reshape(*index.shape, *[1] * (coefficients.ndim - 1))
    terms = coefficients.take(index, 0, mode="clip") * weights
    return terms[0] + terms[1] + terms[2] + terms[3]


def sample_image(coefficients: Array, x: Array, y: Array) -> Array:
    """The bicubic spline of (x, y, terms) coefficients at n positions: (n, terms)."""
    (rows, across), (columns, along) = taps(x, len(coefficients)), taps(y, coefficients.shape[1])
    index = (rows[:, None] * coefficients.shape[1] + columns).reshape(16, -1)
    weights = across[:, None] * along
    flat = coefficients.reshape(-1, coefficients.shape[2])
    return (flat.take(index, 0, mode="clip") * weights.reshape(16, -1, 1)).sum(axis=0)

"""Chebyshev interpolation on [-1, 1], for everything that is smooth in RV or wavelength offset."""

import numpy as np

from jaxrv_kernels.arrays import Array


def nodes(count: int) -> np.ndarray:
    """The roots of T_count, ascending."""
    return np.sin(np.pi * (np.arange(count) - (count - 1) / 2) / count)


def polynomials(x: Array, count: int) -> Array:
    """T_0 to T_(count-1) at x, along a new last axis. NumPy or JAX."""
    xp = x.__array_namespace__()
    terms = [xp.ones_like(x), x]
    while len(terms) < count:
        terms.append(2 * x * terms[-1] - terms[-2])
    return xp.stack(terms[:count], axis=-1)


def analysis(count: int) -> np.ndarray:
    """The (nodes, orders) matrix that turns values at the nodes into coefficients."""
    return polynomials(nodes(count), count) * np.where(np.arange(count) == 0, 1, 2) / count


def interpolation(count: int, x: np.ndarray) -> np.ndarray:
    """The (nodes, points) matrix that turns values at the nodes into values at x."""
    return analysis(count) @ polynomials(x, count).T

"""Arithmetic whose value and gradient stay finite where there are no data. NumPy or JAX."""

from collections.abc import Callable
from functools import cache

import numpy as np

from jaxrv_kernels.arrays import Array


def root(square: Array) -> Array:
    """The square root, and zero for what is not positive."""
    xp = square.__array_namespace__()
    return xp.where(square > 0, xp.sqrt(xp.where(square > 0, square, 1)), 0)


def divide(top: Array, bottom: Array) -> Array:
    """Their ratio, and zero where the ``bottom`` is."""
    xp = bottom.__array_namespace__()
    return top * (bottom != 0) / xp.where(bottom != 0, bottom, 1)


@cache
def _maximum() -> Callable[[Array, int], Array]:
    import jax

    maximum = jax.custom_jvp(lambda values, axis: values.max(axis), nondiff_argnums=(1,))

    @maximum.defjvp
    def _(axis: int, values: tuple[Array], changes: tuple[Array]) -> tuple[Array, ...]:
        index = values[0].argmax(axis, keepdims=True)
        return tuple(jax.numpy.take_along_axis(own, index, axis).squeeze(axis) for own in values + changes)

    return maximum


def largest(values: Array, axis: int = -1) -> Array:
    """The maximum along an axis.

    JAX's derivative of ``max`` looks for the values that equal it. It finds none, and gives NaN, if XLA has
    worked them out a second time with other rounding.
    """
    return values.max(axis) if isinstance(values, np.ndarray) else _maximum()(values, axis)

"""One text for NumPy and for JAX. Importing this loads no JAX."""

import inspect
from collections.abc import Callable
from functools import cache, wraps
from typing import Any

import numpy as np

Array = Any
"""A JAX array. Functions that take their namespace from their input also accept NumPy arrays."""


def fused(function: Callable[..., Any]) -> Callable[..., Any]:
    """Run as it is if the first argument is a NumPy array; else compiled, in float32, on that array's device.

    Small arrays are not worth a compilation, and large ones gain from it even on a CPU. Keyword-only
    arguments are fixed when compiling.
    """

    @cache
    def compiled() -> Callable[..., Any]:
        import jax

        return jax.jit(function, static_argnames=inspect.getfullargspec(function).kwonlyargs)

    @wraps(function)
    def either(first: Array, *others: Any, **fixed: Any) -> Any:
        if isinstance(first, np.ndarray):
            return function(first, *others, **fixed)
        import jax

        with jax.enable_x64(False), jax.default_matmul_precision("highest"):
            return compiled()(first, *others, **fixed)

    return either


def padded_rows(values: np.ndarray, rows: int, fill: float = 0) -> np.ndarray:
    """In float32, made up to a fixed number of rows, so that like data share their compiled code."""
    whole = np.full((rows, *values.shape[1:]), fill, np.float32)
    whole[: len(values)] = values
    return whole

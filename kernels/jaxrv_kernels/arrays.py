"""How kernels are compiled, and one text for NumPy and for JAX. Importing this loads no JAX."""

import os
from collections.abc import Callable
from functools import cache, partial, wraps
from threading import Lock
from typing import Any

import numpy as np

Array = Any
"""A JAX array. Functions that take their namespace from their input also accept NumPy arrays."""

BLOCK = 128
"""Rows of a large field that are worked on together."""

# XLA's older code generator, with little optimising, takes half the time and gives code that is no slower.
_QUICK = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 1}
# A few cores are better filled by whole kernels side by side.
_ONE_THREAD = {"xla_cpu_multi_thread_eigen": False, "xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
_FEW_CORES = 4


@cache
def cpu_options(**options: Any) -> dict[str, Any] | None:
    """Those of these options that this version of XLA takes, or None; they are not a stable part of it.

    Every back end knows the options of all, so a GPU's can be tried too.
    """
    import jax

    def accepted(trial: dict[str, Any]) -> bool:
        try:
            jax.jit(lambda x: x, compiler_options=trial).lower(0.0).compile()
        except jax.errors.JaxRuntimeError:
            return False
        return True

    if not accepted(options):
        options = {name: value for name, value in options.items() if accepted({name: value})}
    return options or None


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """``jax.jit`` with every argument that is no array fixed, and with options that suit a CPU.

    Threads wait for the first call with new shapes, where each would otherwise compile it.
    """
    seen, first_call = set[tuple[Any, ...]](), Lock()

    @cache
    def jitted(outermost: bool) -> Callable[..., Any]:
        import equinox as eqx
        import jax

        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        wanted = _QUICK | (_ONE_THREAD if cores <= _FEW_CORES else {})
        options = cpu_options(**wanted) if outermost and jax.default_backend() == "cpu" else None
        return eqx.filter_jit(function, compiler_options=options)  # type: ignore[call-overload]

    @wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        import jax

        leaves = jax.tree.leaves((arguments, keywords))
        if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
            return jitted(False)(*arguments, **keywords)
        if (shapes := tuple(getattr(leaf, "shape", None) for leaf in leaves)) not in seen:
            with first_call:
                if shapes not in seen:
                    result = jitted(True)(*arguments, **keywords)
                    seen.add(shapes)
                    return result
        return jitted(True)(*arguments, **keywords)

    return call


def fused(function: Callable[..., Any]) -> Callable[..., Any]:
    """Run as it is if the first argument is a NumPy array; else compiled, in float32, on that array's device.

    Small arrays are not worth a compilation, and large ones gain from it even on a CPU.
    """
    on_device = compiled(function)

    @wraps(function)
    def either(first: Array, *others: Any, **keywords: Any) -> Any:
        if isinstance(first, np.ndarray):
            return function(first, *others, **keywords)
        import jax

        with jax.enable_x64(False), jax.default_matmul_precision("highest"):
            return on_device(first, *others, **keywords)

    return either


def in_blocks(function: Callable[..., Any]) -> Callable[..., Any]:
    """For a function that sums over its arrays' rows: a CPU takes them a block at a time, in its cache.

    An array with a single row goes whole to every block.
    """

    @wraps(function)
    def summed(*rows: Any) -> Any:
        if isinstance(rows[0], np.ndarray) or len(rows[0]) % BLOCK:
            return function(*rows)
        import jax

        @jax.jit  # so that it is traced once
        def one(start: Array) -> Any:
            cut = partial(jax.lax.dynamic_slice_in_dim, start_index=start, slice_size=BLOCK)
            return function(*jax.tree.map(lambda own: own if len(own) == 1 else cut(own), rows))

        if jax.default_backend() != "cpu":
            return function(*rows)

        def add(total: Any, start: Array) -> tuple[Any, None]:
            return jax.tree.map(jax.numpy.add, total, one(start)), None

        starts = np.arange(0, len(rows[0]), BLOCK, dtype=np.int32)
        zeros = jax.tree.map(jax.numpy.zeros_like, jax.eval_shape(one, starts[0]))
        return jax.lax.scan(add, zeros, starts)[0]

    return summed


def padded_to(values: np.ndarray, rows: int, fill: float = 0, dtype: Any = None) -> np.ndarray:
    """Cut or made up to a fixed number of rows, so that like data share their compiled code."""
    whole = np.full((rows, *values.shape[1:]), fill, dtype or values.dtype)
    whole[: len(values)] = values[:rows]
    return whole


def padded_rows(values: np.ndarray, rows: int, fill: float = 0) -> np.ndarray:
    """The same in float32."""
    return padded_to(values, rows, fill, np.float32)

"""Runs the ensemble's step on the chosen devices, with the walkers sharded over them."""

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxrv.orbit.step import Move, Randomness, Walkers, fold, step
from jaxrv.orbit.target import Target

# The step is many loops over a few thousand numbers each. It runs three times faster when XLA honours the
# barriers, keeps to one thread and does its own sums.
_CPU_OPTIONS: dict[str, Any] = {
    "xla_disable_hlo_passes": "cse_barrier_expander,cpu-parallel-task-assigner",
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_prefer_vector_width": 512,
}


@cache
def compiler_options(device: jax.Device) -> dict[str, Any] | None:
    """The options are not a stable part of XLA, so a version that refuses them compiles without."""
    if device.platform != "cpu":
        return None
    try:
        jax.jit(lambda x: x, compiler_options=_CPU_OPTIONS)(jax.device_put(np.float32(0), device))
    except jax.errors.JaxRuntimeError:
        return None
    return _CPU_OPTIONS


def _on_leaves(function: Callable[..., Any], structure: Any, leaves: list[Any], *args: Any) -> Any:
    return function(jax.tree.unflatten(structure, leaves), *args)


@cache
def _compiled(function: Callable[..., Any], device: jax.Device) -> Callable[..., Any]:
    """``function(target, ...)`` under jit, taking a flattened target: flattening would outlast a step."""
    return jax.jit(partial(_on_leaves, function), static_argnums=0, compiler_options=compiler_options(device))


class Stepper:
    """NumPy arrays in and out. Tables of one shape share the compiled code, whatever their values."""

    def __init__(self, target: Target, devices: Sequence[jax.Device]) -> None:
        self._mesh = Mesh(np.array(devices), ("walkers",))
        leaves, self._structure = jax.tree.flatten(target)
        self._leaves = self.replicate([np.asarray(leaf) for leaf in leaves])
        self._fold, self._step = (_compiled(function, devices[0]) for function in (fold, step))

    def replicate(self, arrays: Any) -> Any:
        return jax.device_put(arrays, NamedSharding(self._mesh, PartitionSpec()))

    def _shard(self, arrays: Any) -> Any:
        def place(array: np.ndarray) -> jax.Array:
            layout = PartitionSpec(*[None] * (array.ndim - 1), "walkers")
            return jax.device_put(array, NamedSharding(self._mesh, layout))

        return arrays if self._mesh.size == 1 else jax.tree.map(place, arrays)

    def fold(self, chart: int, orbits: np.ndarray, axis: np.ndarray) -> jax.Array:
        return self._fold(self._structure, self._leaves, np.int32(chart), *self._shard((orbits, axis)))

    def step(
        self, walkers: Walkers, library: jax.Array, move: Move, noise: Randomness
    ) -> tuple[Walkers, np.ndarray]:
        """The new walkers, and the share of each step's proposals that was accepted."""
        coordinates = self.fold(move.chart, walkers.orbits, noise.axis)
        walkers, noise = self._shard((walkers, noise))
        walkers, accepted = self._step(
            self._structure, self._leaves, walkers, coordinates, library, move, noise
        )
        return Walkers(*map(np.asarray, walkers)), np.asarray(accepted).mean((1, 2))

"""Runs the ensemble's moves on the chosen devices, with the walkers sharded over them."""

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxrv.orbit.sampler.step import STEPS, Guide, Moves, Trail, run
from jaxrv.orbit.sampler.target import Target, Walkers

MOVES = 16
"""The most in one call."""

# A step is many loops over a few thousand numbers each. It runs three times faster when XLA honours the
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


def take(walkers: Any, index: slice | np.ndarray) -> Any:
    return jax.tree.map(lambda array: np.ascontiguousarray(array[..., index]), walkers)


def join(groups: Sequence[Any], axis: int = -1) -> Any:
    return jax.tree.map(lambda *arrays: np.concatenate(arrays, axis), *groups)


class Stepper:
    """Moves ``count`` walkers at a time. Tables of one shape share the compiled code, whatever their values."""

    def __init__(self, target: Target, count: int, devices: Sequence[jax.Device]) -> None:
        self.target, self.count, self.device = target, count, devices[0]
        self._mesh = Mesh(np.array(devices), ("walkers",))
        leaves, self._structure = jax.tree.flatten(target)
        self._leaves = self.replicate([np.asarray(leaf) for leaf in leaves])

    def replicate(self, arrays: Any) -> Any:
        return jax.device_put(arrays, NamedSharding(self._mesh, PartitionSpec()))

    def _shard(self, walkers: Walkers) -> Walkers:
        def place(array: np.ndarray) -> jax.Array:
            layout = PartitionSpec(*[None] * (array.ndim - 1), "walkers")
            return jax.device_put(array, NamedSharding(self._mesh, layout))

        return walkers if self._mesh.size == 1 else jax.tree.map(place, walkers)

    def blank_moves(self) -> Moves:
        """Room for the most moves, none of which does anything."""
        chart, mixture, steps = np.zeros((3, MOVES), np.int32)
        scales = np.zeros((MOVES, STEPS, self.target.space.size))
        return Moves(chart, mixture - 1, steps, scales, np.zeros((MOVES, STEPS), bool), np.zeros(MOVES, bool))

    def run(
        self, walkers: Walkers, guide: Guide, moves: Moves, count: int, rng: np.random.Generator
    ) -> tuple[Walkers, Trail]:
        """NumPy arrays in and out."""
        seed, compiled = rng.integers(2**32, size=2, dtype=np.uint32), _compiled(run, self.device)
        walkers, trail = compiled(
            self._structure, self._leaves, self._shard(walkers), guide, moves, np.int32(count), seed
        )
        return jax.tree.map(np.asarray, walkers), jax.tree.map(lambda array: np.asarray(array)[:count], trail)

    def batches(self, population: Walkers) -> list[Walkers]:
        """The last is filled up from the start."""
        size = population.values.shape[1]
        return [take(population, np.arange(k, k + self.count) % size) for k in range(0, size, self.count)]

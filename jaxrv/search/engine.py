"""Putting arrays on the devices, in the precision asked for."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, partial
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxrv.compute import Compute, side_by_side
from jaxrv_kernels.arrays import compiled

Tree = TypeVar("Tree")
_compiled = cache(compiled)


def narrow(leaf: Any, dtype: np.dtype) -> np.ndarray:
    """Double precision, real or complex, brought down to that of ``dtype``. Other types are kept."""
    leaf = np.asarray(leaf)
    if leaf.dtype.kind == "c":
        return leaf.astype(np.result_type(dtype, np.complex64), copy=False)
    return leaf.astype(dtype, copy=False) if leaf.dtype == np.float64 else leaf


class Engine:
    """A ``Compute`` resolved to devices. Use it inside that ``Compute``'s scope."""

    def __init__(self, compute: Compute, devices: Sequence[jax.Device] | None = None) -> None:
        self.compute = compute
        self.devices = devices or compute.devices()
        self.dtype = np.dtype(compute.precision)
        self.budget = compute.budget()
        mesh = Mesh(np.array(self.devices), ("spaxels",))
        self._whole = NamedSharding(mesh, PartitionSpec())
        self._split = NamedSharding(mesh, PartitionSpec("spaxels"))

    @property
    def on_cpu(self) -> bool:
        return self.devices[0].platform == "cpu"

    def single(self) -> "Engine":
        """The first device alone, for work too small to share."""
        return Engine(self.compute, self.devices[:1])

    def exactly(self, kernel: Callable[..., Any], *arguments: Any) -> Any:
        """A small kernel's result in NumPy, from one device in float64: rounding would move a tall peak."""
        compute = replace(self.compute, precision="float64")
        with compute.scope():
            return jax.tree.map(np.asarray, kernel(*Engine(compute, self.devices[:1]).put(arguments)))

    def each(self, work: Callable[[Any], Any], items: Sequence[Any], threads: int) -> list[Any]:
        """Side by side on this many threads. XLA's own gain little on arrays that fit a CPU's cache."""

        def scoped(item: Any) -> Any:
            with self.compute.scope():
                return work(item)

        return side_by_side(scoped, items, max(min(threads, len(items)), 1))

    def lightly(self, kernel: Callable[..., Any], *arguments: Any) -> Any:
        """For a kernel in NumPy or JAX that is too light to repay its compilation on a CPU."""
        if self.on_cpu:
            return kernel(*jax.tree.map(partial(narrow, dtype=self.dtype), arguments))
        own = jax.tree.map(lambda leaf: leaf if isinstance(leaf, jax.Array) else self.put(leaf), arguments)
        return _compiled(kernel)(*own)

    def put(self, tree: Tree, *, split: bool = False) -> Tree:
        """A copy on each device or, if ``split``, an equal share of each array's first axis."""
        arrays, others = eqx.partition(tree, eqx.is_array)
        arrays = jax.tree.map(lambda leaf: narrow(leaf, self.dtype), arrays)
        return eqx.combine(jax.device_put(arrays, self._split if split else self._whole), others)

"""Putting arrays on the devices, in the precision asked for."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxrv.compute import Compute

Tree = TypeVar("Tree")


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

    def put(self, tree: Tree, *, split: bool = False) -> Tree:
        """A copy on each device or, if ``split``, an equal share of each array's first axis."""
        arrays, others = eqx.partition(tree, eqx.is_array)
        arrays = jax.tree.map(lambda leaf: narrow(leaf, self.dtype), arrays)
        return eqx.combine(jax.device_put(arrays, self._split if split else self._whole), others)

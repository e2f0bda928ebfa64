"""How kernels are compiled. Importing this loads no JAX."""

import os
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache, partial
from threading import Lock
from typing import Any, ClassVar

from jaxrv_kernels.traced import TracedPrograms
from jaxrv_kernels.workspace import Spares, call_with_spares, with_spares

Array = Any
"""A JAX array. Functions that take their namespace from their input also accept NumPy arrays."""

GPU_OPTIONS: dict[str, Any] = {"xla_gpu_autotune_level": 0, "xla_gpu_enable_triton_gemm": False}
"""Trying out kernels for each matrix product takes far longer than a whole night would gain by it."""

# These take a third of the time of compiling, and gain nothing.
_SLOW_PASSES = ["while-loop-invariant-code-motion", "simplify-while-loops", "tree_reduction_rewriter"]
# Each takes a thousand of the 65,530 memory maps that Linux allows a process, and XLA aborts without them.
_MOST_PROGRAMS = 20
_FEW_CORES = 4  # on which XLA's threads gain a program nothing
_BESIDE_OTHERS = ContextVar("beside_others", default=False)


@contextmanager
def beside_others(whether: bool) -> Iterator[None]:
    """Inside, on this thread, a CPU's programs keep to one core, since other programs fill the rest."""
    earlier = _BESIDE_OTHERS.set(whether)
    try:
        yield
    finally:
        _BESIDE_OTHERS.reset(earlier)


@cache
def known_options(**options: Any) -> dict[str, Any] | None:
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


class Compiled:
    """``jax.jit`` with every argument that is no array fixed, and with options that suit the device.

    Each program is compiled once, whichever threads ask for it, and on a thread of its own. A CPU keeps only
    the latest. There, one that is not ``optimised`` compiles in a third of the time, and runs slower. From
    the arguments, ``spares`` says which spare arrays of the ``workspace`` it gets there, if any.

    Attributes:
        traced: Where all programs are kept between processes, if anywhere.
    """

    traced: ClassVar[TracedPrograms | None] = None

    def __init__(
        self,
        function: Callable[..., Any],
        optimised: bool = True,
        spares: Callable[..., Spares | None] = lambda *_: None,
    ) -> None:
        self._function, self._optimised, self._spares, self._lock = function, optimised, spares, Lock()
        self._programs: dict[Hashable, tuple[Any, Future[Any]]] = {}

    def __call__(self, *arguments: Any) -> Any:
        arrays, (_, program) = self._program(arguments)
        return program.result()(*arrays)

    def ahead(self, *arguments: Any) -> Any:
        """Start to compile for arguments that may be only shapes, and give the shapes of the result."""
        return self._program(arguments)[1][0]

    def _program(self, arguments: Any) -> tuple[list[Any], tuple[Any, Future[Any]]]:
        import jax

        leaves, structure = jax.tree.flatten(arguments)
        fixed = {n: leaf for n, leaf in enumerate(leaves) if not hasattr(leaf, "dtype")}
        arrays = [leaf for n, leaf in enumerate(leaves) if n not in fixed]
        device, shapes = this_device(), [(values.shape, values.dtype) for values in arrays]
        key = structure, *fixed.items(), *shapes, device, _threaded(), jax.dtypes.canonicalize_dtype(float)

        def flat(*values: Any) -> Any:
            rest = iter(values)
            given = [fixed[n] if n in fixed else next(rest) for n in range(len(leaves))]
            return self._function(*jax.tree.unflatten(structure, given))

        with self._lock:
            if key not in self._programs:
                if device.platform == "cpu" and len(self._programs) >= _MOST_PROGRAMS:
                    del self._programs[next(iter(self._programs))]
                flat.__name__ = self._function.__name__
                description = self._function, structure, fixed, shapes
                kept = self.traced.get(flat, arrays, description, device.platform) if self.traced else flat
                spares = self._spares(*arguments) if device.platform == "cpu" else None
                self._programs[key] = _started(kept, arrays, spares, _options(device, self._optimised))
            found = self._programs[key] = self._programs.pop(key)  # the latest to be used goes last
        return arrays, found


def _started(
    function: Callable[..., Any], arrays: list[Any], spares: Spares | None, options: dict[str, Any] | None
) -> tuple[Any, Future[Any]]:
    """The shapes of its result, and the program as it compiles."""
    import jax

    if spares:
        shapes = [jax.ShapeDtypeStruct(spares[1:], "float32")] * spares[0]
        lowered = jax.jit(with_spares(function), donate_argnums=0, keep_unused=True).lower(shapes, *arrays)
    else:
        lowered = jax.jit(function).lower(*arrays)

    def program() -> Callable[..., Any]:
        compiled = lowered.compile(options)
        return partial(call_with_spares, compiled, spares) if spares else compiled

    future = (pool := ThreadPoolExecutor(1)).submit(program)
    pool.shutdown(wait=False)
    return lowered.out_info[0] if spares else lowered.out_info, future


def this_device() -> Any:
    """The one that this thread's arrays go to."""
    import jax

    return jax.default_device.value or jax.devices()[0]


def _threaded() -> bool:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return cores > _FEW_CORES and not _BESIDE_OTHERS.get()


def _options(device: Any, optimised: bool) -> dict[str, Any] | None:
    if device.platform != "cpu":
        return known_options(**GPU_OPTIONS)
    passes = [*_SLOW_PASSES, "cse_barrier_expander"] + ["cpu-parallel-task-assigner"] * (not _threaded())
    return known_options(
        xla_cpu_use_fusion_emitters=False,  # the older code generator takes half the time, for code no slower
        xla_backend_optimization_level=int(optimised),  # nor is that of higher levels any faster
        xla_cpu_prefer_vector_width=512,  # where a CPU has such registers
        xla_cpu_multi_thread_eigen=_threaded(),
        xla_disable_hlo_passes=",".join(passes),
    )

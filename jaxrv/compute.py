"""Where and how precisely the arithmetic runs."""

import os
import re
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager, nullcontext
from contextvars import ContextVar
from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from jaxrv.backends import backends, leave_gpu_idle, may_have_gpu
from jaxrv.errors import InputError, held_warnings, warn, warn_again
from jaxrv.machine import cores as cores
from jaxrv.machine import free_memory, side_by_side_limit
from jaxrv.notes import Note
from jaxrv.settings.schema import Settings, setting
from jaxrv.settings.values import Number
from jaxrv_kernels.arrays import Compiled
from jaxrv_kernels.traced import TracedPrograms
from jaxrv_kernels.workspace import release_spares

if TYPE_CHECKING:
    import jax

BATCH = 8
"""Exposures or templates that a GPU takes at once. More would only keep the first results waiting."""

JOB_BYTES = 10**9
"""The working memory of a job on a CPU, unless a budget is stated."""

_DEVICE_SHARE = 0.5
_JOBS_AT_ONCE = ContextVar("jobs_at_once", default=1)
# What starting a GPU and compiling for it cost: an H200 took so much longer than its host for a small orbit
# fit from an empty cache, and was idle for 95% of the time.
_GPU_START_SECONDS = 11.0
# A sampler's step is many loops over a few thousand numbers each. It runs three times faster when XLA
# honours the barriers, keeps to one thread and does its own sums.
_CPU_OPTIONS: dict[str, Any] = {
    "xla_disable_hlo_passes": "cse_barrier_expander,cpu-parallel-task-assigner",
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_use_fusion_emitters": True,
    "xla_backend_optimization_level": 1,  # as fast, and sooner compiled
}


class _AtWork:
    """While any thread is inside, programs keep their workspace, and BLAS has one thread.

    Its idle threads would spin, and take the cores from all other work.
    """

    def __init__(self) -> None:
        self._lock, self._inside = threading.Lock(), 0

    @cached_property
    def _libraries(self) -> Any:
        import scipy.linalg  # noqa: F401 (it has a BLAS of its own)
        from threadpoolctl import ThreadpoolController

        return ThreadpoolController().select(user_api="blas")

    def __enter__(self) -> None:
        with self._lock:
            if not self._inside:
                self._limit = self._libraries.limit(limits=1)
            self._inside += 1

    def __exit__(self, *_: Any) -> None:
        with self._lock:
            self._inside -= 1
            if not self._inside:
                self._limit.restore_original_limits()
                release_spares()


AT_WORK = _AtWork()


@dataclass(frozen=True, kw_only=True)
class Compute(Settings, title="hardware"):
    """Hardware settings. They change the cost of a result and, beyond rounding, never its value.

    Pass one to ``detect`` and its kin to keep off a shared GPU, or to fit a small machine.

    Attributes:
        device: "auto" takes GPUs when JAX finds any, but a command or an orbit fit keeps to the CPU if it is
            too small to repay their start. A night's batches are shared out over all of them.
            "cpu" starts no GPU, if JAX has not started yet. The process then keeps to the CPU, until
            "gpu" is asked for.
        precision: Of the maps; peaks are refined in float64. JAX's x64 flag is neither read nor changed.
        memory_gb: Budget for the kernels' working arrays on each device. The default is half of a
            GPU's free memory, or 1 GB for each job on a CPU. A cube that is too large for it is streamed;
            on a CPU with no stated budget, only one that is too large for half of the free memory.

    >>> laptop = jaxrv.Compute(device="cpu", memory_gb=0.5)
    >>> laptop.budget()
    500000000
    >>> found = jaxrv.detect(cube, model, compute=laptop)  # doctest: +SKIP
    """

    device: Literal["auto", "cpu", "gpu"] = setting(
        "auto", "auto|cpu|gpu", "auto takes any GPUs, for work that repays their start"
    )
    precision: Literal["float64", "float32"] = setting("float64", "float64|float32", "of the maps")
    memory_gb: Number | None = setting(None, "GB", "working memory on each device", flag="memory", gt=0)

    def devices(self) -> list["jax.Device"]:
        import jax

        gpus, failure, skipped = backends(self.device)
        if self.device == "gpu" and not gpus:
            remedy = f": {failure}" if failure else "; install jaxrv's 'cuda' extra or choose device cpu"
            raise InputError(f"a GPU was asked for, but JAX finds none{remedy}")
        if self.device == "auto" and failure and not gpus:
            warn(f'the GPU plugin failed to start, so the CPU is used; device="cpu" chooses that. {failure}')
        if self.device == "auto" and skipped:
            warn('the CPU is used, as JAX was started for it alone; Compute(device="gpu") starts the GPU')
        return gpus if gpus and self.device != "cpu" else jax.local_devices(backend="cpu")

    def budget(self) -> int:
        """Bytes of working memory on each device."""
        if self.memory_gb is not None:
            return int(self.memory_gb * 1e9)
        stats = self.devices()[0].memory_stats()
        if stats and "bytes_limit" in stats:
            return int(_DEVICE_SHARE * (stats["bytes_limit"] - stats.get("bytes_in_use", 0)))
        return JOB_BYTES

    def room(self) -> int:
        """The most bytes that one exposure's arrays may take on a device, beyond which it is streamed."""
        on_host = self.memory_gb is None and self.devices()[0].platform == "cpu"
        return max(int(_DEVICE_SHARE * free_memory()), JOB_BYTES) if on_host else self.budget()

    @contextmanager
    def scope(self) -> Iterator[None]:
        """A context in which JAX has this precision and this kind of device, on this thread alone.

        Work inside it is done at once, even if the caller is being traced.
        """
        import jax
        from jax.extend.core import take_current_trace

        devices = self.devices()
        suits = (jax.default_device.value or jax.devices()[0]) in devices
        placed = nullcontext() if suits else jax.default_device(devices[0])
        with jax.enable_x64(self.precision == "float64"), placed, AT_WORK, take_current_trace():
            yield

    def put(self, arrays: Any) -> Any:
        """On this thread's device, in this precision. Use it inside ``scope``."""
        import jax
        import numpy as np

        def narrow(values: Any) -> Any:
            values = np.asarray(values)
            return values.astype(self.precision) if values.dtype == np.float64 else values

        return jax.device_put(jax.tree.map(narrow, arrays))

    def describe(self) -> str:
        devices = self.devices()
        return f"{len(devices)} × {devices[0].device_kind}, {self.precision}"


def batch_size(compute: Compute, searches: int) -> int:
    """A CPU gains nothing from batches, since one cube already overflows its cache."""
    return BATCH if searches > 1 and compute.devices()[0].platform != "cpu" else 1


def for_work(compute: Compute | None, seconds: Callable[[], float]) -> Compute:
    """With "auto" settled as the CPU, if that needs fewer ``seconds`` for the work than a GPU to start."""
    compute = compute or Compute()
    if compute.device != "auto" or not may_have_gpu() or seconds() >= _GPU_START_SECONDS:
        return compute
    leave_gpu_idle()
    return replace(compute, device="cpu")


def in_order(
    work: Callable[[Any], Any], items: Iterable[Any], threads: int, ahead: int
) -> Generator[Any, None, None]:
    """``map`` on threads. Only ``ahead`` items are taken before their turn, so few are in memory at once."""
    pool = ThreadPoolExecutor(threads)
    with AT_WORK:
        try:
            started = (pool.submit(work, item) for item in items)
            waiting = deque(islice(started, ahead))
            while waiting:
                result = waiting.popleft().result()
                waiting.extend(islice(started, 1))
                yield result
        finally:
            pool.shutdown(cancel_futures=True)


@contextmanager
def among(jobs: int) -> Iterator[None]:
    """Inside, this thread is one of so many, and ``side_by_side`` takes only its share of the cores.

    Threads beyond the cores only take Python's lock from each other, which can double the work.
    """
    earlier = _JOBS_AT_ONCE.set(jobs)
    try:
        yield
    finally:
        _JOBS_AT_ONCE.reset(earlier)


def side_by_side(work: Callable[[Any], Any], items: Iterable[Any], threads: int | None = None) -> list[Any]:
    """The results on threads, by default one a core, with the warnings and the first error as if in turn."""

    def held(item: Any) -> tuple[Any, list[Note]]:
        with held_warnings() as notes:
            return work(item), notes

    if (threads := threads or side_by_side_limit(JOB_BYTES) // _JOBS_AT_ONCE.get()) <= 1:
        return list(map(work, items))
    results = []
    with closing(in_order(held, items, threads, threads + 1)) as ended:
        for result, notes in ended:
            results.append(result)
            warn_again(notes)
    return results


def _own_cache() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxrv"


def keep_compiled_kernels() -> None:
    """Keep traced and compiled programs in the user's cache folder, unless JAX has been given another."""
    import jax
    from jax.experimental.compilation_cache.compilation_cache import reset_cache

    if jax.config.values["jax_compilation_cache_dir"] is None:
        jax.config.update("jax_compilation_cache_dir", str(_own_cache()))
        reset_cache()  # JAX decides at its first compilation whether there is a cache
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    folder = jax.config.values["jax_compilation_cache_dir"]
    if folder and "://" not in folder and jax.config.values["jax_enable_compilation_cache"]:
        Compiled.traced = TracedPrograms(Path(folder, "traced"), ["jaxrv", "jaxrv_kernels"])


def discard_damaged_kernel(warning: str) -> bool:
    """If this is JAX's warning of an unreadable entry in jaxrv's own cache, remove it, and say so.

    JAX compiles such a kernel afresh, but never replaces the entry that a full disk or a kill has cut short.
    The warning names only the function, so its entries for other shapes go too.
    """
    if not (named := re.match(r"Error reading persistent compilation cache entry for '(\w+)'", warning)):
        return False
    import jax

    if jax.config.values["jax_compilation_cache_dir"] != str(_own_cache()):
        return False
    try:
        for entry in _own_cache().glob(f"{named[1]}-*"):
            entry.unlink(missing_ok=True)
    except OSError:
        return False
    return True


def compiler_options(device: "jax.Device") -> dict[str, Any] | None:
    """For samplers."""
    from jaxrv_kernels.arrays import GPU_OPTIONS, known_options

    return known_options(**{"cpu": _CPU_OPTIONS, "gpu": GPU_OPTIONS}.get(device.platform, {}))


@cache
def compiled_for_sampler(
    function: Callable[..., Any], device: "jax.Device", static_argnums: tuple[int, ...] = ()
) -> Callable[..., Any]:
    import jax

    return jax.jit(function, static_argnums=static_argnums, compiler_options=compiler_options(device))


def memory_shortage(error: BaseException) -> str | None:
    """What to tell the user, if this error means that memory ran out. XLA says so only by a status word."""
    if not (isinstance(error, MemoryError) or re.search("RESOURCE_EXHAUSTED|bad_alloc", str(error))):
        return None
    return "out of memory; use fewer RVs or templates, a smaller memory_gb=, or a cropped cube"

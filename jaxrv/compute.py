"""Where and how precisely the arithmetic runs."""

import os
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from jaxrv.errors import InputError
from jaxrv.settings.schema import Settings, setting
from jaxrv.settings.values import Number

if TYPE_CHECKING:
    import jax

_CPU_BUDGET_GB = 1.0
_DEVICE_SHARE = 0.5
# A sampler's step is many loops over a few thousand numbers each. It runs three times faster when XLA
# honours the barriers, keeps to one thread and does its own sums.
_CPU_OPTIONS: dict[str, Any] = {
    "xla_disable_hlo_passes": "cse_barrier_expander,cpu-parallel-task-assigner",
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_use_fusion_emitters": True,
    "xla_backend_optimization_level": 1,  # as fast, and sooner compiled
}


@dataclass(frozen=True, kw_only=True)
class Compute(Settings):
    """Hardware settings. They change the cost of a result and, beyond rounding, never its value.

    Attributes:
        device: "auto" takes GPUs when JAX finds any. Work is sharded over all visible devices.
        precision: Of the kernels; JAX's global x64 flag is neither read nor changed.
        memory_gb: Budget for the kernels' working arrays on each device. The default is half of a
            GPU's free memory, or 1 GB on a CPU.
    """

    device: Literal["auto", "cpu", "gpu"] = setting(
        "auto", "auto|cpu|gpu", "auto takes GPUs if there are any"
    )
    precision: Literal["float64", "float32"] = setting("float64", "float64|float32", "of the kernels")
    memory_gb: Number | None = setting(None, "GB", "working memory on each device", flag="memory", gt=0)

    def devices(self) -> list["jax.Device"]:
        import jax

        if self.device != "cpu":
            try:
                return jax.local_devices(backend="gpu")
            except RuntimeError:
                if self.device == "gpu":
                    raise InputError(
                        "a GPU was asked for, but JAX finds none; install jaxrv's 'cuda' extra "
                        "or choose device cpu"
                    ) from None
        return jax.local_devices(backend="cpu")

    def budget(self) -> int:
        """Bytes of working memory on each device."""
        if self.memory_gb is not None:
            return int(self.memory_gb * 1e9)
        stats = self.devices()[0].memory_stats()
        if stats and "bytes_limit" in stats:
            return int(_DEVICE_SHARE * (stats["bytes_limit"] - stats.get("bytes_in_use", 0)))
        return int(_CPU_BUDGET_GB * 1e9)

    def scope(self) -> AbstractContextManager[Any]:
        """A context in which JAX has this precision, on this thread alone."""
        import jax

        return jax.enable_x64(self.precision == "float64")

    def describe(self) -> str:
        devices = self.devices()
        return f"{len(devices)} × {devices[0].device_kind}, {self.precision}"


def keep_compiled_kernels() -> None:
    """Use JAX's persistent cache, in the user's cache folder unless JAX has been given another."""
    import jax
    from jax.experimental.compilation_cache.compilation_cache import reset_cache

    if jax.config.values["jax_compilation_cache_dir"] is None:
        cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxrv"
        jax.config.update("jax_compilation_cache_dir", str(cache))
        reset_cache()  # JAX decides at its first compilation whether there is a cache
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)


@cache
def compiler_options(device: "jax.Device") -> dict[str, Any] | None:
    """For samplers. The options are not a stable part of XLA, so a version may refuse them."""
    import jax

    if device.platform != "cpu":
        return None
    try:
        jax.jit(lambda x: x, compiler_options=_CPU_OPTIONS)(jax.device_put(0.0, device))
    except jax.errors.JaxRuntimeError:
        return None
    return _CPU_OPTIONS


def memory_shortage(error: BaseException) -> str | None:
    """What to tell the user, if this error means that memory ran out. XLA says so only by a status word."""
    if not (
        isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error) or "bad_alloc" in str(error)
    ):
        return None
    return "out of memory; use fewer RVs or templates, a smaller --memory, or a cropped cube"

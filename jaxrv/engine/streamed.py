"""Arrays of a cube's size that stay on the host, for a cube whose fit would not fit in the memory allowed.

The program is the same one. It holds a ``Streamed`` for each such array, and reads and writes some spaxels at
a time through callbacks. Those that it makes lie in scratch files. Each pass has one for each of its results,
so a block of an array lasts until the pass that made it comes to that block again.
"""

import mmap
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from itertools import count
from tempfile import TemporaryFile, gettempdir
from typing import IO, Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.buffer_callback import buffer_callback
from jaxtyping import Array, Int

from jaxrv.errors import OutputError
from jaxrv_kernels.arrays import this_device

_NUMBERS = count(1)
_OPEN: dict[int, "Scratch"] = {}


class Streamed(eqx.Module):
    """It has spaxels along its first axis. ``handle`` is the number of its ``Scratch``, and its own."""

    handle: Int[Array, " 2"]
    shape: tuple[int, ...] = eqx.field(static=True)
    dtype: np.dtype = eqx.field(static=True)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: Any) -> Array:
        rows = jnp.asarray(rows)
        shape = jax.ShapeDtypeStruct((*rows.shape, *self.shape[1:]), self.dtype)
        return _on_host(Scratch.read, shape, self.handle, rows)

    def write_another(self, first: Int[Array, ""], block: Array) -> Int[Array, " 2"]:
        """A block of a new array, from the spaxel ``first``. They come in order. Gives its handle."""
        write = partial(Scratch.write, number=next(_NUMBERS), spaxels=len(self))
        return _on_host(write, jax.ShapeDtypeStruct((2,), np.int32), self.handle, first, block)


def is_streamed(value: Any) -> bool:
    return isinstance(value, Streamed)


def _on_host(method: Callable[..., None], shape: Any, handle: Array, *arrays: Array) -> Array:
    """Call a method of the handle's ``Scratch``, which fills the result."""

    def in_place(_: Any, *given: Any) -> None:
        result, handle, *rest = map(np.asarray, given)
        method(_OPEN[int(handle[0])], result, int(handle[1]), *rest)

    def call(*given: Any) -> np.ndarray:
        in_place(None, result := np.empty(shape.shape, shape.dtype), *given)
        return result

    if this_device().platform != "cpu":
        return jax.pure_callback(call, shape, handle, *arrays)
    # That would copy its arguments on the CPU's threads, and hang if programs hold them all.
    return buffer_callback(in_place, shape)(handle, *arrays)


class Scratch:
    """The host's side of one call, which must end within its ``with`` block.

    Its files have no names, and so vanish however the process ends.
    """

    def __init__(self) -> None:
        self.number, self._arrays, self._files = next(_NUMBERS), dict[int, Any](), dict[int, IO[bytes]]()
        self._failure: OSError | None = None

    def __enter__(self) -> Self:
        _OPEN[self.number] = self
        return self

    def __exit__(self, *_: Any) -> None:
        del _OPEN[self.number]
        for file in self._files.values():
            with suppress(OSError):
                file.close()
        if self._failure:
            cause = f"{self._failure.strerror}, while streaming a cube; set TMPDIR, or raise memory_gb="
            raise OutputError(gettempdir(), cause) from self._failure

    def given(self, values: Any) -> Streamed:
        """Any array, or the shape of one."""
        if isinstance(values, np.ndarray):  # or each read would copy it all
            values = np.require(values, requirements="C")
        self._arrays[number := next(_NUMBERS)] = values
        return Streamed(np.array([self.number, number], np.int32), values.shape, values.dtype)  # type: ignore[arg-type]

    def taken(self, values: Streamed) -> Any:
        """As a map of its file, which lasts as long as that does; or as a shape, if it is only one."""
        if isinstance(values.handle, jax.ShapeDtypeStruct):
            return jax.ShapeDtypeStruct(values.shape, values.dtype)
        return self._arrays[int(np.asarray(values.handle)[1])]

    def read(self, result: np.ndarray, number: int, rows: np.ndarray) -> None:
        rows_of(self._arrays[number], rows, result)

    def write(
        self, handle: np.ndarray, _: int, first: np.ndarray, block: np.ndarray, *, number: int, spaxels: int
    ) -> None:
        """Not through the map, where a full disk would end the process."""
        try:
            if number not in self._files:
                file = self._files.setdefault(number, TemporaryFile())  # noqa: SIM115 (closed on exit)
                file.truncate(spaxels * block[0].nbytes)
                self._arrays[number] = np.memmap(file, block.dtype, "r", shape=(spaxels, *block.shape[1:]))
            (file := self._files[number]).seek(int(first) * block[0].nbytes)
            file.write(block.view(np.uint8).data)
            file.flush()
        except OSError as error:
            self._failure = error
            raise
        handle[:] = self.number, number


def rows_of(values: Any, rows: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
    """A copy of them. The pages of a mapped file are given back, or they would add up to all of it."""
    some = np.asarray(values).take(rows, 0, out, "clip")
    if getattr(values, "mode", None) == "r" and hasattr(values.base, "madvise"):
        values.base.madvise(mmap.MADV_DONTNEED)
    return some

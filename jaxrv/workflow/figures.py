"""Figures are drawn by helper processes, since Matplotlib would hold the lock that feeds the device.

A helper only turns arguments into an image, which this process writes. It ends when its input closes, so none
outlives a run. Unlike those of ``multiprocessing``, it does not import the user's script again.
"""

import gc
import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from copy import copy
from dataclasses import dataclass
from functools import cache
from importlib import import_module
from pathlib import Path
from queue import LifoQueue
from typing import Any, Self

from jaxrv.data.posterior import RVPosterior
from jaxrv.workflow.ownership import writing

_ONE_AT_A_TIME = threading.Lock()
_SERVE = (
    "import sys; sys.path[:] = sys.argv[2:]; from jaxrv.workflow.figures import serve; serve(sys.argv[1])"
)


@dataclass(frozen=True)
class Stored:
    """An argument that is read only when its figure's turn comes, so that a long queue holds no maps."""

    read: Callable[[Path], Any]
    path: Path


class _Shared:
    """One reading of a ``Stored`` for all the figures in a row that show it."""

    def __init__(self, stored: Stored) -> None:
        self.stored, self._lock, self._value = stored, threading.Lock(), None

    def get(self) -> Any:
        with self._lock:
            if self._value is None:
                self._value = self.stored.read(self.stored.path)
            return self._value


class _Sender(pickle.Pickler):
    """Sends a posterior with its density worked out and without its spline, so a helper needs no SciPy."""

    def reducer_override(self, value: Any) -> Any:
        if not isinstance(value, RVPosterior):
            return NotImplemented
        return RVPosterior, (value.rv, value.log_density), {"resolved": value.resolved}


def _image(plot: str, arguments: tuple[Any, ...], options: dict[str, Any], style: Any) -> bytes | None:
    from matplotlib import rc_context

    from jaxrv.plots.save import as_png

    module, name = plot.split(".")
    with rc_context(style):
        figure = getattr(import_module(f"jaxrv.plots.{module}"), name)(*arguments, **options)
        return figure and as_png(figure)


def serve(libraries: str) -> None:
    """A helper's life. After any fault the parent draws that figure itself, and so reports it."""
    replies, sys.stdout = sys.stdout.buffer, sys.stderr
    with suppress(AttributeError, OSError):
        os.nice(10)
    gc.disable()
    _image("save.first_figure", (), {}, None)
    for module in libraries.split():
        import_module(module)
    gc.freeze()
    while True:
        pickle.dump(_image(*pickle.load(sys.stdin.buffer)), replies)
        replies.flush()
        gc.collect()  # once a figure is cheaper than whenever its thousands of artists would set it off


class _Helper:
    def __init__(self) -> None:
        self._process: subprocess.Popen[bytes] | None = None

    def start(self, libraries: Sequence[str] = ()) -> None:
        if self._process is None or self._process.poll() is not None:
            quiet = {"JAX_PLATFORMS": "cpu", "OPENBLAS_NUM_THREADS": "1"}
            pipes: dict[str, Any] = dict.fromkeys(("stdin", "stdout"), subprocess.PIPE)
            with suppress(OSError):
                command = [sys.executable, "-c", _SERVE, " ".join(libraries), *map(os.path.abspath, sys.path)]
                self._process = subprocess.Popen(
                    command, env=os.environ | quiet, stderr=subprocess.DEVNULL, **pipes
                )

    def image(self, *request: Any) -> bytes | None:
        self.start()
        with suppress(Exception):
            process: Any = self._process
            _Sender(process.stdin, pickle.HIGHEST_PROTOCOL).dump(request)
            process.stdin.flush()
            return pickle.load(process.stdout)
        if self._process:  # It may be out of step, and would answer the next request with this figure.
            self._process.kill()
            self._process.communicate()
        with _ONE_AT_A_TIME:
            return _image(*request)


@cache
def _helpers(owner: int) -> LifoQueue[_Helper]:
    """The idle ones of this process. They stay for later runs, which then need not import Matplotlib."""
    from jaxrv.compute import MOST_THREADS, cores  # it loads pydantic, which a helper does without

    idle = LifoQueue[_Helper](min(cores(), MOST_THREADS))
    while not idle.full():
        idle.put(_Helper())
    return idle


def start_helpers(libraries: Sequence[str] = ()) -> None:
    """Let them import Matplotlib and these libraries while this process does other work."""
    idle = _helpers(os.getpid())
    with idle.mutex:
        for helper in idle.queue:
            helper.start(libraries)


class Figures:
    """A queue of figures, which are all written by the end of its ``with`` block. It may be switched off."""

    def __init__(self, wanted: bool) -> None:
        self.wanted, self._queued = wanted, list[Future[None]]()
        self._last: _Shared | None = None

    def __enter__(self) -> Self:
        if self.wanted:
            start_helpers()
        self._threads = ThreadPoolExecutor(_helpers(os.getpid()).maxsize)
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: Any) -> None:
        """The results that a failure leaves still get their figures, but an interruption does not wait."""
        self._threads.shutdown(cancel_futures=kind is not None and not issubclass(kind, Exception))
        if kind is None:
            self.wait()

    def wait(self) -> None:
        self._last = None
        while self._queued:
            self._queued.pop(0).result()

    def draw(self, path: Path, plot: str, *arguments: Any, **options: Any) -> None:
        """``plot`` is "module.function" within ``jaxrv.plots``. One that gives None writes no file."""
        if not self.wanted:
            return
        while self._queued and self._queued[0].done():
            self._queued.pop(0).result()  # a full disk stops the run now
        style = getattr(sys.modules.get("matplotlib"), "rcParams", None)
        style = style and {key: style[key] for key in style if key != "backend"}
        # A copy, since a property that the caller caches meanwhile would break its pickling.
        arguments = tuple(self._shared(own) if isinstance(own, Stored) else copy(own) for own in arguments)
        self._queued.append(self._threads.submit(_write, path, plot, arguments, options, style))

    def _shared(self, stored: Stored) -> _Shared:
        last = self._last  # jobs queue their figures from several threads
        if last is None or last.stored != stored:
            self._last = last = _Shared(stored)
        return last


def _write(path: Path, plot: str, arguments: tuple[Any, ...], options: dict[str, Any], style: Any) -> None:
    arguments = tuple(own.get() if isinstance(own, _Shared) else own for own in arguments)
    helper = (idle := _helpers(os.getpid())).get()
    try:
        image = helper.image(plot, arguments, options, style)
    finally:
        idle.put(helper)
    if image:
        with writing(path) as scratch:
            scratch.write_bytes(image)

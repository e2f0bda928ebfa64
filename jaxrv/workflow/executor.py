"""Running jobs in this process, side by side on threads."""

import traceback
from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from pathlib import Path
from threading import Event, Lock, Semaphore
from typing import Any

from jaxrv.compute import MOST_THREADS, Compute, cores, in_order, memory_shortage
from jaxrv.errors import FileError, InputError, OutputError, held_warnings, warn
from jaxrv.workflow.figures import Figures
from jaxrv.workflow.plan import Template
from jaxrv.workflow.store import read_receipt, receipt_path, write_receipt

_MOST_HELD = 6  # jobs in memory at once
_RETRIES, _SMALLER = 2, 3


@dataclass(frozen=True)
class Output:
    """A file that a job makes, the fingerprint of its inputs, and for a search its template."""

    path: Path
    fingerprint: str = ""
    template: Template = ()


@dataclass(frozen=True, kw_only=True)
class Job(ABC):
    """A unit of work, in three stages that overlap with other jobs'. ``name`` is what a failure is of.

    By default a job has one output, and a hidden receipt beside it says what that was made from.
    """

    name: str
    outputs: tuple[Output, ...]
    plots: bool = False

    def files(self, output: Output) -> list[Path]:
        """All that is written for this output."""
        return [output.path, receipt_path(output.path)]

    def load(self, compute: Compute) -> Any:
        """Reading, and what follows from the file alone; safe on any thread."""
        return None

    @abstractmethod
    def compute(self, loaded: Any, compute: Compute) -> Any:
        """The arithmetic."""

    def store(self, result: Any, notes: list[str]) -> list[Any]:
        """Write what is left to write, with the warnings; give what stays in memory of each output."""
        (output,) = self.outputs
        write_receipt(output.path, output.fingerprint, plots=self.plots, warnings=notes, result=result)
        return [self.read(output.path, result)]

    def recall(self, output: Output) -> Any:
        """What ``store`` gave, if the output is whole and came from the same inputs; else None."""
        receipt = read_receipt(output.path, output.fingerprint)
        if receipt is None or (self.plots and not receipt["plots"]):
            return None
        for note in receipt["warnings"]:
            warn(note)
        return self.read(output.path, receipt["result"])

    def read(self, path: Path, result: Any) -> Any:
        """From the output and the JSON value that ``compute`` gave."""
        return result

    def illustrate(self, output: Output, figures: Figures) -> None:  # noqa: B027
        """Queue any figures that a stored output still lacks. This runs in the driver's process."""


@dataclass(frozen=True)
class Failure:
    """Why a job gave nothing. ``trace`` is the traceback of a programming error."""

    name: str
    error: InputError
    trace: str = ""

    @property
    def cause(self) -> str:
        own = isinstance(self.error, FileError) and self.error.file in (self.name, self.name.split("::")[0])
        return self.error.cause if own else str(self.error)  # type: ignore[attr-defined]


@dataclass
class Attempt:
    """A job on its way: the latest stage's ``value`` or its ``failure``, and the warnings so far.

    Bad input is a failure, and with ``keep_going`` so is a programming error. A result that cannot be
    written always stops the run.
    """

    job: Job
    keep_going: bool
    value: Any = None
    failure: Failure | None = None
    notes: list[str] = field(default_factory=list)

    def load(self, compute: Compute) -> "Attempt":
        return self._stage(self.job.load, compute)

    def compute(self, compute: Compute) -> "Attempt":
        return self._stage(self._compute, self.value, compute)

    def _compute(self, loaded: Any, compute: Compute) -> Any:
        """The budget is an estimate, and others may use the device. So a job that overflows tries less."""
        for _ in range(_RETRIES):
            try:
                return self.job.compute(loaded, compute)
            except Exception as error:
                # The host's own arrays do not follow the budget.
                if isinstance(error, MemoryError | InputError) or not memory_shortage(error):
                    raise
            compute = replace(compute, memory_gb=compute.budget() / 1e9 / _SMALLER)
            warn(f"{self.job.name}: the device ran out of memory; trying --memory {compute.memory_gb:.2g}")
        return self.job.compute(loaded, compute)

    def store(self) -> "Attempt":
        return self._stage(self.job.store, self.value, self.notes)

    def _stage(self, work: Callable[..., Any], *arguments: Any) -> "Attempt":
        self.value, name = None, self.job.name
        with held_warnings() as heard:
            try:
                self.value = None if self.failure else work(*arguments)
            except OutputError:
                raise
            except InputError as error:  # a copy, without the frames that hold its arrays
                self.failure = Failure(name, type(error)(*error.args))
            except Exception as error:
                if shortage := memory_shortage(error):
                    self.failure = Failure(name, FileError(name, shortage))
                elif self.keep_going:
                    cause = FileError(name, f"{type(error).__name__}: {error}")
                    self.failure = Failure(name, cause, traceback.format_exc())
                else:
                    error.add_note(f"while working on {name}")
                    raise
        self.notes += [note for note in heard if note not in self.notes]
        return self


def run_here(attempts: Sequence[Attempt], compute: Compute) -> Generator[Attempt, None, None]:
    """Yield each in turn once it has ended.

    A CPU computes one job on each core, up to four. A GPU computes one at a time, and so does a CPU with a
    stated memory budget. Any further cores read and write others.
    """
    alone = compute.memory_gb is not None or compute.devices()[0].platform != "cpu"
    together = 1 if alone else min(cores(), MOST_THREADS)
    threads = min(max(cores(), 2), _MOST_HELD)
    turns, writing, closed = Semaphore(together), Lock(), Event()

    def work(attempt: Attempt) -> Attempt:
        attempt.load(compute)
        with turns:
            if closed.is_set():
                return attempt
            attempt.compute(compute)
        with writing:
            return attempt.store()

    with closing(in_order(work, attempts, threads, 2 * threads)) as ended:
        try:
            for attempt in ended:  # noqa: UP028 (the jobs must hear of the end before they are waited for)
                yield attempt
        finally:
            closed.set()

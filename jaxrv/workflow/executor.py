"""Running jobs in this process: in batches on its devices, with reading and writing beside them."""

import traceback
from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, nullcontext, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from queue import SimpleQueue
from typing import Any, ClassVar

from jaxrv.compute import AT_WORK, BATCH, JOB_BYTES, Compute, in_order, memory_shortage
from jaxrv.errors import FileError, InputError, OutputError, held_warnings, warn, warn_again
from jaxrv.io.results.json import stored_notes
from jaxrv.notes import Note
from jaxrv.workflow.figures import Figures
from jaxrv.workflow.formats import Plots, formats_of
from jaxrv.workflow.plan import Template
from jaxrv.workflow.pool import Pool, placed_on
from jaxrv.workflow.store import read_receipt, receipt_path, write_receipt

_RETRIES, _SMALLER = 2, 3


@dataclass(frozen=True)
class Output:
    """A file that a job makes, the fingerprint of its inputs, and for a search its template."""

    path: Path
    fingerprint: str = ""
    template: Template = ()


@dataclass(frozen=True, kw_only=True)
class Job(ABC):
    """A unit of work, in stages that overlap with other jobs'. ``name`` is what a failure is of.

    By default a job has one output, and a hidden receipt beside it says what that was made from.
    """

    name: str
    outputs: tuple[Output, ...]
    plots: Plots = False
    batched: ClassVar[bool] = False

    def files(self, output: Output) -> list[Path]:
        """All that is written for this output."""
        return [output.path, receipt_path(output.path)]

    def load(self, compute: Compute) -> Any:
        """Reading, and what follows from the file alone; safe on any thread."""
        return None

    def footprint(self, loaded: Any, compute: Compute) -> int:
        """The bytes of the host's memory that it takes at its peak."""
        return JOB_BYTES

    def together(self, loaded: Sequence[Any], compute: Compute, batch: int) -> Sequence[Any]:
        """For a ``batched`` job, the arithmetic shared with others, in programs for ``batch`` of them."""
        return loaded

    @property
    def computes_on_device(self) -> bool:
        """Whether ``compute`` does. If not, it keeps no other job from a device."""
        return True

    @abstractmethod
    def compute(self, loaded: Any, compute: Compute) -> Any:
        """Its own arithmetic."""

    def store(self, result: Any, notes: list[Note]) -> list[Any]:
        """Write what is left to write, with the warnings; give what stays in memory of each output."""
        (output,) = self.outputs
        write_receipt(output.path, output.fingerprint, plots=self.plots, notes=notes, result=result)
        return [self.read(output.path, result)]

    def recall(self, output: Output) -> Any:
        """What ``store`` gave, if the output is whole and came from the same inputs; else None."""
        receipt = read_receipt(output.path, output.fingerprint)
        if receipt is None or not {*formats_of(self.plots)} <= {*formats_of(receipt["plots"])}:
            return None
        warn_again(stored_notes(receipt))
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
    notes: list[Note] = field(default_factory=list)

    def compute(self, work: Callable[[Any, Compute], Any], compute: Compute) -> None:
        """A stage of arithmetic on the latest value."""
        self.stage(self._retrying, partial(work, self.value), compute)

    def _retrying(self, work: Callable[[Compute], Any], compute: Compute) -> Any:
        """The budget is an estimate, and others may use the device. So a job that overflows tries less."""
        for _ in range(_RETRIES):
            try:
                return work(compute)
            except Exception as error:
                # The host's own arrays do not follow the budget.
                if isinstance(error, MemoryError | InputError) or not memory_shortage(error):
                    raise
            compute = replace(compute, memory_gb=compute.budget() / 1e9 / _SMALLER)
            warn(
                f"the device ran out of memory; trying memory_gb={compute.memory_gb:.2g}", file=self.job.name
            )
        return work(compute)

    def stage(self, work: Callable[..., Any], *arguments: Any) -> "Attempt":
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


def _together(attempts: Sequence[Attempt], compute: Compute, batch: int) -> None:
    """The shared stage, to its end on the device. If a batch fails, each is tried alone."""
    from jax import block_until_ready

    job, alone = attempts[0].job, [attempt for attempt in attempts if not attempt.failure]

    def ended(loaded: Sequence[Any], compute: Compute) -> Sequence[Any]:
        return block_until_ready(job.together(loaded, compute, batch))

    if len(alone) > 1:
        with suppress(Exception):
            values = ended([attempt.value for attempt in alone], compute)
            for attempt, value in zip(alone, values, strict=True):
                attempt.value = value
            alone = []
    for attempt in alone:
        attempt.compute(lambda loaded, less: ended([loaded], less)[0], compute)


def _work(pool: Pool, some: Sequence[Attempt]) -> Sequence[Attempt]:
    """One batch through all its stages. Those on the host take its jobs side by side."""
    job, compute = some[0].job, pool.compute

    def for_each(stage: Callable[[Attempt], Any]) -> None:
        list(in_order(stage, some, len(some), len(some)) if some[1:] else map(stage, some))

    def finish(attempt: Attempt) -> None:
        if not job.computes_on_device:
            with placed_on(device):
                attempt.compute(attempt.job.compute, compute)
        attempt.stage(attempt.job.store, attempt.value, attempt.notes)

    with pool.room.entered() as needs:
        pool.check_open()
        for_each(lambda attempt: attempt.stage(attempt.job.load, compute))
        needs(sum(own.job.footprint(own.value, compute) for own in some if not own.failure))
        with pool.device() if job.batched or job.computes_on_device else nullcontext() as device:
            _together(some, compute, pool.batch)
            for attempt in some if job.computes_on_device else ():
                attempt.compute(attempt.job.compute, compute)
        for_each(finish)
    return some


def run_attempts(attempts: Sequence[Attempt], pool: Pool) -> Iterator[Attempt]:
    """Queue them all in batches, and yield each in turn once it has ended."""
    batches = (attempts[start : start + pool.batch] for start in range(0, len(attempts), pool.batch))
    futures = pool.submit(partial(_work, pool), batches)
    try:
        for future in futures:
            yield from future.result()
    finally:  # After an error, those that have begun may still use the caller's scratch files.
        for future in [future for future in futures if not future.cancel()]:
            future.exception()


@dataclass(frozen=True)
class Task:
    """Jobs of one kind, which a process runs in batches."""

    attempts: Sequence[Attempt]

    @property
    def size(self) -> int:
        """The most jobs that it queues at once."""
        return len(self.attempts)

    def run(self, pool: Pool) -> Iterator[Attempt]:
        return run_attempts(self.attempts, pool)

    def parts(self, workers: int) -> list["Task"]:
        """What one worker takes whole: a batch, or less if that would leave others idle."""
        size = min(-(-len(self.attempts) // workers), BATCH) if self.attempts[0].job.batched else 1
        return [Task(self.attempts[start : start + size]) for start in range(0, len(self.attempts), size)]


def run_here(tasks: Sequence[Task], compute: Compute) -> Generator[Attempt, None, None]:
    """Yield each job in turn once it has ended. Later tasks take the cores that earlier ones leave idle."""
    pool = Pool(compute, sum(task.size for task in tasks), len(tasks), tasks[0].attempts[0].job.batched)

    def lead(task: Task, ended: SimpleQueue[Attempt | None]) -> None:
        try:
            pool.check_open()
            with held_warnings():  # Each job keeps its own.
                for attempt in task.run(pool):
                    ended.put(attempt)
        finally:
            ended.put(None)

    queues = [SimpleQueue[Attempt | None]() for _ in tasks]
    with AT_WORK, ThreadPoolExecutor(pool.tasks_at_once) as leaders, closing(pool):
        futures = [leaders.submit(lead, *pair) for pair in zip(tasks, queues, strict=True)]
        for ended, future in zip(queues, futures, strict=True):
            yield from iter(ended.get, None)
            future.result()

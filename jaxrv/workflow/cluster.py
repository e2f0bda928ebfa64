"""Running jobs on Dask workers, which read and write the files themselves."""

import logging
import os
import pickle
import shutil
import subprocess
import threading
import time
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import chdir, contextmanager, suppress
from dataclasses import replace
from itertools import count
from typing import Any

from jaxrv.compute import Compute, keep_compiled_kernels
from jaxrv.errors import FileError, InputError, held_warnings, warn
from jaxrv.io.registry import registered_readers, use_readers
from jaxrv.version import __version__
from jaxrv.workflow.executor import Attempt, Failure, Task

_LOOPBACK = "127.0.0.1"
_CONNECT_SECONDS, _FETCH_SECONDS, _POLL_SECONDS = 20, 30, 1.0
_CARD_SHARE = 0.75  # of its memory, which JAX would allow one process; the rest is left for the caller
_MEMORY_FRACTIONS = "XLA_CLIENT_MEM_FRACTION", "XLA_PYTHON_CLIENT_MEM_FRACTION"  # JAX refuses both at once
_ONE_AT_A_TIME = threading.Lock()


def check_cluster(workers: int | str | None, compute: Compute) -> None:
    if workers == "gpus" and (compute.device == "cpu" or not _gpus()):
        cause = "the device is the CPU" if compute.device == "cpu" else "there is no GPU"
        raise InputError(f"one worker on each GPU was asked for, but {cause}; give a number of workers")
    try:
        import distributed  # noqa: F401
    except ImportError:
        raise InputError("clusters need Dask: install jaxrv's 'dask' extra") from None


def _sharing(workers: int | str | None) -> int:
    """The most local workers that any one card has."""
    return -(-workers // len(_gpus())) if isinstance(workers, int) and _gpus() else 1


def for_each_worker(compute: Compute, workers: int | str | None) -> Compute:
    """Workers for GPUs may not fall back on the CPU, and those that share a card share its budget."""
    sharing = _sharing(workers) if compute.device != "cpu" else 1
    memory = compute.memory_gb and compute.memory_gb / sharing
    return replace(compute, device="gpu" if workers == "gpus" else compute.device, memory_gb=memory)


def _as_ended(
    pending: dict[Any, Task], submit: Callable[[Task], None], client: Any, patience: float
) -> Iterator[Attempt]:
    """Empties ``pending``. The wait for a first worker has no limit, as a batch queue needs."""
    from distributed import KilledWorker, wait

    seen, gone = False, None
    while pending:
        done: Iterable[Any] = ()
        with suppress(TimeoutError), client.as_current():
            done = wait(list(pending), _POLL_SECONDS, "FIRST_COMPLETED").done
        for future in done:
            try:
                attempts = future.result(_FETCH_SECONDS)
            except KilledWorker:
                if len(attempts := pending[future].attempts) > 1:  # One file may be the cause.
                    for attempt in attempts:
                        submit(Task([attempt]))
                    attempts = []
                for attempt in attempts:
                    cause = FileError(attempt.job.name, "every worker that tried it died; out of memory?")
                    attempt.failure = Failure(attempt.job.name, cause)
            except TimeoutError:  # Its worker has gone, and taken the result along.
                continue
            del pending[future]
            seen = True
            yield from attempts
        if client.nthreads():
            seen, gone = True, None
        elif seen and gone is None and pending:
            gone = time.monotonic()
            warn(f"every worker is gone; waiting {patience:g} s for another (--worker-wait)")
        elif gone is not None and time.monotonic() - gone > patience:
            raise TimeoutError(f"it has had no worker for {patience:g} s")


def run_on_cluster(
    tasks: Sequence[Task], compute: Compute, client: Any, patience: float
) -> Generator[Attempt, None, None]:
    """Yield each job once its task has ended. Dask gives the tasks of a worker that dies to another."""
    import cloudpickle
    from distributed.comm import CommClosedError

    shared = compute, __version__, cloudpickle.dumps(registered_readers()), os.getcwd()
    pending, turns = dict[Any, Task](), count()

    def submit(task: Task) -> None:
        pending[client.submit(_work, cloudpickle.dumps(task), *shared, pure=False, priority=-next(turns))] = (
            task
        )

    for task in tasks:
        for part in task.parts(len(client.nthreads()) or 1):
            submit(part)
    try:
        yield from _as_ended(pending, submit, client, patience)
    except (CancelledError, CommClosedError, TimeoutError) as error:
        advice = "what finished is stored, so run again to resume"
        raise InputError(f"the cluster failed ({type(error).__name__}: {error}); {advice}") from error
    finally:
        with suppress(Exception):  # The scheduler may be gone too.
            client.cancel(list(pending))


def _work(task: bytes, compute: Compute, version: str, readers: bytes, folder: str) -> list[Attempt]:
    """One task at a time in each process, to which the memory budget, readers and folder belong."""
    if version != __version__:
        raise InputError(f"a worker has jaxrv {__version__}, and this is {version}")
    with _ONE_AT_A_TIME, chdir(folder if os.path.isdir(folder) else os.curdir):
        keep_compiled_kernels()
        with held_warnings():  # The job gives any again.
            compute.devices()  # A missing GPU is no fault of the exposure's.
        try:
            use_readers(pickle.loads(readers))
        except ImportError as error:
            raise InputError(f"a worker cannot import the module of a registered reader: {error}") from None
        return list(pickle.loads(task).run(compute, on_worker=True))


@contextmanager
def connect(scheduler: str | None, workers: int | str | None) -> Iterator[Any]:
    """A client of that scheduler, or of new local workers."""
    from distributed import Client

    if scheduler is None:
        with _local_cluster(workers) as cluster, Client(cluster, set_as_default=False) as client:
            yield client
        return
    try:
        client = Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"{scheduler}: no Dask scheduler answers there ({error})") from None
    with client:
        if not client.nthreads():
            warn(f"{scheduler}: has no worker yet; waiting for one")
        yield client


def _local_cluster(workers: int | str | None) -> Any:
    """Processes that listen on this machine alone, and take the GPUs in turn."""
    from distributed import Nanny, Scheduler, SpecCluster

    gpus = _gpus()
    number = workers if isinstance(workers, int) else len(gpus)
    private = {"host": _LOOPBACK, "dashboard": False, "dashboard_address": f"{_LOOPBACK}:0"}
    specs, sharing = {}, _sharing(workers)
    chosen = any(map(os.environ.get, _MEMORY_FRACTIONS))
    for index in range(number):
        env = {"CUDA_VISIBLE_DEVICES": gpus[index % len(gpus)]} if gpus else {}
        if sharing > 1 and not chosen:  # A limit, not a claim. The default budget follows it.
            env[_MEMORY_FRACTIONS[0]] = f"{_CARD_SHARE / sharing:.4f}"
        options = private | {"nthreads": 1, "memory_limit": 0, "env": env, "silence_logs": logging.ERROR}
        specs[index] = {"cls": Nanny, "options": options}
    scheduler = {"cls": Scheduler, "options": private | {"port": 0}}
    return SpecCluster(specs, scheduler, silence_logs=logging.ERROR)


def _gpus() -> list[str]:
    """The visible NVIDIA cards, found without JAX, which would start them in this process."""
    if (visible := os.environ.get("CUDA_VISIBLE_DEVICES")) is not None:
        return [name.strip() for name in visible.split(",") if name.strip() not in ("", "-1")]
    if not shutil.which("nvidia-smi"):
        return []
    listing = subprocess.run(
        ["nvidia-smi", "--query-gpu=uuid", "--format=csv,noheader"], capture_output=True, text=True
    )
    return listing.stdout.split() if listing.returncode == 0 else []

"""Running jobs on Dask workers, which read and write the files themselves."""

import logging
import os
import pickle
import shutil
import subprocess
import threading
from collections.abc import Generator, Iterator, Sequence
from contextlib import chdir, contextmanager
from typing import Any

from jaxrv.compute import Compute, keep_compiled_kernels
from jaxrv.errors import FileError, InputError, warn
from jaxrv.io.registry import registered_readers, use_readers
from jaxrv.version import __version__
from jaxrv.workflow.executor import Attempt, Failure

_LOOPBACK = "127.0.0.1"
_CONNECT_SECONDS = 20
_ONE_AT_A_TIME = threading.Lock()


def check_cluster(workers: int | str | None) -> None:
    if workers == "gpus" and not _gpus():
        raise InputError(
            "one worker on each GPU was asked for, but there is no GPU; give a number of workers"
        )
    try:
        import distributed  # noqa: F401
    except ImportError:
        raise InputError("clusters need Dask: install jaxrv's 'dask' extra") from None


def run_on_cluster(
    attempts: Sequence[Attempt], compute: Compute, client: Any
) -> Generator[Attempt, None, None]:
    """Yield each once it has ended. Dask gives the jobs of a worker that dies to another."""
    import cloudpickle
    from distributed import KilledWorker, as_completed
    from distributed.client import FutureCancelledError
    from distributed.comm import CommClosedError

    shared = compute, __version__, cloudpickle.dumps(registered_readers()), os.getcwd()
    pending = {
        client.submit(_work, cloudpickle.dumps(attempt), *shared, pure=False, priority=-place): attempt
        for place, attempt in enumerate(attempts)
    }
    for future in as_completed(list(pending), loop=client.loop):
        attempt = pending.pop(future)
        try:
            attempt = future.result()
        except KilledWorker:
            name = attempt.job.name
            attempt.failure = Failure(
                name, FileError(name, "every worker that tried it died; out of memory?")
            )
        except (FutureCancelledError, CommClosedError, TimeoutError) as error:
            advice = "what finished is stored, so run again to resume"
            raise InputError(f"the cluster failed ({type(error).__name__}: {error}); {advice}") from error
        yield attempt


def _work(attempt: bytes, compute: Compute, version: str, readers: bytes, folder: str) -> Attempt:
    """One job at a time in each process, to which the memory budget, readers and folder belong."""
    if version != __version__:
        raise InputError(f"a worker has jaxrv {__version__}, and this is {version}")
    with _ONE_AT_A_TIME, chdir(folder if os.path.isdir(folder) else os.curdir):
        keep_compiled_kernels()
        compute.devices()  # a missing GPU is no fault of the exposure's
        try:
            use_readers(pickle.loads(readers))
        except ImportError as error:
            raise InputError(f"a worker cannot import the module of a registered reader: {error}") from None
        return pickle.loads(attempt).load().compute(compute).store()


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
    count = workers if isinstance(workers, int) else len(gpus)
    private = {"host": _LOOPBACK, "dashboard": False, "dashboard_address": f"{_LOOPBACK}:0"}
    specs = {}
    for index in range(count):
        # Workers that share a GPU must not each reserve it.
        env = {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"} if count > len(gpus) else {}
        if gpus:
            env["CUDA_VISIBLE_DEVICES"] = gpus[index % len(gpus)]
        options = private | {"nthreads": 1, "memory_limit": 0, "env": env, "silence_logs": logging.ERROR}
        specs[index] = {"cls": Nanny, "options": options}
    scheduler = {"cls": Scheduler, "options": private | {"port": 0}}
    return SpecCluster(specs, scheduler, silence_logs=logging.ERROR)


def _gpus() -> list[str]:
    """The visible NVIDIA cards, found without JAX, which would reserve their memory in this process."""
    if (visible := os.environ.get("CUDA_VISIBLE_DEVICES")) is not None:
        return [name.strip() for name in visible.split(",") if name.strip() not in ("", "-1")]
    if not shutil.which("nvidia-smi"):
        return []
    listing = subprocess.run(
        ["nvidia-smi", "--query-gpu=uuid", "--format=csv,noheader"], capture_output=True, text=True
    )
    return listing.stdout.split() if listing.returncode == 0 else []

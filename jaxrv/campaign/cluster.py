"""Running jobs on Dask workers, which read and write the files themselves."""

import logging
import os
import shutil
import subprocess
import threading
import warnings
from collections.abc import Generator, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from jaxrv.campaign.compilation import keep_compiled_kernels
from jaxrv.campaign.jobs import Job, Outcomes, failed, load, search, store
from jaxrv.compute import Compute
from jaxrv.errors import InputError, JaxrvWarning, warn
from jaxrv.version import __version__

_LOOPBACK = "127.0.0.1"
_CONNECT_SECONDS = 20
_MOST_WORKERS = 256
_ONE_AT_A_TIME = threading.Lock()


def check_cluster(scheduler: str | None, workers: int | str | None) -> None:
    if scheduler is not None and workers is not None:
        raise InputError("give a scheduler or local workers, not both")
    if workers not in (None, "gpus", *range(1, _MOST_WORKERS + 1)):
        raise InputError(
            f"workers must be 1 to {_MOST_WORKERS}, or gpus for one on each GPU, not {workers!r}"
        )
    if workers == "gpus" and not _gpus():
        raise InputError(
            "one worker on each GPU was asked for, but there is no GPU; give a number of workers"
        )
    try:
        import distributed  # noqa: F401
    except ImportError:
        raise InputError("clusters need Dask: install jaxrv's 'dask' extra") from None


def run_on_cluster(jobs: Sequence[Job], compute: Compute, client: Any) -> Generator[Outcomes, None, None]:
    """Yield each job's outcomes as it ends. Dask gives the jobs of a worker that dies to another."""
    from distributed import KilledWorker, as_completed

    pending = {
        client.submit(_work, job, compute, __version__, pure=False, priority=-place): job
        for place, job in enumerate(jobs)
    }
    for future in as_completed(list(pending), loop=client.loop):
        job = pending.pop(future)
        try:
            outcomes, notes = future.result()
        except KilledWorker:
            outcomes, notes = (
                failed(job, InputError("every worker that tried it died; out of memory?")),
                [],
            )
        except InputError:
            raise
        except Exception as error:
            advice = "what finished is stored, so run again to resume"
            raise InputError(f"the cluster failed ({type(error).__name__}: {error}); {advice}") from error
        for note in notes:
            warn(note)
        yield outcomes


def _work(job: Job, compute: Compute, version: str) -> tuple[Outcomes, list[str]]:
    """One job at a time in each process, since the memory budget and the warnings belong to the process."""
    if version != __version__:
        raise InputError(f"a worker has jaxrv {__version__}, and this is {version}")
    with _ONE_AT_A_TIME, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", JaxrvWarning)
        keep_compiled_kernels()
        compute.devices()  # a missing GPU is no fault of the exposure's
        try:
            detections = search(job, load(job), compute)
        except Exception as error:
            outcomes = failed(job, error)
        else:
            outcomes = store(job, detections)
    return outcomes, [str(each.message) for each in caught if each.category is JaxrvWarning]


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

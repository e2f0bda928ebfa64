"""Jobs follow the machine's cores and memory, which are stand-ins here."""

import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from types import SimpleNamespace

import pytest

import jaxrv
from jaxrv import machine
from jaxrv.compute import side_by_side
from jaxrv.errors import OutputError
from jaxrv.workflow import figures, pool
from jaxrv.workflow.executor import Attempt, Job, Task, run_attempts, run_here

GB, PATIENCE = 10**9, 20


@pytest.fixture
def machine_of(monkeypatch):
    def pretend(cores, gb=1000):
        monkeypatch.setattr(machine, "cores", lambda: cores)
        monkeypatch.setattr(machine, "free_memory", lambda: int(gb * GB))

    return pretend


class Watch:
    """The most jobs in each stage at once. Those of a stage in ``meetings`` go on only in such groups."""

    def __init__(self, **meetings):
        self.now, self.most, self._lock = Counter(), Counter(), threading.Lock()
        self._barriers = {name: threading.Barrier(size, timeout=PATIENCE) for name, size in meetings.items()}

    def count(self, stage, step):
        with self._lock:
            self.now[stage] += step
            self.most[stage] = max(self.most[stage], self.now[stage])

    @contextmanager
    def stage(self, name):
        self.count(name, 1)
        if name in self._barriers:
            self._barriers[name].wait()
        threading.Event().wait(0.002)  # so that any other that may come in does
        yield
        self.count(name, -1)


@dataclass(frozen=True, kw_only=True)
class Watched(Job):
    watch: Watch
    gb: float = 1

    def load(self, compute):
        self.watch.count("held", 1)

    def footprint(self, loaded, compute):
        return int(self.gb * GB)

    def compute(self, loaded, compute):
        with self.watch.stage("compute"):
            pass

    def store(self, result, notes):
        with self.watch.stage("store"):
            self.watch.count("held", -1)
        return self.name


class OnHost(Watched):
    computes_on_device = False


class Batched(OnHost):
    batched = True

    def together(self, loaded, compute, batch):
        with self.watch.stage("together"):
            return loaded


def attempts(kind, count, watch, **more):
    return [Attempt(kind(name=n, outputs=(), watch=watch, **more), keep_going=False) for n in range(count)]


def run(kind, count, watch, compute=None, **more):
    ended = run_here([Task(attempts(kind, count, watch, **more))], compute or jaxrv.Compute(device="cpu"))
    assert [attempt.value for attempt in ended] == list(range(count))
    return watch.most


def test_a_job_computes_and_writes_on_each_core_and_reading_stays_just_ahead(machine_of):
    machine_of(24)
    most = run(Watched, 72, Watch(compute=24, store=24))
    assert most["compute"] == 24 and most["held"] <= 25


@pytest.mark.parametrize(("each", "fitting"), [(2, 3), (50, 1)])
def test_no_more_jobs_are_held_than_fit_in_memory(machine_of, each, fitting):
    machine_of(24, gb=7)
    assert run(Watched, 12, Watch(compute=fitting), gb=each)["held"] == fitting


def test_a_large_job_after_small_ones_waits_for_their_room(machine_of):
    machine_of(8, gb=10)
    jobs = [*attempts(Watched, 1, Watch()), *attempts(Watched, 6, watch := Watch(), gb=6)]
    assert len(list(run_here([Task(jobs)], jaxrv.Compute(device="cpu")))) == 7
    assert watch.most["compute"] == 1


def test_a_stated_budget_serves_one_program_at_a_time_and_keeps_no_host_job_waiting(machine_of):
    machine_of(6)
    stated = jaxrv.Compute(device="cpu", memory_gb=2)
    assert run(Watched, 12, Watch(), stated)["compute"] == 1
    assert run(OnHost, 12, Watch(compute=6), stated)["compute"] >= 6


def test_a_gpu_is_held_for_its_batch_alone_while_the_cores_finish_others(machine_of, monkeypatch):
    machine_of(16)
    monkeypatch.setattr(jaxrv.Compute, "devices", lambda self: [SimpleNamespace(platform="gpu")])
    monkeypatch.setattr(pool, "placed_on", lambda device: Watch().stage("placed"))
    monkeypatch.setattr("jaxrv.workflow.executor.placed_on", pool.placed_on)
    most = run(Batched, 32, Watch(compute=16), jaxrv.Compute(memory_gb=40))
    assert most["together"] == 1 and most["compute"] >= 16
    assert run(OnHost, 32, Watch(compute=16), jaxrv.Compute(memory_gb=40))["compute"] >= 16


@dataclass(frozen=True)
class TwoPasses(Task):
    """As a sequence: all its jobs, a step of its own, and all its jobs again."""

    def run(self, shared):
        list(run_attempts(self.attempts, shared))
        with shared.device(), self.attempts[0].job.watch.stage("between"):
            pass
        return run_attempts(self.attempts, shared)


def test_short_nights_fill_the_cores_together_and_share_the_budget(machine_of):
    machine_of(15)
    watch, compute = Watch(between=3), jaxrv.Compute(device="cpu")
    ended = run_here([TwoPasses(attempts(Watched, 5, watch)) for _ in range(6)], compute)
    assert [attempt.value for attempt in ended] == [*range(5)] * 6 and watch.most["between"] >= 3
    shared = pool.Pool(compute, 30, 6)
    assert shared.tasks_at_once * shared.for_task.budget() == pytest.approx(15 * GB)


def test_a_result_that_cannot_be_written_stops_all_nights_with_its_own_error(machine_of):
    class Unwritable(Watched):
        def store(self, result, notes):
            raise OutputError("result.fits", "the disk is full")

    machine_of(2)
    tasks = [Task(attempts(kind, 40, Watch())) for kind in (Watched, Unwritable, *[Watched] * 8)]
    threads = threading.active_count()
    with pytest.raises(OutputError, match="disk is full"):
        list(run_here(tasks, jaxrv.Compute(device="cpu")))
    assert threading.active_count() <= threads and not tasks[-1].attempts[0].job.watch.most


def test_reading_follows_the_cores(machine_of):
    machine_of(12)
    assert sorted(side_by_side(threading.Barrier(12).wait, [PATIENCE] * 12)) == list(range(12))


@pytest.mark.parametrize(("nights", "each"), [(1, 6), (2, 3), (20, 1)])
def test_jobs_at_once_share_the_cores_among_their_own_threads(machine_of, monkeypatch, nights, each):
    class Threaded(Watched):
        def compute(self, loaded, compute):
            side_by_side(int, range(30))

    machine_of(6)
    started = []
    monkeypatch.setattr(
        "jaxrv.compute.ThreadPoolExecutor", lambda size: started.append(size) or ThreadPoolExecutor(size)
    )
    list(run_here([Task(attempts(Threaded, nights, Watch()))], jaxrv.Compute(device="cpu")))
    assert started == [each] * nights * (each > 1)


def test_figure_helpers_follow_the_cores_the_memory_and_the_files(machine_of, monkeypatch):
    groups = []
    monkeypatch.setattr(figures, "_HELPERS", {})
    monkeypatch.setattr("multiprocessing.parent_process", lambda: None)
    monkeypatch.setattr(
        "loky.ProcessPoolExecutor", lambda size, **_: groups.append(size) or SimpleNamespace(submit=id)
    )
    for gb, files, helpers in (1000, 1, 4), (10, 300, 10), (1000, 300, 32), (1000, 1, 32):
        machine_of(32, gb)
        figures.start_helpers(files=files)
        assert sum(groups) == helpers


LIMITS = {
    "cgroups 2": ("0::/slurm/job/step", {"slurm/job/memory.max": 3 * GB, "slurm/job/step/memory.max": "max"}),
    "cgroups 1": ("3:cpu:/\n4:memory:/docker/1", {"memory/memory.limit_in_bytes": 3 * GB}),
}


@pytest.fixture
def node(monkeypatch, tmp_path):
    """With 100 GB free, of which this process holds one."""
    monkeypatch.setattr("psutil.virtual_memory", lambda: SimpleNamespace(available=100 * GB))
    monkeypatch.setattr("psutil.Process.memory_info", lambda self: SimpleNamespace(rss=GB))
    monkeypatch.setattr(machine, "_GROUPS", tmp_path / "cgroup")
    monkeypatch.setattr(machine, "_CGROUP_ROOT", tmp_path)
    for name in "SLURM_MEM_PER_NODE", "SLURM_MEM_PER_CPU":
        monkeypatch.delenv(name, raising=False)
    assert machine.free_memory() == 100 * GB
    return tmp_path


@pytest.mark.parametrize("version", LIMITS)
def test_free_memory_is_that_of_the_cgroup(node, version):
    groups, files = LIMITS[version]
    for name, content in (files | {"cgroup": groups}).items():
        (node / name).parent.mkdir(parents=True, exist_ok=True)
        (node / name).write_text(f"{content}\n")
    assert machine.free_memory() == 2 * GB


def test_free_memory_is_that_of_the_slurm_job(node, monkeypatch):
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "0")
    assert machine.free_memory() == 100 * GB
    monkeypatch.setenv("SLURM_MEM_PER_CPU", "1024")
    monkeypatch.setenv("SLURM_CPUS_ON_NODE", "4")
    assert machine.free_memory() == 2**32 - GB
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "2048")
    assert machine.free_memory() == 2**31 - GB

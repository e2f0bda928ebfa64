"""The devices, cores and memory that the jobs of one process share."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import replace
from queue import SimpleQueue
from threading import Condition, Lock
from typing import Any

from jaxrv import machine
from jaxrv.compute import Compute, among, batch_size
from jaxrv_kernels.arrays import beside_others

_LEAST_SHARE = 10**8  # bytes, with less of which a pattern would be learnt a few spaxels at a time


class Room:
    """Bytes that threads take and give back. Work that needs more than there are waits until it is alone.

    A file's size shows only once it has been read. Until then it counts as the largest so far.
    """

    def __init__(self, size: int) -> None:
        self._size, self._used, self._largest, self._changed = size, 0, 0, Condition()

    @contextmanager
    def entered(self) -> Iterator[Callable[[int], None]]:
        """Yield a function that states the true need, and waits for it."""
        held = 0

        def hold(need: Callable[[], int]) -> None:
            nonlocal held
            with self._changed:
                self._used, held = self._used - held, 0
                self._changed.notify_all()
                self._changed.wait_for(lambda: not (self._used and need()) or self._fits(need()))
                self._used += (held := need())

        def state(need: int) -> None:
            with self._changed:
                self._largest = max(self._largest, need)
                hold(lambda: need)

        hold(lambda: self._largest or self._size + 1)
        try:
            yield state
        finally:
            hold(lambda: 0)

    def _fits(self, need: int) -> bool:
        return self._used + need <= self._size


class Pool:
    """One queue of work for ``jobs`` jobs in ``tasks`` tasks, which are ``batched`` or not.

    A GPU computes one batch at a time, and a CPU one on each core. A stated budget is for the whole CPU, so
    it then computes one at a time too. Other threads read and write meanwhile, as far as memory allows.

    Attributes:
        programs_at_once: On each device.
        tasks_at_once: Enough that the queue is still full while one of them waits between its steps.
        for_task: With a task's share of the budget, for what it keeps between its steps.
    """

    def __init__(self, compute: Compute, jobs: int, tasks: int = 1, batched: bool = False) -> None:
        devices, cores, free = compute.devices(), machine.cores(), machine.free_memory()
        on_cpu, self.batch = devices[0].platform == "cpu", batch_size(compute, jobs) if batched else 1
        by_core = on_cpu and len(devices) == 1 and compute.memory_gb is None
        self.compute, self.programs_at_once = compute, min(cores, jobs) if by_core else 1
        self._devices = SimpleQueue[Any]()
        for device in (seats := devices * self.programs_at_once):
            self._devices.put(device)
        busy = max(len(seats), -(-cores // self.batch)) + (self.batch > 1)
        working = (len(seats) if on_cpu else busy) * self.batch
        self.tasks_at_once = min(1 + -(-working * tasks // jobs), tasks) if working > 1 else 1
        budget = compute.budget() * self.programs_at_once
        budget = min(budget, max(free // 2, _LEAST_SHARE)) if on_cpu else budget
        self.for_task = replace(compute, memory_gb=budget / 1e9 / self.tasks_at_once)
        self.room = Room(max(free - budget // 2 * (on_cpu and batched), 0))
        self._at_once = min(busy, jobs)
        # One more, so that no core waits for the disk.
        self._threads, self._queueing, self._closed = ThreadPoolExecutor(busy + 1), Lock(), False

    def submit(self, work: Callable[[Any], Any], items: Iterable[Any]) -> list[Future[Any]]:
        """They stay together in the queue, and so share their model while it is kept."""

        def as_one_of_many(item: Any) -> Any:
            with among(self._at_once):
                return work(item)

        with self._queueing:
            return [self._threads.submit(as_one_of_many, item) for item in items]

    def check_open(self) -> None:
        if self._closed:
            raise CancelledError

    @contextmanager
    def device(self) -> Iterator[Any]:
        """Wait for a free one, which this thread's arrays then go to."""
        device = self._devices.get()
        try:
            self.check_open()
            with placed_on(device), beside_others(self.programs_at_once > 1):
                yield device
        finally:
            self._devices.put(device)

    def close(self) -> None:
        """Drop all that has not begun to compute, and wait for the rest."""
        self._closed = True
        self._threads.shutdown(cancel_futures=True)


def placed_on(device: Any) -> AbstractContextManager[Any]:
    """JAX would trace all again for a default device that is named, even the usual one."""
    import jax

    return nullcontext() if device in (None, jax.devices()[0]) else jax.default_device(device)

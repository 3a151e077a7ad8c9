"""Runs tasks in worker processes on this machine, among which it shares out the cores and the GPUs."""

import multiprocessing
import os
import time
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from contextlib import suppress
from typing import Any

import torch

from unmix_torch.cli import _child
from unmix_torch.cli.sweeps._base import Endings, Launcher, thread_limits
from unmix_torch.cli.sweeps._plan import Shares, Task
from unmix_torch.cli.sweeps._worker import Worker
from unmix_torch.errors import InputError, check_number

MOST_LOCAL_JOBS = 4  # by default; each holds a capture in memory
POLL_SECONDS = 0.5  # between two looks at the time limit
GPU_VARIABLE = "CUDA_VISIBLE_DEVICES"


class Processes(Launcher):
    """Each worker has an executor of its own, so that a death costs one task.

    Args:
        count: how many workers. As in joblib, -1 is one for each core, and -2 one less. None chooses.
        threads: of each worker; by default its share of the cores.
        gpus: of each worker; by default one, if there is any. Workers share a GPU once all are taken.
        seconds: the time limit of a task.
    """

    def __init__(
        self, worker: Worker, count: int | None, *, threads: int | None, gpus: int | None, seconds: float | None
    ) -> None:
        from joblib import cpu_count

        super().__init__(worker)
        cores, self._gpus = cpu_count(), visible_gpus()
        if threads is not None:
            check_number("hydra.launcher.cpus_per_task", threads, 1)
        if gpus is not None and not 0 <= gpus <= len(self._gpus):
            raise InputError(f"hydra.launcher.gpus_per_node is {gpus}, and this machine shows {len(self._gpus)} GPUs.")
        if count is None:
            count = min(max(cores // (threads or 1), 1), len(self._gpus) // gpus if gpus else MOST_LOCAL_JOBS)
        elif count < 0:
            count = max(cores + 1 + count, 1)
        check_number("hydra.launcher.n_jobs", count, 1)
        self._limits = thread_limits(threads or max(cores // count, 1))
        self._gpus_each, self._seconds = gpus, seconds
        self._slots = [_Slot() for _ in range(count)]

    def describe(self, tasks: list[Task]) -> str:
        text = f"Workers: {len(self._slots)}, on this machine. Threads of each: {self._limits['OMP_NUM_THREADS']}."
        shares = [self._gpus_of(place, tasks) for place in range(len(self._slots))]
        if shares[0] and any(task.device != "cpu" for task in tasks):
            return f"{text} Their GPUs: {'; '.join(map(str, shares))}."
        return f"{text} {super().describe(tasks)}".strip()

    def run(self, tasks: list[Task]) -> Endings:
        waiting = list(tasks)
        running: dict[Future[None], tuple[_Slot, Task]] = {}
        while waiting or running:
            for place, slot in enumerate(self._slots):
                if waiting and all(slot is not busy for busy, _ in running.values()):
                    task = self._next_for(slot, waiting)
                    waiting.remove(task)
                    gpus = self._gpus_of(place, tasks)
                    environment = self._limits | ({} if gpus is None else {GPU_VARIABLE: gpus or "-1"})
                    running[slot.start(task, self.worker, environment)] = slot, task
            wait(running, POLL_SECONDS, FIRST_COMPLETED)
            for future, (slot, task) in list(running.items()):
                if future.done():
                    fault = future.exception()
                    died = isinstance(fault, BrokenExecutor)
                    cause = "Its process was killed, perhaps for lack of memory." if died else f"It raised {fault!r}."
                elif self._seconds and time.monotonic() - slot.started > self._seconds:
                    cause = f"It was stopped at the launcher's time limit of {self._seconds:g} s."
                else:
                    continue
                if not future.done() or future.exception():
                    slot.stop()
                del running[future]
                yield task, cause

    def close(self) -> None:
        for slot in self._slots:
            slot.stop()

    def _gpus_of(self, place: int, tasks: list[Task]) -> str | None:
        """The GPUs that the worker at `place` may see; None for all, as where a job names its card by number."""
        if self._gpus_each is None and (not self._gpus or any(":" in str(task.device) for task in tasks)):
            return None
        each = 1 if self._gpus_each is None else self._gpus_each
        return ",".join(self._gpus[(place * each + index) % len(self._gpus)] for index in range(each))

    def _next_for(self, slot: "_Slot", waiting: list[Task]) -> Task:
        """The task that can use most of what the slot holds, and that repeats least of what the others hold."""
        held = [other.shares for other in self._slots if other is not slot and other.shares]

        def preference(task: Task) -> tuple[bool, ...]:
            has_capture = slot.shares is not None and task.shares.capture == slot.shares.capture
            is_new_capture = all(task.shares.capture != shares.capture for shares in held)
            return task.shares == slot.shares, task.shares not in held, has_capture, is_new_capture

        return max(waiting, key=preference)


def visible_gpus() -> list[str]:
    """The CUDA cards of this process, by the names that a child needs. Counting them does not start CUDA."""
    if (listed := os.environ.get(GPU_VARIABLE)) is None:
        return [str(index) for index in range(torch.cuda.device_count())]
    return [name for name in listed.replace(" ", "").split(",") if name and not name.startswith("-")]


class _Slot:
    """One worker process, started when it is needed."""

    def __init__(self) -> None:
        self.shares: Shares | None = None
        self.started = 0.0
        self._executor: Any = None
        self._environment: dict[str, str] = {}
        self._pipe: tuple[Any, ...] = ()

    def start(self, task: Task, worker: Worker, environment: dict[str, str]) -> Future[None]:
        from joblib.externals.loky import ProcessPoolExecutor

        future = None
        if self._executor is not None and environment == self._environment:
            with suppress(BrokenExecutor):  # it died while it was idle
                future = self._executor.submit(_child.run, worker, task)
        if future is None:
            self.stop()
            self._environment, self._pipe = environment, multiprocessing.Pipe(duplex=False)
            self._executor = ProcessPoolExecutor(1, initializer=_child.follow, initargs=self._pipe[:1], env=environment)
            future = self._executor.submit(_child.run, worker, task)
        self.shares, self.started = task.shares, time.monotonic()
        return future

    def stop(self) -> None:
        if self._executor is not None:
            self._executor.shutdown(kill_workers=True)
        for end in self._pipe:
            end.close()
        self._executor, self._pipe, self.shares = None, (), None

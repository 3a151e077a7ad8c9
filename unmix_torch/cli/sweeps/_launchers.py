"""Launchers: each runs tasks somewhere, and tells when a task's process is through with it.

Hydra's own launchers wait for all jobs at once, so one that dies or is cancelled hangs the sweep or ends it. These
take the same configs.
"""

import os
import time
from collections.abc import Generator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain
from typing import Any, cast

from hydra.core.config_store import ConfigStore
from hydra.core.hydra_config import HydraConfig
from hydra.core.plugins import Plugins
from omegaconf import DictConfig, OmegaConf

from unmix_torch.cli.sweeps._plan import Task
from unmix_torch.cli.sweeps._worker import Worker
from unmix_torch.errors import check_number

THREAD_VARIABLES = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")
MOST_LOCAL_JOBS = 4  # by default; each holds a capture in memory

Endings = Generator[tuple[Task, str], None, None]  # each task, with what to blame if it left no outcome


class Launcher:
    """Runs the tasks in series, in this process."""

    def __init__(self, worker: Worker) -> None:
        self.worker = worker

    def run(self, tasks: list[Task]) -> Endings:
        for task in tasks:
            self.worker(task)
            yield task, "The job ended early."

    def close(self) -> None:
        """Stop all that still runs."""


class Processes(Launcher):
    """Runs the tasks in `count` processes. Each has an executor of its own, so a death costs one task."""

    def __init__(self, worker: Worker, count: int, threads: int, seconds: float | None) -> None:
        super().__init__(worker)
        self._threads, self._seconds = threads, seconds
        self._slots = [_Slot() for _ in range(count)]

    def run(self, tasks: list[Task]) -> Endings:
        waiting = list(tasks)
        running: dict[Future[None], tuple[_Slot, Task]] = {}
        while waiting or running:
            for slot in self._slots:
                if waiting and all(slot is not busy for busy, _ in running.values()):
                    task = self._next_for(slot, waiting)
                    waiting.remove(task)
                    running[slot.start(task, self.worker, self._threads)] = slot, task
            wait(running, 0.5, FIRST_COMPLETED)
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

    def _next_for(self, slot: "_Slot", waiting: list[Task]) -> Task:
        """A task that can use the slot's last evidence; else one whose evidence no slot has; else any."""
        held = [other.shares for other in self._slots]
        own, fresh = (t for t in waiting if t.shares == slot.shares), (t for t in waiting if t.shares not in held)
        return next(chain(own, fresh, waiting))


class _Slot:
    """One worker process, started when it is needed."""

    executor: Any = None
    shares: tuple[str, str] | None = None
    started = 0.0

    def start(self, task: Task, worker: Worker, threads: int) -> Future[None]:
        from joblib.externals.loky import ProcessPoolExecutor

        from unmix_torch.cli import _child

        self.shares, self.started = task.shares, time.monotonic()
        if self.executor is not None:
            with suppress(BrokenExecutor):  # it died while it was idle
                return self.executor.submit(_child.run, worker, task)
        environment = thread_limits(threads)
        self.executor = ProcessPoolExecutor(1, initializer=_child.follow, initargs=(os.getpid(),), env=environment)
        return self.executor.submit(_child.run, worker, task)

    def stop(self) -> None:
        if self.executor is not None:
            self.executor.shutdown(kill_workers=True)
        self.executor = self.shares = None


class Plugin(Launcher):
    """Hands the tasks to any other launcher of Hydra's."""

    def __init__(self, worker: Worker, config: DictConfig) -> None:
        super().__init__(worker)
        self._config = config

    def run(self, tasks: list[Task]) -> Endings:
        worker = self.worker

        def attempt(config: DictConfig) -> None:
            worker.attempt(tasks[HydraConfig.get().job.num], config)

        launcher = Plugins.instance().instantiate_launcher(worker.context, attempt, self._config)
        overrides = [cast(list[str], OmegaConf.to_container(task.config.hydra.overrides.task)) for task in tasks]
        cause = "The job ended early."
        try:
            if tasks:
                launcher.launch(overrides, initial_job_idx=0)
        except Exception as error:
            cause = f"The launcher stopped with {error!r}."
        yield from ((task, cause) for task in tasks)


def choose(config: DictConfig, worker: Worker) -> Launcher:
    """The launcher that `hydra.launcher` describes."""
    keys = config.hydra.launcher
    match keys._target_.rpartition(".")[2]:
        case "BasicLauncher":
            return Launcher(worker)
        case "JoblibLauncher":
            return _processes(worker, keys.n_jobs, None, keys.timeout)
        case "LocalLauncher":
            return _processes(worker, keys.n_jobs, keys.cpus_per_task, 60 * keys.timeout_min)
        case "SlurmLauncher":
            from unmix_torch.cli.sweeps._slurm import Slurm

            return Slurm(worker, keys)
    return Plugin(worker, config)


def _processes(worker: Worker, count: int | None, threads: int | None, seconds: float | None) -> Processes:
    from joblib import cpu_count

    cores = cpu_count()
    if threads is not None:
        check_number("hydra.launcher.cpus_per_task", threads, 1)
    if count is None:
        count = min(max(cores // (threads or 1), 1), MOST_LOCAL_JOBS)
    elif count < 0:  # as in joblib: all cores for -1, all but one for -2
        count = max(cores + 1 + count, 1)
    check_number("hydra.launcher.n_jobs", count, 1)
    return Processes(worker, count, threads or max(cores // count, 1), seconds)


def thread_limits(cores: int) -> dict[str, str]:
    """The environment that keeps a process to its share of the cores, or to fewer if the user's own says so."""
    asked = os.environ.get("OMP_NUM_THREADS", "")
    return dict.fromkeys(THREAD_VARIABLES, str(min(int(asked) or cores, cores) if asked.isdecimal() else cores))


def register() -> None:
    """Extend the configs of the submitit plugin, if it is installed."""
    Plugins.instance()  # stores the plugins' configs, which these then replace
    try:
        from hydra_plugins.hydra_submitit_launcher.config import LocalQueueConf, SlurmQueueConf
    except ImportError:
        return

    @dataclass
    class Local(LocalQueueConf):
        timeout_min: int = 7 * 24 * 60
        n_jobs: int | None = None

    @dataclass
    class Cluster(SlurmQueueConf):
        jobs_per_task: int = 1

    ConfigStore.instance().store(group="hydra/launcher", name="submitit_local", node=Local)
    ConfigStore.instance().store(group="hydra/launcher", name="submitit_slurm", node=Cluster)

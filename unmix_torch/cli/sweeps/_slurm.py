"""Runs tasks as a Slurm array. submitit submits them; `squeue` watches them, since `sacct` needs accounting."""

import io
import os
import re
import shutil
import signal
import subprocess
import sys
import threading
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr
from dataclasses import dataclass
from pathlib import Path
from typing import Any, cast

import submitit
from omegaconf import DictConfig, OmegaConf

from unmix_torch.cli.sweeps._launchers import Endings, Launcher, thread_limits
from unmix_torch.cli.sweeps._ledger import Ledger
from unmix_torch.cli.sweeps._plan import Task
from unmix_torch.cli.sweeps._worker import Worker
from unmix_torch.errors import InputError, check_number

SBATCH_NAMES = {"name": "job_name", "timeout_min": "time", "tasks_per_node": "ntasks_per_node"}
# Reasons for waiting that only another request, or an administrator, can end.
NEVER = re.compile(r"Partition(Config|TimeLimit)|BadConstraints|Invalid(Account|QOS)|\w*NotAllowed|\w*Per(Job|Node)\w*")
INTERRUPTED = {"PREEMPTED", "NODE_FAIL", "BOOT_FAIL"}
GONE = "no longer in its queue"
ENDED = INTERRUPTED | {"COMPLETED", "CANCELLED", "FAILED", "TIMEOUT", "OUT_OF_MEMORY", "DEADLINE", GONE}
CURES = {
    "TIMEOUT": " Raise hydra.launcher.timeout_min.",
    "OUT_OF_MEMORY": " Raise hydra.launcher.mem_gb.",
}
SPECIAL_IN_PATHS = re.compile(r"[%\\\n]")
MOST_SUBMISSIONS = 5
LARGEST_ARRAY = 1000  # within Slurm's default MaxArraySize
LONGEST_PAUSE = 15.0  # seconds between two looks at the queue
FILE_DELAY = 60.0  # seconds that a shared file system may take to show a node's files
GRACE = 2  # seconds that a task outlives SIGTERM, since the signal to requeue itself may follow


@dataclass
class _Submitted:
    """A task of an array, with those of its jobs that are not yet reported."""

    tasks: list[Task]
    log: Path
    submissions: int
    missed_since: float | None = None


class Slurm(Launcher):
    """Takes the keys of Hydra's `submitit_slurm`, and `jobs_per_task`."""

    def __init__(self, worker: Worker, config: DictConfig) -> None:
        super().__init__(worker)
        if not all(map(shutil.which, ("sbatch", "srun", "squeue", "scancel"))):
            raise InputError("This machine has no Slurm; use hydra/launcher=joblib, or run it on the cluster.")
        keys = cast(dict[str, Any], OmegaConf.to_container(config, resolve=True))
        keys = {SBATCH_NAMES.get(key, key): value for key, value in keys.items() if value is not None}
        del keys["_target_"]
        self._bundle = keys.pop("jobs_per_task")
        check_number("hydra.launcher.jobs_per_task", self._bundle, 1)
        if "mem_gb" in keys and (gigabytes := keys.pop("mem_gb")) and not keys.keys() & {"mem_per_cpu", "mem_per_gpu"}:
            keys["mem"] = f"{gigabytes}GB"
        cores = keys.get("cpus_per_task") or keys.get("cpus_per_gpu") or 1
        # Since Slurm 22.05, srun does not inherit the CPUs of its job.
        variables = thread_limits(cores) | ({"SRUN_CPUS_PER_TASK": str(cores)} if "cpus_per_task" in keys else {})
        keys["setup"] = [f"export {name}={value}" for name, value in variables.items()] + keys.get("setup", [])
        self._executor = submitit.SlurmExecutor(_log_folder(keys.pop("submitit_folder")), keys.pop("max_num_timeout"))
        self._executor.update_parameters(**keys)
        self._ledger = Ledger(worker.root)
        self._submitted: dict[str, _Submitted] = {}

    def run(self, tasks: list[Task]) -> Endings:
        bundles = [tasks[first : first + self._bundle] for first in range(0, len(tasks), self._bundle)]
        for first in range(0, len(bundles), LARGEST_ARRAY):
            self._submit(bundles[first : first + LARGEST_ARRAY])
        started, shown = time.monotonic(), ""
        while self._submitted:
            # Soon at first, and seldom in a long sweep: every look costs the cluster's controller.
            time.sleep(min(0.3 + (time.monotonic() - started) / 20, LONGEST_PAUSE))
            queue = self._queue()
            for name in list(self._submitted):
                yield from self._endings(name, *(("", "") if queue is None else queue.get(name, (GONE, ""))))
            if (status := self._status(queue, len(tasks))) != shown:
                print(shown := status, flush=True)

    def close(self) -> None:
        if self._submitted:
            with _uninterrupted():
                if _slurm("scancel", "--quiet", *self._arrays()).returncode:
                    print(f"warning: Slurm did not answer; run scancel {' '.join(self._arrays())}", file=sys.stderr)
                self._submitted.clear()

    def _submit(self, bundles: list[list[Task]], submissions: int = 1) -> None:
        # An interruption could leave a job in the queue with its number lost. submitit would echo what it raises.
        with _uninterrupted(), redirect_stderr(io.StringIO()):
            try:
                jobs = self._executor.map_array(_OnNode(self.worker), bundles)
            except (submitit.core.utils.FailedJobError, submitit.core.utils.FailedSubmissionError) as error:
                reason = " ".join(str(error).replace("sbatch: error:", "").split())
                raise InputError(f"Slurm refused the jobs: {reason}\n{self._request()}") from error
            for job, bundle in zip(jobs, bundles, strict=True):
                self._submitted[job.job_id] = _Submitted(list(bundle), job.paths.folder, submissions)

    def _endings(self, name: str, state: str, reason: str) -> Endings:
        """The jobs of the array task `name` that have ended since the last look."""
        submitted = self._submitted[name]
        too_wide = reason == "PartitionNodeLimit" and self._executor.parameters["nodes"] > 1  # else nodes are down
        if state == "PENDING" and (too_wide or NEVER.fullmatch(reason)):
            raise InputError(f"Slurm can never start these jobs ({reason}), so they were cancelled.\n{self._request()}")
        for task in [task for task in submitted.tasks if self._ledger.outcome(task.folder)]:
            submitted.tasks.remove(task)
            yield task, ""
        if submitted.tasks and state not in ENDED:
            return
        if submitted.tasks and state == "COMPLETED":
            submitted.missed_since = submitted.missed_since or time.monotonic()
            if time.monotonic() - submitted.missed_since < FILE_DELAY:
                return
        del self._submitted[name]
        if submitted.tasks and state in INTERRUPTED and submitted.submissions < MOST_SUBMISSIONS:
            print(f"Slurm job {name} ended as {state}, and is submitted again.", flush=True)
            self._submit([submitted.tasks], submitted.submissions + 1)
        else:
            cause = f"Slurm job {name} is {state}.{CURES.get(state, '')} Any log is in {submitted.log}"
            yield from ((task, cause) for task in submitted.tasks)

    def _queue(self) -> dict[str, tuple[str, str]] | None:
        """The state of each array task and the reason for it; None if Slurm does not answer."""
        options = ("--noheader", "--array", "--states=all", "--format=%i|%T|%r", f"--jobs={','.join(self._arrays())}")
        answer = _slurm("squeue", *options)
        if answer.returncode:
            return {} if "Invalid job id" in answer.stderr else None
        lines = (line.split("|", 2) for line in answer.stdout.splitlines() if line.count("|") > 1)
        return {name: (state, reason) for name, state, reason in lines}

    def _status(self, queue: dict[str, tuple[str, str]] | None, total: int) -> str:
        if queue is None:
            return "Slurm does not answer; still trying."
        jobs = [queue.get(name, ("PENDING", "None")) for name, each in self._submitted.items() for _ in each.tasks]
        waiting = Counter(reason for state, reason in jobs if state == "PENDING")
        reasons = ", ".join(sorted(waiting.keys() - {"None"}))
        return (
            f"Slurm: {waiting.total()} waiting{f' ({reasons})' if reasons else ''}, "
            f"{len(jobs) - waiting.total()} running, {total - len(jobs)} done"
        )

    def _request(self) -> str:
        keys = self._executor.parameters
        return (
            f"Each asks for {keys.get('cpus_per_task', 1)} CPUs, {keys.get('mem', 'default')} memory and {keys['time']}"
            " minutes; see `sinfo -Nl`, and set hydra.launcher.cpus_per_task, .mem_gb, .timeout_min or .partition."
        )

    def _arrays(self) -> list[str]:
        return sorted({name.partition("_")[0] for name in self._submitted})


@dataclass
class _OnNode(submitit.helpers.Checkpointable):
    """What a task of the array runs. If Slurm runs it again, it skips the jobs that it finished."""

    worker: Worker

    def __call__(self, tasks: list[Task]) -> None:
        # submitit ignores SIGTERM, so a cancelled job would hold its node until Slurm kills it.
        signal.signal(signal.SIGTERM, lambda *_: signal.alarm(GRACE))
        worker = self.worker.fresh()  # a checkpoint holds no capture
        for task in tasks if submitit.JobEnvironment().global_rank == 0 else ():
            worker(task)


def _log_folder(pattern: str) -> Path:
    """Slurm reads % and backslashes in the path of a log, so logs go beside a folder with such a name."""
    folder = Path(pattern).absolute()
    if folder.name == "%j" and SPECIAL_IN_PATHS.search(str(folder.parent)):
        return next(parent for parent in folder.parents if not SPECIAL_IN_PATHS.search(str(parent))) / ".submitit/%j"
    return folder


def _slurm(*command: str) -> subprocess.CompletedProcess[str]:
    """Run a command of Slurm's, without the variables by which a user narrows what it sees."""
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("SQUEUE_", "SCANCEL_"))}
    return subprocess.run(command, capture_output=True, text=True, env=environment, check=False)


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Put off Ctrl-C and SIGTERM until the block ends, for this process and for those that it starts."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    caught: list[int] = []
    numbers = (signal.SIGINT, signal.SIGTERM)
    handlers = {number: signal.signal(number, lambda got, _: caught.append(got)) for number in numbers}
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, numbers)
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        for number, handler in handlers.items():
            signal.signal(number, handler)
    if caught:
        raise KeyboardInterrupt

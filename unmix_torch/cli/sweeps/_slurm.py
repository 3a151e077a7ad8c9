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
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, redirect_stderr
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, cast
from unittest.mock import patch

import submitit
from omegaconf import DictConfig, OmegaConf

from unmix_torch.cli.sweeps._base import Endings, Launcher, thread_limits
from unmix_torch.cli.sweeps._ledger import Ledger
from unmix_torch.cli.sweeps._plan import Task
from unmix_torch.cli.sweeps._worker import Worker
from unmix_torch.errors import InputError, check_number

SBATCH_NAMES = {"name": "job_name", "timeout_min": "time", "tasks_per_node": "ntasks_per_node"}
# Reasons for waiting that only another request, or an administrator, can end.
NEVER = re.compile(
    r"Partition(Config|TimeLimit)|BadConstraints|Invalid(Account|QOS)|DependencyNeverSatisfied|QOSMin\w*"
    r"|\w*NotAllowed|\w*Per(Job|Node)\w*"
)
# States and reasons of a job that waits until a person releases it.
HELD = re.compile(r"SPECIAL_EXIT|\w*_HOLD|Job(Held|Hold)\w*|.*requeued[ _]held", re.IGNORECASE)
TOO_MANY_JOBS = re.compile(r"MaxSubmit|GrpSubmit|Invalid job array specification")
INTERRUPTED = {"PREEMPTED", "NODE_FAIL", "BOOT_FAIL"}
GONE = "no longer in its queue"
ENDED = INTERRUPTED | {"COMPLETED", "CANCELLED", "FAILED", "TIMEOUT", "OUT_OF_MEMORY", "DEADLINE", "REVOKED", GONE}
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


class _ArrayTask(NamedTuple):
    """Its `number`, such as 17_3, is unique only within its `cluster`. The default cluster has no name."""

    cluster: str
    number: str

    def __str__(self) -> str:
        return f"{self.number} on {self.cluster}" if self.cluster else self.number


Queue = dict[_ArrayTask, tuple[str, str]]  # the state of each, and the reason for it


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
        self._submitted: dict[_ArrayTask, _Submitted] = {}

    def describe(self, tasks: list[Task]) -> str:
        return ""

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
        with _uninterrupted():
            for cluster, arrays in _arrays_by_cluster(self._submitted).items():
                _cancel(cluster, arrays)
            self._submitted.clear()

    def _submit(self, bundles: list[list[Task]], submissions: int = 1) -> None:
        # An interruption could leave a job in the queue with its number lost. submitit would echo what it raises.
        with _uninterrupted(), redirect_stderr(io.StringIO()), _answers_of_sbatch() as answers:
            try:
                jobs = self._executor.map_array(_OnNode(self.worker), bundles)
            except (submitit.core.utils.FailedJobError, submitit.core.utils.FailedSubmissionError) as error:
                reason = " ".join(str(error).replace("sbatch: error:", "").split())
                cure = self._fewer_tasks(len(bundles)) if TOO_MANY_JOBS.search(reason) else self._request()
                raise InputError(f"Slurm refused the jobs: {reason}\n{cure}") from error
            # With --clusters, sbatch names the one that took the array. No other command finds it without that name.
            cluster = found[1] if (found := re.search(r"on cluster (\S+)", answers[-1])) else ""
            for job, bundle in zip(jobs, bundles, strict=True):
                name = _ArrayTask(cluster, job.job_id)
                self._submitted[name] = _Submitted(list(bundle), job.paths.folder, submissions)

    def _endings(self, name: _ArrayTask, state: str, reason: str) -> Endings:
        """The jobs of the array task `name` that have ended since the last look."""
        submitted = self._submitted[name]
        too_wide = reason == "PartitionNodeLimit" and self._executor.parameters["nodes"] > 1  # else nodes are down
        if state == "PENDING" and (too_wide or NEVER.fullmatch(reason)):
            raise InputError(f"Slurm can never start these jobs ({reason}), so they were cancelled.\n{self._request()}")
        for task in [task for task in submitted.tasks if self._ledger.outcome(task.folder)]:
            submitted.tasks.remove(task)
            yield task, ""
        if HELD.fullmatch(state) or (state == "PENDING" and HELD.fullmatch(reason)):
            _cancel(name.cluster, [name.number])
            state = f"held ({reason if state == 'PENDING' else state}), so it was cancelled"
        elif submitted.tasks and state not in ENDED:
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

    def _queue(self) -> Queue | None:
        """None if Slurm does not answer."""
        queue: Queue = {}
        for cluster, arrays in _arrays_by_cluster(self._submitted).items():
            options = ("--noheader", "--array", "--states=all", "--format=%i|%T|%r", f"--jobs={','.join(arrays)}")
            answer = _slurm("squeue", cluster, *options)
            if answer.returncode and "Invalid job id" not in answer.stderr:
                return None
            lines = (line.split("|", 2) for line in answer.stdout.splitlines() if line.count("|") > 1)
            queue |= {_ArrayTask(cluster, number): (state, reason) for number, state, reason in lines}
        return queue

    def _status(self, queue: Queue | None, total: int) -> str:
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

    def _fewer_tasks(self, count: int) -> str:
        return (
            f"An array of {count} tasks is more than it allows you. Run several jobs in each task, as with "
            f"hydra.launcher.jobs_per_task={10 * self._bundle}, and raise hydra.launcher.timeout_min to match."
        )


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


def _arrays_by_cluster(tasks: Iterable[_ArrayTask]) -> dict[str, list[str]]:
    arrays = sorted({(task.cluster, task.number.partition("_")[0]) for task in tasks})
    return {cluster: [number for other, number in arrays if other == cluster] for cluster, _ in arrays}


def _cancel(cluster: str, numbers: list[str]) -> None:
    answer = _slurm("scancel", cluster, "--quiet", *numbers)
    if answer.returncode:
        print(f"warning: Slurm did not answer; run {' '.join(answer.args)}", file=sys.stderr)


def _slurm(program: str, cluster: str, *options: str) -> subprocess.CompletedProcess[str]:
    """Run a command of Slurm's, without the variables by which a user narrows what it sees."""
    command = [program, *([f"--clusters={cluster}"] if cluster else []), *options]
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("SQUEUE_", "SCANCEL_"))}
    return subprocess.run(command, capture_output=True, text=True, env=environment, check=False)


@contextmanager
def _answers_of_sbatch() -> Iterator[list[str]]:
    """Yield a list that gains what sbatch prints, of which submitit keeps only the job's number."""
    answers: list[str] = []
    job_number = submitit.SlurmExecutor._get_job_id_from_submission_command

    def noting(answer: bytes | str) -> str:
        answers.append(os.fsdecode(answer))
        return job_number(answer)

    # A subclass would not do: submitit makes an executor of its own for each array.
    with patch.object(submitit.SlurmExecutor, job_number.__name__, staticmethod(noting)):
        yield answers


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

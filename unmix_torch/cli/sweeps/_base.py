"""What all launchers share. A launcher runs tasks somewhere, and tells when a task's process is through with it."""

import os
from collections.abc import Generator
from contextlib import suppress

from unmix_torch.cli.sweeps._plan import Task
from unmix_torch.cli.sweeps._worker import Worker
from unmix_torch.devices import choose_device, describe_device
from unmix_torch.errors import InputError

THREAD_VARIABLES = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")

Endings = Generator[tuple[Task, str], None, None]  # each task, with what to blame if it left no outcome


class Launcher:
    """Runs the tasks in series, in this process."""

    def __init__(self, worker: Worker) -> None:
        self.worker = worker

    def describe(self, tasks: list[Task]) -> str:
        """Where the tasks will run; nothing if that is not known."""
        devices = []
        for name in dict.fromkeys(task.device for task in tasks if task.device):
            with suppress(InputError):  # the jobs that ask for it will say so
                devices.append(describe_device(choose_device(name)))
        return f"Device: {', '.join(devices)}" if devices else ""

    def run(self, tasks: list[Task]) -> Endings:
        for task in tasks:
            self.worker(task)
            yield task, "The job ended early."

    def close(self) -> None:
        """Stop all that still runs."""


def thread_limits(cores: int) -> dict[str, str]:
    """The environment that keeps a process to its share of the cores, or to fewer if the user's own says so."""
    asked = os.environ.get("OMP_NUM_THREADS", "")
    return dict.fromkeys(THREAD_VARIABLES, str(min(int(asked) or cores, cores) if asked.isdecimal() else cores))

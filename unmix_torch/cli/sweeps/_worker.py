"""Runs the tasks of a sweep in one process, here or on a node, and records how each ends."""

import traceback
from contextlib import nullcontext
from functools import cached_property, partial
from pathlib import Path

from hydra.core.utils import JobRuntime, run_job, setup_globals
from hydra.types import HydraContext
from omegaconf import DictConfig

from unmix_torch.cli import console, schemas
from unmix_torch.cli._inputs import FilesRead, own_targets
from unmix_torch.cli._shared import SharedWork
from unmix_torch.cli.commands import perform, record_config, where_typed
from unmix_torch.cli.job import Job, config_folders
from unmix_torch.cli.refusals import as_refusals
from unmix_torch.cli.sweeps._ledger import Ledger
from unmix_torch.cli.sweeps._plan import Task
from unmix_torch.errors import InputError


class Worker:
    """Keeps what a task can leave for the next."""

    def __init__(self, command: str, root: Path, context: HydraContext, has_files: bool) -> None:
        self.command, self.root, self.context, self.has_files = command, root, context, has_files

    def __call__(self, task: Task) -> None:
        """Run `task` as a Hydra job, with its callbacks and its environment."""
        _ = self._state  # Hydra must be set up before it runs a job
        # Hydra reads the job's folder as an interpolation. Only callbacks use it.
        folder_key = "hydra.run.dir" if "${" in str(self.root.absolute()) else "hydra.sweep.dir"
        _ = run_job(partial(self.attempt, task), task.config, folder_key, None, self.context).return_value

    def fresh(self) -> "Worker":
        """A worker for the same sweep that holds no work yet."""
        return Worker(self.command, self.root, self.context, self.has_files)

    def attempt(self, task: Task, config: DictConfig) -> None:
        """Run `task` unless it is finished. Its fault goes into its folder, so that it cannot lose the others."""
        with where_typed():
            self._attempt(task, config)

    def _attempt(self, task: Task, config: DictConfig) -> None:
        ledger, shared, files_read = self._state
        if (outcome := ledger.outcome(task.folder)) and not outcome.error:
            return
        job = Job(self.command, config, task.files, self.root / task.folder, quiet=True, shared=shared)
        targets = own_targets(job.settings)
        watching = files_read.watching(targets, config_folders(), ignored=[job.folder, *job.inputs])
        try:
            with as_refusals(), console.plain_warnings(silent=True), watching if targets else nullcontext():
                record_config(job)
                metrics, warnings = perform(job), console.warnings_so_far()
        except InputError as error:
            ledger.fail(task.folder, str(error))
        except Exception as error:
            ledger.fail(task.folder, f"{type(error).__name__}: {error}", traceback.format_exc())
        else:
            ledger.finish(task.folder, metrics, warnings, files_read.stamps if targets else {})

    @cached_property
    def _state(self) -> tuple[Ledger, SharedWork, FilesRead]:
        """Made in the process that does the work, where Hydra may not have run yet."""
        setup_globals()
        JobRuntime().set("name", self.command)
        schemas.register(self.command, self.has_files)
        return Ledger(self.root), SharedWork(), FilesRead()

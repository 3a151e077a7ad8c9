"""Sweeps: a folder for each distinct job, no repeated work, and a table that is never behind the folders.

_plan       turns the swept keys and the files into tasks
_search     lets Optuna choose the tasks
_launchers  runs them on this machine, and _slurm on a cluster
_worker     runs one of them, wherever that is
_ledger     reads from the folders how they ended, and writes the table
_verdict    draws the picture and names the best
"""

import sys
from collections.abc import Callable
from contextlib import closing, suppress
from pathlib import Path

from hydra.core.hydra_config import HydraConfig
from hydra.core.utils import configure_log
from hydra.types import HydraContext, RunMode
from omegaconf import DictConfig, OmegaConf

from unmix_torch.cli._hydra import Callbacks, Hydra
from unmix_torch.cli.console import describe_errors, interruptible
from unmix_torch.cli.sweeps import _launchers, _search
from unmix_torch.cli.sweeps._ledger import Ledger, Outcome
from unmix_torch.cli.sweeps._plan import Plan, Task
from unmix_torch.cli.sweeps._verdict import conclude
from unmix_torch.cli.sweeps._worker import Worker
from unmix_torch.errors import InputError
from unmix_torch.io.atomic import atomic_path, check_replaceable, check_writable

OWN_FILES = ("sweep.csv", "sweep.png", "multirun.yaml")


def register() -> None:
    """Store the configs of the sweepers and launchers."""
    _launchers.register()
    _search.register()


def is_asked_for(config: DictConfig) -> bool:
    """Whether a config is a sweep without -m."""
    return bool(config.hydra.mode == RunMode.MULTIRUN or config.hydra.sweeper.get("params") or _search.is_on(config))


def run(hydra: Hydra, command: str, files: list[Path], config: DictConfig) -> int:
    """Run the sweep that `config` describes on each of `files`, and return the exit status."""
    if not (_search.is_on(config) or config.hydra.sweeper._target_.endswith(".BasicSweeper")):
        raise InputError("hydra/sweeper must be basic, for a grid, or optuna, for a search.")
    HydraConfig.instance().set_config(config)
    OmegaConf.set_readonly(config.hydra, False)
    configure_log(config.hydra.hydra_logging, config.hydra.verbose)
    root = Path(config.hydra.sweep.dir)
    check_writable(root)
    plan = Plan(hydra.config_loader, command, files, config, root)
    ledger, callbacks = Ledger(root), Callbacks(config)
    worker = Worker(command, root, HydraContext(hydra.config_loader, callbacks), bool(files))
    callbacks.on_multirun_start(config=config, config_name=config.hydra.job.config_name)
    with interruptible(), closing(_launchers.choose(config, worker)) as launcher:
        run_tasks = _runner(config, ledger, launcher)
        if _search.is_on(config):
            _search.search(config.hydra.sweeper, plan, run_tasks)
            ledger.forget_earlier()
        else:
            run_tasks(plan.tasks())
    callbacks.on_multirun_end(config=config, config_name=config.hydra.job.config_name)
    return conclude(ledger.outcomes(), root, plan.objective, _search.direction(config.hydra.sweeper))


def _runner(config: DictConfig, ledger: Ledger, launcher: _launchers.Launcher) -> Callable[[list[Task]], list[Outcome]]:
    """A function that runs those tasks that are not finished, says how each ends, and returns all their outcomes."""
    warned: set[tuple[tuple[Path, ...], str]] = set()

    def report(task: Task, outcome: Outcome, status: str) -> None:
        print(f"{task.folder}: {status}. {describe_errors(outcome.metrics)}".strip(), flush=True)
        for message in outcome.warnings:
            if (task.files, message) not in warned:
                warned.add((task.files, message))
                print(f"{task.folder}: warning: {message}", file=sys.stderr)

    def run_tasks(tasks: list[Task]) -> list[Outcome]:
        for name in OWN_FILES:
            check_replaceable(ledger.root / name, {path for task in tasks for path in task.inputs})
        with atomic_path(ledger.root / "multirun.yaml") as temporary:
            OmegaConf.save(config, temporary)
        ledger.enter({task.folder: task.typed for task in tasks}, keep_earlier=_search.is_on(config))
        waiting = []
        for task in tasks:
            if outcome := ledger.outcome(task.folder):
                report(task, outcome, "skipped, already done")
            else:
                waiting.append(task)
        # Jobs that share work follow each other. One that was begun before goes last: it may be what ended that run.
        places = {key: place for place, key in reversed(list(enumerate(k for task in waiting for k in task.shares)))}
        waiting.sort(key=lambda task: ((ledger.root / task.folder).exists(), [places[key] for key in task.shares]))
        try:
            with closing(launcher.run(waiting)) as endings:
                for task, cause in endings:
                    outcome = ledger.outcome(task.folder) or ledger.fail(task.folder, cause, "It left no result.")
                    report(task, outcome, "failed" if outcome.error else "done")
        finally:
            with suppress(InputError):
                ledger.write_table()
        return [outcome for task in tasks if (outcome := ledger.outcome(task.folder))]

    return run_tasks

"""Sweeps: a folder for each distinct job, no repeated work, and a table that is never behind the folders.

_plan       turns the swept keys and the files into tasks
_search     lets Optuna choose the tasks
_launchers  chooses where they run: in this process (_base), in several (_processes), or on a cluster (_slurm)
_worker     runs one of them, wherever that is
_ledger     reads from the folders how they ended, and keeps sweep.csv up to date
_summary    writes the tables and the pictures, and names the best
"""

import re
import sys
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any, cast

from hydra.core.hydra_config import HydraConfig
from hydra.core.utils import configure_log
from hydra.types import HydraContext, RunMode
from omegaconf import DictConfig, OmegaConf, read_write

from unmix_torch.cli._hydra import Callbacks, Hydra
from unmix_torch.cli.console import describe_errors
from unmix_torch.cli.sweeps import _launchers, _search
from unmix_torch.cli.sweeps._base import Launcher
from unmix_torch.cli.sweeps._ledger import Ledger, Outcome
from unmix_torch.cli.sweeps._plan import Plan, Task
from unmix_torch.cli.sweeps._summary import conclude
from unmix_torch.cli.sweeps._worker import Worker
from unmix_torch.cli.usage import COMMANDS
from unmix_torch.errors import InputError
from unmix_torch.io.atomic import atomic_path, check_replaceable, locked_folder
from unmix_torch.report.folder import CONFIG_FILE
from unmix_torch.simulation import find_scenes

OWN_FILES = ("sweep.csv", "sweep.png", "multirun.yaml", "table.md", "table.tex", "comparison.png")


def register() -> None:
    """Store the configs of the sweepers and launchers."""
    _launchers.register()
    _search.register()


def is_asked_for(config: DictConfig) -> bool:
    """Whether a config is a sweep without -m."""
    return bool(config.hydra.mode == RunMode.MULTIRUN or config.hydra.sweeper.get("params") or _search.is_on(config))


def names_many_scenes(config: DictConfig) -> bool:
    """Whether the key `scene` is a folder of scenes, which makes a job of each."""
    return "scene" in config and not config.get("scenes") and find_scenes(config.scene) != [config.scene]


def compose(hydra: Hydra, name: str, words: list[str]) -> DictConfig:
    """The config of a sweep. It keeps the keys of methods as words alone, since each job may have another method."""
    others = [word for word in words if not re.match(r"\+method=|\+*method\.", word)]
    config = hydra.compose_config(name, others, RunMode.MULTIRUN)
    of_hydra = cast(list[str], OmegaConf.to_container(config.hydra.overrides.hydra))
    with read_write(config.hydra):
        config.hydra.overrides.task = [word for word in words if word not in of_hydra]
    return config


def run(hydra: Hydra, command: str, files: list[Path], config: DictConfig) -> int:
    """Run the sweep that `config` describes on each of `files`, and return the exit status."""
    if not (_search.is_on(config) or config.hydra.sweeper._target_.endswith(".BasicSweeper")):
        raise InputError("hydra/sweeper must be basic, for a grid, or optuna, for a search.")
    if not COMMANDS[command].writes:
        raise InputError(f"`unmix {command}` cannot be swept; leave -m out.")
    HydraConfig.instance().set_config(config)
    OmegaConf.set_readonly(config.hydra, False)
    configure_log(config.hydra.hydra_logging, config.hydra.verbose)
    root = Path(config.hydra.sweep.dir)
    with locked_folder(root):
        plan = Plan(hydra.config_loader, command, files, config, root)
        ledger, callbacks = Ledger(root), Callbacks(config)
        worker = Worker(command, root, HydraContext(hydra.config_loader, callbacks), bool(files))
        callbacks.on_multirun_start(config=config, config_name=config.hydra.job.config_name)
        with _tidied(root), closing(_launchers.choose(config, worker)) as launcher:
            run_tasks = _runner(config, ledger, launcher)
            if _search.is_on(config):
                _search.search(config.hydra.sweeper, plan, run_tasks)
                ledger.forget_earlier()
            else:
                run_tasks(plan.tasks())
        callbacks.on_multirun_end(config=config, config_name=config.hydra.job.config_name)
        return conclude(
            ledger.outcomes(), root, plan.objective, _search.direction(config.hydra.sweeper), _usual(config, files)
        )


def _usual(config: DictConfig, files: list[Path]) -> dict[str, Any]:
    """The values of the keys that label a table, for the jobs that were not given them."""
    keys = ("align",) if files else ("level", "signal", "background", "sbr", "protocol", "align")
    values = {key: config.get(key) for key in keys} | {"method": config.hydra.runtime.choices.get("method")}
    return {key: value for key, value in values.items() if value is not None}


@contextmanager
def _tidied(root: Path) -> Iterator[None]:
    """Afterwards, remove the temporary files of the workers that were killed."""
    try:
        yield
    finally:
        jobs = [config.parents[1] for config in root.glob(f"*/{CONFIG_FILE}")]
        for folder in (root, *jobs, *(job / ".hydra" for job in jobs)):
            for path in folder.glob(".partial-*"):
                with suppress(OSError):
                    path.unlink()


def _runner(config: DictConfig, ledger: Ledger, launcher: Launcher) -> Callable[[list[Task]], list[Outcome]]:
    """A function that runs those tasks that are not finished, says how each ends, and returns all their outcomes."""
    warned: set[tuple[tuple[Path, ...], str]] = set()
    said: set[str] = {""}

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
        if waiting and (where := launcher.describe(waiting)) not in said:
            said.add(where)
            print(where, flush=True)
        try:
            with closing(launcher.run(waiting)) as endings:
                for task, cause in endings:
                    outcome = ledger.outcome(task.folder) or ledger.fail(task.folder, cause, "It left no result.")
                    report(task, outcome, "failed" if outcome.error else "done")
        finally:
            ledger.write_table()
        return [outcome for task in tasks if (outcome := ledger.outcome(task.folder))]

    return run_tasks

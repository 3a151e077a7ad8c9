"""Chooses the launcher that a config describes.

Hydra's own launchers wait for all jobs at once, so one job that dies or is cancelled hangs the sweep or ends it. For
the usual plugins, we therefore read the config and run the jobs ourselves. A key of theirs is heeded, or refused.
"""

from dataclasses import dataclass
from typing import Any, cast

from hydra.core.config_store import ConfigStore
from hydra.core.hydra_config import HydraConfig
from hydra.core.plugins import Plugins
from omegaconf import DictConfig, OmegaConf

from unmix_torch.cli.sweeps._base import Endings, Launcher
from unmix_torch.cli.sweeps._plan import Task
from unmix_torch.cli.sweeps._processes import Processes
from unmix_torch.cli.sweeps._worker import Worker
from unmix_torch.errors import InputError

MINUTES_IN_A_WEEK = 7 * 24 * 60


def choose(config: DictConfig, worker: Worker) -> Launcher:
    """The launcher that `hydra.launcher` describes."""
    keys = config.hydra.launcher
    match keys._target_.rpartition(".")[2]:
        case "BasicLauncher":
            return Launcher(worker)
        case "JoblibLauncher":
            _refuse_other_keys(keys, "joblib", ["n_jobs", "timeout"], also_true={"backend": "loky"})
            return Processes(worker, keys.n_jobs, threads=None, gpus=None, seconds=keys.timeout)
        case "LocalLauncher":
            _refuse_other_keys(keys, "submitit_local", ["n_jobs", "cpus_per_task", "gpus_per_node", "timeout_min"], {})
            return Processes(
                worker, keys.n_jobs, threads=keys.cpus_per_task, gpus=keys.gpus_per_node, seconds=60 * keys.timeout_min
            )
        case "SlurmLauncher":
            from unmix_torch.cli.sweeps._slurm import Slurm

            return Slurm(worker, keys)
    return Plugin(worker, config)


def _refuse_other_keys(keys: DictConfig, name: str, heeded: list[str], also_true: dict[str, Any]) -> None:
    """Refuse a key that is not `heeded`, unless it has the plugin's default or another value that is true of us."""
    default = ConfigStore.instance().load(f"hydra/launcher/{name}.yaml").node
    defaults, given = (cast(dict[str, Any], OmegaConf.to_container(node)) for node in (default, keys))
    for key, value in given.items():
        if key not in heeded and value != defaults.get(key) and (key, value) not in also_true.items():
            raise InputError(
                f"hydra.launcher.{key} would have no effect: for {name}, unmix runs its own worker processes, which "
                f"heed only {', '.join(heeded)}. Leave it out."
            )


class Plugin(Launcher):
    """Hands the tasks to any other launcher of Hydra's."""

    def __init__(self, worker: Worker, config: DictConfig) -> None:
        super().__init__(worker)
        self._config = config

    def describe(self, tasks: list[Task]) -> str:
        return ""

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


def register() -> None:
    """Extend the configs of the submitit plugin, if it is installed."""
    Plugins.instance()  # stores the plugins' configs, which these then replace
    try:
        from hydra_plugins.hydra_submitit_launcher.config import LocalQueueConf, SlurmQueueConf
    except ImportError:
        return

    @dataclass
    class Local(LocalQueueConf):
        timeout_min: int = MINUTES_IN_A_WEEK
        n_jobs: int | None = None

    @dataclass
    class Cluster(SlurmQueueConf):
        jobs_per_task: int = 1

    ConfigStore.instance().store(group="hydra/launcher", name="submitit_local", node=Local)
    ConfigStore.instance().store(group="hydra/launcher", name="submitit_slurm", node=Cluster)

"""Runs a job: the checks before its command's action, and the records after it."""

import json
import math
from contextlib import AbstractContextManager, chdir, nullcontext

from hydra.core.hydra_config import HydraConfig
from omegaconf import OmegaConf

from unmix_torch.cli import console
from unmix_torch.cli.arguments import as_literal
from unmix_torch.cli.job import Job, Metrics, is_first_process
from unmix_torch.cli.usage import COMMANDS
from unmix_torch.devices import choose_device, describe_device
from unmix_torch.io.atomic import locked_folder
from unmix_torch.report.folder import CONFIG_FILE, METRICS_FILE, check_output

FORMAT_VERSION = 1


def execute(job: Job) -> None:
    """Run a job that is not part of a sweep, and record its config and its metrics."""
    owns_folder = COMMANDS[job.command].writes and (job.command != "train" or is_first_process())
    with locked_folder(job.folder) if owns_folder else nullcontext():
        with console.plain_warnings():
            metrics = perform(job)
        if owns_folder:
            record_config(job)
        if job.makes_images:
            job.write(METRICS_FILE, metrics_text(metrics))


def perform(job: Job) -> Metrics:
    """Check what can be checked before the work, and run the command."""
    job.check_keys()
    if job.makes_images:  # not for training: choosing a device starts CUDA, after which Lightning cannot fork
        device = choose_device(job.settings["device"])
        check_output(job.folder, keep=job.inputs, is_movie=job.is_movie, **job.options_of(check_output))
        job.say(f"Device: {describe_device(device)}")
    action = COMMANDS[job.command].load("action")
    if HydraConfig.get().job.chdir:
        job = job.with_absolute_paths()
        job.folder.mkdir(parents=True, exist_ok=True)
    with chdir(job.folder) if HydraConfig.get().job.chdir else nullcontext():
        metrics = action(job)
    # JSON has no infinity, which is the error in decibels of a perfect result.
    return {key: value if math.isfinite(value) else None for key, value in metrics.items()}


def where_typed() -> AbstractContextManager[None]:
    """Go back to the folder in which the command was typed, which Hydra has left if `hydra.job.chdir` is set.

    `perform` heeds that key itself, once it has made the job's paths absolute.
    """
    hydra = HydraConfig.get()
    return chdir(hydra.runtime.cwd) if hydra.job.chdir else nullcontext()


def check(job: Job) -> Metrics:
    from unmix_torch.cli import _check

    _check.check(job.settings["device"], job.settings["seed"])
    return {}


def metrics_text(metrics: Metrics) -> str:
    return json.dumps(metrics | {"format_version": FORMAT_VERSION}, indent=2) + "\n"


def record_config(job: Job) -> None:
    """Beside a result that another command made, the config is named after the command, so that the result's stays."""
    is_guest = not job.makes_images and not job.quiet and (job.folder / METRICS_FILE).exists()
    name = f".hydra/{job.command}.yaml" if is_guest else CONFIG_FILE
    job.write(name, OmegaConf.to_yaml(as_literal(job.settings | {"output": str(job.folder)})))

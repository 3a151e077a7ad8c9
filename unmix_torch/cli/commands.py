"""Runs a job: the checks before its command's action, and the records after it."""

import json
import math

from omegaconf import OmegaConf

from unmix_torch.cli import console
from unmix_torch.cli.arguments import as_literal
from unmix_torch.cli.job import Job, Metrics, is_first_process
from unmix_torch.cli.usage import COMMANDS
from unmix_torch.devices import choose_device, describe_device
from unmix_torch.io.atomic import check_writable
from unmix_torch.report.folder import CONFIG_FILE, METRICS_FILE, check_output

FORMAT_VERSION = 1


def execute(job: Job) -> None:
    """Run a job that is not part of a sweep, and record its config and its metrics."""
    with console.plain_warnings():
        metrics = perform(job)
    if COMMANDS[job.command].writes and (job.command != "train" or is_first_process()):
        record_config(job)
        if job.makes_images:
            job.write(METRICS_FILE, metrics_text(metrics))


def perform(job: Job) -> Metrics:
    """Check what can be checked before the work, and run the command."""
    job.check_keys()
    if COMMANDS[job.command].writes:
        check_writable(job.folder)
    if job.makes_images:  # not for training: choosing a device starts CUDA, after which Lightning cannot fork
        job.say(f"Device: {describe_device(choose_device(job.settings['device']))}")
        check_output(job.folder, keep=job.inputs, is_movie=job.is_movie, **job.options_of(check_output))
    metrics = COMMANDS[job.command].load("action")(job)
    # JSON has no infinity, which is the error in decibels of a perfect result.
    return {key: value if math.isfinite(value) else None for key, value in metrics.items()}


def check(job: Job) -> Metrics:
    from unmix_torch.cli import _check

    _check.check(job.settings["device"], job.settings["seed"])
    return {}


def metrics_text(metrics: Metrics) -> str:
    return json.dumps(metrics | {"format_version": FORMAT_VERSION}, indent=2) + "\n"


def record_config(job: Job) -> None:
    job.write(CONFIG_FILE, OmegaConf.to_yaml(as_literal(job.settings | {"output": str(job.folder)})))

"""The commands. Each takes a job and returns its metrics."""

import json
import math
import os
import shlex
from collections.abc import Callable
from dataclasses import replace
from typing import Any, cast

from hydra.core.hydra_config import HydraConfig
from omegaconf import OmegaConf
from torch import nn

from unmix_torch import simulation
from unmix_torch.calibration import calibrate
from unmix_torch.capture import Capture
from unmix_torch.cli import _demo, console
from unmix_torch.cli._movie import make_movie
from unmix_torch.cli._reconstructing import capture_of, held_out_score, result_of
from unmix_torch.cli._simulating import simulated
from unmix_torch.cli.arguments import as_literal
from unmix_torch.cli.job import Job
from unmix_torch.cli.reading import inspect, read
from unmix_torch.cli.rig import calibrate_rig
from unmix_torch.cli.schemas import METHODS, keywords, reader_keywords
from unmix_torch.errors import InputError
from unmix_torch.io.atomic import check_writable
from unmix_torch.io.captures import save_capture
from unmix_torch.io.options import instrument_fields
from unmix_torch.methods import base
from unmix_torch.physics import Instrument
from unmix_torch.report import plots
from unmix_torch.report.folder import _check_movie_output, check_output, save_result
from unmix_torch.report.metrics import score
from unmix_torch.report.summaries import describe_capture, describe_instrument, describe_result
from unmix_torch.result import Result

FORMAT_VERSION = 1
METRICS_FILE = "metrics.json"
CONFIG_FILE = ".hydra/config.yaml"

Metrics = dict[str, Any]


def execute(job: Job) -> None:
    """Run a job that is not part of a sweep, and record its config and its metrics."""
    with console.plain_warnings():
        metrics = perform(job)
    if job.command != "train" or _is_first_process():
        record_config(job)
        if "method" in job.settings:
            job.write(METRICS_FILE, metrics_text(metrics))


def perform(job: Job) -> Metrics:
    """Check what can be checked before the work, and run the command."""
    job.check_keys()
    base.choose_device(job.settings.get("device", "auto"))
    check_writable(job.folder)
    if "method" in job.settings:
        check = _check_movie_output if job.is_movie else check_output
        check(job.folder, keep=job.inputs, **job.options_of(check_output))
    # JSON has no infinity, which is the error in decibels of a perfect result.
    return {key: value if math.isfinite(value) else None for key, value in ACTIONS[job.command](job).items()}


def metrics_text(metrics: Metrics) -> str:
    return json.dumps(metrics | {"format_version": FORMAT_VERSION}, indent=2) + "\n"


def record_config(job: Job) -> None:
    job.write(CONFIG_FILE, OmegaConf.to_yaml(as_literal(job.settings | {"output": str(job.folder)})))


def reconstruct(job: Job) -> Metrics:
    method = job.method()
    return make_movie(job, method) if job.is_movie else _reconstruct(job, capture_of(job, read), method)


def evaluate(job: Job) -> Metrics:
    method = job.method()
    return _reconstruct(job, capture_of(job, simulated), method)


def demo(job: Job) -> Metrics:
    if job.quiet or not job.settings["save"]:
        return evaluate(job)
    method = _demo.featured_method(job)
    capture = calibrate(simulated(job), surfaces=getattr(method, "surfaces", 1))
    result, metrics = _run_and_save(job, capture, method)
    _demo.compare(job, capture, result)
    job.say(_demo.what_next(job))
    return metrics


def simulate(job: Job) -> Metrics:
    path = job.path("capture.npz")
    capture = simulated(job)
    save_capture(capture, path)
    job.say(f"{describe_capture(capture)}\nWrote {path}")
    return {"photons": capture.photons}


def tune(job: Job) -> Metrics:
    from unmix_torch.learning import tuning

    method = job.method()
    captures = [read(job)] if job.file else [simulated(job, index) for index in range(len(job.scenes))]
    captures = [calibrate(capture, surfaces=getattr(method, "surfaces", 1)) for capture in captures]
    with console.progress(job.quiet):
        tuned = tuning.tune(captures, method, supervised=job.file is None, **job.options_of(tuning.tune))
    weights = {name: float(f"{value:.4g}") for name, value in tuned.weights.items()}
    job.write("tuned.yaml", _tuned_config(job, weights))
    job.draw("tuning.png", plots.tuning_progress(tuned.history))
    metrics = _reconstruct(replace(job, shared=None), captures[0], job.method(**weights))
    job.say("Tuned: " + " ".join(f"method.{name}={value:g}" for name, value in weights.items()))
    job.say(f"Pass it back in with:\n  {_command_for_tuned(job)}")
    return metrics | {f"tuned_{name}": value for name, value in weights.items()}


def train(job: Job) -> Metrics:
    from unmix_torch.learning import training

    if job.quiet and job.settings["devices"] not in (1, "1"):
        raise InputError("A sweep trains each job on one device, since DDP would restart the sweep; give devices=1.")
    fields = instrument_fields(**job.settings["instrument"])
    if fields and "bin_width" not in fields:
        raise InputError("To train for an instrument, give instrument.bin_width too.")
    options: dict[str, Any] = job.options_of(training.train, "output")
    options |= {"instrument": Instrument(**fields) if fields else None}
    weights = training.train(job.folder, **options)
    if _is_first_process():
        job.say(f"Wrote {weights}\nUse it with: method=learned {shlex.quote(f'method.weights={weights}')}")
    return {}


def _reconstruct(job: Job, capture: Capture, method: nn.Module) -> Metrics:
    return _run_and_save(job, capture, method)[1]


def _run_and_save(job: Job, capture: Capture, method: nn.Module) -> tuple[Result, Metrics]:
    job.say(f"{job.file or job.scenes[0]}: {describe_capture(capture)}")
    with console.progress(job.quiet):
        result = result_of(job, capture, method)
        held_out = {"held_out_score": held_out_score(job, capture, method)} if job.held_out else {}
    result = replace(result, warnings=console.warnings_so_far())
    if job.file or result.estimated:
        job.say(describe_instrument(result.instrument, result.estimated))
    job.say(describe_result(result))
    metrics = {"valid_share": float(result.valid.float().mean()), "seconds": result.seconds}
    if capture.truth is not None:
        metrics = score(result, capture) | {"depth_mae": float((result.depth - capture.truth.depth).abs().mean())}
    metrics |= held_out
    if errors := console.describe_errors(metrics):
        job.say(errors)
    if job.settings.get("save", True):
        options: dict[str, Any] = job.options_of(save_result) | {"capture": capture, "command": job.command_line()}
        save_result(result, job.folder, keep=job.inputs, truth=capture.truth, **options)
        job.say(f"Wrote {job.folder}: see overview.png" + " and viewer.html" * job.has_viewer)
    return result, metrics


def _tuned_config(job: Job, weights: dict[str, float]) -> str:
    """A primary config for any command that has a method. It needs no other config of the user's."""
    choice = HydraConfig.get().runtime.choices.get("method")
    built_in = choice in [name.lower() for name in METHODS]
    method = cast(dict[str, Any], OmegaConf.to_container(job.config.method)) | weights
    config = {"defaults": ["command", "_self_", {"override method": choice if built_in else None}], "method": method}
    return "# Use with: --config-dir THIS_FOLDER --config-name tuned\n" + OmegaConf.to_yaml(config)


def _command_for_tuned(job: Job) -> str:
    """The command that repeats the job's last reconstruction."""
    source = (
        reader_keywords()
        if job.file
        else [*keywords(simulation.simulate, omit=["scene"]), "calibration", "sbr", "stride"]
    )
    typed = job.typed_values()
    kept = (*source, "instrument", "crop", "seed")
    given = {key: value for key, value in typed.items() if key.split(".")[0] in kept}
    words = ["unmix", "reconstruct", str(job.file)] if job.file else ["unmix", "evaluate", f"scene={job.scenes[0]}"]
    words += [f"{key}={value}" for key, value in given.items() if value is not None]
    return shlex.join([*words, "--config-dir", str(job.folder), "--config-name", "tuned"])


def _is_first_process() -> bool:
    """Distributed training runs the whole command once for each device."""
    return all(os.environ.get(name, "0") == "0" for name in ("RANK", "LOCAL_RANK", "NODE_RANK", "SLURM_PROCID"))


ACTIONS: dict[str, Callable[[Job], Metrics]] = {
    "demo": demo,
    "reconstruct": reconstruct,
    "inspect": inspect,
    "calibrate": calibrate_rig,
    "simulate": simulate,
    "evaluate": evaluate,
    "tune": tune,
    "train": train,
}

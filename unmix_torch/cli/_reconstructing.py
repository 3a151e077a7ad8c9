"""`unmix reconstruct` and `unmix evaluate`."""

from dataclasses import replace
from typing import Any

from torch import nn

from unmix_torch.capture import Capture
from unmix_torch.cli import console, schemas
from unmix_torch.cli._movie import make_movie
from unmix_torch.cli._simulating import simulated
from unmix_torch.cli._steps import capture_of, held_out_score, result_of
from unmix_torch.cli.job import Job, Metrics
from unmix_torch.cli.reading import read
from unmix_torch.movie import reconstruct_movie
from unmix_torch.report.folder import save_result
from unmix_torch.report.metrics import score
from unmix_torch.report.summaries import describe_capture, describe_instrument, describe_result
from unmix_torch.result import Result

SWEEP_KEYS: schemas.Fields = {"save": (bool, True), "held_out": (float | None, None)}


def reconstruct_keys() -> schemas.Fields:
    movie = {
        "frames_per_image": (int | None, None),
        "calibration_images": schemas.keywords(reconstruct_movie)["calibration_images"],
    }
    return schemas.reader_keywords() | schemas.method_keys() | schemas.result_keys() | SWEEP_KEYS | movie


def reconstruct(job: Job) -> Metrics:
    method = job.method()
    return make_movie(job, method) if job.is_movie else run_and_save(job, capture_of(job, read, method), method)[1]


def evaluate_keys() -> schemas.Fields:
    return schemas.scene_keys(calibration="estimated") | schemas.method_keys() | schemas.result_keys() | SWEEP_KEYS


def evaluate(job: Job) -> Metrics:
    method = job.method()
    return run_and_save(job, capture_of(job, simulated, method), method)[1]


def run_and_save(job: Job, capture: Capture, method: nn.Module) -> tuple[Result, Metrics]:
    """Reconstruct, score as far as the job allows, say how it went, and write the result."""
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
        metrics = score(result, capture, align=job.settings["align"])
    metrics |= held_out
    if errors := console.describe_errors(metrics):
        job.say(errors)
    if job.settings.get("save", True):
        options: dict[str, Any] = job.options_of(save_result) | {"capture": capture, "command": job.command_line()}
        save_result(result, job.folder, keep=job.inputs, truth=capture.truth, **options)
        job.say(f"Wrote {job.folder}: see overview.png" + " and viewer.html" * job.has_viewer)
    return result, metrics

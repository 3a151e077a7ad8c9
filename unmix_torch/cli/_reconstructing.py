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
from unmix_torch.errors import InputError
from unmix_torch.movie import reconstruct_movie
from unmix_torch.report.folder import check_output, remove_result, save_result
from unmix_torch.report.metrics import score
from unmix_torch.report.previews import PREVIEW_FILE, Preview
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
    if not job.is_movie:
        return run_and_save(job, capture_of(job, read, method), method)[1]
    metrics = make_movie(job, method)
    if not job.settings["save"]:
        remove_result(job.folder, job.inputs)
    return metrics


def simulation_keys() -> schemas.Fields:
    return schemas.scene_keys(calibration="estimated") | schemas.method_keys() | schemas.result_keys() | SWEEP_KEYS


def evaluate_keys() -> schemas.Fields:
    return schemas.reader_keywords() | simulation_keys()


def evaluate(job: Job) -> Metrics:
    _refuse_unread_keys(job)
    method = job.method()
    return run_and_save(job, capture_of(job, _read_with_truth if job.file else simulated, method), method)[1]


def _refuse_unread_keys(job: Job) -> None:
    """`evaluate` has the keys of a scene and those of a file, and reads one of the two kinds."""
    of_scene, of_file = schemas.scene_keys().keys(), schemas.reader_keywords().keys()
    typed = job.typed_values().keys()
    if job.file and (unread := sorted(typed & (of_scene - of_file))):
        raise InputError(f"{unread[0]} is a key of a simulated scene, and has no effect on a FILE. Leave one out.")
    if not job.file and (unread := sorted(typed & (of_file - of_scene))):
        raise InputError(f"{unread[0]} says how to read a FILE, and none is given.")


def _read_with_truth(job: Job) -> Capture:
    capture = read(job)
    if capture.truth is None:
        raise InputError(
            f"{job.file} comes with no truth. Name the variable that holds its depths in metres, as in truth=depth or "
            "truth=FILE:variable; or use `unmix reconstruct`."
        )
    return capture


def run_and_save(job: Job, capture: Capture, method: nn.Module) -> tuple[Result, Metrics]:
    """Reconstruct, score as far as the job allows, say how it went, and write the result."""
    job.say(f"{job.file or job.scenes[0]}: {describe_capture(capture)}")
    if job.settings["rays"] is not None:  # their shape can be checked only now
        check_output(job.folder, keep=job.inputs, capture=capture, **job.options_of(check_output))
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
        options: dict[str, Any] = job.options_of(save_result, "truth") | {
            "capture": capture,
            "command": job.command_line(),
        }
        save_result(result, job.folder, keep=job.inputs, truth=capture.truth, **options)
        job.say(f"Wrote {job.folder}: see overview.png" + " and viewer.html" * job.has_viewer)
    else:
        remove_result(job.folder, job.inputs)
    if job.quiet and capture.truth is not None:
        Preview.of(result, capture.truth, job.settings["align"]).save(job.path(PREVIEW_FILE))
    return result, metrics

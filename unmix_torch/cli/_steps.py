"""Running a job's method on its capture: on all photons for the images, and on a part for the held-out score."""

import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, TypeGuard

from torch import nn

from unmix_torch.calibration import calibrate
from unmix_torch.capture import Capture
from unmix_torch.cli import console
from unmix_torch.cli._shared import SharedWork
from unmix_torch.cli.job import Job
from unmix_torch.devices import choose_device
from unmix_torch.learning.held_out import held_out_likelihood, split_photons
from unmix_torch.methods import base, running
from unmix_torch.result import Result


def calibrated_for(method: nn.Module, capture: Capture) -> Capture:
    """Calibration depends on the method: a peak in every pixel is an echo to one surface, and a layer to two."""
    return calibrate(capture, surfaces=_surfaces(method))


def capture_of(job: Job, source: Callable[[Job], Capture], method: nn.Module) -> Capture:
    """`source(job)`. A sweep calibrates it, and keeps it for the next job."""
    if job.shared is None:
        return source(job)
    key = f"{job.capture_digest} {_surfaces(method)}"
    return job.shared.get("capture", key, lambda: calibrated_for(method, source(job)))


def result_of(job: Job, capture: Capture, method: nn.Module) -> Result:
    """Reconstruct. A sweep keeps the evidence for the jobs that differ in the fit alone."""
    reconstruct = partial(running.reconstruct, capture, method, device=job.settings["device"])
    if job.shared is None or not _has_two_halves(method):
        return reconstruct()
    key = job.evidence_digest(method.fit_parameters)
    evidence = job.shared.get("evidence", key, partial(running.gather, capture, method, device=job.settings["device"]))
    if job.settings["save"]:
        result = reconstruct(evidence=evidence)
    else:
        # Checking a fit costs about half of it. Where no misfit is kept, the first job's warnings stand for all.
        first, result = job.shared.get("check", key, lambda: (job.folder, reconstruct(evidence=evidence)))
        if first != job.folder:
            result = _unchecked(job, capture, method, evidence)
    return replace(result, seconds=result.seconds + job.shared.seconds("evidence"))


def held_out_score(job: Job, capture: Capture, method: nn.Module) -> float:
    """Nats a pixel. The split depends on the capture and the seed alone, so that all settings meet the same one."""
    share, device, shared = 1 - job.held_out, job.settings["device"], job.shared or SharedWork()
    with console.plain_warnings(silent=True):  # they would be about a capture that the user does not have
        key = f"{job.capture_digest} {_surfaces(method)} {share}"
        fitted, held_out = shared.get(
            "split", key, lambda: split_photons(calibrated_for(method, capture), share, job.settings["seed"])
        )
        if _has_two_halves(method):
            key = job.evidence_digest(method.fit_parameters)
            evidence = shared.get("split evidence", key, partial(running.gather, fitted, method, device=device))
            result = _unchecked(job, fitted, method, evidence)
        else:
            result = running.reconstruct(fitted, method, device=device)
        return float(held_out_likelihood(result, held_out, share))


def _unchecked(job: Job, capture: Capture, method: base.Method, evidence: Any) -> Result:
    started, device = time.perf_counter(), choose_device(job.settings["device"])
    with running.evaluating(method, device):
        result = method.fit(base.prepare_capture(method, capture).to(device), evidence).cpu()
    return replace(result, seconds=time.perf_counter() - started)


def _surfaces(method: nn.Module) -> int:
    return getattr(method, "surfaces", 1)


def _has_two_halves(method: nn.Module) -> TypeGuard[base.Method]:
    """Whether it is worth keeping what the method gathers."""
    return isinstance(method, base.Method) and bool(method.fit_parameters) and base.has_two_halves(method)

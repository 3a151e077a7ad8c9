"""Runs a method for a user: calibration before it, and the check of the fit after it."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import torch
from torch import nn

from unmix_torch import stages
from unmix_torch.calibration.fit_check import check_fit
from unmix_torch.capture import Capture
from unmix_torch.devices import choose_device, explaining_out_of_memory
from unmix_torch.errors import noting_warnings, warn
from unmix_torch.io.guides import with_guide
from unmix_torch.methods.base import NO_SIGNAL, Method, describe, prepare_capture
from unmix_torch.methods.scheduling import threads_for
from unmix_torch.methods.unmixing import Unmixing
from unmix_torch.result import Result

__all__ = ["gather"]


def reconstruct(
    capture: Capture,
    method: nn.Module | None = None,
    *,
    device: str | torch.device = "auto",
    evidence: Any = None,
    guide: Any = None,
    upsample: int | None = None,
) -> Result:
    """Calibrate what is unknown, run `method` (by default `Unmixing()`) on `device`, check the fit, return CPU images.

    The method runs in eval mode, and is given back in the mode and on the device that it had. This builds no autograd
    graph. For gradients, call the method itself: `method(capture)`.

    Args:
        evidence: from `gather`, to spare that half of the method.
        guide, upsample: as in `load`. `Soft` and `Learned` use them.
    """
    capture = with_guide(capture, guide, upsample)
    runner: Any = Unmixing() if method is None else method
    target = choose_device(device)
    started = time.perf_counter()
    with noting_warnings() as messages, evaluating(runner, target):
        stages.begin("calibration", 0.0)
        capture = prepare_capture(runner, capture)
        there = capture.to(target)
        result = (runner(there) if evidence is None else runner.fit(there, evidence)).cpu()
        stages.begin("checking the fit", 0.97)
        result = check_fit(there if target.type == "cpu" else capture.to("cpu"), result)
        stages.begin("done", 1.0)
        if not result.valid.any():
            warn(NO_SIGNAL)
    return replace(
        result,
        instrument=capture.instrument.summary(),
        estimated=capture.estimated,
        method=describe(runner),
        device=str(target),
        seconds=time.perf_counter() - started,
        warnings=tuple(messages),
    )


def gather(capture: Capture, method: Method, *, device: str | torch.device = "auto") -> Any:
    """The `evidence` for `reconstruct`. It serves any method that differs from this one in `fit_parameters` alone."""
    target = choose_device(device)
    with evaluating(method, target):
        return method.gather(prepare_capture(method, capture).to(target))


@contextmanager
def evaluating(method: nn.Module, device: torch.device) -> Iterator[None]:
    """Run `method` on `device`, in eval mode and without gradients. Afterwards each part is as it was."""
    in_training = [part for part in method.modules() if part.training]
    tensors = [
        (part, name, tensor, tensor.data, tensor.grad if isinstance(tensor, nn.Parameter) else None)
        for part in method.modules()
        for name, tensor in (*part.named_parameters(recurse=False), *part.named_buffers(recurse=False))
    ]
    must_move = any(not _lies_on(tensor, device) for tensor in (*method.parameters(), *method.buffers()))
    try:
        if must_move:
            method.zero_grad()  # `to` would move the gradients too
            method.to(device)
        method.eval()
        with torch.no_grad(), threads_for(method), explaining_out_of_memory(device):
            yield
    finally:
        for part in in_training:
            part.training = True
        for part, name, tensor, data, gradient in tensors if must_move else ():
            if isinstance(tensor, nn.Parameter):
                tensor.data, tensor.grad = data, gradient
            setattr(part, name, tensor)


def _lies_on(tensor: torch.Tensor, device: torch.device) -> bool:
    return tensor.device.type == device.type and device.index in (None, tensor.device.index)

"""Reconstructs many small captures of one instrument."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import nn

from unmix_torch._capture_batch import CaptureBatch, FramesDiverge
from unmix_torch._kernels.threads import even_slices, map_batches
from unmix_torch.capture import Capture
from unmix_torch.errors import warn
from unmix_torch.methods.base import NO_SIGNAL, choose_device, prepare_capture, reconstruct
from unmix_torch.result import Result

BATCH_PIXELS = 1 << 17  # enough to hide the cost of starting each operation


def reconstruct_batch(
    captures: Sequence[Capture], method: nn.Module, device: str | torch.device = "auto"
) -> list[Result]:
    """What `reconstruct` gives for each of `captures`, which share one shape and one calibrated instrument.

    Where the method takes them as one stack, they also share the `residual` and the warnings of the fit.
    """
    if not (captures and getattr(method, "takes_stacks", False)) or any(capture.blinding for capture in captures):
        return [reconstruct(capture, method, device=device) for capture in captures]
    target, captures = choose_device(device), [prepare_capture(method, capture) for capture in captures]
    most = BATCH_PIXELS // math.prod(captures[0].shape) // (2 if target.type == "cpu" else 1)
    runs = even_slices(len(captures), max(most, 1))
    stacks = map_batches(lambda run: _together(captures[run], method, target), runs, target)
    return [result for stack in stacks for result in stack]


def _together(captures: Sequence[Capture], method: nn.Module, device: torch.device) -> list[Result]:
    if len(captures) == 1:
        return [reconstruct(captures[0], method, device=device)]
    try:
        stacked = reconstruct(CaptureBatch.of(captures), method, device=device)
        return [_frame_of(stacked, index) for index in range(len(captures))]
    except FramesDiverge as disagreement:
        choices = disagreement.choices
    results: dict[int, Result] = {}
    for choice in set(choices):
        alike = [index for index, own in enumerate(choices) if own == choice]
        results.update(zip(alike, _together([captures[index] for index in alike], method, device), strict=True))
    return [results[index] for index in range(len(captures))]


def _frame_of(stacked: Result, index: int) -> Result:
    images: dict[str, Any] = {name: image[index].clone() for name, image in stacked.images().items()}
    warnings = stacked.warnings
    if not images["valid"].any() and NO_SIGNAL not in warnings:
        warn(NO_SIGNAL)
        warnings = (*warnings, NO_SIGNAL)
    return replace(stacked, **images, seconds=stacked.seconds / len(stacked.depth), warnings=warnings)

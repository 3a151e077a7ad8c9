"""Reconstructs many small captures of one instrument."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import torch
from torch import nn

from unmix_torch._kernels.threads import even_slices, map_batches
from unmix_torch.capture import Capture
from unmix_torch.devices import choose_device
from unmix_torch.errors import warn
from unmix_torch.methods.base import NO_SIGNAL, prepare_capture
from unmix_torch.methods.running import evaluating, reconstruct
from unmix_torch.methods.scheduling import in_batches, result_of_frame, scheduling_of
from unmix_torch.result import Result

BATCH_PIXELS = 1 << 17  # enough to hide the cost of starting each operation


def reconstruct_batch(
    captures: Sequence[Capture], method: nn.Module, device: str | torch.device = "auto"
) -> list[Result]:
    """What `reconstruct` gives for each of `captures`, which share one shape and one calibrated instrument.

    Where the method takes them as one batch, they also share the `residual` and the warnings of the fit.
    """
    target = choose_device(device)
    run = partial(reconstruct, method=method, device=target)
    with evaluating(method, target):
        if not (captures and scheduling_of(method).batches):
            return [run(capture) for capture in captures]
        prepared = [prepare_capture(method, capture) for capture in captures]
        pixels = BATCH_PIXELS // (2 if target.type == "cpu" else 1)  # a CPU works on two batches at a time
        parts = even_slices(len(prepared), max(pixels // math.prod(prepared[0].shape), 1))
        batches = map_batches(lambda part: in_batches(run, prepared[part], result_of_frame), parts, target)
    return [_noting_no_signal(result) for batch in batches for result in batch]


def _noting_no_signal(result: Result) -> Result:
    """A dark frame among bright ones has not been warned of."""
    if result.valid.any() or NO_SIGNAL in result.warnings:
        return result
    warn(NO_SIGNAL)
    return replace(result, warnings=(*result.warnings, NO_SIGNAL))

"""Reconstructs many small captures of one instrument."""

from collections.abc import Sequence

import torch
from torch import nn

from unmix_torch.capture import Capture
from unmix_torch.methods.base import reconstruct
from unmix_torch.result import Result

BATCH_PIXELS = 1 << 16  # enough to hide the cost of starting each operation


def reconstruct_batch(
    captures: Sequence[Capture], method: nn.Module, device: str | torch.device = "auto"
) -> list[Result]:
    """What `reconstruct` gives for each of `captures`, which share one shape and one calibrated instrument."""
    return [reconstruct(capture, method, device=device) for capture in captures]

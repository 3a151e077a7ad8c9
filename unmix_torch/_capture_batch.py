"""Many small captures of one instrument as one, whose images have a first axis: the frame."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from unmix_torch._kernels.photon_store import SparseHistograms
from unmix_torch.capture import Capture


class FramesDiverge(Exception):
    """The frames of a batch need different ways through a method. Those with equal `choices` can go together."""

    def __init__(self, choices: list[int]) -> None:
        self.choices = choices


def common_value(choices: Tensor | list[int]) -> int:
    """The whole number that a capture's photons decide on; in a batch, each frame must come to the same."""
    choices = choices.flatten().tolist() if isinstance(choices, Tensor) else choices
    if len(set(choices)) > 1:
        raise FramesDiverge(choices)
    return int(choices[0])


@dataclass(frozen=True, eq=False, repr=False)
class CaptureBatch(Capture):  # type: ignore[misc]
    """`counts` and the model's images are (frames, H, W). The tally is that of one tall image."""

    frames: tuple[Capture, ...] = ()

    @classmethod
    def of(cls, frames: Sequence[Capture]) -> "CaptureBatch":
        """Join captures that share their shape and their calibrated instrument."""
        tallies, first = [frame.tally for frame in frames], frames[0]
        ticks, lengths = torch.cat([each.ticks for each in tallies]), torch.cat([each.lengths for each in tallies])
        is_binned = common_value([each.repeats is not None for each in tallies])
        repeats = torch.cat([each.repeats for each in tallies if each.repeats is not None]) if is_binned else None
        tally = SparseHistograms(ticks, lengths, repeats)
        counts = tally.counts.view(len(frames), *first.shape)
        return cls(tally, counts, first.instrument, first.origin, estimated=first.estimated, frames=tuple(frames))

    def to(self, device: torch.device | str) -> Capture:
        return self.changed(tally=self.tally.to(device))

    def _counts_of(self, tally: SparseHistograms) -> Tensor:
        return tally.counts.view_as(self.counts)

    def of_pixels(self, pixels: Tensor) -> Capture:
        within = self.frames[0].of_pixels(pixels % self.frames[0].counts.numel())
        return within.changed(tally=self.tally.of_pixels(pixels), is_signal=None, truth=None)

    def quietest_tick(self) -> int:
        return common_value([frame.quietest_tick() for frame in self.frames])

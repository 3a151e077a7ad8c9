"""The bins of time in which returns are looked for."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from unmix_torch._capture_batch import common_value
from unmix_torch._kernels.tiles import Lattice
from unmix_torch.capture import Capture
from unmix_torch.methods.soft import _constants as c


@dataclass(frozen=True)
class TimeGrid:
    """Times on the grid are ticks without skew. Cyclic time runs from `cut` on through the period's end.

    Attributes:
        cut: the tick at which the first bin starts.
        step: ticks between neighbouring candidates.
        bin_width: ticks in a bin: one step, or several where the gate is very long.
        bins: how many cover the gate.
        window: the consecutive bins that hold most of a return.
        unit: the pulse's width, or the step if that is longer. It carries the gradient of the width.
    """

    cut: int
    step: int
    bin_width: int
    bins: int
    window: int
    unit: float | Tensor

    @classmethod
    def of(cls, capture: Capture, cut: int) -> "TimeGrid":
        """The finest grid whose histograms are no larger than `MOST_BINS`, or than the photons that fill them."""
        pulse, pixels = capture.pulse, math.prod(capture.shape)
        step = max(1, int(c.STEP * pulse.sigma))
        entries_of_frames = capture.tally.lengths.view(-1, pixels).sum(1).tolist()
        most_bins = [max(c.MOST_BINS, c.PATCH**2 * entries // pixels) for entries in entries_of_frames]
        width = step * common_value([math.ceil(capture.span / step / most) for most in most_bins])
        window, unit = 3 if pulse.sigma > width else 2, pulse.differentiable_sigma if pulse.sigma > step else step
        return cls(cut, step, width, math.ceil(capture.span / width), window, unit)

    @property
    def lattice(self) -> Lattice | None:
        """The middles of the bins, if those are the only times that a candidate can take."""
        return Lattice(self.cut + (self.step - 1) / 2, self.step, self.bins) if self.bin_width == self.step else None

    def edges(self, capture: Capture) -> Tensor:
        """(bins + 1,) the ticks that bound the bins."""
        return (torch.arange(self.bins + 1, device=capture.device) * self.bin_width).clamp(max=capture.span) + self.cut

    def time_of(self, capture: Capture, tick: Tensor, skew: Tensor | None) -> Tensor:
        """The time of photons, given the `skew` of their pixels if there is any."""
        if skew is None:
            return capture.model.axis.from_cut(tick, self.cut) if self.cut else tick
        return capture.model.axis.from_cut(tick - skew, self.cut)

    def bin_of(self, time: Tensor) -> Tensor:
        """The bin of each time, as int32; the nearest bin for a time beyond them."""
        return (time + (0.5 - self.cut)).mul_(1 / self.bin_width).clamp_(0, self.bins - 1).int()

"""Each pixel's photons, and those that the fitted model expects, in bins that all pixels share."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from unmix_torch._kernels.histograms import histograms_by_group
from unmix_torch.capture import Capture
from unmix_torch.photons.footprint import as_seen
from unmix_torch.physics import GaussianPulse
from unmix_torch.result import Result

# From the most detail to the least: the narrow bins in pulse widths, and how many wide bins cover the gate.
DETAILS = ((0.5, 128), (0.5, 64), (0.5, 40), (1, 40), (1, 24), (2, 24))
FEW_BINS = 1024  # so few narrow bins may cover the whole gate
RARE = 5e-4  # a wide bin with no more than this share of the returns stays wide


@dataclass(frozen=True, eq=False)
class Bins:
    """Bins of `wide` ticks cover the gate. Those that hold the scene are cut into bins of `narrow` ticks.

    Attributes:
        edges: (bins + 1,) ticks from the gate's start.
    """

    edges: Tensor
    narrow: int
    wide: int

    def __len__(self) -> int:
        return len(self.edges) - 1

    def of(self, tick: Tensor) -> Tensor:
        return (torch.bucketize(tick, self.edges, right=True) - 1).clamp_(0, len(self) - 1)


class Histograms:
    """The tables of a calibrated capture and its result, both on the CPU. Each is (pixels, bins) photons.

    The pixels are the capture's, also where the result is finer.
    """

    def __init__(self, capture: Capture, result: Result) -> None:
        result = as_seen(capture, result)
        self.capture, self.model, self.valid = capture, capture.model, result.valid
        depth, signal = result.surfaces()
        self.time, self.photons = capture.time_at(depth), signal * capture.live

    def choices(self) -> Iterator[Bins]:
        """Ever coarser bins."""
        span, sigma = self.capture.span, self.capture.pulse.sigma
        for index, (pulse_widths, count) in enumerate(DETAILS):
            narrow = self._stride * max(round(pulse_widths * sigma / self._stride), 1)
            wide = narrow * math.ceil(span / (count * narrow))
            if index == 0 and span <= FEW_BINS * narrow:
                yield Bins(self._edges(torch.arange(0, span, narrow), narrow), narrow, wide)
            starts = self._crowded(wide)[:, None] * wide + torch.arange(0, wide, narrow)
            yield Bins(self._edges(torch.cat([starts.flatten(), torch.arange(0, span, wide)]), narrow), narrow, wide)

    def seen(self, pixels: Tensor, bins: Bins) -> Tensor:
        tally = self.capture.tally.of_pixels(pixels[None])
        shape = len(pixels), len(bins)
        return histograms_by_group(
            tally, torch.arange(len(pixels)), shape, lambda ticks, _: bins.of(ticks), dtype=torch.int64
        )

    def background(self, pixels: Tensor, bins: Bins) -> Tensor:
        expected = self.model.expected_background(pixels[:, None], bins.edges[:-1], bins.edges[1:])
        return expected.clamp_(min=0) * self.capture.live.flatten()[pixels, None]

    def signal(self, pixels: Tensor, bins: Bins) -> Tensor:
        """Of all surfaces."""
        table, pixel, stride = torch.zeros(len(pixels), len(bins)), pixels[:, None], self._stride
        for time, photons in zip(self.time.flatten(1)[:, pixel], self.photons.flatten(1)[:, pixel], strict=True):
            first = ((time + self.capture.pulse.reach[0]) / stride).floor().int()
            tick = (first + torch.arange(self.samples, dtype=torch.int32)) * stride + stride // 2
            lit, unlit = (self.model.expected(pixel, tick, time, signal) for signal in (photons, 0 * photons))
            table.scatter_add_(1, bins.of(self.model.axis.fold(tick)), (lit - unlit).clamp_(min=0) * stride)
        return table

    @cached_property
    def samples(self) -> int:
        """At how many ticks the model is asked about a return."""
        early, late = self.capture.pulse.reach
        count = math.ceil((late - early) / self._stride) + 2
        return min(count, self.capture.span // self._stride) if self.model.axis.cyclic else count

    @cached_property
    def _stride(self) -> int:
        """Ticks between those: odd, so that one lies in the middle. A stride would beat against uneven ticks."""
        pulse = self.capture.pulse
        per_width = 2 if isinstance(pulse, GaussianPulse) else 8  # a measured pulse may have a steep flank
        return 1 if self.model.widths.values is not None else max(int(pulse.sigma / per_width) - 1, 0) | 1

    def _crowded(self, wide: int) -> Tensor:
        """The indices of the wide bins that hold returns, or their flanks."""
        time = self.time[self.valid & (self.photons > 0)]
        ticks = torch.cat([time + offset for offset in (0, *self.capture.pulse.reach)])
        crowd = torch.bincount(self.model.axis.into_gate(ticks).long() // wide)
        return (crowd > RARE * len(time)).nonzero()[:, 0]

    def _edges(self, starts: Tensor, narrow: int) -> Tensor:
        """What is left at the gate's end joins the last bin. A short bin would look like a fall-off."""
        span = self.capture.span
        return torch.cat([starts[(starts == 0) | (starts + narrow <= span)], torch.tensor([span])]).unique().int()

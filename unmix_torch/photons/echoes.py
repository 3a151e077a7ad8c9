"""The photons that may be signal, as a flat list, and the odds that each one is."""

from dataclasses import dataclass

import torch
from torch import Tensor

from unmix_torch.capture import Capture

STRAY = 1e-3  # background that a surface adds itself, as a share of its peak: no real pulse is exactly as modelled
MERGE = 0.2  # pulse widths within which a pixel's photons count as simultaneous


@dataclass(frozen=True)
class Echoes:
    """Groups of photons that share a pixel and, nearly, a time. So a bright pixel costs no more than its pulse's width.

    Attributes:
        pixel: (groups,) row-major indices, ascending.
        time: (groups,) mean ticks.
        count: (groups,) photons.
        shape: of the image.
    """

    pixel: Tensor
    time: Tensor
    count: Tensor
    shape: tuple[int, int]

    @classmethod
    def of(cls, capture: Capture, rows: slice, photons: slice, keep: Tensor) -> "Echoes":
        """The photons of one of `capture.bands()` where `keep` is true."""
        kept = keep.nonzero()[:, 0]
        first, stop = rows.start * capture.shape[1], rows.stop * capture.shape[1]
        counts = torch.searchsorted(kept, capture.starts[first : stop + 1] - photons.start).diff()
        pixel = torch.repeat_interleave(counts, output_size=len(kept)) + first
        ticks = capture.ticks[photons].index_select(0, kept)
        if len(kept) < 12 * len(counts):
            return cls(pixel, ticks.float(), torch.ones_like(ticks, dtype=torch.float32), capture.shape)
        width = max(1, int(MERGE * capture.pulse.sigma))
        groups, count = ((pixel << 32) + ticks // width).unique_consecutive(return_counts=True)
        ends = count.cumsum(0) - 1
        total = ticks.cumsum(0)[ends].diff(prepend=ends.new_zeros(1))
        return cls(groups >> 32, total / count, count.float(), capture.shape)

    @classmethod
    def join(cls, parts: list["Echoes"]) -> "Echoes":
        pixel, time, count = (
            torch.cat(columns) for columns in zip(*((p.pixel, p.time, p.count) for p in parts), strict=True)
        )
        return cls(pixel, time, count, parts[0].shape)

    def split(self, size: int) -> list["Echoes"]:
        """Chunks of `size` groups."""
        columns = (column.split(size) for column in (self.pixel, self.time, self.count))
        return [Echoes(pixel, time, count, self.shape) for pixel, time, count in zip(*columns, strict=True)]

    def at(self, image: Tensor) -> Tensor:
        """(groups,) values of an (H, W) image."""
        return image.flatten().index_select(0, self.pixel)

    def photons(self) -> Tensor:
        """(H, W) photons of each pixel."""
        return (
            self.count.new_zeros(self.shape[0] * self.shape[1]).index_add_(0, self.pixel, self.count).view(self.shape)
        )


def contrast(capture: Capture, signal: Tensor) -> Tensor:
    """(H, W) signal photons over background photons a tick. Times the pulse's density, it is a photon's odds."""
    return signal / (capture.background / capture.span + signal * (0.4 * STRAY / capture.pulse.sigma) + 1e-30)


def kept_share(capture: Capture, contrasts: Tensor) -> Tensor:
    """(H, W) the mean probability of being signal that a true signal photon gets, at these `contrasts`."""
    pulse = capture.pulse
    density = pulse.density(torch.linspace(*pulse.reach, 101, device=capture.device))
    # A table over the odds at the peak, from e^-12 to e^12.
    odds = torch.linspace(-12, 12, 97, device=capture.device).exp()[:, None] * (density / density.amax())
    table = (odds / (1 + odds)) @ (density / density.sum())
    position = ((contrasts * density.amax() + 1e-30).log() * 4 + 48).clamp(0, 95.999)
    left = position.long()
    return torch.lerp(table[left], table[left + 1], position - left)

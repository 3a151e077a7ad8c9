"""The photons that may be signal, as a flat list."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from unmix_torch._kernels.ragged import merge_runs, pick
from unmix_torch.capture import Capture
from unmix_torch.methods.soft import _constants as c


@dataclass(frozen=True)
class PhotonGroups:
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
    shape: tuple[int, ...]

    @classmethod
    def of(cls, capture: Capture, rows: slice, photons: slice, keep: Tensor, merge: bool = False) -> "PhotonGroups":
        """The entries of one of `capture.tally.bands()` where `keep` is true; or the same of `capture.bands()`.

        Args:
            merge: whether to form groups; else each entry stays one.
        """
        tally = capture.tally
        if len(keep) != int(tally.lengths[rows].sum()):
            tally = tally.one_by_one()
        kept = keep.nonzero()[:, 0]
        lengths = tally.lengths_of(kept, rows, photons)
        pixel = torch.repeat_interleave(lengths.int(), output_size=len(kept)) + rows.start * capture.shape[1]
        ticks, weights = pick(tally.ticks[photons], kept), tally.weights(kept + photons.start)
        if merge and (merge_width(capture) > 1 or tally.repeats is None):
            pixel, ticks, weights = merge_runs(pixel.long(), ticks, weights, merge_width(capture))
        return cls(pixel.int(), ticks.float(), weights, capture.counts.shape)

    @classmethod
    def join(cls, parts: list["PhotonGroups"]) -> "PhotonGroups":
        pixel, time, count = (
            torch.cat(columns) for columns in zip(*((p.pixel, p.time, p.count) for p in parts), strict=True)
        )
        return cls(pixel, time, count, parts[0].shape)

    def split(self, size: int) -> list["PhotonGroups"]:
        """Chunks of `size` groups."""
        columns = (column.split(size) for column in (self.pixel, self.time, self.count))
        return [PhotonGroups(pixel, time, count, self.shape) for pixel, time, count in zip(*columns, strict=True)]

    def of_pixels(self, start: int, stop: int) -> "PhotonGroups":
        """The groups of a range of pixels."""
        groups = slice(*torch.searchsorted(self.pixel, self.pixel.new_tensor([start, stop])).tolist())
        return PhotonGroups(self.pixel[groups], self.time[groups], self.count[groups], self.shape)

    def without_skew(self, capture: Capture) -> Tensor:
        """(groups,) ticks as the mean pixel would see them."""
        skew = capture.model.skew
        return self.time - self.at(skew) if isinstance(skew, Tensor) else self.time

    def at(self, image: Tensor) -> Tensor:
        """(groups,) values of an (H, W) image."""
        return pick(image, self.pixel)

    def photons(self, weight: Tensor | float = 1.0) -> Tensor:
        """(H, W) photons of each pixel, each counted with its group's `weight`."""
        total = self.count.new_zeros(math.prod(self.shape))
        return total.index_add_(0, self.pixel, self.count * weight).view(self.shape)


def merge_width(capture: Capture) -> int:
    """Ticks within which a pixel's photons count as simultaneous."""
    return max(1, int(c.MERGE * capture.pulse.sigma))


def contrast(capture: Capture, signal: Tensor) -> Tensor:
    """(H, W) signal photons over mean background photons a tick. Times the pulse's density, it is a photon's odds."""
    return signal / capture.model.background.mean_rate


def kept_share(capture: Capture, contrasts: Tensor) -> Tensor:
    """(H, W) the mean probability of being signal that a true signal photon gets, at these `contrasts`."""
    model = capture.model
    time = torch.full_like(contrasts, capture.span / 2)
    moments = model.moments(model.pixels, time, contrasts * model.background.rate(model.pixels, time))
    return moments.kept / moments.detectable

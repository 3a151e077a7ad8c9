"""The photons that may be signal, as a flat list."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from unmix_torch._kernels.ragged import pick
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

    def part(self, groups: slice) -> "PhotonGroups":
        """A run of the groups."""
        return replace(self, pixel=self.pixel[groups], time=self.time[groups], count=self.count[groups])

    def of_rows(self, start: int, stop: int) -> "PhotonGroups":
        """The groups of the image's rows from `start` to before `stop`."""
        height, width = self.shape[-2:]
        if start == 0 and stop >= height:
            return self
        return self.part(slice(*torch.searchsorted(self.pixel, self.pixel.new_tensor([start, stop]) * width).tolist()))

    def at(self, image: Tensor) -> Tensor:
        """(groups,) values of an (H, W) image."""
        return pick(image, self.pixel)

    def skew(self, capture: Capture) -> Tensor | None:
        """(groups,) the skew of their pixels, if the instrument has any."""
        skew = capture.model.skew
        return self.at(skew) if isinstance(skew, Tensor) else None

    def photons(self, weight: Tensor | float = 1.0) -> Tensor:
        """(H, W) photons of each pixel, each counted with its group's `weight`."""
        total = self.count.new_zeros(math.prod(self.shape))
        return total.index_add_(0, self.pixel, self.count * weight).view(self.shape)


def merge_width(capture: Capture) -> int:
    """Ticks within which a pixel's photons count as simultaneous."""
    return max(1, int(c.MERGE * capture.pulse.sigma))

"""Which points probably lie on one surface: those that are near each other, and alike in the guide."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from unmix_torch._kernels.image_stacks import neighbour_sum
from unmix_torch.methods.footprint import _constants as c


class Graph(NamedTuple):
    """(h, w, k) the row-major indices of each point's `neighbours`, itself first, and `weights` that add up to 1."""

    neighbours: Tensor
    weights: Tensor

    def mean(self, images: Tensor) -> Tensor:
        """The weighted mean over each point's neighbours, of (h, w, channels)."""
        return neighbour_sum(images, self.neighbours, self.weights)

    def smooth(self, image: Tensor) -> Tensor:
        """The same of one (h, w) image."""
        return self.mean(image[..., None])[..., 0]

    def within(self, time: Tensor, reach: float) -> "Graph":
        """The graph without the links across which an (h, w) `time` changes by much more than `reach`."""
        step = (time.flatten()[self.neighbours] - time[..., None]) / reach
        weights = self.weights / (1 + step.square()).square()
        return Graph(self.neighbours, weights / weights.sum(-1, keepdim=True))


def spacing(upsample: int) -> int:
    """Points between neighbours. It grows with the factor, so that a few steps cross a pixel."""
    return math.ceil(upsample / c.POINTS_A_PIXEL)


def similarity_graph(guide: Tensor | None, like: Tensor, upsample: int) -> Graph:
    """Link each point of an image `like` this to its neighbours of highest weight, by an (h, w, channels) guide.

    weight = exp(-distance^2 / (2 spread^2)) / sqrt(1 + (difference of the colours' roots / CONTRAST)^2)
    """
    radius, spread = (1, c.PLAIN_SPREAD) if guide is None else (c.GUIDED_RADIUS, c.GUIDED_SPREAD)
    step, (height, width), device = spacing(upsample), like.shape, like.device
    lattice = range(-radius * step, radius * step + 1, step)
    offsets = {(down, right) for steps in (lattice, (-1, 0, 1)) for down in steps for right in steps} - {(0, 0)}
    margin = radius * step
    index = torch.arange(height * width, device=device).view_as(like)

    def shifted(image: Tensor, beyond: float) -> list[Tensor]:
        padded = pad(image, [margin] * 4, value=beyond)
        return [
            padded.narrow(-2, margin + down, height).narrow(-1, margin + right, width)
            for down, right in sorted(offsets)
        ]

    neighbours = torch.stack(shifted(index, -1), -1)
    distance = torch.tensor([math.hypot(*offset) for offset in sorted(offsets)], device=device)
    weights = (-0.5 * (distance / (spread * step)).square()).exp() * (neighbours >= 0)
    if guide is not None:
        colour = (guide.clamp(min=0) + c.GUIDE_FLOOR).sqrt().permute(2, 0, 1)
        differences = torch.stack([(other - colour).square().mean(0) for other in shifted(colour, 0)], -1)
        weights, best = (weights * (1 + differences / c.CONTRAST**2).rsqrt()).topk(c.NEIGHBOURS)
        neighbours = neighbours.gather(-1, best)
    weights = pad(weights / weights.sum(-1, keepdim=True).clamp(min=1e-12), (1, 0), value=c.OWN_WEIGHT)
    return Graph(torch.cat([index[..., None], neighbours.clamp(min=0)], -1), weights / weights.sum(-1, keepdim=True))

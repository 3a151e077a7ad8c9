"""Lets any penalty go at the edges of an image, where it would pull two unlike regions towards each other."""

import torch
from torch import Tensor, nn

from unmix_torch.optim.derivatives import slope_and_curvature
from unmix_torch.optim.filters import box_sum
from unmix_torch.optim.losses import Loss
from unmix_torch.optim.penalties import (
    TotalVariation,
    as_penalty,
    check_is_a_cost,
    differences,
    divergence,
    is_total_variation,
)
from unmix_torch.optim.solver import minimise

SLOPE_RADIUS = 2  # of each of two box filters. Detail finer than about 9 pixels is left to the penalty alone


def relax_at_edges(
    penalty: nn.Module,
    weights: Tensor,
    loss: Loss,
    start: Tensor,
    pilot_beta: float | Tensor,
    *,
    smoothing: float | Tensor | None = None,
    lower: float = -torch.inf,
) -> nn.Module:
    """The `penalty` for minimising `loss`, made to spare the steps whose `weights` are near 0.

    Total variation takes the weights as they are. Any other penalty is applied to the image less an offset, which
    holds the steps to be spared. Their heights come from a pilot image that is solved for with total variation:

        penalty(x - offset),    grad offset = (1 - weights) * grad pilot, in the least-squares sense

    Args:
        weights: from 0 to 1, in either shape that `TotalVariation` takes.
        start, lower: as in `minimise`.
        pilot_beta: a weight that suits total variation, whatever the weight of `penalty` is.
        smoothing: as in `TotalVariation`, to spare slopes too. The offset then also holds the pilot's broad slopes.
    """
    if is_total_variation(penalty):
        return penalty.relaxed(0.0 if smoothing is None else smoothing, weights)
    if smoothing is None and weights.amin() == 1:
        return penalty
    pilot_penalty = TotalVariation().relaxed(0.0 if smoothing is None else smoothing, weights)
    steps = differences(minimise(loss, pilot_penalty, pilot_beta, start, lower=lower))
    # An edge that is spared along only a part of its length is no image's gradient, and would tilt the offset around
    # its ends. So the offset takes every step of the pilot that exceeds a pixel's standard error, too.
    with torch.no_grad():
        standard_error = slope_and_curvature(loss, start)[1].sqrt().mean().reciprocal()
    weights = weights / (1 + (steps / standard_error).square().square())
    spared = (1 - weights) * steps
    if smoothing is not None:
        total, weight = (box_sum(box_sum(each, SLOPE_RADIUS), SLOPE_RADIUS) for each in (weights * steps, weights))
        spared = spared + weights * total / (weight + 1e-6)
    penalty = as_penalty(penalty)
    return (_ShiftedProx if hasattr(penalty, "prox") else _Shifted)(penalty, integrate(spared))


def integrate(steps: Tensor) -> Tensor:
    """The (H, W) image of mean 0 whose `differences` are nearest to the (2, H, W) `steps`.

    This is Poisson's equation, div grad image = div steps. The Fourier transform solves it on the mirrored image.
    """
    height, width = steps.shape[-2:]
    is_a_step = differences(torch.arange(height * width, device=steps.device).view(height, width)) > 0
    source = divergence(steps * is_a_step)
    for dim in (-2, -1):
        source = torch.cat([source, source.flip(dim)], dim)
    down = torch.arange(2 * height, device=steps.device)[:, None] * (torch.pi / (2 * height))
    right = torch.arange(width + 1, device=steps.device) * (torch.pi / (2 * width))
    laplacian = -4 * (down.sin().square() + right.sin().square())
    laplacian[0, 0] = -torch.inf
    return torch.fft.irfft2(torch.fft.rfft2(source) * laplacian.reciprocal(), source.shape)[:height, :width]


class _Shifted(nn.Module):
    """penalty(image - offset)."""

    def __init__(self, penalty: nn.Module, offset: Tensor) -> None:
        super().__init__()
        check_is_a_cost(penalty, offset)
        self.penalty, self.offset = penalty, offset

    def forward(self, image: Tensor) -> Tensor:
        return self.penalty(image - self.offset).sum()


class _ShiftedProx(nn.Module):
    """The same for a penalty that is known by its proximal step."""

    def __init__(self, penalty: nn.Module, offset: Tensor) -> None:
        super().__init__()
        self.penalty, self.offset = penalty, offset

    def prox(self, image: Tensor, gamma: Tensor) -> Tensor:
        return self.offset + self.penalty.prox(image - self.offset, gamma=gamma)  # type: ignore[operator]

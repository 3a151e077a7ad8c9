"""Tells surfaces from empty sky."""

import math

import torch
from torch import Tensor

from unmix_torch._kernels.ragged import pick
from unmix_torch.capture import Capture
from unmix_torch.methods.soft import _constants as c
from unmix_torch.optim.filters import box_mean, box_sum
from unmix_torch.optim.losses import QuadraticLoss
from unmix_torch.optim.penalties import TotalVariation
from unmix_torch.optim.regions import label_regions
from unmix_torch.optim.solver import minimise


@torch.no_grad()
def is_surface(log_odds: Tensor, depths: float) -> Tensor:
    """The regions whose evidence for a surface outweighs their outline, and the best that noise does at any `depths`.

    The first is a level set of the TV-denoised (H, W) log-odds.
    """
    log_odds = log_odds - math.log(depths + 1) / c.FREE_PIXELS
    bounded = log_odds.clamp(*c.LOG_ODDS_RANGE)
    inside = minimise(QuadraticLoss(bounded, 1.0), TotalVariation(), c.OUTLINE_COST, box_mean(bounded, 1), rounds=4) > 0
    region = label_regions(inside).flatten()
    evidence = log_odds.new_zeros(len(region) + 1).scatter_add_(0, region, log_odds.flatten())
    needed = 2 * math.log(math.prod(log_odds.shape[-2:]) * depths) + c.REGION_MARGIN
    return inside & pick(evidence > needed, region).view_as(inside)


@torch.no_grad()
def is_glow(capture: Capture, time: Tensor) -> Tensor:
    """(H, W) where the excess about `time` goes on at both sides. Real fog has not quite one shape in all pixels."""
    model, sigma = capture.model, max(capture.pulse.sigma, 1)
    edges = torch.stack([(time + widths * sigma).ceil().int().clamp(0, capture.span) for widths in c.GLOW_EDGES])
    seen, expected = capture.tally.photons_before_tick(model.pixels, edges), model.background_before(edges)
    seen, expected, ticks = (
        box_sum(total.diff(dim=0)[::2] * capture.live, c.GLOW_RADIUS) for total in (seen, expected, edges.float())
    )
    excess, noise = (seen - expected) / (ticks + 1e-9), (expected + 1).sqrt() / (ticks + 1e-9)
    is_high = (excess > c.GLOW_SHARE * excess[1]) & (excess > noise)
    is_cut = ticks < ticks[1] / 2  # by the gate
    return (is_high | is_cut)[::2].all(0) & ~is_cut[::2].all(0)

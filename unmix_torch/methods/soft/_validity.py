"""Tells surfaces from empty sky."""

import math

import torch
from torch import Tensor

from unmix_torch._kernels.ragged import pick
from unmix_torch.capture import Capture
from unmix_torch.methods.soft import _constants as c
from unmix_torch.optim.filters import box_mean, box_sum
from unmix_torch.optim.losses import QuadraticLoss
from unmix_torch.optim.penalties import TotalVariation, differences
from unmix_torch.optim.regions import label_regions
from unmix_torch.optim.solver import minimise


@torch.no_grad()
def continuity(signal: Tensor, variance: Tensor) -> Tensor:
    """(H, W) near 1 where a pixel's `signal` goes on into the next row and column, and near 0 where it jumps.

    The `variance` is that of an estimate from one pixel's photons.
    """
    steps = (differences(signal).square() / (2 * variance + differences(variance)).clamp(min=1e-9)).sum(0)
    return (1 + steps / c.SIGNAL_EDGE**2) ** -2


@torch.no_grad()
def is_surface(log_odds: Tensor, alike: Tensor, depths: float) -> Tensor:
    """(H, W) the regions whose `log_odds` of a surface outweigh their outline, and the best that noise does.

        maximise over sets:  sum of the log-odds inside - OUTLINE_COST * sum of `alike` along the outline

    That set is where the log-odds are positive after denoising with total variation. An outline is
    free where the signal jumps, as a bright target says nothing for the sky beside it. Noise can choose among all
    pixels and `depths`, so each connected region must then exceed 2 log(pixels * depths) + `REGION_MARGIN`.
    """
    log_odds = log_odds - math.log(depths + 1) / c.FREE_PIXELS
    bounded = log_odds.clamp(*c.LOG_ODDS_RANGE)
    outline, start = TotalVariation(weights=alike), box_mean(bounded, 1)
    inside = minimise(QuadraticLoss(bounded, 1.0), outline, c.OUTLINE_COST, start, rounds=c.OUTLINE_ROUNDS) > 0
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

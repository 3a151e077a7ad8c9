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
def signal_steps(signal: Tensor, variance: Tensor) -> Tensor:
    """(2, H, W) the squared steps of `signal` to the next row and column, in standard errors.

    The (H, W) `variance` is that of an estimate from one pixel's photons.
    """
    return differences(signal).square() / (2 * variance + differences(variance)).clamp(min=1e-9)


@torch.no_grad()
def is_surface(log_odds: Tensor, steps: Tensor, depths: float) -> Tensor:
    """(H, W) the regions whose `log_odds` of a surface outweigh their outline, and the best that noise does.

        maximise over sets:  sum of the log-odds inside - OUTLINE_COST * length of the outline

    That set is where the log-odds are positive after denoising with total variation. Noise can choose among all pixels
    and `depths`, so each connected region must then exceed 2 log(pixels * depths) + `REGION_MARGIN`.

    A bright target says nothing for the sky beside it. So where the `steps` of `signal_steps` show a jump, an outline
    is free, and the parts at its two sides must each earn `REGION_MARGIN` by themselves.
    """
    log_odds = log_odds - math.log(depths + 1) / c.FREE_PIXELS
    bounded = log_odds.clamp(*c.LOG_ODDS_RANGE)
    outline, start = TotalVariation(weights=(1 + steps.sum(0) / c.SIGNAL_EDGE**2) ** -2), box_mean(bounded, 1)
    inside = minimise(QuadraticLoss(bounded, 1.0), outline, c.OUTLINE_COST, start, rounds=c.OUTLINE_ROUNDS) > 0

    def evidence_of(regions: Tensor) -> Tensor:
        sums = log_odds.new_zeros(regions.numel() + 1).scatter_add_(0, regions.flatten(), log_odds.flatten())
        return pick(sums, regions)

    needed = 2 * math.log(math.prod(log_odds.shape[-2:]) * depths) + c.REGION_MARGIN
    valid, is_alike = inside & (evidence_of(label_regions(inside)) > needed), steps < c.LIKE_SIGMAS**2
    return valid if is_alike.all() else valid & (evidence_of(label_regions(valid, is_alike)) > c.REGION_MARGIN)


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

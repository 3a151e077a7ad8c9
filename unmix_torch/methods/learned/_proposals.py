"""The depths among which the network chooses for each pixel, and what the pixel's photons say of each."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from unmix_torch.capture import Capture
from unmix_torch.photons.returns import Returns, map_image_returns

RADII = (1, 3, 8)  # of the windows whose nearest and farthest depths are candidates
CANDIDATE_NAMES = (
    "own",
    "smoothed",
    *(f"{extreme}_within_{radius}" for radius in RADII for extreme in ("nearest", "farthest")),
    "nearer_rival",
    "farther_rival",
    "between",
)
CANDIDATES = len(CANDIDATE_NAMES)
NEARBY = CANDIDATE_NAMES.index("nearer_rival")  # the candidates before this one come from the first depth image
MOST_CLUSTER_ODDS = 30.0  # of one pair of photons, so that a chance pair does not outweigh a cluster


class CandidateScores(NamedTuple):
    """What each pixel's photons say. The first candidate is its own depth.

    Attributes:
        offsets: (CANDIDATES, H, W) from the first candidate, in pulse widths.
        log_odds, claimed: (CANDIDATES, H, W) each one's log-likelihood ratio, and the photons that it claims.
        slope: (H, W) the derivative of the first one's ratio by the depth in pulse widths.
        close: (H, W) photons within two pulse widths of the first.
        in_gap: (H, W) photons over the background that lie clear between the surfaces of the next neighbours.
        has_gap: (H, W) where those surfaces are so far apart.
        at_rim: (H, W) where the pixel also lies on one of them.
    """

    offsets: Tensor
    log_odds: Tensor
    claimed: Tensor
    slope: Tensor
    close: Tensor
    in_gap: Tensor
    has_gap: Tensor
    at_rim: Tensor


def nearby_depths(depth: Tensor, depth_std: Tensor) -> Tensor:
    """(NEARBY, H, W): a pixel's own depth, its surface's mean, and the nearest and farthest depths around it."""
    height, width = depth.shape[-2:]
    padded = functional.pad(depth[None], (2, 2, 2, 2), mode="replicate")[0]
    # The mean over 5 x 5 pixels, of those within about a pulse width of the pixel's own depth.
    total, weight = torch.zeros_like(depth), torch.zeros_like(depth)
    for row in range(5):
        for col in range(5):
            step = padded[..., row : row + height, col : col + width] - depth
            likeness = (step * step).mul_(-0.5).add_(1).clamp_(min=0)
            total, weight = total.addcmul_(likeness, step), weight.add_(likeness)
    # Within the image's sure depths, or a stray pixel would be the only other surface on offer for all around it.
    extremes = torch.stack([-depth, depth])
    extremes = extremes.minimum((extremes - 2 * (depth_std - 1).clamp(min=0)).amax((-2, -1), keepdim=True))
    candidates = [depth, depth + total / weight]
    # The maximum over a square of radius r is that over 3 x 3 pixels, taken r times.
    for radius in range(1, max(RADII) + 1):
        wide = functional.pad(extremes, (1, 1, 1, 1), value=-torch.inf)
        wide = wide[..., :-2, :].maximum(wide[..., 1:-1, :]).maximum(wide[..., 2:, :])
        extremes = wide[..., :-2].maximum(wide[..., 1:-1]).maximum(wide[..., 2:])
        if radius in RADII:
            candidates += [depth.minimum(-extremes[0]), depth.maximum(extremes[1])]
    return torch.stack(candidates)


def score_candidates(capture: Capture, time: Tensor, offsets: Tensor, signal: Tensor) -> CandidateScores:
    """Weigh the photons against returns of (H, W) `signal`, at `offsets` pulse widths from the (H, W) `time`.

    One more candidate joins those: the densest cluster of the pixel's photons in its gap.
    """
    model, pulse = capture.model, capture.pulse

    def statistics(returns: Returns, time: Tensor, signal: Tensor) -> Tensor:
        own_time = time[:1]
        start, stop = (returns.each(end) for end in _gap(time, pulse.sigma))
        inside = ((returns.tick > start) & (returns.tick < stop)).float()
        clustered = inside * _cluster_odds(returns, returns.each(signal)).square()
        weight, moment = returns.total(torch.stack([clustered, clustered * (returns.tick - returns.each(own_time[0]))]))
        between = moment / weight.clamp(min=1e-6)
        offset, odds = returns.odds(torch.cat([time, own_time + between]), signal)
        ratio, own = 1 + odds, offset[:1]
        claim = odds / ratio
        terms = [ratio.log(), claim, claim[:1] * pulse.score(own) * pulse.sigma, own.abs() < 2 * pulse.sigma]
        return torch.cat([returns.total(torch.cat([*terms, inside[None]])), between[None]])

    times = time + offsets * pulse.sigma
    sums = map_image_returns(statistics, capture, times, signal)
    gain, claimed, (slope, close, inside, between) = sums.split([CANDIDATES, CANDIDATES, 4])
    offsets = torch.cat([offsets, between[None] / pulse.sigma])
    cost = signal * capture.live
    if not model.has_uniform_background_rate:
        cost = cost * model.detectable(model.pixels, time + offsets * pulse.sigma)
    if model.detector is not None:  # it records the early photons of a return
        slope = (
            map_image_returns(lambda returns, *at: returns.statistics(*at).score, capture, time, signal) * pulse.sigma
        )
    start, stop = _gap(times, pulse.sigma)
    has_gap = ((stop > start) & capture.live).float()
    inside = (inside - model.expected_background(model.pixels, start, torch.maximum(start, stop))) * has_gap
    at_rim = has_gap * ((time < start) | (time > stop))
    return CandidateScores(offsets, gain - cost, claimed, slope, close, inside, has_gap, at_rim)


def _gap(times: Tensor, sigma: float) -> tuple[Tensor, Tensor]:
    """The ticks that lie clear between the nearest and the farthest of a pixel's next neighbours."""
    nearest, farthest = (times[CANDIDATE_NAMES.index(name)] for name in ("nearest_within_1", "farthest_within_1"))
    return nearest + 2 * sigma, farthest - 2 * sigma


def _cluster_odds(returns: Returns, signal: Tensor) -> Tensor:
    """(entries,) the odds, by the two photons at each side, that a photon is of a return of (entries,) `signal`."""
    product = torch.ones_like(signal)
    for step in (-2, -1, 1, 2):
        apart = (returns.tick.roll(step) - returns.tick) * 0.7  # a difference of two photons spreads by sqrt(2)
        odds = returns.model.odds(apart, signal, returns.rate).clamp(max=MOST_CLUSTER_ODDS)
        product = product * (1 + odds * (returns.owner.roll(step) == returns.owner))
    return product

"""Which points rest on photons, and where a guide says that the others belong."""

import numpy as np
import torch
from torch import Tensor

from unmix_torch.methods.footprint import _constants as c
from unmix_torch.methods.footprint._refinement import Points
from unmix_torch.optim.filters import box_mean, box_sum
from unmix_torch.optim.regions import label_regions
from unmix_torch.physics import Footprint


@torch.no_grad()
def rests_on_photons(valid: Tensor, signal: Tensor, error: Tensor) -> Tensor:
    """(H, W) `valid`, less the rim of each hole: pixels with a faint `signal` and a large `error` in pulse widths."""
    if valid.all() or not valid.any():
        return valid
    is_guessed = (signal < c.FAINT * signal[valid].median()) & (error > c.UNSURE)
    return ~_joined(~valid | is_guessed, ~valid)


@torch.no_grad()
def valid_points(footprint: Footprint, valid: Tensor, points: Points) -> Tensor:
    """The points of the (H, W) `valid` pixels; but one whose pixel's light is mostly from others speaks for itself.

    Such a point is valid if its own signal is clear. If not, it is empty where it is black, or joins empty sky.
    """
    own_share = points.signal / footprint.received(points.signal).clamp(min=1e-9)
    is_outshone, is_clear = own_share < c.OUTSHONE, box_mean(points.log_odds.log1p(), 1).expm1() > c.OWN_EVIDENCE
    is_clear &= points.log_odds > c.OWN_EVIDENCE / 2
    is_empty = ~footprint.repeat(valid) & ~(is_outshone & is_clear) | ((own_share < c.BLACK) & ~is_clear)
    return ~_joined(is_empty | (is_outshone & ~is_clear), is_empty)


def inpainted(points: Points, known: Tensor, guide: Tensor, pulse_width: float) -> Points:
    """Put points without photons, such as those in the laser's shadow, on the surface that the guide joins them to."""
    if known.all():
        return points
    # Points at the rim that may lie on either of two surfaces must not hand on their depth.
    is_at_rim = box_sum((~known).float(), c.RIM) > 0
    known = known & ~(is_at_rim & (points.variance > (c.UNSURE * pulse_width) ** 2))
    move = points.time.flatten()[_nearest_along_guide(guide, known)] - points.time
    move = move * (points.signal < c.SHADOW * points.signal[known].median())
    move = move * (move.abs() > c.SAME_SURFACE * pulse_width)  # on one surface, the method's inpainting follows slopes
    return points._replace(time=points.time + move, variance=points.variance + (move / 2).square())


def _joined(inside: Tensor, seeds: Tensor) -> Tensor:
    """The connected regions of `inside` that hold any of the `seeds`, which lie inside."""
    region = label_regions(inside).flatten()
    counts = torch.zeros(len(region) + 1, device=region.device).scatter_add_(0, region, seeds.flatten().float())
    return (counts[region] > 0).view_as(inside)


@torch.no_grad()
def _nearest_along_guide(guide: Tensor, known: Tensor) -> Tensor:
    """(H, W) for each point, the row-major index of the `known` one that is nearest by geodesic distance.

    A path's length is the sum of the changes of the (H, W, channels) guide along it, plus a little for each step.
    """
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import dijkstra

    index, is_known = np.arange(known.numel()).reshape(known.shape), known.cpu().numpy().ravel()
    one = np.concatenate([index[:-1].ravel(), index[:, :-1].ravel()])
    other = np.concatenate([index[1:].ravel(), index[:, 1:].ravel()])
    is_needed = ~(is_known[one] & is_known[other])
    one, other = one[is_needed], other[is_needed]
    ends = np.union1d(one, other)
    if not is_known[ends].any():
        return torch.from_numpy(index).to(known.device)
    colour = (guide.clamp(min=0) + c.GUIDE_FLOOR).sqrt().flatten(0, 1).cpu().numpy()
    lengths = np.abs(colour[one] - colour[other]).mean(1) + c.STEP_LENGTH
    links = coo_array((lengths, (one.astype(np.int32), other.astype(np.int32))), shape=(index.size, index.size))
    sources = dijkstra(links, directed=False, indices=ends[is_known[ends]], min_only=True, return_predecessors=True)[2]
    return torch.from_numpy(np.where(is_known, index.ravel(), sources)).view(known.shape).to(known.device)

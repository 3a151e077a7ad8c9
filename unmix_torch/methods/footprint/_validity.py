"""Which points rest on photons, and where a guide says that the others belong."""

import numpy as np
import torch
from torch import Tensor

from unmix_torch.errors import warn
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
def valid_points(footprint: Footprint, valid: Tensor, signal: Tensor, points: Points) -> Tensor:
    """The points of the (H, W) `valid` pixels; but one whose pixel's light is mostly from others speaks for itself.

    Such a point is empty if its own signal is not clear, and it is black or joins empty sky. It is valid if its signal
    is clear, and the first result's (H, W) `signal` glares into its pixel.
    """
    own_share = points.signal / footprint.received(points.signal).clamp(min=1e-9)
    is_outshone, is_clear = own_share < c.OUTSHONE, box_mean(points.log_odds.log1p(), 1).expm1() > c.OWN_EVIDENCE
    is_clear &= points.log_odds > c.OWN_EVIDENCE / 2
    is_dazzled = points.signal < c.OUTSHONE * footprint.received(footprint.repeat(signal * valid))
    is_empty = ~footprint.repeat(valid) & ~(is_dazzled & is_clear) | ((own_share < c.BLACK) & ~is_clear)
    return ~_joined(is_empty | (is_outshone & ~is_clear), is_empty)


@torch.no_grad()
def check_layers(before: Tensor, after: Tensor, pulse_width: float) -> None:
    """Warn if many of the (n,) valid points have moved to depths that the first result hardly shows.

    Where every pixel sees two surfaces, one behind the other, the inversion can only lay them side by side.
    """
    growth, least = c.NEW_LAYER
    layers, index = (torch.stack([before, after]) / (c.LAYER_DEPTH * pulse_width)).round().unique(return_inverse=True)
    first, sharp = (torch.bincount(each, minlength=len(layers)) for each in index)
    has_moved = (after - before).abs() > c.LAYER_DEPTH * pulse_width
    is_new = has_moved & (sharp > growth * first)[index[1]]
    if (share := float(is_new.float().mean())) > least:
        warn(
            f"{share:.0%} of the points lie on a surface that the pixels alone hardly show. That is right for fine "
            "structure, such as a fence. If it is glass, or an echo of the optics, its pattern is false: leave it out "
            "with instrument.gate."
        )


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

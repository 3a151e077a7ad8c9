"""Ranks the bins of time by how much each tile needs them as candidates.

Histograms are (patch rows, patch columns, bins); a tile is 2 x 2 patches.
"""

import torch
from torch import Tensor

from unmix_torch._kernels.tiles import pool, running_max
from unmix_torch.methods.soft import _constants as c

ANSCOMBE = 3 / 8  # with this added, the root of a Poisson count has a standard deviation of nearly 1/2


def significance(counts: Tensor, expected: Tensor) -> Tensor:
    """Standard deviations above the background: 2 * (sqrt(counts + 3/8) - sqrt(expected + 3/8))."""
    return (counts + ANSCOMBE).sqrt_().sub_((expected + ANSCOMBE).sqrt()).mul_(2)


def window_sums(histograms: Tensor, window: int) -> Tensor:
    """Each bin plus the one before it; for a `window` of 3, also the one after it."""
    counts = histograms.clone()
    counts[..., 1:] += histograms[..., :-1]
    if window == 3:
        counts[..., :-1] += histograms[..., 1:]
    return counts


def priority_of_bins(counts: Tensor, expected: Tensor) -> Tensor:
    """(tile rows, tile columns, bins) in standard deviations, from the patches' `window_sums` and their background.

    It is the highest significance at any of four scales. A small object shows in a patch, and a larger one in the
    tile. A dark one shows only in the four patches across a corner of the tile, or in the 3 x 3 tiles around it.
    """

    def in_squares(counts: Tensor, expected: Tensor, **squares: int) -> tuple[Tensor, Tensor]:
        return pool(counts, torch.add, **squares), pool(expected, torch.add, **squares)

    tiles = in_squares(counts, expected, size=2, stride=2)
    corners = in_squares(counts, expected, size=2, stride=2, margin=1)
    around = in_squares(*tiles, size=3, stride=1, margin=1)
    best_patch = pool(significance(counts, expected), torch.maximum, size=2, stride=2)
    best_corner = pool(significance(*corners), torch.maximum, size=2, stride=1)

    own = _levelled(torch.maximum(best_patch, significance(*tiles)))
    priority = torch.maximum(own, c.CORNER_PRIORITY * _levelled(best_corner))
    priority = torch.maximum(priority, c.AROUND_PRIORITY * _levelled(significance(*around)))
    priority = torch.maximum(priority, c.FLANK_PRIORITY * running_max(priority, c.FLANK))
    return priority + own / c.TIE_BREAK


def _levelled(significances: Tensor) -> Tensor:
    """Scale high peaks down to `SURE`, so that the flanks of a bright surface do not crowd out a faint surface."""
    return significances * (c.SURE / running_max(significances, c.FLANK).clamp_(min=c.SURE))

"""Superpixels (Rapp and Goyal, Section IV-C): ways for a pixel without a cluster to borrow its neighbours' photons."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from unmix_torch._kernels.bands import in_bands
from unmix_torch._kernels.ragged import pick
from unmix_torch.errors import InputError, check_number
from unmix_torch.photons.windowing import Clusters, Windower

__all__ = ["Square"]


class BorrowingRound(NamedTuple):
    """One round of borrowing.

    Attributes:
        signal: (H, W) the reflectivity so far, in photons a pixel.
        radius: how far a pixel may look (the paper's d_sp).
        tolerance: the largest difference in `signal` between similar pixels (the paper's tau_sp).
        tau_fa: the chance of accepting noise that the round may spend on a pixel.
    """

    windower: Windower
    signal: Tensor
    radius: int
    tolerance: Tensor
    tau_fa: float


def square_around(pixels: Tensor, shape: tuple[int, ...], radius: int) -> tuple[Tensor, Tensor]:
    """The (n, (2 * radius + 1)^2) flat indices around (n,) `pixels`, row by row, and which lie in the image.

    Args:
        shape: (H, W), or (frames, H, W). A square does not reach into another frame.
    """
    steps, side = torch.arange(-radius, radius + 1, device=pixels.device), 2 * radius + 1
    height, width = shape[-2:]

    def along(count: int, length: int, offsets: Tensor, stride: int, index: Tensor) -> tuple[Tensor, Tensor]:
        """One axis's part of both answers, looked up: the image has far fewer rows and columns than pixels."""
        line = torch.arange(count, device=pixels.device)[:, None]
        wanted, first = line + offsets, line - line % length
        nearest = wanted.clamp(first, first + length - 1)
        return (nearest * stride).index_select(0, index), (nearest == wanted).index_select(0, index)

    rows, row_inside = along(math.prod(shape[:-1]), height, steps.repeat_interleave(side), width, pixels // width)
    cols, col_inside = along(width, width, steps.repeat(side), 1, pixels % width)
    return rows.add_(cols), row_inside.bitwise_and_(col_inside)


class Square(nn.Module):
    """The paper's superpixel: every pixel of a square whose reflectivity is near that of its centre.

    N(i, j) = {(x, y) : |i - x| <= d_sp, |j - y| <= d_sp, |alpha(i, j) - alpha(x, y)| <= tau_sp}      equation (28)
    """

    final_share = 1.0  # of `tau_fa`, for the test of the superpixel that `window` returns

    def forward(self, search: BorrowingRound, pixels: Tensor) -> tuple[Clusters, Tensor]:
        """The clusters of the superpixels of (n,) flat `pixels`, and which of them are accepted."""
        likeness, tolerance = self.likeness(search)
        own, shape = pick(likeness, pixels), search.windower.capture.counts.shape
        tau_sp = pick(torch.as_tensor(tolerance, device=pixels.device).expand(shape), pixels)

        def borrow(part: slice) -> Clusters:
            neighbours, inside = square_around(pixels[part], shape, search.radius)
            is_similar = (pick(likeness, neighbours) - own[part, None]).abs_() <= tau_sp[part, None]
            return self.window(search, pixels[part], neighbours, inside & is_similar)

        candidates = (2 * search.radius + 1) ** 2
        clusters = in_bands(borrow, len(pixels), cost=4 * candidates, device=pixels.device, dim=0)
        return clusters, search.windower.accepts(clusters, search.tau_fa * self.final_share)

    def likeness(self, search: BorrowingRound) -> tuple[Tensor, Tensor | float]:
        """An (H, W) image, and by how much two pixels of one superpixel may differ in it."""
        return search.signal, search.tolerance

    def window(self, search: BorrowingRound, pixels: Tensor, neighbours: Tensor, similar: Tensor) -> Clusters:
        """Window (n,) `pixels`, given their (n, candidates) `neighbours` and which of those may lend."""
        return search.windower(pixels, neighbours, similar)


class Incremental(Square):
    """Adds the square's outer ring one pixel at a time, nearest and most similar first, until a cluster appears.

    The tests share `tau_fa`. The whole square's keeps most of it, as it is a dark pixel's best chance.
    """

    final_share = 0.98

    def window(self, search: BorrowingRound, pixels: Tensor, neighbours: Tensor, similar: Tensor) -> Clusters:
        windower, ring = search.windower, 8 * search.radius
        tau_early = search.tau_fa * (1 - self.final_share) / ring
        turn = self._turns(search, pixels, neighbours, similar)
        last_turn = (turn * similar).amax(1)
        clusters = windower(pixels, neighbours, similar & (turn <= 1))
        rows, latest = torch.arange(len(pixels), device=pixels.device), clusters
        for added in range(2, ring + 1):
            rows = rows[~windower.accepts(latest, tau_early) & (last_turn[rows] >= added)]
            latest = windower(pixels[rows], neighbours[rows], similar[rows] & (turn[rows] <= added))
            clusters.put(rows, latest)
        return clusters

    def _turns(self, search: BorrowingRound, pixels: Tensor, neighbours: Tensor, similar: Tensor) -> Tensor:
        """(n, candidates) when each similar neighbour joins: 0 within the ring, and from 1 on it."""
        steps = torch.arange(-search.radius, search.radius + 1, device=pixels.device).abs()
        on_ring = (torch.maximum(steps[:, None], steps) == search.radius).flatten()
        distance = (steps[:, None] + steps).flatten()  # along a ring, this ranks as the Euclidean distance does
        difference = (pick(search.signal, neighbours) - pick(search.signal, pixels)[:, None]).abs()
        rank = (distance + difference / (2 * search.tolerance + 1e-30)).masked_fill(~(similar & on_ring), torch.inf)
        return (rank.argsort(dim=1, stable=True).argsort(1) + 1) * on_ring


class Slic(Square):
    """The pixels of the square that share a segment of the reflectivity, by SLIC (Achanta et al. 2012).

    Args:
        spacing: a segment's side, in sides of the square.
        compactness: SLIC's weight of position against a reflectivity scaled to [0, 1].
    """

    def __init__(self, spacing: float = 3.0, compactness: float = 0.1) -> None:
        super().__init__()
        check_number("method.borrowing.spacing", spacing, exclusive=True)
        check_number("method.borrowing.compactness", compactness, exclusive=True)
        self.spacing, self.compactness = spacing, compactness

    def likeness(self, search: BorrowingRound) -> tuple[Tensor, float]:
        from skimage.segmentation import slic

        image = search.signal.cpu().numpy()
        segments = max(round(image.size / (self.spacing * (2 * search.radius + 1)) ** 2), 1)
        labels = slic(image, n_segments=segments, compactness=self.compactness, channel_axis=None)
        return torch.as_tensor(labels, device=search.signal.device), 0


BORROWINGS = {"square": Square, "incremental": Incremental, "slic": Slic}


def choose_borrowing(value: str | nn.Module) -> nn.Module:
    """The borrowing of that name. A module with the `forward` of `Square` stays itself."""
    if isinstance(value, nn.Module):
        return value
    if not isinstance(value, str) or value not in BORROWINGS:
        raise InputError(f"method.borrowing must be one of {', '.join(BORROWINGS)}, or a module, not {value!r}.")
    return BORROWINGS[value]()

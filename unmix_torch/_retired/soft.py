"""Released functions of soft unmixing that the package no longer needs."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from unmix_torch._kernels.chains import ColumnChains
from unmix_torch._kernels.tiles import from_tiles, to_tiles
from unmix_torch.capture import Capture
from unmix_torch.methods.soft._candidates import select_candidates
from unmix_torch.methods.soft._constants import PATCH, TILE
from unmix_torch.methods.soft._photon_groups import PhotonGroups
from unmix_torch.optim.message_passing import Kernel, grid_beliefs

__all__ = ["PATCH", "TILE"]


class Echoes(PhotonGroups):
    """Groups of photons that share a pixel and a time."""

    @classmethod
    def of(cls, capture: Capture, rows: slice, photons: slice, keep: Tensor) -> "Echoes":
        """The `photons` of one of `capture.bands()` where `keep` is true."""
        pixel, time = capture.per_photon(capture.model.pixels[rows], rows)[keep], capture.ticks[photons][keep].float()
        return cls(pixel.int(), time, torch.ones_like(time), capture.shape)

    @classmethod
    def join(cls, parts: list["Echoes"]) -> "Echoes":
        pixel, time, count = (torch.cat([getattr(part, name) for part in parts]) for name in ("pixel", "time", "count"))
        return cls(pixel, time, count, parts[0].shape)

    def split(self, size: int) -> list[PhotonGroups]:
        """Chunks of `size` groups."""
        return [self.part(slice(start, start + size)) for start in range(0, max(len(self.pixel), 1), size)]


@dataclass(frozen=True)
class Candidates:
    """The (tile rows, tile columns, candidates) `times`, the photons near them, and the share of the gate they span."""

    times: Tensor
    step: int
    echoes: Echoes
    exposure: Tensor


def nominate(capture: Capture, count: int | None, cut: int = 0) -> Candidates:
    """Find the `count` likeliest times of each tile."""
    found = select_candidates(capture, count, cut)
    return Candidates(found.times, found.grid.step, Echoes(**vars(found.photons)), found.near.float().mean(-1))


def tile_of(pixel: Tensor, width: int) -> Tensor:
    """The row-major tile of row-major pixels, in an image of `width` columns."""
    return pixel // (width * TILE) * math.ceil(width / TILE) + pixel % width // TILE


def contrast(capture: Capture, signal: Tensor) -> Tensor:
    """(H, W) signal photons over mean background photons a tick. Times the pulse's density, it is a photon's odds."""
    return signal / capture.model.background.mean_rate


def kept_share(capture: Capture, contrasts: Tensor) -> Tensor:
    """(H, W) the mean probability of being signal that a true signal photon gets, at these `contrasts`."""
    model = capture.model
    time = torch.full_like(contrasts, capture.span / 2)
    moments = model.moments(model.pixels, time, contrasts * model.background.rate(model.pixels, time))
    return moments.kept / moments.detectable


def neighbours_belief(
    likelihood: Tensor, labels: Tensor, kernel: Kernel, leak: Tensor, rounds: int
) -> Iterator[Tensor]:
    """`grid_beliefs` of an (..., H, W, labels) likelihood. It yields (side, ..., W, labels) for each row of tiles."""
    side = likelihood.shape[-3] // labels.shape[-3]
    yield from _strips(grid_beliefs(_in_tiles(likelihood, side), labels, kernel, to_tiles(leak, side), rounds))


class Chains:
    """The columns of a grid, each a Markov chain. The arguments are those of `neighbours_belief`, with one `leak`."""

    def __init__(self, likelihood: Tensor, labels: Tensor, kernel: Kernel, leak: Tensor) -> None:
        self.tile = likelihood.shape[-3] // labels.shape[-3]
        self._likelihood = _in_tiles(likelihood, self.tile)
        within = kernel((labels[..., None] - labels[..., None, :]).abs())
        across = kernel((labels[..., :-1, :, :, None] - labels[..., 1:, :, None, :]).abs())
        self._columns = ColumnChains(within, across, to_tiles(leak, self.tile))

    def solve(self, sideways: list[Tensor]) -> list[Tensor]:
        """The product of the messages from above and from below, given the strips of the other direction, if any."""
        crossing = _in_tiles(torch.cat(sideways).movedim(0, -2), self.tile) if sideways else None
        return _strips(self._columns.messages(self._likelihood, crossing))


def _in_tiles(image: Tensor, side: int) -> Tensor:
    return to_tiles(image.movedim(-1, 0), side).movedim(0, -1).contiguous()


def _strips(tiles: Tensor) -> list[Tensor]:
    rows, columns, side = tiles.shape[-5:-2]
    image = from_tiles(tiles.movedim(-1, 0), (rows * side, columns * side)).movedim(0, -1)
    return list(image.movedim(-3, 0).split(side))

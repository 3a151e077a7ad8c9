"""Images that are cut into square tiles, each of which has its own ascending labels, such as candidate times.

An image in tiles is (..., tile rows, tile columns, side, side); with a value for each label it has one more axis.
"""

import math
from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from unmix_torch._kernels.bands import Images, cut_into_bands, in_bands
from unmix_torch._kernels.ragged import chunk_budget, large_empty, pick

WHOLE_PIXELS = 1 << 16  # an image up to this size is never cut into bands
BAND_TILES = 16  # rows of tiles that a band may always have, so that its margins add little work


def to_tiles(image: Tensor, side: int, fill: float = 0) -> Tensor:
    """An (..., H, W) image in tiles. Those at the bottom and at the right are completed with `fill`."""
    padded = functional.pad(image, (0, -image.shape[-1] % side, 0, -image.shape[-2] % side), value=fill)
    return padded.unflatten(-1, (-1, side)).unflatten(-3, (-1, side)).transpose(-3, -2)


def from_tiles(tiles: Tensor, shape: tuple[int, int]) -> Tensor:
    """The inverse of `to_tiles`, for an image of this (H, W) `shape`."""
    return tiles.transpose(-3, -2).flatten(-4, -3).flatten(-2)[..., : shape[0], : shape[1]]


def for_each_pixel(values: Tensor, side: int, shape: tuple[int, int]) -> Tensor:
    """The (..., H, W) image in which each pixel has its tile's value of (..., tile rows, tile columns) `values`."""
    return from_tiles(values[..., None, None].expand(*values.shape, side, side), shape)


def numbered(shape: tuple[int, ...], device: torch.device) -> Tensor:
    """Each element's row-major index, as int32."""
    return torch.arange(math.prod(shape), dtype=torch.int32, device=device).view(shape)


def in_tile_rows(work: Callable[[slice], Images], tiles: Tensor) -> Images:
    """`work` of all tile rows of an image in `tiles`, in bands that overlap by one. `work` gives images in tiles.

    The bands bound the memory, and give a second core its share. A batch of frames is not cut.
    """
    rows, device = tiles.shape[-4], tiles.device
    if tiles.ndim > 4 or tiles.numel() <= WHOLE_PIXELS:
        return work(slice(0, rows))
    cost = 4 * tiles[0].numel()
    if device.type == "cpu":
        cost = max(cost, chunk_budget(device) // rows + 1)  # so that there are two bands at least
    return in_bands(work, rows, cost=cost, device=device, dim=-4, margin=1, least=BAND_TILES)


class Lattice(NamedTuple):
    """The values first + step * k, for k in range(size)."""

    first: float
    step: int
    size: int


def labels_below(labels: Tensor, lattice: Lattice | None = None) -> Callable[[Tensor, Tensor], Tensor]:
    """The function that counts the (tiles, labels) `labels` of each of (n,) tiles that lie below each of (n,) values.

    Plain twin: `(labels[tile] < value[:, None]).sum(1)`.

    Args:
        lattice: on which all labels lie; a table then holds the answers. Without it, labels and values are cut to
            whole numbers.
    """
    if lattice is None:
        keys = ((torch.arange(len(labels), device=labels.device)[:, None] << 32) + labels.long()).flatten()
        return lambda tile, value: torch.searchsorted(keys, (tile.long() << 32) + value.long()) - tile * labels.shape[1]
    places = ((labels - lattice.first) / lattice.step).round_().long()
    table = places.new_zeros((len(labels), lattice.size + 1), dtype=torch.int16).scatter_(1, places + 1, 1)
    table = table.cumsum(1, dtype=torch.int16)

    def look_up(tile: Tensor, value: Tensor) -> Tensor:
        place = ((value - lattice.first) / lattice.step).ceil_().clamp_(0, lattice.size)
        return pick(table, place.long().add_(tile, alpha=lattice.size + 1)).long()

    return look_up


def sum_over_events(
    term: Callable[[slice, Tensor], Tensor],
    initial: Tensor,
    labels: Tensor,
    place: Tensor,
    value: Tensor,
    *,
    latest: float,
    taps: int,
    lattice: Lattice | None = None,
) -> Tensor:
    """For each pixel and label, `initial` plus the terms of the pixel's events, where an event bears on few labels.

    Plain twin: `for event, label: total[place[event], label] += term(event, value[event] - label)`, if the terms are
    zero beyond the `taps` labels from the first one whose offset is at most `latest`.

    Args:
        term: gives the (taps, m) terms of a run of m events, from their (taps, m) offsets from the labels.
        initial: (..., tile rows, tile columns, side, side, labels). It may be overwritten.
        labels: (..., tile rows, tile columns, labels).
        place, value: (events,) the row-major index of each one's pixel in that layout, and its value.
        lattice: as in `labels_below`.
    """
    count, tile_bits = labels.shape[-1], 2 * (initial.shape[-2].bit_length() - 1)
    assert 1 << tile_bits == initial.shape[-2] ** 2, "the side of a tile must be a power of two"
    taps, total, below = min(taps, count), initial.contiguous(), labels_below(labels.flatten(0, -2), lattice)
    windows, tap = labels.flatten().unfold(0, taps, 1).T.contiguous(), torch.arange(taps, device=labels.device)[:, None]
    for run in cut_into_bands(len(place), 4 * taps, place.device):  # in turn, as two runs may share a pixel
        tile = place[run] >> tile_bits
        first = below(tile, value[run] - latest).clamp_(max=count - taps)
        offset = value[run] - windows.index_select(1, first.add(tile, alpha=count))
        cells = first.add_(place[run], alpha=count) + tap
        total.view(-1).scatter_add_(0, cells.flatten(), term(run, offset).flatten())
    return total


def outer_product(pixels: Tensor, labels: Tensor) -> Tensor:
    """`pixels * labels`, which broadcast, in a new contiguous tensor."""
    if torch.is_grad_enabled() and (pixels.requires_grad or labels.requires_grad):
        return (pixels * labels).contiguous()
    shape = [max(sizes) for sizes in zip(pixels.shape, labels.shape, strict=True)]
    return torch.mul(pixels, labels, out=large_empty(shape, pixels))


def overwritable(values: Tensor) -> Tensor:
    """`values`, which the caller no longer needs, for work in place; a copy if a backward pass may need them."""
    return values.clone() if values.requires_grad else values


def highest_and_its_label(values: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
    """`values.max(-1)`, several times faster, but with the last such label in place of its index.

    The `labels` ascend, are not negative, and broadcast with the `values`, which are overwritten.
    """
    highest = values.amax(-1, keepdim=True)
    return highest[..., 0], values.ge_(highest).mul_(labels).amax(-1)


def is_below(values: Tensor, limit: float) -> Tensor:
    """`values < limit` as zeros and ones, which multiply several times faster than booleans. It overwrites `values`."""
    return values.detach().lt_(limit)


def running_max(values: Tensor, radius: int) -> Tensor:
    """The maximum within `radius` along the last axis."""
    return functional.max_pool1d(values.flatten(0, -3), 2 * radius + 1, 1, radius).view_as(values)


def pool(grid: Tensor, combine: Callable[[Tensor, Tensor], Tensor], size: int, stride: int, margin: int = 0) -> Tensor:
    """`combine` the squares of `size` in an (..., rows, columns, bins) grid that has a `margin` of zeros added."""
    for _ in range(2):
        padded = functional.pad(grid, (0, 0, 0, 0, margin, margin)) if margin else grid
        grid = reduce(combine, padded.unfold(-3, size, stride).unbind(-1)).transpose(-3, -2)
    return grid


def neighbours(image: Tensor, radius: int) -> Tensor:
    """((2 radius + 1)^2, ..., H, W) the values in the square about each pixel of an image; 0 beyond its border."""
    height, width = image.shape[-2:]
    shifted = functional.pad(image, (radius,) * 4).unfold(-2, height, 1).unfold(-2, width, 1)
    return shifted.movedim((-4, -3), (0, 1)).flatten(0, 1)


def distinct(keys: Tensor) -> tuple[Tensor, Tensor]:
    """`keys.unique(return_inverse=True)`, which on MPS would cut int64 keys to 32 bits."""
    ordered, order = keys.sort()
    is_new = ordered.diff(prepend=ordered[:1] - 1) != 0
    return ordered[is_new], torch.empty_like(order).scatter_(0, order, is_new.cumsum(0) - 1)


def top_of_each_group(group: Tensor, merit: Tensor, groups: int, count: int) -> Tensor:
    """(groups, count) the indices of the highest (n,) `merit`s of each `group`, which has `count` members at least.

    Plain twin: a stable descending sort of each group's merits.
    """
    by_merit = merit.argsort(descending=True, stable=True)
    ordered, order = group[by_merit].sort(stable=True)
    first = torch.searchsorted(ordered, torch.arange(groups, dtype=group.dtype, device=group.device))
    return by_merit[order[first[:, None] + torch.arange(count, device=group.device)]]

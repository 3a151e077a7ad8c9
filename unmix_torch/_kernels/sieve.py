"""Spares large superpixels most of their sorting, and changes no result.

Cut time into bins, `steps` to a window. Some window holds at least the largest sum of `steps` bins in a row, and one
that opens in a given bin holds at most the sum of `steps + 1` bins from there. Only the runs of bins where the second
bound reaches the first can hold the densest window, so only their photons are pooled.

The histograms are cumulative, and of the narrowest integers that hold a window's count, as a rule bytes. Their sums
overflow, but the differences between nearby bins are still right.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from unmix_torch._kernels.bands import cut_into_bands
from unmix_torch._kernels.blocks import BLOCK, PhotonBlocks, sort_rows
from unmix_torch._kernels.ragged import chunk_budget, chunks_by_size, pick, ragged_range, rows_from

BINS_PER_PHOTON = 2.0  # with more, sorting everything is cheaper
STEPS_PER_DEVIATION = 1.5  # bins in a window, for each standard deviation of its count
STRIP = 32  # image rows that are taken together, so that a batch's superpixels share their members
EXACT_COUNT = 1 << 24  # in float32
_ROW_STEP = 32  # rows are a multiple of this long, which a CPU reduces several times faster than other lengths


def merge_densest(
    blocks: PhotonBlocks, neighbours: Tensor, chosen: Tensor, width: int
) -> Iterator[tuple[Tensor, Tensor]]:
    """Like `blocks.merge` of single photons, but free to leave out those in no densest window of `width` ticks."""
    span, (count, candidates), budget = blocks.span, neighbours.shape, chunk_budget(chosen.device)
    unsifted = ((rows, ticks) for rows, ticks, _ in blocks.merge(neighbours, chosen))
    if candidates == 1 or not count:
        yield from unsifted
        return
    lengths = pick(blocks.lengths, neighbours).mul_(chosen)
    total, longest = (torch.stack([lengths.sum(), lengths.amax()]) * BLOCK).tolist()
    # The bounds differ by one bin's photons, which should stay below the noise of a window's count.
    steps = min(max(round(STEPS_PER_DEVIATION * math.sqrt(total / count * width / span)), 2), width)
    bins = math.ceil(((span + width) * steps // width + steps + 3) / _ROW_STEP) * _ROW_STEP
    if not bins <= BINS_PER_PHOTON * total / count:
        yield from unsifted
        return
    middle, columns = neighbours[:, candidates // 2], blocks.photons.lengths.shape[1]
    order = (middle // (STRIP * columns) * columns + middle % columns).argsort(stable=True)
    sieve = _Sieve(blocks, width, steps, bins, _narrowest(longest))
    batches = order.chunk(math.ceil(count * bins / (2 * budget)))
    sifted = [sieve.sift(neighbours.index_select(0, rows), chosen.index_select(0, rows)) for rows in batches]
    ticks, counts = map(torch.cat, zip(*sifted, strict=True))
    chunks = list(chunks_by_size((counts + _ROW_STEP - 1) // _ROW_STEP, budget // _ROW_STEP))
    ticks, starts = pad(ticks, (0, chunks[0][1] * _ROW_STEP)), counts.cumsum(0) - counts
    for rows, length in chunks:
        times = rows_from(ticks, pick(starts, rows), pick(counts, rows), length * _ROW_STEP)
        yield pick(order, rows), sort_rows(times)


@dataclass(frozen=True)
class _Sieve:
    """Works on histograms of `bins` bins, `steps` to a window of `width` ticks, that end in `steps + 2` empty ones.

    Attributes:
        dtype: holds the photon count of any one pixel.
    """

    blocks: PhotonBlocks
    width: int
    steps: int
    bins: int
    dtype: torch.dtype

    def sift(self, neighbours: Tensor, chosen: Tensor) -> tuple[Tensor, Tensor]:
        """The ticks that may lie in a densest window, superpixel after superpixel, and (n,) how many each has."""
        lenders, member = _distinct(neighbours, chosen)
        earlier = self._photons_before_bins(lenders)
        row, first, stop = self._runs(self._pooled(earlier, member))
        member = member.index_select(0, row)
        offset = member * self.bins
        begin, end = (pick(earlier, offset + edge[:, None]) for edge in (first, stop))
        lengths = (end - begin).long()
        starts = pick(pad(pick(self.blocks.starts, lenders) * BLOCK, (1, 0)), member).add_(begin)
        ticks = pick(self.blocks.ticks, ragged_range(starts.flatten(), lengths.flatten()))
        return ticks, row.new_zeros(len(chosen)).scatter_add_(0, row, lengths.sum(1))

    def _photons_before_bins(self, pixels: Tensor) -> Tensor:
        """(1 + n, bins) a blank row, and the photons of each of (n,) `pixels` that precede each bin."""
        bins, lengths = self.bins, pick(self.blocks.lengths, pixels)
        blocks = ragged_range(pick(self.blocks.starts, pixels), lengths)
        owner = torch.repeat_interleave(lengths, output_size=len(blocks))
        # Floats divide several times faster than integers.
        exact = torch.float32 if bins * self.width < EXACT_COUNT else torch.int64
        ticks = self.blocks.ticks.index_select(0, blocks).to(exact)
        own_bin = ticks.mul_(self.steps).div_(self.width, rounding_mode="trunc").clamp_(max=bins - 2).long()
        following = own_bin.add_((owner[:, None] + 1) * bins + 1).flatten()
        histogram = pixels.new_zeros(1 + len(pixels), bins, dtype=self.dtype)
        histogram.view(-1).scatter_add_(0, following, histogram.new_ones(1).expand_as(following))
        histogram[:, -1] = 0  # the padding
        return histogram.cumsum_(1)

    def _pooled(self, earlier: Tensor, member: Tensor) -> Tensor:
        """(n, bins) the sums of the (n, candidates) rows `member` of `earlier`, modulo their type's range."""
        peaks = _in_next_bins(earlier, self.steps + 1).amax(1).long()
        earlier = earlier.to(_narrowest(int(pick(peaks, member).sum(1).amax())))
        pooled, candidates = earlier.new_empty(len(member), self.bins), member.shape[1]
        for band in cut_into_bands(len(member), candidates * self.bins * earlier.element_size() / 4, member.device):
            rows = earlier.index_select(0, member[band].T.flatten()).view(candidates, -1, self.bins)
            torch.sum(rows, 0, dtype=earlier.dtype, out=pooled[band])
        return pooled

    def _runs(self, pooled: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The row, the first bin and the stop of each run of bins that may hold its row's densest window."""
        reach = self.steps + 1
        least = _in_next_bins(pooled, self.steps).amax(1, keepdim=True).clamp_(min=1)
        opening = _rare_nonzero(_in_next_bins(pooled, reach).ge_(least).to(torch.uint8))
        # Ranges of bins that overlap are joined, or their photons would count twice.
        opens = (pad(opening, (1, 0), value=-2 * reach).diff() > reach).nonzero()[:, 0]
        first, last = pick(opening, opens), pick(opening, pad(opens, (0, 1), value=len(opening))[1:] - 1)
        row = first // self.bins
        return row, first - row * self.bins, last - row * self.bins + reach


def _narrowest(largest: int) -> torch.dtype:
    return next(dtype for dtype in (torch.uint8, torch.int16, torch.int32) if largest <= torch.iinfo(dtype).max)


def _distinct(pixels: Tensor, chosen: Tensor) -> tuple[Tensor, Tensor]:
    """The distinct `pixels` where `chosen`, ascending; and the place of each among them, from 1, or 0 if not chosen."""
    low, high = torch.stack(pixels.aminmax()).tolist()
    offset = (pixels - (low - 1)).mul_(chosen)
    is_used = pixels.new_zeros(high - low + 2).scatter_(0, offset.flatten(), 1)
    is_used[0] = 0
    return is_used.nonzero()[:, 0] + (low - 1), pick(is_used.cumsum(0), offset)


def _in_next_bins(earlier: Tensor, bins: int) -> Tensor:
    """The photons in so many `bins` from each on, given those `earlier` than each; 0 at the end of a row."""
    photons, flat = torch.empty_like(earlier), earlier.view(-1)
    torch.sub(flat[bins:], flat[:-bins], out=photons.view(-1)[:-bins])
    photons[:, -bins:] = 0
    return photons


def _rare_nonzero(flags: Tensor) -> Tensor:
    """The flat indices of the few bytes of `flags` that are set. It looks at eight at a time."""
    words = flags.view(-1).view(torch.int64)
    word = words.nonzero()[:, 0]
    byte = pick(words, word).view(torch.uint8).nonzero()[:, 0]
    return pick(word, byte >> 3) * 8 + (byte & 7)

"""Merges the photons of sets of pixels into sorted, padded rows."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from unmix_torch._kernels.ragged import PAD, chunk_budget, chunks_by_size, large_empty, pick, ragged_range, rows_from
from unmix_torch._kernels.threads import even_slices, map_batches
from unmix_torch.capture import Capture

BLOCK = 16  # ticks in a cache line
NUMPY_SORTS_ON = ("cpu",)


def sort_rows(times: Tensor) -> Tensor:
    """Sort each row of (rows, slots) ticks. The argument may be overwritten."""
    if times.device.type not in NUMPY_SORTS_ON:
        return times.sort().values
    # NumPy's vectorised sort is several times faster than torch's, and releases the GIL.
    mine, *others = np.array_split(times.numpy(), min(torch.get_num_threads(), 1 + times.numel() // 200_000))
    with ThreadPoolExecutor() as pool:
        for part in others:
            pool.submit(part.sort)
        mine.sort()
    return times


class PhotonBlocks:
    """A capture's ticks, each pixel's in whole blocks, so that merging copies blocks and not single photons.

    Args:
        overlap: where time is cyclic, the ticks below this appear again one period later.
        budget: elements in a chunk; by default what suits the device.

    Attributes:
        blocks: (blocks + 1, BLOCK) ticks, padded with `PAD`. The last block is blank.
        starts, lengths: (H * W,) each pixel's first block, and how many it has.
    """

    def __init__(self, capture: Capture, overlap: int = 0, budget: int | None = None) -> None:
        self.capture, self.budget = capture, budget or chunk_budget(capture.device)
        counts, tally, pixels = capture.counts.flatten(), capture.tally, capture.model.pixels.flatten()
        repeats = torch.zeros_like(counts)
        if overlap and capture.model.axis.period:
            repeats = (
                tally.photons_before_entry(tally.search(pixels, capture.ticks.new_tensor(overlap)))
                - capture.starts[:-1]
            )
        self.lengths = (counts + repeats + BLOCK - 1) // BLOCK
        self.starts = self.lengths.cumsum(0) - self.lengths
        self.blocks = large_empty((int(self.lengths.sum()) + 1, BLOCK), capture.ticks)
        self.blocks[-1] = PAD
        map_batches(self._copy_band, list(capture.bands(budget=self.budget)), capture.device)
        early = pick(capture.ticks, ragged_range(capture.starts[:-1], repeats))
        slots = ragged_range(self.starts * BLOCK + counts, repeats, len(early))
        self.blocks.view(-1).scatter_(0, slots, early + capture.span)

    def _copy_band(self, band: tuple[slice, slice]) -> None:
        """Fill the blocks of one of `Capture.bands`."""
        capture, (rows, photons) = self.capture, band
        pixels = slice(rows.start * capture.shape[1], rows.stop * capture.shape[1])
        lengths, bounds = self.lengths[pixels], capture.starts[pixels.start : pixels.stop + 1] - photons.start
        owner, first = torch.repeat_interleave(lengths), int(self.starts[pixels.start])
        slot = torch.arange(first, first + len(owner), device=capture.device) * BLOCK
        start, stop = pick(bounds[:-1] - self.starts[pixels] * BLOCK, owner) + slot, pick(bounds[1:], owner)
        start = start.clamp_(max=stop)  # a last block may hold nothing but repeats
        ticks = pad(capture.ticks[photons], (0, BLOCK))
        self.blocks[first : first + len(owner)] = rows_from(ticks, start, (stop - start).clamp_(max=BLOCK), BLOCK)

    def pool(self, neighbours: Tensor, chosen: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """Merge the photons of each row's (n, candidates) flat `neighbours` where `chosen`, a chunk at a time.

        Yields:
            (rows,) indices below n, and their (rows, slots) ticks, ascending, padded with `PAD`.
        """
        blank = len(self.blocks) - 1
        # A last member fills each row up with the blank block.
        starts = pad(pick(self.starts, neighbours), (0, 1), value=blank)
        lengths = pad(pick(self.lengths, neighbours) * chosen, (0, 1))
        totals = lengths.sum(1)
        for rows, longest in chunks_by_size(totals, self.budget // BLOCK):
            longest += longest % 2 * (longest > 1)  # a CPU reduces rows of 32 ticks faster than other lengths
            runs = lengths.index_select(0, rows)
            runs[:, -1] = longest - pick(totals, rows)
            index = ragged_range(starts.index_select(0, rows).flatten(), runs.flatten(), len(rows) * longest)
            times = self.blocks.index_select(0, index.clamp_(max=blank)).view(len(rows), -1)
            yield rows, sort_rows(times) if neighbours.shape[1] > 1 else times

    def count_between(self, start: Tensor, stop: Tensor) -> Tensor:
        """(H, W) photons of each pixel from its tick `start` to before its tick `stop`, by bisection."""
        windows = torch.stack([start.flatten(), stop.flatten()])
        bits = (int(self.lengths.max()) * BLOCK).bit_length()

        def count(pixels: slice) -> Tensor:
            bounds, before, slots = windows[:, pixels], self.starts[pixels] * BLOCK - 1, self.lengths[pixels] * BLOCK
            below = torch.zeros_like(bounds, dtype=torch.int64)
            for bit in reversed(range(bits)):
                more = (below + (1 << bit)).clamp_(max=slots)
                is_below = pick(self.blocks, (before + more).clamp_(min=0)).lt_(bounds)
                below += more.sub_(below).mul_(is_below)
            return below[1] - below[0]

        # Few pixels at a time, so that their blocks stay in the cache from one step to the next.
        runs = even_slices(start.numel(), max(self.budget // (4 * BLOCK), 1))
        return torch.cat(map_batches(count, runs, start.device)).view_as(start)

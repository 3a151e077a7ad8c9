"""Merges the photons of sets of pixels into sorted, padded rows, by copying whole cache lines."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from unmix_torch._kernels.photon_store import SparseHistograms
from unmix_torch._kernels.ragged import PAD, chunk_budget, chunks_by_size, large_empty, pick, ragged_range, rows_from

BLOCK = 16  # ticks in a cache line
NUMPY_SORTS_ON = ("cpu",)
TICKS_A_THREAD = 200_000  # fewer are sorted before a second thread has started


def sort_rows(times: Tensor) -> Tensor:
    """Sort each row of (rows, slots) ticks. The argument may be overwritten."""
    if times.device.type not in NUMPY_SORTS_ON:
        return times.sort().values
    # NumPy's vectorised sort is several times faster than torch's, and releases the GIL.
    mine, *others = np.array_split(times.numpy(), min(torch.get_num_threads(), 1 + times.numel() // TICKS_A_THREAD))
    with ThreadPoolExecutor() as pool:
        for part in others:
            pool.submit(part.sort)
        mine.sort()
    return times


class PhotonBlocks:
    """A copy of the `photons` in which each pixel fills whole blocks.

    Args:
        span: ticks in the gate.
        overlap: the ticks below this appear again one `span` later.

    Attributes:
        ticks: (blocks + 1, BLOCK), padded with `PAD`. The last block is blank.
        repeats: the photons of each of those, if an entry may stand for several.
        starts, lengths: (H * W,) each pixel's first block, and how many it has.
    """

    def __init__(self, photons: SparseHistograms, span: int, overlap: int = 0) -> None:
        self.photons, self.span = photons, span
        entries, first_entry = photons.lengths.flatten(), photons.starts[:-1]
        again = torch.zeros_like(entries)
        if overlap:
            pixels = torch.arange(len(entries), device=entries.device)
            again = photons.search(pixels, photons.ticks.new_tensor(overlap)) - first_entry
        self.lengths = (entries + again + BLOCK - 1) // BLOCK
        self.starts = self.lengths.cumsum(0) - self.lengths
        early = ragged_range(first_entry, again)
        slots_of_early = ragged_range(self.starts * BLOCK + entries, again, len(early))

        def in_blocks(values: Tensor, added_to_early: int) -> Tensor:
            blocks = self._copied(values)
            blocks.view(-1).scatter_(0, slots_of_early, pick(values, early) + added_to_early)
            return blocks

        self.ticks = in_blocks(photons.ticks, span)
        self.repeats = None if photons.repeats is None else in_blocks(photons.repeats, 0)

    def _copied(self, values: Tensor) -> Tensor:
        """(blocks + 1, BLOCK) of the (entries,) `values`."""
        blocks, columns = large_empty((int(self.lengths.sum()) + 1, BLOCK), values), self.photons.lengths.shape[1]
        blocks[-1] = PAD

        def copy(rows: slice, entries: slice) -> None:
            pixels = slice(rows.start * columns, rows.stop * columns)
            bounds = self.photons.starts[pixels.start : pixels.stop + 1] - entries.start
            owner, first = torch.repeat_interleave(self.lengths[pixels]), int(self.starts[pixels.start])
            slot = torch.arange(first, first + len(owner), device=values.device) * BLOCK
            start, stop = pick(bounds[:-1] - self.starts[pixels] * BLOCK, owner) + slot, pick(bounds[1:], owner)
            start = start.clamp_(max=stop)  # a last block may hold nothing but the overlap
            source = pad(values[entries], (0, BLOCK))
            blocks[first : first + len(owner)] = rows_from(source, start, (stop - start).clamp_(max=BLOCK), BLOCK)

        self.photons.map_bands(copy)
        return blocks

    def merge(self, neighbours: Tensor, chosen: Tensor) -> Iterator[tuple[Tensor, Tensor, Tensor | None]]:
        """Merge the photons of each row's (n, candidates) flat `neighbours` where `chosen`, a chunk at a time.

        Yields:
            (rows,) indices below n; their (rows, slots) ticks, ascending, padded with `PAD`; and the `repeats` of
            those, padded with 0.
        """
        blank, is_sorted = len(self.ticks) - 1, neighbours.shape[1] == 1
        # A last member fills each row up with the blank block.
        starts = pad(pick(self.starts, neighbours), (0, 1), value=blank)
        lengths = pad(pick(self.lengths, neighbours) * chosen, (0, 1))
        totals = lengths.sum(1)
        for rows, longest in chunks_by_size(totals, chunk_budget(totals.device) // BLOCK):
            if longest > 1 and longest % 2:
                longest += 1  # a CPU reduces rows of a multiple of 32 ticks faster than others
            runs = lengths.index_select(0, rows)
            runs[:, -1] = longest - pick(totals, rows)
            index = ragged_range(starts.index_select(0, rows).flatten(), runs.flatten(), len(rows) * longest)
            ticks = self.ticks.index_select(0, index.clamp_(max=blank)).view(len(rows), -1)
            if self.repeats is None:
                yield rows, ticks if is_sorted else sort_rows(ticks), None
                continue
            repeats = self.repeats.index_select(0, index).view_as(ticks) * (ticks != PAD)
            if not is_sorted:
                ticks, order = ticks.sort()
                repeats = repeats.gather(1, order)
            yield rows, ticks, repeats

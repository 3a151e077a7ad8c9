"""Finds the window that holds most photons, for pixels or for superpixels."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from unmix_torch.capture import PAD, Capture, chunk_budget, chunks_by_size, ragged_range
from unmix_torch.photons.clusters import beats_noise
from unmix_torch.pulse import Pulse

BLOCK = 16  # ticks in a cache line
THINNING = 8
NUMPY_SORTS_ON = ("cpu",)


class Clusters(NamedTuple):
    """The densest window of each of some superpixels. All fields have one shape.

    Attributes:
        size: photons in the window (the paper's kmax).
        start: the window's first tick.
        centre: the maximum-likelihood time of its photons, in ticks.
        members: pixels in the superpixel (the paper's Nsp).
        background: their mean background photons within the gate, summed.
    """

    size: Tensor
    start: Tensor
    centre: Tensor
    members: Tensor
    background: Tensor

    def put(self, where: Tensor, others: "Clusters") -> None:
        """Overwrite the entries at the flat indices `where`."""
        for mine, theirs in zip(self, others, strict=True):
            mine.view(-1)[where] = theirs


def sort_rows(times: Tensor) -> Tensor:
    """Sort each row of (rows, slots) ticks. The argument may be overwritten."""
    if times.device.type not in NUMPY_SORTS_ON:
        return times.sort().values
    # NumPy's vectorised sort is several times faster than torch's, and releases the GIL.
    mine, *others = np.array_split(times.numpy(), min(torch.get_num_threads(), 1 + times.numel() // 100_000))
    with ThreadPoolExecutor() as pool:
        for part in others:
            pool.submit(part.sort)
        mine.sort()
    return times


def densest_window(times: Tensor, width: int, span: int, luck: Tensor) -> tuple[Tensor, Tensor]:
    """Find the interval [t, t + width) that holds most photons, in each row.

    Args:
        times: (rows, slots) int32 ticks, ascending, padded with `PAD`. Those from `span` on repeat earlier
            ones, and so start no window of their own.
        luck: (rows,) in [0, 1); picks one among the windows that tie.

    Returns:
        (rows,) photons in the window, and (rows,) the slot of its first photon.
    """
    ends = times.clamp(max=PAD - width).add_(width)
    shifted = _shifted_rows(times)
    size = _largest_size(times, ends, shifted)
    ends &= (times - span).bitwise_right_shift_(31)  # zero from `span` on; several times faster than a mask
    ties = _overshoot(shifted, ends, size.clamp(min=1)).bitwise_right_shift_(31).neg_().cumsum_(1)
    count = ties[:, -1:]
    chosen = torch.minimum((luck[:, None] * count).int() + 1, count)
    return size, torch.searchsorted(ties, chosen)[:, 0]


def _shifted_rows(times: Tensor) -> Tensor:
    """A view whose row 2 * (slots + THINNING) * r + s is row r of `times` from slot s on, padded."""
    slots = times.shape[1]
    return pad(times, (0, slots + 2 * THINNING), value=PAD).flatten().unfold(0, slots, 1)


def _overshoot(shifted: Tensor, ends: Tensor, size: Tensor) -> Tensor:
    """(rows, slots), negative where the window from that slot holds `size` (rows,) photons."""
    rows, slots = ends.shape
    row_starts = torch.arange(rows, device=ends.device) * (2 * (slots + THINNING))
    return shifted.index_select(0, row_starts + size - 1).sub_(ends)


def _largest_size(times: Tensor, ends: Tensor, shifted: Tensor) -> Tensor:
    """Bisect on the size, in a fixed number of passes however many photons a window holds."""
    rows, slots = times.shape
    if slots < 2 * THINNING:
        size, doubt = times.new_zeros(rows, dtype=torch.int64), slots
    else:
        # If at most m of every eighth photon share a window, the answer is from 8m - 7 to 8m + 7.
        few, their_ends = times[:, ::THINNING].contiguous(), ends[:, ::THINNING].contiguous()
        coarse = _largest_size(few, their_ends, _shifted_rows(few))
        size, doubt = (THINNING * (coarse - 1)).clamp_(min=0), 2 * THINNING - 1
    for bit in reversed(range(doubt.bit_length())):
        larger = size + (1 << bit)
        size = torch.where(_overshoot(shifted, ends, larger).amin(1) < 0, larger, size)
    return size


def likeliest_delay(offsets: Tensor, inside: Tensor, pulse: Pulse) -> Tensor:
    """The (rows,) maximum-likelihood delay of the (rows, slots) `offsets` where `inside`, by Fisher scoring."""
    count = inside.sum(1).clamp(min=1)
    delay = (offsets * inside).sum(1) / count  # already exact for a Gaussian
    for limit in (0.5, 0.5, 0.25, 0.125):  # shrinking limits stop a sharp-edged pulse from oscillating
        step = (pulse.score(offsets - delay[:, None]) * inside).sum(1) / (count * pulse.information)
        delay += step.clamp(-limit * pulse.sigma, limit * pulse.sigma)
    return delay


class Windower:
    """Pools and windows the photons of any sets of a capture's pixels.

    Each pixel's ticks are kept in whole blocks, so that pooling copies blocks, not single photons. Where time is
    cyclic, the earliest photons appear again one period later, for the windows that cross the period's end.

    Args:
        width: the window, in ticks; at most the gate.
        seed: breaks ties.
        budget: elements in a chunk; by default what suits the device.
    """

    def __init__(self, capture: Capture, width: int, seed: int = 0, budget: int | None = None) -> None:
        self.capture, self.width = capture, width
        self.window_share = width / capture.span
        self.budget = budget or chunk_budget(capture.device)
        self._live = capture.live.flatten()
        self._background = capture.background.flatten()
        # Drawn on the CPU, a number a pixel, so that neither the device nor the chunks change the result.
        self._luck = torch.rand(len(self._live), generator=torch.Generator().manual_seed(seed)).to(capture.device)
        self._blocks, self._lengths = self._pack()
        self._starts = self._lengths.cumsum(0) - self._lengths

    def __call__(self, pixels: Tensor, neighbours: Tensor, chosen: Tensor) -> Clusters:
        """Window the superpixels of (n,) `pixels`: their (n, candidates) flat `neighbours` where `chosen`."""
        chosen = chosen & self._live[neighbours]
        size, start = torch.zeros_like(pixels), torch.zeros_like(pixels, dtype=torch.int32)
        centre = torch.zeros_like(pixels, dtype=torch.float32)
        luck, span = self._luck[pixels], self.capture.span
        for rows, times in self.pool(neighbours, chosen):
            photons, first = densest_window(times, self.width, span, luck[rows])
            slot = torch.arange(max(int(photons.max()), 1), device=times.device)
            window = times.gather(1, (first[:, None] + slot).clamp_(max=times.shape[1] - 1))
            opens = window[:, 0] * (photons > 0)
            delay = likeliest_delay((window - opens[:, None]).float(), slot < photons[:, None], self.capture.pulse)
            size[rows], start[rows], centre[rows] = photons, opens, opens + delay
        if self.capture.instrument.cyclic:
            centre %= span
        return Clusters(size, start, centre, chosen.sum(1), (self._background[neighbours] * chosen).sum(1))

    def alone(self) -> Clusters:
        """Window each pixel by itself. The fields are (H, W)."""
        pixels = torch.arange(len(self._live), device=self.capture.device)
        clusters = self(pixels, pixels[:, None], self._live[:, None])
        return Clusters(*(field.view(self.capture.shape) for field in clusters))

    def accepts(self, clusters: Clusters, tau_fa: float) -> Tensor:
        """Which clusters noise would reach with a probability below `tau_fa`."""
        return beats_noise(clusters.size, clusters.background, self.window_share, tau_fa)

    def pool(self, neighbours: Tensor, chosen: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """Merge the photons of each row's (n, candidates) `neighbours` where `chosen`, a chunk at a time.

        Yields:
            (rows,) indices below n, and their (rows, slots) ticks, ascending, padded with `PAD`.
        """
        blank = len(self._blocks) - 1
        # A last member fills each row up with the blank block.
        starts = pad(self._starts[neighbours], (0, 1), value=blank)
        lengths = pad(self._lengths[neighbours] * chosen, (0, 1))
        totals = lengths.sum(1)
        for rows, longest in chunks_by_size(totals, self.budget // BLOCK):
            runs = lengths[rows]
            runs[:, -1] = longest - totals[rows]
            index = ragged_range(starts[rows].flatten(), runs.flatten(), len(rows) * longest).clamp_(max=blank)
            times = self._blocks.index_select(0, index).view(len(rows), -1)
            yield rows, sort_rows(times) if neighbours.shape[1] > 1 else times

    def own_photons(self, start: Tensor) -> Tensor:
        """(H, W) photons of each pixel itself in the window that opens at its `start` (H, W)."""
        # A bisection in each pixel's ascending ticks, for both ends of the window at once.
        bounds = torch.stack([start.flatten(), start.flatten() + self.width])
        ticks, slots = self._blocks.flatten(), self._lengths * BLOCK
        below = torch.zeros_like(bounds, dtype=torch.int64)
        for bit in reversed(range(int(slots.max()).bit_length())):
            more = torch.minimum(below + (1 << bit), slots)
            below = torch.where(ticks[self._starts * BLOCK + more - 1] < bounds, more, below)
        return (below[1] - below[0]).view_as(start)

    def _pack(self) -> tuple[Tensor, Tensor]:
        """(blocks + 1, BLOCK) ticks that end with a blank block, and the (H * W,) blocks of each pixel."""
        capture, columns = self.capture, self.capture.shape[1]
        counts = capture.counts.flatten()
        early = (capture.ticks < (self.width - 1 if capture.instrument.cyclic else 0)).nonzero()[:, 0]
        repeats = torch.searchsorted(early, capture.starts).diff()
        lengths = (counts + repeats + BLOCK - 1) // BLOCK
        first = (lengths.cumsum(0) - lengths) * BLOCK
        ticks = capture.ticks.new_full(((int(lengths.sum()) + 1) * BLOCK,), PAD)
        for rows, photons in capture.bands(budget=self.budget):
            pixels = slice(rows.start * columns, rows.stop * columns)
            slots = ragged_range(first[pixels], counts[pixels], photons.stop - photons.start)
            ticks.scatter_(0, slots, capture.ticks[photons])
        ticks[ragged_range(first + counts, repeats, len(early))] = capture.ticks[early] + capture.span
        return ticks.view(-1, BLOCK), lengths

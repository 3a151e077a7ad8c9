"""Sliding windows over rows of sorted ticks.

Plain twin: `sizes = [sum(start <= tick < start + width for tick in row) for start in row]`, and its maximum.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from unmix_torch._kernels.ragged import PAD

THINNING = 8  # the bisection starts on every eighth photon


class Window(NamedTuple):
    """The photons in one window of each row.

    Attributes:
        start: (rows,) its first tick; 0 where it is empty.
        offsets: (rows, slots) float32 ticks from there.
        photons: (rows, slots) float32, how many lie at each offset; 0 beyond the window.
    """

    start: Tensor
    offsets: Tensor
    photons: Tensor


@dataclass(frozen=True)
class PhotonRows:
    """The photons of some pixels, or of some sets of pixels, a row each.

    Attributes:
        ticks: (rows, slots) int32, ascending, padded with `PAD`. Those from `span` on repeat earlier ones, and so
            start no window of their own.
        repeats: (rows, slots) photons in each slot; None where each holds one.
        span: ticks in the gate.
        is_dense: whether slot i holds tick i in every row. `ticks` then has one row.
    """

    ticks: Tensor
    repeats: Tensor | None
    span: int
    is_dense: bool = False

    @classmethod
    def of_histograms(cls, counts: Tensor, span: int) -> "PhotonRows":
        """From (rows, ticks) counts."""
        return cls(torch.arange(counts.shape[1], dtype=torch.int32, device=counts.device)[None], counts, span, True)

    @property
    def window_starts(self) -> Tensor:
        """The tick of each slot; 0 for padding and for repeated ticks."""
        return self.ticks * (self.ticks < self.span)

    def window_sizes(self, width: int) -> Tensor:
        """(rows, slots) photons in [t, t + width) from each photon's tick t; 0 where no window starts."""
        is_start, before = self.ticks < self.span, self._photons_before_slots()
        if self.is_dense:
            assert self.repeats is not None
            before_stop = torch.cat([before[:, width:], before[:, -1:].expand(-1, width - 1)], 1)
            return (before_stop - before[:, :-1]).mul_(is_start & (self.repeats > 0))
        stop = torch.searchsorted(self.ticks, self.window_starts + width)
        return (before.gather(1, stop) - before[:, :-1]).mul_(is_start)

    def window_sizes_and_extents(self, width: int, is_cyclic: bool) -> tuple[Tensor, Tensor]:
        """`window_sizes` of sparse rows that repeat no tick, and the ticks from first photon to last in each."""
        is_start, start, before = self.ticks < self.span, self.window_starts, self._photons_before_slots()
        entries = is_start.sum(1, keepdim=True).clamp_(min=1)
        laps = (start + width) // self.span if is_cyclic else torch.zeros_like(start)
        stop = torch.searchsorted(self.ticks, start + width - laps * self.span)
        sizes = before.gather(1, stop) + laps * before.gather(1, entries) - before[:, :-1]
        ends_a_lap_earlier = stop == 0
        last = self.ticks.gather(1, torch.where(ends_a_lap_earlier, entries, stop) - 1)
        return sizes * is_start, (last + (laps - ends_a_lap_earlier.int()) * self.span - start) * is_start

    def densest_window(self, width: int, tie_break: Tensor) -> tuple[Tensor, Tensor]:
        """(rows,) the largest of `window_sizes`, and its slot. `tie_break` (rows,) in [0, 1) picks among equals."""
        if self.repeats is None:
            size, is_densest = _densest_by_bisection(self.ticks, width, self.span)
        else:
            sizes = self.window_sizes(width)
            size = sizes.amax(1)
            is_densest = (sizes == size.clamp(min=1)[:, None]).int()
        rank = is_densest.cumsum_(1)
        ties = rank[:, -1:]
        return size, torch.searchsorted(rank, torch.minimum((tie_break[:, None] * ties).int() + 1, ties))[:, 0]

    def window(self, slot: Tensor, size: Tensor, width: int) -> Window:
        """The window that starts at each row's `slot`, and holds `size` photons."""
        ticks, slots = self.ticks.expand(len(slot), -1), self.ticks.shape[1]
        start = ticks.gather(1, slot[:, None]) * (size[:, None] > 0)
        if self.repeats is None:
            length = size
        elif self.is_dense:
            length = (slots - slot).clamp_(max=width)
        else:
            length = torch.searchsorted(ticks, start + width)[:, 0] - slot
        step = torch.arange(max(int(length.max()), 1), device=slot.device)
        index = (slot[:, None] + step).clamp_(max=slots - 1)
        inside = (length[:, None].float() - step.float()).clamp_(0, 1)
        photons = inside if self.repeats is None else inside * self.repeats.gather(1, index)
        return Window(start[:, 0], (ticks.gather(1, index) - start).float(), photons)

    def tick_of_photon(self, rank: Tensor) -> Tensor:
        """(rows,) the tick of the photon that has `rank` (rows,) photons before it in its row."""
        slot = rank[:, None]
        if self.repeats is not None:
            slot = torch.searchsorted(self.repeats.cumsum(1), slot, right=True).clamp_(max=self.ticks.shape[1] - 1)
        return self.ticks.expand(len(rank), -1).gather(1, slot)[:, 0]

    def _photons_before_slots(self) -> Tensor:
        """(rows, slots + 1)."""
        if self.repeats is None:
            return torch.arange(self.ticks.shape[1] + 1, device=self.ticks.device).expand(len(self.ticks), -1)
        return pad(self.repeats, (1, 0)).cumsum(1)


def _densest_by_bisection(ticks: Tensor, width: int, span: int) -> tuple[Tensor, Tensor]:
    """(rows,) photons in the densest window, and (rows, slots) int32, 1 at the slots where such a window starts."""
    rows = _SortedRows(ticks, width)
    size = rows.largest_size()
    # Shifting the sign bit across a number makes a mask several times faster than a comparison does.
    is_within_gate = torch.sub(ticks, span, out=rows.scratch).bitwise_right_shift_(31)
    rows.ends &= is_within_gate
    return size, rows.overshoot(size.clamp(min=1)).bitwise_right_shift_(31).neg_()


class _SortedRows:
    """Tests a cluster size of its own on each row: k photons share a window where t[i + k - 1] < t[i] + width."""

    def __init__(self, times: Tensor, width: int) -> None:
        rows, slots = times.shape
        pitch = 2 * (slots + THINNING)  # room to shift a row by any size that is tried
        # Fresh memory costs more than a pass over it, and the allocator holds on to one piece better than to several.
        memory = times.new_empty(rows * (pitch + 2 * slots))
        padded = memory[: rows * pitch].view(rows, pitch)
        self.ends, self.scratch = memory[rows * pitch :].view(2, rows, slots)
        padded[:, :slots], padded[:, slots:] = times, PAD
        self.times, self.width = times, width
        torch.clamp(times, max=PAD - width, out=self.ends).add_(width)
        self._shifts = padded.flatten().unfold(0, slots, 1)
        self._before_row = torch.arange(rows, device=times.device) * pitch - 1

    def overshoot(self, size: Tensor) -> Tensor:
        """(rows, slots) in `scratch`, negative where the window from that slot holds `size` (rows,) photons."""
        return torch.index_select(self._shifts, 0, self._before_row + size, out=self.scratch).sub_(self.ends)

    def largest_size(self) -> Tensor:
        """Bisect on the size, at a cost a photon that does not grow with the size."""
        if self.times.shape[1] < 2 * THINNING:
            size, doubt = torch.zeros_like(self._before_row), self.times.shape[1]
        else:
            # If at most m of every eighth photon share a window, the answer is from 8m - 7 to 8m + 7.
            coarse = _SortedRows(self.times[:, ::THINNING], self.width).largest_size()
            size, doubt = (THINNING * (coarse - 1)).clamp_(min=0), 2 * THINNING - 1
        for bit in reversed(range(doubt.bit_length())):
            size.add_(self.overshoot(size + (1 << bit)).amin(1) < 0, alpha=1 << bit)
        return size

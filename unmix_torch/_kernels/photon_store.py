"""The ticks of an image's pixels as one flat list, in which an entry may stand for many photons.

Plain twin: a sorted list of ticks for each pixel.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn.functional import pad

from unmix_torch._kernels.bands import Outcome, in_bands, map_bands
from unmix_torch._kernels.histograms import histograms_by_group
from unmix_torch._kernels.ragged import PAD, chunk_budget, chunks_by_size, pick, ragged_range, true_indices
from unmix_torch._kernels.threads import map_batches
from unmix_torch.errors import InputError

CPU = torch.device("cpu")
EVENTS_AT_ONCE = 1 << 18
MOST_DENSE = 1 << 25  # values in a table of all pixels by all ticks
DENSE_FROM = 8  # questions a pixel, from which making that table costs less than searching
MOST_SINGLE_PHOTONS = 1_000_000_000  # 4 GB of ticks
BISECTION_COST = 64  # about the ticks of a pixel, which should stay in the cache from one step to the next


@dataclass(frozen=True, eq=False)
class SparseHistograms:
    """Entries come pixel after pixel in row-major order, and ascend within each.

    Attributes:
        ticks: (entries,) int32.
        lengths: (H, W) int64 entries of each pixel.
        repeats: (entries,) int32 photons of each entry; None where each is one photon.
    """

    ticks: Tensor
    lengths: Tensor
    repeats: Tensor | None = None

    @cached_property
    def starts(self) -> Tensor:
        """(H * W + 1,) where each pixel's entries start."""
        return pad(self.lengths.flatten().cumsum(0), (1, 0))

    @cached_property
    def counts(self) -> Tensor:
        """(H, W) photons of each pixel."""
        return self.photons_before_entry(self.starts).diff().long().view_as(self.lengths)

    def photons_before_entry(self, entry: Tensor) -> Tensor:
        """The photons, of all pixels, that precede each `entry`."""
        return entry if self.repeats is None else pick(self._running_total, entry)

    @cached_property
    def _running_total(self) -> Tensor:
        assert self.repeats is not None
        return pad(self.repeats, (1, 0)).cumsum(0, dtype=torch.int64)

    def weights(self, entries: Tensor | slice) -> Tensor:
        """The photons of some entries, as float32."""
        if self.repeats is None:
            return torch.ones_like(self.ticks[entries] if isinstance(entries, slice) else entries, dtype=torch.float32)
        return self.repeats[entries].float()

    def map_bands(
        self, work: Callable[[slice, slice], Outcome], *, cost: float = 1, cost_per_pixel: float = 0, multiple: int = 1
    ) -> list[Outcome]:
        """`work(rows, entries)` for each band of the image; see `bands.map_bands`. The `cost` is that of an entry."""
        height, width = self.lengths.shape
        first_entries = self.starts[::width].cpu()
        edges = first_entries.tolist()
        return map_bands(
            lambda rows: work(rows, slice(edges[rows.start], edges[rows.stop])),
            height,
            cost=first_entries.diff() * cost + width * cost_per_pixel,
            device=self.ticks.device,
            multiple=multiple,
        )

    def per_photon(self, image: Tensor, rows: slice = slice(None)) -> Tensor:
        """Give each entry of `rows` its pixel's value in `image` (rows, W)."""
        lengths = self.lengths[rows].flatten()
        return image.flatten().repeat_interleave(lengths.int() if len(self.ticks) < 1 << 31 else lengths)

    def lengths_of(self, kept: Tensor, rows: slice, entries: slice) -> Tensor:
        """(pixels of a band,) how many of the ascending entries `kept`, counted from the band's first, each holds."""
        width = self.lengths.shape[1]
        return torch.searchsorted(kept, self.starts[rows.start * width : rows.stop * width + 1] - entries.start).diff()

    def select(self, keep: Tensor) -> "SparseHistograms":
        """The entries where `keep` (entries,) is true."""

        def select_band(rows: slice, entries: slice) -> list[Tensor]:
            kept = true_indices(keep[entries])
            columns = (self.ticks,) if self.repeats is None else (self.ticks, self.repeats)
            return [self.lengths_of(kept, rows, entries), *(column[entries][kept] for column in columns)]

        lengths, ticks, *repeats = map(torch.cat, zip(*self.map_bands(select_band), strict=True))
        return SparseHistograms(ticks, lengths.view_as(self.lengths), *repeats)

    def moved_earlier(self, shift: Tensor, span: int, is_cyclic: bool) -> "SparseHistograms":
        """Each pixel's ticks less its (H, W) int32 `shift`. What leaves the gate wraps round, or is dropped."""
        shift = shift.flatten() % span if is_cyclic else shift.flatten()
        pixels = torch.arange(len(shift), device=shift.device)
        first, stop = self.search(pixels, torch.stack([shift, shift + span]))
        # The order needs no sort: a pixel's entries from `first` on come first, and those that wrap round follow.
        wrapped = (first - self.starts[:-1]) * is_cyclic
        runs = torch.stack([stop - first, wrapped], 1)
        entries = ragged_range(torch.stack([first, self.starts[:-1]], 1).flatten(), runs.flatten())
        ticks = pick(self.ticks, entries) - torch.stack([shift, shift - span], 1).flatten().repeat_interleave(
            runs.flatten()
        )
        repeats = None if self.repeats is None else pick(self.repeats, entries)
        return SparseHistograms(ticks, runs.sum(1).view_as(self.lengths), repeats)

    def padded(self, cost: int = 1, budget: int | None = None) -> Iterator[tuple[Tensor, Tensor, Tensor | None]]:
        """Hand out all pixels in groups of like length. The `cost` is that of a slot, as in `bands.map_bands`.

        Yields:
            (pixels,) flat indices; their (pixels, slots) ticks, padded with `PAD`; and the `repeats`, padded with 0.
        """
        lengths, ticks = self.lengths.flatten(), self._never_empty
        for pixels, slots in chunks_by_size(lengths, (budget or chunk_budget(ticks.device)) // cost):
            slot = torch.arange(slots, device=ticks.device)
            entry = (pick(self.starts, pixels)[:, None] + slot).clamp_(max=len(ticks) - 1)
            is_padding = slot >= pick(lengths, pixels)[:, None]
            is_counted = self.repeats is not None and len(self.repeats)
            repeats = pick(self.repeats, entry).masked_fill_(is_padding, 0) if is_counted else None  # type: ignore[arg-type]
            yield pixels, pick(ticks, entry).masked_fill_(is_padding, PAD), repeats

    def entries_of(self, pixels: Tensor) -> Tensor:
        """The entries of flat `pixels` of any shape, one pixel after the other."""
        return ragged_range(pick(self.starts, pixels).flatten(), pick(self.lengths, pixels).flatten())

    def of_pixels(self, pixels: Tensor) -> "SparseHistograms":
        """The tally of an image made of the (H, W) flat `pixels`."""
        entries = self.entries_of(pixels)
        repeats = None if self.repeats is None else self.repeats[entries]
        return SparseHistograms(self.ticks[entries], pick(self.lengths, pixels), repeats)

    def one_by_one(self) -> "SparseHistograms":
        """The same photons, with an entry each."""
        if self.repeats is None:
            return self
        repeats, photons = self.repeats, int(self.counts.sum())
        if photons > MOST_SINGLE_PHOTONS:
            raise InputError(
                f"This lists the photons one by one, and {photons:,} are past the limit of {MOST_SINGLE_PHOTONS:,} for "
                "that. Crop the capture, or work on its bins (capture.histogram(), or another method)."
            )
        ticks = self.ticks.new_empty(photons)

        def expand(rows: slice, entries: slice) -> None:
            first, stop = self._running_total[[entries.start, entries.stop]].tolist()
            ticks[first:stop] = self.ticks[entries].repeat_interleave(repeats[entries])

        self.map_bands(expand, cost=photons / max(len(repeats), 1))
        return SparseHistograms(ticks, self.counts)

    def sample(self, most: int) -> tuple[Tensor, Tensor]:
        """The entries and the ticks of about `most` photons at even steps, or of all."""
        total = int(self.photons_before_entry(self.starts[-1]))
        entry = torch.arange(0, total, total // most | 1, device=self.ticks.device)
        if self.repeats is not None:
            entry = torch.searchsorted(self._running_total, entry, right=True) - 1
        return entry, pick(self.ticks, entry)

    def to(self, device: torch.device | str) -> "SparseHistograms":
        repeats = None if self.repeats is None else self.repeats.to(device)
        return SparseHistograms(self.ticks.to(device), self.lengths.to(device), repeats)

    def search(self, pixel: Tensor, tick: Tensor) -> Tensor:
        """The first entry of each flat `pixel` at or after its whole `tick`, by bisection. The two broadcast."""
        edges = (pick(starts, pixel) - 1 for starts in (self._short_starts, self._short_starts[1:]))
        last, final, tick = torch.broadcast_tensors(*edges, tick)
        if not pixel.ndim or tick.shape[-pixel.ndim :] != pixel.shape:
            return self._bisect(last, final, tick)
        flat = [each.flatten(-pixel.ndim) for each in (last, final, tick)]

        def bisect(pixels: slice) -> Tensor:
            return self._bisect(*(each[..., pixels] for each in flat))

        return in_bands(bisect, pixel.numel(), cost=BISECTION_COST, device=pixel.device, dim=-1).view_as(tick)

    def _bisect(self, last: Tensor, final: Tensor, tick: Tensor) -> Tensor:
        """In int32, as this is bound by memory. `last` is the last entry known to lie before the tick."""
        ticks = self._never_empty
        for bit in reversed(range(self._longest.bit_length())):
            further = torch.minimum(last + (1 << bit), final)
            is_before = pick(ticks, further.clamp(min=0)).lt_(tick)  # several times faster than a boolean result
            last = further.sub_(last).mul_(is_before).add_(last)
        return last.long() + 1

    @cached_property
    def _short_starts(self) -> Tensor:
        return self.starts.int()

    def photons_before_tick(self, pixel: Tensor, tick: Tensor) -> Tensor:
        """The photons of each flat `pixel` that precede its whole `tick`, as float32. The two broadcast."""
        questions = math.prod(np.broadcast_shapes(pixel.shape, tick.shape))
        pays = questions >= DENSE_FROM * self.lengths.numel() or "_dense" in vars(self)
        if pays and (dense := self._dense) is not None:
            first, table = dense
            return pick(table, pixel * table.shape[1] + (tick - first).clamp(0, table.shape[1] - 1))
        return (
            self.photons_before_entry(self.search(pixel, tick)) - self.photons_before_entry(pick(self.starts, pixel))
        ).float()

    @cached_property
    def _dense(self) -> tuple[int, Tensor] | None:
        """Where it is small enough: the first tick, and the (pixels, ticks + 1) table of `photons_before_tick`."""
        first, last = (int(tick) for tick in self._never_empty.aminmax())
        pixels, columns = self.lengths.numel(), last - first + 2
        if pixels * columns > min(MOST_DENSE, 64 * len(self.ticks)):
            return None
        each_alone = torch.arange(pixels, device=self.ticks.device)
        table = histograms_by_group(self, each_alone, (pixels, columns), lambda ticks, rows: ticks + (1 - first))
        return first, table.cumsum_(1)

    @cached_property
    def _longest(self) -> int:
        return int(self.lengths.max())

    @property
    def _never_empty(self) -> Tensor:
        return self.ticks if len(self.ticks) else self.ticks.new_zeros(1)


def order_events(
    pixel: NDArray[np.integer], tick: NDArray[np.integer], origin: int, shape: tuple[int, int], labels: NDArray | None
) -> tuple[SparseHistograms, Tensor | None]:
    """Sort photons into a tally of ticks from `origin`, and their boolean `labels` with them."""
    ticks, lengths = np.empty(len(tick), np.int32), np.zeros(shape[0] * shape[1], np.int64)
    ordered_labels = None if labels is None else np.empty(len(tick), bool)

    def order(events: slice) -> None:
        # One sort of packed keys (pixel, tick, label) is several times faster than an argsort.
        keys = _keys(pixel[events], tick[events], origin)
        if labels is not None:
            keys |= labels[events]
        if not _ascends(keys):
            _sort(keys)
        first, last = keys[[0, -1]] >> 32
        lengths[first : last + 1] = _unpack(keys, range(first, last + 1), ticks[events])
        if ordered_labels is not None:
            ordered_labels[events] = keys & 1

    map_batches(order, _whole_pixels(pixel), CPU)
    tally = SparseHistograms(torch.from_numpy(ticks), torch.from_numpy(lengths).view(shape))
    return tally, None if ordered_labels is None else torch.from_numpy(ordered_labels)


def _whole_pixels(pixel: NDArray[np.integer]) -> list[slice]:
    """Runs of events that can be sorted apart: ones that fit the cache if they come pixel after pixel, or else one."""
    edges = pixel.searchsorted(pixel[::EVENTS_AT_ONCE]) if _ascends(pixel) else [0]
    return [slice(start, stop) for start, stop in pairwise([*edges, len(pixel)]) if stop > start]


def _ascends(values: NDArray[np.integer]) -> bool:
    pieces = (values[start : start + EVENTS_AT_ONCE + 1] for start in range(0, len(values), EVENTS_AT_ONCE))
    return all((piece[:-1] <= piece[1:]).all() for piece in pieces)


def _sort(keys: NDArray[np.int64]) -> None:
    if (half := len(keys) // 2) <= EVENTS_AT_ONCE:
        keys.sort()
    else:
        keys.partition(half)
        map_batches(np.ndarray.sort, [keys[:half], keys[half:]], CPU)


def order_bins(
    pixel: NDArray[np.integer], tick: NDArray[np.integer], origin: int, shape: tuple[int, int], repeats: NDArray
) -> SparseHistograms:
    """Sort occupied bins into a tally of ticks from `origin`; with an entry a photon where that is smaller."""
    keys, repeats = _keys(pixel, tick, origin), _as_counts(repeats)
    if not _ascends(keys):
        repeats = repeats[keys.argsort(kind="stable")]
        keys.sort()
    if not (repeats.all() and (keys[:-1] < keys[1:]).all()):
        keys, repeats = keys[repeats > 0], repeats[repeats > 0]
        first = np.flatnonzero(np.diff(keys, prepend=-1))
        keys, repeats = keys[first], _as_counts(np.add.reduceat(repeats, first, dtype=np.int64))
    ticks, repeats = np.empty(len(keys), np.int32), np.require(repeats, requirements=["C", "W"])
    lengths = _unpack(keys, range(shape[0] * shape[1]), ticks).reshape(shape)
    tally = SparseHistograms(*map(torch.from_numpy, (ticks, lengths, repeats)))
    is_bright = repeats.sum(dtype=np.int64) > min(2 * len(keys), MOST_SINGLE_PHOTONS)
    return tally if is_bright else tally.one_by_one()


def _as_counts(repeats: NDArray) -> NDArray[np.int32]:
    if repeats.max(initial=0) > PAD:
        raise InputError(f"One bin holds {repeats.max():,.0f} photons, past the limit of {PAD:,}. Check the data.")
    return repeats.astype(np.int32, copy=False)


def _keys(pixel: NDArray[np.integer], tick: NDArray[np.integer], origin: int) -> NDArray[np.int64]:
    keys = pixel.astype(np.int64)
    keys <<= 31
    np.add(keys, tick, out=keys, dtype=np.int64, casting="unsafe")
    keys -= origin
    keys <<= 1
    return keys


def _unpack(keys: NDArray[np.int64], pixels: range, ticks: NDArray[np.int32]) -> NDArray[np.int64]:
    """Write the ascending keys' `ticks`, and give how many each of the `pixels` has."""
    ticks[:] = keys
    ticks >>= 1
    return np.diff(keys.searchsorted(np.arange(pixels.start, pixels.stop + 1, dtype=np.int64) << 32))

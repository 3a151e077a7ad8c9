"""Finds the photons of a pixel that lie near a time, or near each other."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from unmix_torch._kernels.bands import Images, in_bands
from unmix_torch._kernels.photon_store import SparseHistograms
from unmix_torch._kernels.ragged import merge_runs, pick, true_indices

INTERVAL_COST = 24  # tensor elements that the search holds for each interval


class NearbyPhotons(NamedTuple):
    """(entries,) the interval that each belongs to, its tick, and its photons. They ascend by interval, then tick."""

    owner: Tensor
    tick: Tensor
    photons: Tensor


def map_photons_between(
    work: Callable[[slice, NearbyPhotons], Images],
    photons: SparseHistograms,
    pixel: Tensor,
    start: Tensor,
    stop: Tensor,
    *,
    period: int | None = None,
    cost: float = 1,
    merge: int = 1,
    crowded: float = torch.inf,
) -> Images:
    """Call `work(run, nearby)` on runs of (n,) intervals, with the photons in them; join its (..., run) outcomes.

    Plain twin: `[(i, t) for i in range(n) for t in ticks_of(pixel[i]) if start[i] <= t < stop[i]]`.

    Args:
        pixel, start, stop: (n,) flat pixels, and the whole ticks that bound each one's interval.
        period: after which the ticks repeat. An interval may then reach beyond it, and so do the ticks in it.
        cost: tensor elements that `work` holds at once for an entry.
        merge: the photons in each run of so many ticks become one entry, at their mean tick.
        crowded: photons an interval, from which it pays to join those of one tick.
    """

    def search(run: slice) -> Images:
        pixels, edges = pixel[run], torch.stack([start[run], stop[run]])
        laps = torch.zeros_like(edges) if period is None else torch.div(edges, period, rounding_mode="floor")
        own, length = pick(photons.starts, pixels), pick(photons.lengths, pixels)
        # Entries count on from lap to lap, as if each pixel's photons were repeated.
        first, last = photons.search(pixels, edges - laps * (period or 0)) + laps * length
        sizes, wraps = last - first, period is not None and bool(laps.any())

        def gather(part: slice) -> Images:
            owner = torch.repeat_interleave(sizes[part])
            entry = pick(last[part] - sizes[part].cumsum(0), owner) + torch.arange(len(owner), device=owner.device)
            if wraps:
                entries = pick(length[part], owner)
                lap = torch.div(entry - pick(own[part], owner), entries, rounding_mode="floor")
                entry -= lap * entries
            tick, count = pick(photons.ticks, entry), photons.weights(entry)
            nearby = NearbyPhotons(owner, tick + lap * (period or 0) if wraps else tick, count)
            if merge > 1 or (photons.repeats is None and len(owner) > crowded * (part.stop - part.start)):
                nearby = NearbyPhotons(*merge_runs(*nearby, merge))
            return work(slice(run.start + part.start, run.start + part.stop), nearby)

        return in_bands(gather, len(pixels), cost=(sizes + 1) * cost, device=pixel.device, dim=-1)

    return in_bands(search, len(pixel), cost=INTERVAL_COST, device=pixel.device, dim=-1)


class Windows(NamedTuple):
    """(H, W) the `photons` in each pixel's best window, and the tick midway between the first and the last."""

    photons: Tensor
    middle: Tensor


def best_windows(
    photons: SparseHistograms, width: int, merit: Callable[[Tensor, Tensor, Tensor], Tensor], fewest: int, stride: int
) -> Windows:
    """Each pixel's window of `width` ticks with the highest merit, and of those the earliest.

    Plain twin: `max(merit(pixel, t, count(t <= ticks < t + width)) for t in ticks_of(pixel))`. Where no window has a
    merit of 0 or more, the photons are 0 and the middle is NaN.

    Args:
        merit: gives that of (n,) windows, from their flat pixels, their first ticks, and their photons.
        fewest: windows with fewer entries are not looked at.
        stride: of consecutive windows that start in one run of so many ticks, only the first is looked at.
    """
    best = torch.zeros(photons.lengths.numel(), device=photons.ticks.device)
    inside, middle, columns = torch.zeros_like(best), torch.full_like(best, torch.nan), photons.lengths.shape[1]

    def search(rows: slice, entries: slice) -> None:
        ticks = photons.ticks[entries]
        extent = ticks[fewest - 1 :] - ticks[: max(len(ticks) - fewest + 1, 0)]
        entry = true_indices(extent.clamp(0, width - 1) == extent)
        opens_pixel = torch.zeros(len(ticks) + 1, dtype=torch.bool, device=ticks.device)
        opens_pixel[photons.starts[rows.start * columns : rows.stop * columns] - entries.start] = True
        run, nothing = pick(ticks, entry) // stride, entry.new_full((1,), -2)
        is_new = (run.diff(prepend=nothing) != 0) | (entry.diff(prepend=nothing) > 1) | pick(opens_pixel, entry)
        entry = entry[is_new] + entries.start
        pixel, start = torch.searchsorted(photons.starts, entry, right=True) - 1, pick(photons.ticks, entry)
        stop = photons.search(pixel, start + width)
        count = (photons.photons_before_entry(stop) - photons.photons_before_entry(entry)).float()
        merits = merit(pixel, start, count)
        best.scatter_reduce_(0, pixel, merits, "amax")
        winner = true_indices(merits == pick(best, pixel))
        centre = (pick(start, winner) + pick(photons.ticks, pick(stop, winner) - 1)) / 2
        pixel = pick(pixel, winner)
        middle.scatter_reduce_(0, pixel, centre, "amin", include_self=False)
        inside.scatter_reduce_(0, pixel, pick(count, winner) * (centre == pick(middle, pixel)), "amax")

    with torch.no_grad():
        photons.map_bands(search)
    return Windows(inside.view_as(photons.lengths), middle.view_as(photons.lengths))


def selected_entries(
    photons: SparseHistograms, keep: Callable[[Tensor, slice], Tensor], merge: int | None = None
) -> NearbyPhotons:
    """The entries for which `keep(ticks, rows)` is true, with their flat pixel as owner and float ticks.

    Args:
        keep: is given the ticks of some rows, and the slice of those rows.
        merge: if given, a pixel's photons in each run of so many ticks become one entry, at their mean tick.
    """

    def select(rows: slice, entries: slice) -> NearbyPhotons:
        kept = true_indices(keep(photons.ticks[entries], rows))
        lengths = photons.lengths_of(kept, rows, entries)
        pixel = torch.repeat_interleave(lengths.int(), output_size=len(kept)) + rows.start * photons.lengths.shape[1]
        tick, count = pick(photons.ticks[entries], kept), photons.weights(kept + entries.start)
        if merge is not None and (merge > 1 or photons.repeats is None):
            pixel, tick, count = merge_runs(pixel, tick, count, merge)
        return NearbyPhotons(pixel, tick.float(), count)

    return NearbyPhotons(*(torch.cat(column) for column in zip(*photons.map_bands(select), strict=True)))

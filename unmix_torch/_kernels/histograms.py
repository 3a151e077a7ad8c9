"""The one builder of histograms: of the photons of each group of pixels."""

from collections.abc import Callable
from threading import Lock
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from unmix_torch._kernels.ragged import large_empty

if TYPE_CHECKING:
    from unmix_torch._kernels.photon_store import SparseHistograms


def histograms_by_group(
    photons: "SparseHistograms",
    group: Tensor,
    shape: tuple[int, int],
    bin_of: int | Callable[[Tensor, slice], Tensor] = 1,
    *,
    dtype: torch.dtype = torch.float32,
    cells: Tensor | None = None,
) -> Tensor:
    """Count the photons of each group of pixels in each bin of time.

    Plain twin: `for pixel, tick in photons: histograms[group[pixel], bin_of(tick)] += 1`.

    Args:
        group: (H, W) the whole number of each pixel's group. It is fastest where these ascend with the rows.
        shape: the result's (groups, bins).
        bin_of: the ticks in a bin; or a function that is given the ticks of some rows and the slice of those rows,
            and returns their bins, which are cut to whole numbers. Every bin must lie in `range(bins)`.
        dtype: of the result. The counting itself is exact.
        cells: an (entries,) int32 tensor in which to keep `group * bins + bin` of each entry.
    """
    bins = shape[1]
    histograms = large_empty((shape[0] * bins,), photons.ticks.new_empty(0, dtype=dtype)).zero_()
    index_type = torch.int32 if len(histograms) < 1 << 31 else torch.int64
    group, adding = group.reshape(photons.lengths.shape), Lock()

    def count(rows: slice, entries: slice) -> None:
        ticks = photons.ticks[entries]
        lowest, highest = (int(each) for each in group[rows].aminmax())
        first, size = lowest * bins, (highest + 1 - lowest) * bins
        cell = photons.per_photon(((group[rows] - lowest) * bins).to(index_type), rows)
        cell += (bin_of(ticks, rows) if callable(bin_of) else ticks if bin_of == 1 else ticks // bin_of).to(index_type)
        if photons.repeats is None:
            counts = torch.bincount(cell, minlength=size)
        else:
            repeats = photons.repeats[entries].long()
            counts = repeats.new_zeros(size).scatter_add_(0, cell.long(), repeats)
        with adding:
            histograms[first : first + size] += counts
        if cells is not None:
            torch.add(cell, first, out=cells[entries])

    photons.map_bands(count, cost_per_pixel=len(histograms) / group.numel())
    return histograms.view(shape)

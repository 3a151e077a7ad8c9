"""The union of the photons of sets of pixels, in whichever form is cheapest.

Plain twin: `sorted(tick for pixel in members for tick in photons[pixel])`.
"""

from collections.abc import Iterator
from threading import Lock

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from unmix_torch._kernels.bands import cut_into_bands
from unmix_torch._kernels.blocks import PhotonBlocks
from unmix_torch._kernels.histograms import histograms_by_group
from unmix_torch._kernels.photon_store import MOST_DENSE, SparseHistograms
from unmix_torch._kernels.ragged import pick
from unmix_torch._kernels.sieve import merge_densest
from unmix_torch._kernels.windows import PhotonRows

# Adding dense histograms is cheaper than sorting, up to so many bins for each entry that would be sorted. An entry
# that carries a count is dearer to sort than a single photon.
BINS_PER_PHOTON, BINS_PER_COUNTED_ENTRY = 0.5, 4.0
TABLE_BINS_PER_ENTRY = 8  # a larger table would make the memory follow the gate, and not the occupied bins
DENSE_COST = 4  # elements held for each bin of a pooled histogram


class PhotonPool:
    """Pools any sets of an image's pixels. Time and memory follow the store's entries, and not its photons.

    Args:
        span: ticks in the gate.
        overlap: the ticks below this appear again one `span` later, so that a window may cross the period's end.
    """

    def __init__(self, photons: SparseHistograms, span: int, overlap: int = 0) -> None:
        self._photons, self._span, self._overlap = photons, span, overlap
        self._table: Tensor | None = None
        self._building = Lock()
        is_always_dense = self._is_dense_cheaper(len(photons.ticks) / photons.lengths.numel())
        self._blocks = None if is_always_dense else PhotonBlocks(photons, span, overlap)

    def pool(
        self, neighbours: Tensor, chosen: Tensor, for_densest: int | None = None
    ) -> Iterator[tuple[Tensor, PhotonRows]]:
        """Pool each row's (n, candidates) flat `neighbours` where `chosen`, some rows at a time.

        Args:
            for_densest: a width in ticks. Photons that lie in no densest window of that width may then be left out.

        Yields:
            (rows,) indices below n, and their photons.
        """
        if not len(chosen):
            return
        if self._blocks is None or self._is_dense_cheaper(self._mean_entries(neighbours, chosen)):
            yield from self._add_histograms(neighbours, chosen)
        elif for_densest is None or self._photons.repeats is not None:
            for rows, ticks, repeats in self._blocks.merge(neighbours, chosen):
                yield rows, PhotonRows(ticks, repeats, self._span)
        else:
            for rows, ticks in merge_densest(self._blocks, neighbours, chosen, for_densest):
                yield rows, PhotonRows(ticks, None, self._span)

    def _mean_entries(self, neighbours: Tensor, chosen: Tensor) -> float:
        """Of a set; 0 where no set could be pooled densely, which spares the count."""
        if not self._has_room_for_table:
            return 0
        return int((pick(self._photons.lengths, neighbours) * chosen).sum()) / len(chosen)

    @property
    def _has_room_for_table(self) -> bool:
        room = max(MOST_DENSE, TABLE_BINS_PER_ENTRY * len(self._photons.ticks))
        return self._photons.lengths.numel() * self._span <= room

    def _is_dense_cheaper(self, entries: float) -> bool:
        bins_per_entry = BINS_PER_PHOTON if self._photons.repeats is None else BINS_PER_COUNTED_ENTRY
        return self._has_room_for_table and self._span <= bins_per_entry * entries

    def _add_histograms(self, neighbours: Tensor, chosen: Tensor) -> Iterator[tuple[Tensor, PhotonRows]]:
        device, pixels = chosen.device, self._photons.lengths.numel()
        with self._building:
            if self._table is None:
                each_alone = torch.arange(pixels, device=device)
                self._table = histograms_by_group(self._photons, each_alone, (pixels, self._span))
        for band in cut_into_bands(len(chosen), DENSE_COST * self._span, device):
            counts = embedding_bag(neighbours[band], self._table, per_sample_weights=chosen[band].float(), mode="sum")
            counts = torch.cat([counts, counts[:, : self._overlap]], 1).long()
            yield torch.arange(band.start, band.stop, device=device), PhotonRows.of_histograms(counts, self._span)

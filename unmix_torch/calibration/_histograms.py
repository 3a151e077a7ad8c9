"""Dense histograms of a sample of the pixels, on which rival calibrations are fitted and scored.

Their cost follows the bins, and not the photons. The pixels come in Z-order (Morton 1966), in which every square of
2 x 2, 4 x 4 or 8 x 8 pixels is a run of rows. So neighbours are pooled alike in images, lines and sparse scans.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from numpy.typing import NDArray

from unmix_torch._kernels.histograms import histograms_by_group
from unmix_torch._kernels.photon_store import SparseHistograms
from unmix_torch.calibration.hot_pixels import unvisited
from unmix_torch.capture import Capture

Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]
Indices = NDArray[np.int64]

MOST_CELLS = 1 << 18  # pixels times bins
PATCH_PIXELS = 64  # the sample of a larger capture is made of such runs of neighbours
FEWEST_PATCHES = 6
ODD_PATCHES = (
    1 / 3
)  # of those, the share that is chosen for being unlike the rest, so that a small target is among them
RANKING_BINS = 128


@dataclass(frozen=True)
class Histograms:
    """Times are in bins here, and bin i has its middle at the time i.

    Attributes:
        counts: (pixels, bins) photons.
        exposure: (pixels, bins) the share of the light that is recorded, for the detector and the ticks' widths.
        place: (pixels,) ascending positions in Z-order. Pixels with one `place // 4**k` share a square of side 2**k.
        stride: ticks in a bin.
        cyclic: whether the last bin joins the first.
    """

    counts: Floats
    exposure: Floats
    place: Indices
    stride: int
    cyclic: bool

    @property
    def bins(self) -> int:
        return self.counts.shape[1]

    @property
    def mode(self) -> str:
        """How time continues beyond the ends, as in `scipy.ndimage`."""
        return "wrap" if self.cyclic else "nearest"

    @property
    def padding(self) -> str:
        """The same, where there is no light beyond the ends."""
        return "wrap" if self.cyclic else "constant"

    def halves(self) -> tuple["Histograms", "Histograms"]:
        """Each photon goes to either half by a coin's toss, which gives two independent Poisson captures."""
        first, occupied = np.zeros_like(self.counts), self.counts > 0
        first[occupied] = np.random.default_rng(0).binomial(self.counts[occupied].astype(np.int64), 0.5)
        half = replace(self, exposure=self.exposure / 2)
        return replace(half, counts=first), replace(half, counts=self.counts - first)

    def window(self, middle: Indices, early: int, late: int) -> tuple[Indices, Flags]:
        """(n, early + late + 1) the bins about each (n,) `middle`, and which of them exist."""
        bins = middle[:, None] + np.arange(-early, late + 1)
        if self.cyclic:
            return bins % self.bins, bins < bins[:, :1] + self.bins
        return bins.clip(0, self.bins - 1), (bins >= 0) & (bins < self.bins)


def sample_histograms(capture: Capture, stride: int) -> Histograms:
    """Of all pixels if they are few, and else of patches of them."""
    pixels, place = _in_z_order(capture)
    most = MOST_CELLS // math.ceil(capture.span / stride)
    if len(pixels) > max(most, FEWEST_PATCHES * PATCH_PIXELS):
        patch = np.arange(len(pixels)) // PATCH_PIXELS
        chosen = np.isin(patch, _choose_patches(capture, pixels, patch, max(most // PATCH_PIXELS, FEWEST_PATCHES)))
        pixels, place = pixels[chosen], place[chosen]
    sample = capture.of_pixels(torch.from_numpy(pixels)[None])
    counts = _count(sample, np.arange(len(pixels)), stride)
    return Histograms(counts, _exposure(sample, stride), place, stride, capture.model.axis.cyclic)


def region_histograms(capture: Capture, stride: int, regions: int, photons: int) -> Histograms:
    """Of some compact `regions` that cover the image, each as one row; from about so many `photons` in all."""
    pixels = capture.random_pixels(photons)[0].numpy()
    if (visited := ~unvisited(capture).ravel()[pixels]).any():
        pixels = pixels[visited]
    pixels = pixels[_z_position(pixels, capture.shape[1]).argsort()]
    regions = min(regions, len(pixels))
    region = np.arange(len(pixels)) * regions // len(pixels)
    sample = capture.of_pixels(torch.from_numpy(pixels)[None])
    one_each = np.flatnonzero(np.diff(region, prepend=-1))
    if capture.model.detector is None:
        exposure = np.bincount(region)[:, None] * _exposure(sample.of_pixels(torch.zeros(1, 1).long()), stride)
    else:
        exposure = np.add.reduceat(_exposure(sample, stride), one_each)
    return Histograms(_count(sample, region, stride), exposure, np.arange(regions), stride, capture.model.axis.cyclic)


def thinned(photons: SparseHistograms, most: int) -> SparseHistograms:
    """A bright capture's photons, of which about `most` are kept at random."""
    total = int(photons.counts.sum())
    if photons.repeats is None or total <= most:
        return photons
    kept = np.random.default_rng(0).binomial(photons.repeats.numpy(), most / total)
    return replace(photons, repeats=torch.from_numpy(kept).int())


def _count(capture: Capture, group: Indices, stride: int) -> Floats:
    shape = int(group.max()) + 1, math.ceil(capture.span / stride)
    return histograms_by_group(capture.tally, torch.from_numpy(group), shape, stride, dtype=torch.float64).numpy()


def _exposure(capture: Capture, stride: int) -> Floats:
    model, edges = capture.model, torch.arange(0, capture.span + stride, stride).clamp(max=capture.span)
    ready = model.ready(model.pixels.view(-1, 1), (edges[:-1] + edges[1:] - 1) / 2)
    exposure = (ready * model.widths.between(edges[:-1], edges[1:]) / stride).detach().double().numpy()
    return np.broadcast_to(exposure.clip(min=1e-9), (capture.counts.numel(), len(edges) - 1))


def _in_z_order(capture: Capture) -> tuple[Indices, Indices]:
    """The live pixels that the scan has visited, and their positions."""
    pixels = np.flatnonzero(capture.live.numpy() & ~unvisited(capture))
    place = _z_position(pixels, capture.shape[1])
    order = place.argsort()
    return pixels[order], place[order]


def _z_position(pixels: Indices, width: int) -> Indices:
    """The bits of the row and the column, interleaved."""
    row, column = np.divmod(pixels, width)
    bits = range(int(max(row.max(), column.max())).bit_length())
    return sum(((2 * (row >> bit & 1) + (column >> bit & 1)) * 4**bit for bit in bits), np.zeros_like(pixels))


def _choose_patches(capture: Capture, pixels: Indices, patch: Indices, count: int) -> Indices:
    """Those with the highest peaks above the histogram that all share, and others from all over the image."""
    group = np.zeros(capture.counts.numel(), np.int64)  # masked pixels hold no photons
    group[pixels] = patch
    counts = _count(capture, group, math.ceil(capture.span / RANKING_BINS))
    shared = counts.sum(1, keepdims=True) * counts.sum(0) / counts.sum()
    order = (np.sqrt(shared) - np.sqrt(counts)).min(1).argsort(kind="stable")
    odd = round(ODD_PATCHES * count)
    others = np.sort(order[odd:])
    return np.append(order[:odd], others[((np.arange(count - odd) + 0.5) * len(others) / (count - odd)).astype(int)])

"""Released functions of the capture, the photons and the optimizer that the package itself no longer needs."""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from unmix_torch._kernels import blocks, sieve
from unmix_torch._kernels.bands import cut_into_bands
from unmix_torch._kernels.ragged import chunk_budget
from unmix_torch._kernels.windows import PhotonRows
from unmix_torch.capture import Capture
from unmix_torch.optim.schemes import ChambollePock, QuadraticModel, Step
from unmix_torch.photons.returns import Returns, map_image_returns
from unmix_torch.photons.windowing import Windower

BLOCK, NUMPY_SORTS_ON, sort_rows = blocks.BLOCK, blocks.NUMPY_SORTS_ON, blocks.sort_rows
BINS_PER_PHOTON, STRIP, EXACT_COUNT = sieve.BINS_PER_PHOTON, sieve.STRIP, sieve.EXACT_COUNT
GRID_POINTS = 512


def bands(self: Capture, multiple: int = 1, budget: int | None = None) -> Iterator[tuple[slice, slice]]:
    """Bands of about `budget` photons, each a multiple of `multiple` rows high: their rows, and their `ticks`."""
    cost = self.counts.sum(1) * (chunk_budget(self.device) / budget if budget else 1)
    edges = self.starts[:: self.shape[1]].tolist()
    for rows in cut_into_bands(self.shape[0], cost, self.device, multiple):
        yield rows, slice(edges[rows.start], edges[rows.stop])


class PhotonBlocks:
    """Merges the photons of sets of a capture's pixels. Where time is cyclic, ticks below `overlap` appear twice."""

    def __init__(self, capture: Capture, overlap: int = 0, budget: int | None = None) -> None:
        self.capture, self.budget = capture, budget or chunk_budget(capture.device)
        self._blocks = blocks.PhotonBlocks(
            capture.tally.one_by_one(), capture.span, overlap * capture.instrument.cyclic
        )
        self.blocks, self.starts, self.lengths = self._blocks.ticks, self._blocks.starts, self._blocks.lengths

    def pool(self, neighbours: Tensor, chosen: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """Indices of rows, and the sorted, padded ticks of their (n, candidates) `neighbours` where `chosen`."""
        return ((rows, ticks) for rows, ticks, _ in self._blocks.merge(neighbours, chosen))

    def count_between(self, start: Tensor, stop: Tensor) -> Tensor:
        """(H, W) photons of each pixel from its tick `start` to before its tick `stop`."""
        return Windower.count_between(self, start, stop)  # type: ignore[arg-type]


def _blocks_of(photons: PhotonBlocks | Windower) -> PhotonBlocks:
    if isinstance(photons, PhotonBlocks):
        return photons
    if "_released_blocks" not in vars(photons):
        vars(photons)["_released_blocks"] = PhotonBlocks(photons.capture, photons.width - 1)
    return vars(photons)["_released_blocks"]


def pool(self: Windower, neighbours: Tensor, chosen: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """`PhotonBlocks.pool`, which a `Windower` inherited."""
    return _blocks_of(self).pool(neighbours, chosen)


budget = property(lambda windower: chunk_budget(windower.capture.device))


def pool_densest(
    photons: PhotonBlocks | Windower, neighbours: Tensor, chosen: Tensor, width: int
) -> Iterator[tuple[Tensor, Tensor]]:
    """Like `photons.pool`, but free to leave out photons that lie in no densest window of `width` ticks."""
    return sieve.merge_densest(_blocks_of(photons)._blocks, neighbours, chosen, width)


def densest_window(times: Tensor, width: int, span: int, luck: Tensor) -> tuple[Tensor, Tensor]:
    """The photons in the densest window of each row of sorted, padded `times`, and the slot of its first one."""
    return PhotonRows(times, None, span).densest_window(width, luck)


def minimiser(self: QuadraticModel, stiffness: Tensor) -> Callable[[Tensor, Tensor], Tensor]:
    """`QuadraticModel.proximal_map`."""
    return self.proximal_map(stiffness)


class PrimalDual(ChambollePock):
    """`ChambollePock`, whose step can be that of some `rows` alone."""

    def stepper(self, model: QuadraticModel, round_: int, rows: slice = slice(None), overwrites: bool = False) -> Step:
        return self._step_with(self._coefficients(model, round_, rows))


def bands_of(image: Tensor, least: int = 1) -> list[slice]:
    """Runs of an (..., H, W) image's rows that fit the cache; none is cut below `least` rows for that."""
    return cut_into_bands(image.shape[-2], 8 * image.shape[-1], image.device, least=least)


def background_density(capture: Capture) -> Tensor:
    """(H, W) background photons a tick, on average over the gate; never zero."""
    return capture.model.background.mean_rate


def nearby_photons(capture: Capture, times: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """Hand out, in batches, the photons that a pulse from among `times` (surfaces, H, W) ticks could hold.

    Yields:
        (photons,) row-major pixel indices, and (surfaces, photons) offsets in ticks from each of the pixel's times.
    """
    batches = []

    def collect(returns: Returns, time: Tensor) -> Tensor:
        entry = torch.repeat_interleave(returns.count.long())
        offset = capture.model.axis.lag(returns.tick - returns.each(time))
        batches.append((returns.each(returns.pixel)[entry], offset[:, entry]))
        return time

    map_image_returns(collect, capture, times)
    yield from sorted(batches, key=lambda batch: batch[0][:1].tolist())

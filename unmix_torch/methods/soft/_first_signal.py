"""A first estimate of each pixel's signal, at which its photons are weighed before its depth is known."""

from torch import Tensor

from unmix_torch._kernels.bands import in_bands
from unmix_torch._kernels.ragged import pick
from unmix_torch._kernels.tiles import for_each_pixel
from unmix_torch.capture import Capture
from unmix_torch.methods.soft import _constants as c
from unmix_torch.methods.soft._candidates import Candidates, tile_of_pixels
from unmix_torch.optim.filters import box_sum, image_mean, image_sum


def first_signal(capture: Capture, candidates: Candidates) -> Tensor:
    """(H, W) the photons near the tile's clear peaks, less their background, as a mean over the neighbours.

    It is never so low that a photon would say nothing of the depth.
    """
    model, photons = capture.model, candidates.photons
    ready = model.ready(photons.pixel, photons.time)
    ready = ready.clamp(min=c.LEAST_READY) if isinstance(ready, Tensor) else ready
    excess = photons.photons(_is_near_peak(capture, candidates) / ready) - _background_near_peaks(capture, candidates)
    exposure = capture.live * model.response
    signal = box_sum(excess * capture.live, c.FIRST_SIGNAL_RADIUS)
    signal = signal / box_sum(exposure, c.FIRST_SIGNAL_RADIUS).clamp(min=1e-3)
    recorded: Tensor | float = 1.0
    if isinstance(ready, Tensor):
        recorded = (image_sum(photons.photons()) + 1e-9) / (image_sum(photons.photons(1 / ready)) + 1e-9)
    dimmest = (c.DIMMEST_SHARE * recorded * image_mean(signal.clamp(min=0))).clamp(*c.DIMMEST_SIGNAL) / recorded
    return model.response * signal.clamp(min=dimmest)


def _is_near_peak(capture: Capture, candidates: Candidates) -> Tensor:
    """(groups,) which photons lie near a clear peak. The others would add more noise than signal."""
    grid, first_bins = candidates.grid, tile_of_pixels(capture) * candidates.grid.bins

    def is_near(run: slice) -> Tensor:
        photons = candidates.photons.part(run)
        bins = grid.bin_of(grid.time_of(capture, photons.time, photons.skew(capture)) - 0.499)
        return pick(candidates.near_peak, photons.at(first_bins) + bins)

    return in_bands(is_near, len(candidates.photons.pixel), cost=4, device=capture.device, dim=0)


def _background_near_peaks(capture: Capture, candidates: Candidates) -> Tensor:
    """(H, W) mean background photons that arrive in the bins near the clear peaks."""
    background, edges = capture.model.background, candidates.grid.edges(capture)
    shares = (candidates.near_peak.float() @ background.shares(edges[:-1], edges[1:]).T).movedim(-1, 0)
    return (for_each_pixel(shares, c.TILE, capture.shape) * background.maps).sum(0)

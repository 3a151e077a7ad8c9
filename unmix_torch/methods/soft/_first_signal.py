"""A first estimate of each pixel's signal, at which its photons are weighed before its depth is known."""

import torch
from torch import Tensor

from unmix_torch._kernels.bands import in_bands
from unmix_torch._kernels.ragged import pick
from unmix_torch._kernels.tiles import for_each_pixel, is_below, neighbours
from unmix_torch.capture import Capture
from unmix_torch.methods.soft import _constants as c
from unmix_torch.methods.soft._candidates import Candidates, tile_of_pixels
from unmix_torch.optim.filters import image_mean, image_sum


def first_signal(capture: Capture, candidates: Candidates) -> Tensor:
    """(H, W) the photons near the tile's clear peaks, less their background, as a mean over like neighbours.

    It is never below `_dimmest_signal`.
    """
    model, photons, is_near = capture.model, candidates.photons, _is_near_peak(capture, candidates)
    ready = model.ready(photons.pixel, photons.time)
    recorded: Tensor | float = 1.0  # the share of the photons that arrive
    if isinstance(ready, Tensor):  # a recorded photon stands for 1 / ready that arrived
        ready = ready.clamp(min=c.LEAST_READY)
        arrived, variance = photons.photons(is_near / ready), photons.photons(is_near / ready**2)
        recorded = (image_sum(photons.photons()) + 1e-9) / (image_sum(photons.photons(1 / ready)) + 1e-9)
    else:
        arrived = variance = photons.photons(is_near)
    background, response = _background_near_peaks(capture, candidates), model.response
    own, exposure = (arrived - background) / response, capture.live * response

    # A count that is low by chance is not therefore precise: it has its background's noise, and one photon more.
    cautious_variance = torch.maximum(variance, background / recorded) + recorded**-2
    signal = _mean_of_like_neighbours(own, cautious_variance / response**2, exposure)
    square = own.square() - variance / response**2  # its mean is the square of the true signal
    return response * signal.clamp(min=_dimmest_signal(capture, signal.clamp(min=0), square * capture.live, recorded))


def _mean_of_like_neighbours(signal: Tensor, variance: Tensor, exposure: Tensor) -> Tensor:
    """(H, W) the mean of a noisy `signal` over the neighbours q that differ from a pixel p by no more than noise.

        (signal(p) - signal(q))^2 < LIKE_SIGMAS^2 * (variance(p) + variance(q))

    So a dim pixel is not judged at the signal of a bright neighbour, nor a small target at that of the sky. This is
    the idea of the paper's superpixels, equation (28). A neighbour counts by its `exposure`, and a pixel without any
    is like all its neighbours.
    """
    tolerance = (c.LIKE_SIGMAS**2 * variance).masked_fill(exposure == 0, torch.inf)

    def mean(rows: slice) -> Tensor:
        own_signal, own_tolerance, own_exposure = (image[..., rows, :] for image in (signal, tolerance, exposure))
        signals, tolerances, exposures = (
            neighbours(image, c.FIRST_SIGNAL_RADIUS) for image in (own_signal, own_tolerance, own_exposure)
        )
        weights = exposures * is_below((signals - own_signal).square_() - tolerances - own_tolerance, 0)
        return (weights * signals).sum(0) / weights.sum(0).clamp(min=1e-3)

    cost = 2 * (2 * c.FIRST_SIGNAL_RADIUS + 1) ** 2 * signal[..., 0, :].numel()
    return in_bands(mean, signal.shape[-2], cost=cost, device=signal.device, margin=c.FIRST_SIGNAL_RADIUS, least=16)


def _dimmest_signal(capture: Capture, signal: Tensor, square: Tensor, recorded: Tensor | float) -> Tensor:
    """The signal at which a dark pixel is judged. At none, its photons would say nothing for a surface or against it.

    It is a share of the signal that the image's surfaces have, and within `DIMMEST_SIGNAL`. In most images that is the
    mean of the (H, W) `signal`. Among much sky it is mean(`square`) / mean(`signal`), to which sky adds nothing. There
    the dark pixels are most likely sky, and to show that, the limit is raised to the noise under a pulse.
    """
    mean = image_mean(signal)
    usual = (c.DIMMEST_SHARE * recorded * mean).clamp(*c.DIMMEST_SIGNAL)
    of_surfaces = image_mean(square) / mean.clamp(min=1e-9) - c.SPARSE_FROM * mean
    under_pulse = image_mean(capture.background) * min(c.PEAK_WINDOW * capture.pulse.sigma / capture.span, 1)
    noise = (under_pulse * recorded).sqrt().clamp(min=c.DIMMEST_SIGNAL[1])
    return torch.maximum(usual, torch.minimum(c.DIMMEST_SHARE * recorded * of_surfaces, noise)) / recorded


def _is_near_peak(capture: Capture, candidates: Candidates) -> Tensor:
    """(groups,) which photons lie near a clear peak. The others would add more noise than signal."""
    grid, first_bins = candidates.grid, tile_of_pixels(capture) * candidates.grid.bins

    def is_near(run: slice) -> Tensor:
        photons = candidates.photons.part(run)
        bins = grid.bin_of(grid.time_of(capture, photons.time, photons.skew(capture)))
        return pick(candidates.near_peak, photons.at(first_bins) + bins)

    return in_bands(is_near, len(candidates.photons.pixel), cost=4, device=capture.device, dim=0)


def _background_near_peaks(capture: Capture, candidates: Candidates) -> Tensor:
    """(H, W) mean background photons that arrive in the bins near the clear peaks."""
    background, edges = capture.model.background, candidates.grid.edges(capture)
    shares = (candidates.near_peak.float() @ background.shares(edges[:-1], edges[1:]).T).movedim(-1, 0)
    return (for_each_pixel(shares, c.TILE, capture.shape) * background.maps).sum(0)

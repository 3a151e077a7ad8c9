"""Lone pixels, which do not see what their neighbours do. Their own strongest peak is a rival to those."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import softplus

from unmix_torch._kernels.nearby import best_windows
from unmix_torch._kernels.ragged import pick
from unmix_torch.capture import Capture
from unmix_torch.errors import plain
from unmix_torch.methods.soft import _constants as c
from unmix_torch.methods.soft._candidates import Candidates
from unmix_torch.methods.soft._inference import Posterior
from unmix_torch.optim.filters import image_mean
from unmix_torch.photons.returns import Returns, map_returns, signed_poisson_llr


class OwnPeaks(NamedTuple):
    """(H, W) the return that each pixel's own photons show, and log(scene(time)) + L(time, signal) of it.

    Where a pixel shows none that differs from what its neighbours propose, they are the proposal and -inf.
    """

    time: Tensor
    signal: Tensor
    log_odds: Tensor


def with_own_peaks(
    capture: Capture, candidates: Candidates, posterior: Posterior, signal: Tensor
) -> tuple[Posterior, Tensor]:
    """Let each pixel be lone, with a probability p that is fitted to the image.

    A lone pixel has a signal of its own, and any of the scene's depths:

        odds of a surface = (1 - p) * exp(log_odds) + p * scene(own time) * exp(L(own time, own signal))

    Args:
        posterior, signal: as inferred with the neighbours.

    Returns:
        The same two, as mixtures of both kinds of pixel.
    """
    own = _own_peaks(capture, candidates, posterior.time, signal)
    lone_share = fit_share(own.log_odds - posterior.log_odds)
    log_odds_of_lone = own.log_odds - posterior.log_odds + lone_share.logit()
    is_lone = log_odds_of_lone.sigmoid()
    log_odds = posterior.log_odds + (1 - lone_share).log() + softplus(log_odds_of_lone)
    mixed = _with_rival(posterior, own.time, is_lone, plain(candidates.grid.unit))
    return mixed._replace(log_odds=log_odds), torch.lerp(signal, own.signal, is_lone)


def fit_share(log_ratio: Tensor) -> Tensor:
    """The likeliest share p of pixels of some kind, from each one's (H, W) log-likelihood ratio of being so.

    By expectation-maximisation: p <- mean(p * ratio / (p * ratio + 1 - p)).
    """
    share = log_ratio.new_tensor(c.FIRST_SHARE)
    for _ in range(c.SHARE_STEPS):
        share = image_mean((log_ratio + share.logit()).sigmoid()).clamp(*c.SHARE_RANGE)
    return share


def _own_peaks(capture: Capture, candidates: Candidates, time: Tensor, signal: Tensor) -> OwnPeaks:
    """Start from each pixel's fullest window, where that lies apart from `time` or holds clearly more than `signal`."""
    model, grid = capture.model, candidates.grid
    middle, least_signal = _fullest_windows(capture)
    start = model.axis.from_cut(middle - model.skew, grid.cut)
    is_apart = (start - time.detach()).abs() > plain(grid.unit)
    pixel = (is_apart | (least_signal > signal)).flatten().nonzero()[:, 0]
    own_signal = torch.maximum(signal, least_signal)

    def maximise(returns: Returns, start: Tensor, signal: Tensor) -> Tensor:
        peak, _ = returns.fisher_scoring(start, signal, c.PEAK_STEPS, time_variance=grid.unit**2, signal_spread=0)
        return torch.stack([peak - start, returns.log_odds(peak, signal)])

    arrival = pick(start + model.skew, pixel)
    moved, height = map_returns(maximise, capture, pixel, arrival, pick(own_signal, pixel), slack=1)
    peak = pick(start, pixel) + moved
    prior = candidates.scene_density(pixel // math.prod(capture.shape), peak.detach()) * grid.unit

    def placed(values: Tensor, elsewhere: Tensor) -> Tensor:
        return elsewhere.flatten().index_put((pixel,), values).view_as(time)

    return OwnPeaks(placed(peak, time), own_signal, placed(height + prior.log(), torch.full_like(time, -torch.inf)))


def _with_rival(posterior: Posterior, rival: Tensor, probability: Tensor, unit: float) -> Posterior:
    """The mixture of the posterior and of one more time. The likelier of the two becomes the pixel's surface."""
    wins, farthest = probability > 0.5, c.FARTHEST_RIVAL * unit
    gap = (rival - posterior.time - posterior.shift_to_mean).clamp(-farthest, farthest)
    return posterior._replace(
        time=torch.where(wins, rival, posterior.time),
        shift_to_mean=torch.where(wins, (probability - 1) * gap, posterior.shift_to_mean + probability * gap),
        rival_variance=(1 - probability) * (posterior.rival_variance + probability * gap.square()),
    )


def _fullest_windows(capture: Capture) -> tuple[Tensor, Tensor]:
    """Of each pixel's window whose photons are least likely to be background: (H, W) its middle, and its least signal.

    That is the excess over the background, less `OWN_SIGMAS` standard errors, as the window was chosen for being full.
    """
    model = capture.model
    width = min(max(round(c.PEAK_WINDOW * capture.pulse.sigma), 2), capture.span)
    fewest = 1
    if capture.tally.repeats is None:
        background = capture.instrument.background_map(capture.shape, capture.device).mean()
        fewest = _fewest_photons(plain(background), width / capture.span)

    def merit(pixel: Tensor, start: Tensor, photons: Tensor) -> Tensor:
        return signed_poisson_llr(photons, model.expected_background(pixel, start, start + width))

    windows = best_windows(capture.tally, width, merit, fewest, stride=max(width // c.WINDOWS_A_WIDTH, 1))
    photons, middle = (image.view(model.shape) for image in windows)
    start = middle.nan_to_num() - (width - 1) / 2
    excess = photons - model.expected_background(model.pixels, start, start + width) - c.OWN_SIGMAS * photons.sqrt()
    return middle, excess / capture.pulse.share(width)


def _fewest_photons(background: float, window_share: float) -> int:
    """The smallest cluster that a flat background makes no more than `NOISE_PEAKS` times a pixel.

    Each of its photons opens a window, which then needs size - 1 more: a Poisson tail, the incomplete gamma function.
    """
    mean = torch.tensor(background * window_share, device="cpu")
    size = math.floor(mean) + 1
    while background * (torch.special.gammainc(mean.new_tensor(size - 1), mean) if size > 1 else 1) > c.NOISE_PEAKS:
        size += 1
    return size


def unseen_variance(candidates: Candidates, posterior: Posterior, detected: Tensor, valid: Tensor) -> Tensor:
    """(H, W) in ticks squared, the error that a pixel has if it is lone, but has returned no photon to show it.

    In foliage, the neighbours say little of such a pixel. With q the share of lone pixels, its probability is

        q * exp(-detected) / (q * exp(lone_log_odds) + (1 - q) * exp(log_odds))

    and its depth is any of the scene's. `depth_std` need not cover a probability below `UNCOVERED`.

    Args:
        posterior: as inferred with the neighbours.
        detected: (H, W) the mean number of photons that a return gives.
    """
    log_ratio = posterior.lone_log_odds - posterior.log_odds
    share = fit_share(log_ratio * valid)
    log_total = posterior.log_odds + torch.logaddexp(share.log() + log_ratio, (1 - share).log())
    probability = share * (-detected - log_total).clamp(max=0).exp()
    mean, variance = candidates.scene_moments()
    return (probability - c.UNCOVERED).clamp(min=0) * (variance + (posterior.time - mean).square())

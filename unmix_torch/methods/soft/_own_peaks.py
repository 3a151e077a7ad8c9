"""A pixel's own strongest peak, as a rival to what its tile and its neighbours propose."""

import math

import torch
from torch import Tensor
from torch.nn.functional import softplus

from unmix_torch._kernels.nearby import Windows, best_windows
from unmix_torch._kernels.ragged import pick
from unmix_torch.capture import Capture
from unmix_torch.errors import plain
from unmix_torch.methods.soft import _constants as c
from unmix_torch.methods.soft._candidates import Candidates
from unmix_torch.methods.soft._inference import Posterior
from unmix_torch.optim.filters import box_mean, image_mean
from unmix_torch.photons.returns import Returns, map_returns, signed_poisson_llr


def with_own_peaks(capture: Capture, candidates: Candidates, posterior: Posterior, signal: Tensor) -> Posterior:
    """Let each pixel be lone, with a probability p that is fitted to the image: its depth is then any of the scene's.

        odds of a surface = (1 - p) * exp(log_odds) + p * scene(own time) * exp(L(own time))

    Args:
        posterior: as inferred with the neighbours.
        signal: (H, W) a first estimate.
    """
    time, log_odds = _own_peaks(capture, candidates, posterior.time, signal)
    lone_share = fit_share(log_odds - posterior.log_odds)
    log_odds_of_lone = log_odds - posterior.log_odds + lone_share.logit()
    mixed = _with_rival(posterior, time, log_odds_of_lone.sigmoid(), plain(candidates.grid.unit))
    return mixed._replace(log_odds=(posterior.log_odds + (1 - lone_share).log() + softplus(log_odds_of_lone)).detach())


def fit_share(log_ratio: Tensor) -> Tensor:
    """The likeliest share p of pixels of some kind, from each one's (H, W) log-likelihood ratio of being so.

    By expectation-maximisation: p <- mean(p * ratio / (p * ratio + 1 - p)).
    """
    share = log_ratio.new_tensor(c.FIRST_SHARE)
    for _ in range(c.SHARE_STEPS):
        share = image_mean((log_ratio + share.logit()).sigmoid()).clamp(*c.SHARE_RANGE)
    return share


def _own_peaks(capture: Capture, candidates: Candidates, time: Tensor, signal: Tensor) -> tuple[Tensor, Tensor]:
    """(H, W) the time of each pixel's own peak, and log(scene) + L there; -inf if it has none apart from `time`."""
    model, grid = capture.model, candidates.grid
    start = model.axis.from_cut(_fullest_windows(capture).middle.view_as(time) - model.skew, grid.cut)
    pixel = ((start - time.detach()).abs() > plain(grid.unit)).flatten().nonzero()[:, 0]
    # The first signal counts only the photons near candidates.
    signal = torch.maximum(
        signal, box_mean((capture.counts - capture.background) * capture.live, c.FIRST_SIGNAL_RADIUS)
    )

    def maximise(returns: Returns, start: Tensor, signal: Tensor) -> Tensor:
        peak, _ = returns.fisher_scoring(start, signal, c.PEAK_STEPS, time_variance=grid.unit**2, signal_spread=0)
        return torch.stack([peak - start, returns.log_odds(peak, signal)])

    moved, height = map_returns(maximise, capture, pixel, pick(start + model.skew, pixel), pick(signal, pixel), slack=1)
    peak = pick(start, pixel) + moved
    prior = candidates.scene_density(pixel // math.prod(capture.shape), peak.detach()) * grid.unit
    log_odds = torch.full_like(time, -torch.inf).flatten().index_put((pixel,), height + prior.log())
    return time.flatten().index_put((pixel,), peak).view_as(time), log_odds.view_as(time)


def _with_rival(posterior: Posterior, rival: Tensor, probability: Tensor, unit: float) -> Posterior:
    """The mixture of the posterior and of one more time. The likelier of the two becomes the pixel's surface."""
    wins, farthest = probability > 0.5, c.FARTHEST_RIVAL * unit
    gap = (rival - posterior.time - posterior.shift_to_mean).clamp(-farthest, farthest)
    return posterior._replace(
        time=torch.where(wins, rival, posterior.time),
        shift_to_mean=torch.where(wins, (probability - 1) * gap, posterior.shift_to_mean + probability * gap),
        rival_variance=(1 - probability) * (posterior.rival_variance + probability * gap.square()),
    )


def _fullest_windows(capture: Capture) -> Windows:
    """Each pixel's window whose photons are least likely to be background."""
    width = min(max(round(c.PEAK_WINDOW * capture.pulse.sigma), 2), capture.span)
    fewest = 1
    if capture.tally.repeats is None:
        background = capture.instrument.background_map(capture.shape, capture.device).mean()
        fewest = _fewest_photons(plain(background), width / capture.span)

    def merit(pixel: Tensor, start: Tensor, photons: Tensor) -> Tensor:
        return signed_poisson_llr(photons, capture.model.expected_background(pixel, start, start + width))

    return best_windows(capture.tally, width, merit, fewest, stride=max(width // c.WINDOWS_A_WIDTH, 1))


def _fewest_photons(background: float, window_share: float) -> int:
    """The smallest cluster that a flat background makes no more than `NOISE_PEAKS` times a pixel.

    Each of its photons opens a window, which then needs size - 1 more: a Poisson tail, the incomplete gamma function.
    """
    mean = torch.tensor(background * window_share, device="cpu")
    size = math.floor(mean) + 1
    while background * (torch.special.gammainc(mean.new_tensor(size - 1), mean) if size > 1 else 1) > c.NOISE_PEAKS:
        size += 1
    return size

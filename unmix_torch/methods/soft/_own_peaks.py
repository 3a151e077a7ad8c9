"""A pixel's own strongest peak, as a rival to what its tile and its neighbours propose."""

import math

import torch
from torch import Tensor

from unmix_torch._kernels.ragged import pick
from unmix_torch._kernels.threads import map_batches
from unmix_torch.capture import Capture
from unmix_torch.methods.soft import _constants as c
from unmix_torch.methods.soft._candidates import Candidates
from unmix_torch.optim.filters import box_mean, image_sum
from unmix_torch.photons.returns import Returns, map_returns, signed_poisson_llr


def weigh_own_peaks(
    capture: Capture, found: Candidates, time: Tensor, signal: Tensor, log_odds: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Let each pixel be lone, with a probability p that is fitted to the image: its depth is then any of the scene's.

        odds = (1 - p) * exp(log_odds) + p * scene(own time) * exp(log-odds of the own peak)

    Args:
        time, signal, log_odds: (H, W) as inferred with the neighbours; the time is without skew.

    Returns:
        (H, W) images: the own peak's time without skew, its probability, and the logarithm of the odds above.
    """
    model, unit = capture.model, max(capture.pulse.sigma, found.step)
    own = model.axis.from_cut(_fullest_windows(capture) - model.skew, found.cut)
    pixel = ((own - time.detach()).abs() > unit).flatten().nonzero()[:, 0]
    # The first signal counts only the photons near candidates.
    signal = torch.maximum(
        signal, box_mean((capture.counts - capture.background) * capture.live, c.FIRST_SIGNAL_RADIUS)
    )

    def fisher_scoring(returns: Returns, start: Tensor, signal: Tensor) -> Tensor:
        peak, _ = returns.fisher_scoring(start, signal, 2, time_variance=unit**2, signal_spread=0)
        return torch.stack([peak - start, returns.log_odds(peak, signal)])

    moved, height = map_returns(
        fisher_scoring, capture, pixel, pick(own + model.skew, pixel), pick(signal, pixel), slack=1
    )
    peak = pick(own, pixel) + moved
    pixels = math.prod(capture.shape)
    prior = found.scene_density(pixel // pixels, peak) * unit
    ratio = (
        torch.full_like(time, -torch.inf).flatten().index_put((pixel,), height + prior.log()).view_as(time) - log_odds
    )
    lone, gain = ratio.new_tensor(0.01), ratio.detach().clamp(-60, 60).exp()
    for _ in range(6):  # expectation-maximisation
        lone = image_sum(gain / (gain + (1 / lone - 1))).div(pixels).clamp(1e-6, 0.9)
    own = time.flatten().index_put((pixel,), peak).view_as(time)
    ratio = ratio + lone.logit()
    return own, ratio.sigmoid(), log_odds + (1 - lone).log() + torch.nn.functional.softplus(ratio)


def _fullest_windows(capture: Capture) -> Tensor:
    """(H, W) the middle tick of the window that stands out most from the background; NaN where none does."""
    model, tally = capture.model, capture.tally
    width = min(max(round(c.PEAK_WINDOW * capture.pulse.sigma), 2), capture.span)
    fewest = (
        _fewest_photons(
            float(capture.instrument.background_map(capture.shape, capture.device).mean()), width / capture.span
        )
        if tally.repeats is None
        else 1
    )
    best = torch.zeros(capture.counts.numel(), device=capture.device)
    middle = torch.full_like(best, torch.nan)

    def search(entries: slice) -> None:
        ticks = tally.ticks[entries]
        extent = ticks[fewest - 1 :] - ticks[: max(len(ticks) - fewest + 1, 0)]
        # In a bright pixel, a window at each quarter of its width is enough.
        entry = ((extent >= 0) & (extent < width)).nonzero()[:, 0]
        quarter, before = pick(ticks, entry) // max(width // 4, 1), entry.new_full((1,), -2)
        entry = entry[(quarter.diff(prepend=before) != 0) | (entry.diff(prepend=before) > 1)] + entries.start
        pixel, start = torch.searchsorted(tally.starts, entry, right=True) - 1, pick(tally.ticks, entry)
        stop = tally.search(pixel, start + width)
        photons = (tally.photons_before_entry(stop) - tally.photons_before_entry(entry)).float()
        merit = signed_poisson_llr(photons, model.expected_background(pixel, start, start + width))
        best.scatter_reduce_(0, pixel, merit, "amax")
        winner = (merit == pick(best, pixel)).nonzero()[:, 0]
        centre = (pick(start, winner) + pick(tally.ticks, pick(stop, winner) - 1)) / 2
        middle.scatter_reduce_(0, pick(pixel, winner), centre, "amin", include_self=False)

    map_batches(search, [entries for _, entries in tally.bands()], capture.device)
    return middle.view_as(capture.counts)


def _fewest_photons(background: float, window_share: float) -> int:
    """The smallest cluster that a flat background makes no more than `NOISE_PEAKS` times a pixel."""
    mean = torch.tensor(background * window_share, device="cpu")
    size = math.floor(mean) + 1
    while background * (torch.special.gammainc(mean.new_tensor(size - 1), mean) if size > 1 else 1) > c.NOISE_PEAKS:
        size += 1
    return size

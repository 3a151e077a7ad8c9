"""The likelihood of one pixel's photons, maximised over the delay or over the signal."""

import math

import torch
from torch import Tensor

from unmix_torch._kernels.ragged import PAD, chunk_budget, pick
from unmix_torch.capture import Capture
from unmix_torch.photons.returns import Returns, map_image_returns, signed_poisson_llr
from unmix_torch.physics.pulse import lobe_shifts

CANDIDATES = 4  # delays that are refined in each pixel
WINDOW_SIGMAS = 4  # of the windows that propose them
NEWTON_STEPS = 5
SLACK = 3  # pulse widths that those steps may cover


@torch.no_grad()
def log_matched_filter(capture: Capture, signal: Tensor | float = 1.0, background: Tensor | float = 0.0) -> Tensor:
    """Find the delay that maximises each pixel's `PhotonModel.log_odds`.

    The fullest windows propose delays and Newton's method refines them, so the cost follows the photons and not
    the length of the gate.

    Args:
        signal, background: mean photons a pixel; numbers or (H, W). By default, all photons are signal.

    Returns:
        (H, W) fractional ticks from the capture's origin, not wrapped or clamped; 0 where a pixel is empty.
    """
    capture = capture.changed(
        instrument=capture.instrument.changed(background=background, flat_share=capture.instrument.flat_share)
    )
    starts = torch.zeros(CANDIDATES, capture.counts.numel(), device=capture.device)
    for pixels, ticks in capture.padded(chunk_budget(capture.device) // CANDIDATES):
        starts[:, pixels] = _propose(capture, pixels, ticks).T.float()
    signal = capture.model.image(signal)
    slack = SLACK + lobe_shifts(capture.pulse)[-1] / capture.pulse.sigma
    peaks = [map_image_returns(_climb, capture, start.view(capture.shape), signal, slack=slack) for start in starts]
    time, log_odds = torch.stack(peaks, 1)
    return time.gather(0, log_odds.max(0, keepdim=True).indices)[0] * (capture.counts > 0)


@torch.no_grad()
def signal_at(capture: Capture, time: Tensor) -> Tensor:
    """The constrained ML signal, (H, W) photons, of surfaces known to lie at `time` (H, W) ticks from the origin."""
    return map_image_returns(Returns.likeliest_signal, capture, time, slack=SLACK)


def _propose(capture: Capture, pixels: Tensor, ticks: Tensor) -> Tensor:
    """The (pixels, CANDIDATES) middles of the windows that stand out most; of equal ones, the tightest."""
    model, padding = capture.model, ticks == PAD
    width, counts = math.ceil(WINDOW_SIGMAS * model.pulse.sigma), pick(capture.counts, pixels)[:, None].clamp(min=1)
    first = ticks.masked_fill(padding, 0)
    laps, end = model.axis.laps(first + width)
    last = torch.searchsorted(ticks, end) + laps * counts - 1
    lap = last // counts
    extent = (ticks.gather(1, last - lap * counts) + lap * capture.span - first).masked_fill_(padding, 0)
    merit = last + 1 - torch.arange(first.shape[1], device=first.device) - extent / width
    if not model.has_uniform_background_rate:
        merit = signed_poisson_llr(merit.clamp(min=0), model.expected_background(pixels[:, None], first, first + width))
    best = merit.masked_fill_(padding, -torch.inf).topk(min(CANDIDATES, first.shape[1])).indices
    return (first + extent // 2).gather(1, best[:, torch.arange(CANDIDATES, device=best.device) % best.shape[1]])


def _climb(returns: Returns, time: Tensor, signal: Tensor) -> Tensor:
    """(2, n) the nearest maximum of the log-odds, and its height. With few photons this takes their own curvature."""
    model, pulse = returns.model, returns.model.pulse
    if len(shifts := lobe_shifts(pulse)) > 1:
        fits = torch.stack([returns.log_odds(time + shift, signal) for shift in shifts], 1)
        time = time + time.new_tensor(shifts)[fits.argmax(1)]
    for _ in range(NEWTON_STEPS):
        offset, odds = returns.odds(time, signal)
        share, score = odds / (1 + odds), pulse.score(offset)
        photons, slope, lost = returns.total(torch.stack([share, share * score, share * score.square() / (1 + odds)]))
        if not model.has_uniform_background_rate:
            slope = slope - signal * model.moments(returns.pixel, time, signal).slope
        complete = photons * pulse.information  # the curvature if the labels were known
        step = slope / (complete - lost).maximum(complete / 4).clamp(min=1e-30)
        time = time + step.clamp(-pulse.sigma, pulse.sigma)
    return torch.stack([time, returns.log_odds(time, signal)])

"""The likelihood of one pixel's photons, maximised over the delay or over the signal."""

import math

import torch
from torch import Tensor

from unmix_torch._kernels.ragged import PAD
from unmix_torch._kernels.windows import PhotonRows
from unmix_torch.capture import Capture
from unmix_torch.photons.delay import newton_ascent
from unmix_torch.photons.returns import Returns, map_image_returns, signed_poisson_llr
from unmix_torch.physics.pulse import lobe_shifts

__all__ = ["signal_at"]

CANDIDATES = 4  # delays that are refined in each pixel
WINDOW_SIGMAS = 4  # of the windows that propose them
NEWTON_STEPS = 5
LEAST_CURVATURE = 0.25  # of that with known labels; it keeps a step uphill where the log-odds are not concave
SLACK = 3  # pulse widths that those steps may cover


@torch.no_grad()
def log_matched_filter(capture: Capture, signal: Tensor | float = 1.0, background: Tensor | float = 0.0) -> Tensor:
    """Find the delay that maximises each pixel's `PhotonModel.log_odds`: equation (19).

    The fullest windows propose delays and Newton's method refines them, so the cost follows the occupied bins and
    not the length of the gate.

    Args:
        signal, background: mean photons a pixel; numbers or (H, W). By default, all photons are signal.

    Returns:
        (H, W) fractional ticks from the capture's origin, not wrapped or clamped; 0 where a pixel is empty.
    """
    capture = capture.changed(
        instrument=capture.instrument.changed(background=background, flat_share=capture.instrument.flat_share)
    )
    starts = torch.zeros(CANDIDATES, capture.counts.numel(), device=capture.device)
    for pixels, ticks, repeats in capture.tally.padded(cost=CANDIDATES):
        starts[:, pixels] = _propose(capture, pixels, PhotonRows(ticks, repeats, capture.span)).T.float()
    signal = capture.model.image(signal)
    slack = SLACK + lobe_shifts(capture.pulse)[-1] / capture.pulse.sigma
    peaks = [map_image_returns(_peak, capture, start.view(capture.shape), signal, slack=slack) for start in starts]
    time, log_odds = torch.stack(peaks, 1)
    return time.gather(0, log_odds.max(0, keepdim=True).indices)[0] * (capture.counts > 0)


@torch.no_grad()
def signal_at(capture: Capture, time: Tensor) -> Tensor:
    """(H, W) signal photons by equation (15), of surfaces known to lie at `time` (H, W) ticks from the origin."""
    return map_image_returns(Returns.likeliest_signal, capture, time, slack=SLACK)


def _propose(capture: Capture, pixels: Tensor, photons: PhotonRows) -> Tensor:
    """The (pixels, CANDIDATES) middles of the windows that stand out most; of equal ones, the tightest."""
    model, start = capture.model, photons.window_starts
    width = math.ceil(WINDOW_SIGMAS * model.pulse.sigma)
    size, extent = photons.window_sizes_and_extents(width, model.axis.cyclic)
    merit = size - extent / width
    if not model.has_uniform_background_rate:
        merit = signed_poisson_llr(merit.clamp(min=0), model.expected_background(pixels[:, None], start, start + width))
    best = merit.masked_fill_(photons.ticks == PAD, -torch.inf).topk(min(CANDIDATES, start.shape[1])).indices
    return (start + extent // 2).gather(1, best[:, torch.arange(CANDIDATES, device=best.device) % best.shape[1]])


def _peak(returns: Returns, time: Tensor, signal: Tensor) -> Tensor:
    """(2, n) the nearest maximum of the log-odds, and its height. With few photons this takes their own curvature."""
    model, pulse = returns.model, returns.model.pulse

    def newton_step(time: Tensor) -> Tensor:
        offset, odds = returns.odds(time, signal)
        share, score = odds / (1 + odds), pulse.score(offset)
        photons, slope, lost = returns.total(torch.stack([share, share * score, share * score.square() / (1 + odds)]))
        if not model.has_uniform_background_rate:
            slope = slope - signal * model.moments(returns.pixel, time, signal).slope
        with_labels = photons * pulse.information
        return slope / (with_labels - lost).maximum(with_labels * LEAST_CURVATURE).clamp(min=1e-30)

    time = newton_ascent(time, pulse, lambda time: returns.log_odds(time, signal), newton_step, [1] * NEWTON_STEPS)
    return torch.stack([time, returns.log_odds(time, signal)])

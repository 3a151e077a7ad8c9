"""The delay that best explains some photons: the log-matched filter of equation (19), near a first guess."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from unmix_torch.physics.pulse import GaussianPulse, Pulse, lobe_shifts

STEP_LIMITS = (0.5, 0.5, 0.25, 0.125)  # pulse widths; they shrink, or a sharp-edged pulse would oscillate
STRAY_SHARE = 1e-3  # of the pulse's height; a photon outside the pulse would otherwise rule a delay out


def newton_ascent(
    delay: Tensor,
    pulse: Pulse,
    log_likelihood: Callable[[Tensor], Tensor],
    newton_step: Callable[[Tensor], Tensor],
    limits: Sequence[float],
) -> Tensor:
    """Climb from (n,) delays to a maximum of `log_likelihood`, after choosing among the pulse's lobes.

    Args:
        newton_step: the slope of the log-likelihood over its curvature, in ticks.
        limits: the longest move of each step, in pulse widths.
    """
    if len(shifts := lobe_shifts(pulse)) > 1:
        fits = torch.stack([log_likelihood(delay + shift) for shift in shifts], 1)
        delay = delay + delay.new_tensor(shifts)[fits.argmax(1)]
    for limit in limits:
        delay = delay + newton_step(delay).clamp(-limit * pulse.sigma, limit * pulse.sigma)
    return delay


def likeliest_delay(offsets: Tensor, inside: Tensor, pulse: Pulse) -> Tensor:
    """The (rows,) delay d that maximises sum log pulse(offset - d), for photons that are all signal: equation (20).

    Args:
        offsets: (rows, slots) ticks.
        inside: (rows, slots) how many photons lie at each; true counts as one.
    """
    photons = inside.sum(1).clamp(min=1)
    mean = (offsets * inside).sum(1) / photons
    if isinstance(pulse, GaussianPulse):
        return mean

    def log_likelihood(delay: Tensor) -> Tensor:
        return ((pulse.density(offsets - delay[:, None]) + STRAY_SHARE / pulse.half_width_68).log() * inside).sum(1)

    def fisher_step(delay: Tensor) -> Tensor:
        return (pulse.score(offsets - delay[:, None]) * inside).sum(1) / (photons * pulse.information)

    return newton_ascent(mean, pulse, log_likelihood, fisher_step, STEP_LIMITS)

"""Which surface each pixel sees: the steps of `Soft.gather`, in their order."""

from typing import NamedTuple

import torch
from torch import Tensor

from unmix_torch import stages
from unmix_torch._capture_batch import common_value
from unmix_torch.capture import Capture
from unmix_torch.errors import plain
from unmix_torch.methods.soft import _constants as c
from unmix_torch.methods.soft._candidates import select_candidates
from unmix_torch.methods.soft._first_signal import first_signal
from unmix_torch.methods.soft._inference import infer
from unmix_torch.methods.soft._own_peaks import unseen_variance, with_own_peaks
from unmix_torch.methods.soft._photon_groups import merge_width
from unmix_torch.methods.soft._prior import Prior
from unmix_torch.methods.soft._time_grid import TimeGrid
from unmix_torch.methods.soft._validity import is_glow, is_surface, signal_steps
from unmix_torch.optim.filters import image_mean
from unmix_torch.photons.returns import Returns, ReturnStatistics, map_image_returns


class Surface(NamedTuple):
    """One return of each pixel. Images are (H, W). Times are ticks without skew, counted on through the period's end.

    Attributes:
        time: the posterior mean on the likeliest surface.
        shift_to_mean: how far the other surfaces move the posterior mean from there.
        rival_variance: the variance that they add.
        unseen_variance: that of a surface of the pixel's own from which no photon came.
        signal: a first estimate of the signal photons, at which the photons were weighed.
        valid: whether there is a surface at all.
        photons, kept, detectable, score, information, signal_time_coupling: as in `ReturnStatistics`.
        rivals: (4, H, W) where asked for: the fields of `Rivals`.
    """

    time: Tensor
    shift_to_mean: Tensor
    rival_variance: Tensor
    unseen_variance: Tensor
    signal: Tensor
    valid: Tensor
    photons: Tensor
    kept: Tensor
    detectable: Tensor
    score: Tensor
    information: Tensor
    signal_time_coupling: Tensor
    rivals: Tensor | None = None


def find_surface(
    capture: Capture, taken: list[Tensor] | None, cut: int, count: int | None, prior: Prior, rivals: bool = False
) -> Surface:
    """Infer one surface.

    Args:
        taken: among layers, the (H, W) times of those that are found already, NaN where there is none.
        cut, count: as in `select_candidates`.
        rivals: whether to fill in `Surface.rivals`.
    """
    stages.begin("candidates", 0.05)
    candidates = select_candidates(capture, count, cut)
    grid, pooled_signal = candidates.grid, first_signal(capture, candidates)
    precision = image_mean(pooled_signal) * capture.pulse.information
    is_bright = bool(common_value(precision * grid.step**2 > c.COARSE_GRID))

    stages.begin("message passing", 0.25)
    joint = infer(capture, candidates, pooled_signal, prior, taken, rivals)

    stages.begin("validity", 0.7)
    allows_lone_pixels = taken is None and c.OWN_PEAKS  # among layers, a pixel's own peak may be another layer's
    posterior, signal = joint, pooled_signal
    if allows_lone_pixels:
        posterior, signal = with_own_peaks(capture, candidates, joint, pooled_signal)
    time, scored_signal, statistics = _weigh_photons(capture, grid, posterior.time, signal, is_bright)

    log_odds = posterior.log_odds.detach()
    if taken is None and not capture.model.background.is_flat:
        log_odds = log_odds.masked_fill(is_glow(capture, posterior.time + capture.model.skew), c.LOG_ODDS_RANGE[0])
    steps = signal_steps(signal, variance=scored_signal / statistics.kept + statistics.detectable**-2)
    valid = is_surface(log_odds, steps, capture.span / plain(grid.unit)) & capture.live

    unseen = torch.zeros_like(time)
    if allows_lone_pixels:
        unseen = unseen_variance(candidates, joint, pooled_signal * statistics.detectable, valid)
    return Surface(
        time=time,
        shift_to_mean=posterior.shift_to_mean,
        rival_variance=posterior.rival_variance,
        unseen_variance=unseen,
        signal=scored_signal,
        valid=valid,
        **statistics._asdict(),
        rivals=posterior.rivals if rivals else None,
    )


def _weigh_photons(
    capture: Capture, grid: TimeGrid, time: Tensor, signal: Tensor, is_bright: bool
) -> tuple[Tensor, Tensor, ReturnStatistics]:
    """(H, W) the time, the signal, and what the photons say of a return there.

    Where the photons are more precise than the grid, or a detector distorts them, Fisher scoring first moves both.
    """
    steps = c.SCORING_STEPS if is_bright or capture.model.detector is not None else 0

    def weigh(returns: Returns, start: Tensor, signal: Tensor) -> Tensor:
        time, signal = returns.fisher_scoring(start, signal, steps, (c.TIME_SPREAD * grid.unit) ** 2, c.SIGNAL_SPREAD)
        return torch.stack([time - start, signal, *returns.statistics(time, signal)])

    merge = merge_width(capture) if is_bright else 1
    arrival = time + capture.model.skew
    moved, signal, *statistics = map_image_returns(weigh, capture, arrival, signal, slack=steps / 2, merge=merge)
    return time + moved, signal, ReturnStatistics(*statistics)

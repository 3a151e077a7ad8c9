"""Which surface each pixel sees: the posterior over its tile's candidate times, inferred jointly over the image."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from unmix_torch import stages
from unmix_torch._capture_batch import common_value
from unmix_torch.capture import Capture
from unmix_torch.methods.soft import _constants as c
from unmix_torch.methods.soft._candidates import Candidates, select_candidates
from unmix_torch.methods.soft._inference import infer
from unmix_torch.methods.soft._own_peaks import weigh_own_peaks
from unmix_torch.methods.soft._photon_groups import merge_width
from unmix_torch.methods.soft._prior import Prior
from unmix_torch.methods.soft._validity import is_glow, is_surface
from unmix_torch.optim.filters import box_sum, image_mean, image_sum
from unmix_torch.photons.returns import Returns, map_image_returns


@dataclass(frozen=True)
class Surface:
    """Images are (H, W). Times are ticks without skew, counted on through the period's end.

    Attributes:
        time: the posterior mean on the likeliest surface.
        shift_to_mean: how far the other surfaces move the posterior mean from there.
        rival_variance: the variance that they add.
        signal: a first estimate of the signal photons.
        valid: whether there is a surface at all.
        photons, kept, detectable, score, information, signal_time_coupling: as in `ReturnStatistics`.
        rivals: (4, H, W) where asked for: the likeliest time on a nearer surface and on a farther one, and their
            probabilities.
    """

    time: Tensor
    shift_to_mean: Tensor
    rival_variance: Tensor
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
    capture: Capture, taken: list[Tensor] | None, cut: int, candidates: int | None, prior: Prior, rivals: bool = False
) -> Surface:
    """Infer one surface.

    Args:
        taken: among layers, the (H, W) times of those that are found already, NaN where there is none.
        cut: the tick at which cyclic time is cut open.
    """
    stages.begin("candidates", 0.05)
    found = select_candidates(capture, candidates, cut)
    signal, unit = _first_signal(capture, found), max(capture.pulse.sigma, found.step)
    is_bright = common_value(image_mean(signal) * capture.pulse.information * found.step**2 > c.COARSE_GRID)
    stages.begin("message passing", 0.25)
    summary = infer(capture, found, signal, prior, taken, rivals)
    time, shift, variance, log_odds = summary[:4]
    log_odds = log_odds.detach()

    stages.begin("validity", 0.7)
    if taken is None and c.OWN_PEAKS:
        own, chance, log_odds = weigh_own_peaks(capture, found, time, signal, log_odds)
        time, shift, variance = _with_rival(time, shift, variance, own, chance, unit)
    if taken is None and not capture.model.background.is_flat:
        log_odds = log_odds.masked_fill(is_glow(capture, time.detach() + capture.model.skew), c.LOG_ODDS_RANGE[0])
    valid = is_surface(log_odds, capture.span / unit) & capture.live
    time, signal, *weighed = _weigh_photons(capture, time, signal, found.step, bool(is_bright))
    return replace(Surface(time, shift, variance, signal, valid, *weighed), rivals=summary[4:] if rivals else None)


def _first_signal(capture: Capture, found: Candidates) -> Tensor:
    """The photons near the candidates, less their background; never so low that a photon would say nothing."""
    model, echoes = capture.model, found.echoes
    ready = model.ready(echoes.pixel, echoes.time)
    ready = ready.clamp(min=c.LEAST_READY) if isinstance(ready, Tensor) else ready
    excess, exposure = echoes.photons(found.at_peak / ready) - found.background, capture.live * model.response
    signal = box_sum(excess * capture.live, c.FIRST_SIGNAL_RADIUS)
    signal = signal / box_sum(exposure, c.FIRST_SIGNAL_RADIUS).clamp(min=1e-3)
    recorded: Tensor | float = 1.0
    if isinstance(ready, Tensor):
        recorded = (image_sum(echoes.photons()) + 1e-9) / (image_sum(echoes.photons(1 / ready)) + 1e-9)
    dimmest = (c.DIMMEST_SHARE * recorded * image_mean(signal.clamp(min=0))).clamp(*c.DIMMEST_SIGNAL) / recorded
    return model.response * signal.clamp(min=dimmest)


def _with_rival(
    time: Tensor, shift: Tensor, variance: Tensor, rival: Tensor, chance: Tensor, unit: float
) -> tuple[Tensor, Tensor, Tensor]:
    """The first three of `Surface`, with one more possible time that has this `chance`."""
    wins, farthest = chance > 0.5, c.FARTHEST_RIVAL * unit
    gap = (rival - time - shift).clamp(-farthest, farthest)
    variance = (1 - chance) * (variance + chance * gap.square())
    return torch.where(wins, rival, time), torch.where(wins, (chance - 1) * gap, shift + chance * gap), variance


def _weigh_photons(capture: Capture, time: Tensor, signal: Tensor, step: int, is_bright: bool) -> Tensor:
    """(8, H, W): the time, the signal, and `ReturnStatistics` there. Bright pixels first leave the grid."""
    model, pulse = capture.model, capture.pulse
    steps = 3 if is_bright or model.detector is not None else 0

    def statistics(returns: Returns, start: Tensor, signal: Tensor) -> Tensor:
        time, signal = returns.fisher_scoring(start, signal, steps, (max(pulse.sigma, step) / 2) ** 2, c.SIGNAL_SPREAD)
        return torch.stack([time - start, signal, *returns.statistics(time, signal)])

    merge = merge_width(capture) if is_bright else 1
    moved, *images = map_image_returns(statistics, capture, time + model.skew, signal, slack=steps / 2, merge=merge)
    return torch.stack([time + moved, *images])

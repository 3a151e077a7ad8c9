"""Which surface each pixel sees: the posterior over its tile's candidate times, inferred jointly over the image."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from unmix_torch import stages
from unmix_torch._ragged import chunk_budget
from unmix_torch.capture import Capture
from unmix_torch.methods.soft import _constants as c
from unmix_torch.methods.soft._candidates import Candidates, in_whole_tiles, nominate, tile_of
from unmix_torch.methods.soft._own_peaks import weigh_own_peaks
from unmix_torch.methods.soft._prior import Prior, jump_floor
from unmix_torch.methods.soft._validity import is_glow, is_surface
from unmix_torch.optim.filters import box_sum
from unmix_torch.optim.message_passing import neighbours_belief
from unmix_torch.photons._returns import Returns, weigh_image


@dataclass(frozen=True)
class Surface:
    """Images are (H, W). Times are ticks without skew, counted on through the period's end.

    Attributes:
        time: the posterior mean on the likeliest surface.
        shift_to_mean: how far the other surfaces move the posterior mean from there.
        rival_variance: the variance that they add.
        signal: a first estimate of the signal photons.
        valid: whether there is a surface at all.
        photons, kept, detectable, score, information, confusion: as in `Weighed`, at that time and signal.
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
    confusion: Tensor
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
    found = nominate(capture, candidates, cut)
    signal, unit = _first_signal(capture, found), max(capture.pulse.sigma, found.step)
    stages.begin("likelihood", 0.25)
    likelihood = _log_likelihood(capture, found, signal)
    peak = likelihood.amax(-1)
    limit = c.MOST_LOG_ODDS if taken is None else c.MOST_LOG_ODDS_AMONG_LAYERS
    likelihood.sub_(peak[..., None]).clamp_(min=-limit).exp_()
    for other in taken or []:
        distance = (found.pixel_times() - in_whole_tiles(other, torch.nan)[..., None]).abs()
        likelihood.masked_fill_(distance < c.SAME_SURFACE * unit, 1e-12)

    stages.begin("message passing", 0.4)
    floor = in_whole_tiles(jump_floor(capture.background) * prior.jump * (found.step / unit), 1e-3)
    beliefs = neighbours_belief(likelihood, found.times, prior.kernel(unit, found.step), floor, c.ROUNDS)
    height, width = capture.shape
    strips = zip(likelihood.split(c.TILE), beliefs, found.times, strict=True)
    summary = torch.cat([_summarise(*strip, unit, rivals) for strip in strips], 1)[:, :height, :width]
    time, shift, variance, support = summary[:4]
    log_odds = support.detach().log() + peak[:height, :width]

    stages.begin("validity", 0.7)
    if taken is None and c.OWN_PEAKS:
        own, chance, log_odds = weigh_own_peaks(capture, found, time, signal, log_odds)
        time, shift, variance = _with_rival(time, shift, variance, own, chance, unit)
    if taken is None and not capture.model.background.is_flat:
        log_odds = log_odds.masked_fill(is_glow(capture, time.detach() + capture.model.skew), c.LOG_ODDS_RANGE[0])
    valid = is_surface(log_odds, capture.span / unit) & capture.live
    time, signal, *weighed = _weigh_photons(capture, time, signal, found.step)
    return Surface(time, shift, variance, signal, valid, *weighed, rivals=summary[4:] if rivals else None)


def _first_signal(capture: Capture, found: Candidates) -> Tensor:
    """The photons near the candidates, less their background; never so low that a photon would say nothing."""
    model, echoes = capture.model, found.echoes
    ready = model.ready(echoes.pixel, echoes.time)
    ready = ready.clamp(min=c.LEAST_READY) if isinstance(ready, Tensor) else ready
    excess, exposure = echoes.photons(found.at_peak / ready) - found.background, capture.live * model.response
    signal = box_sum(excess * capture.live, c.FIRST_SIGNAL_RADIUS)
    signal = signal / box_sum(exposure, c.FIRST_SIGNAL_RADIUS).clamp(min=1e-3)
    recorded = (echoes.count.sum() + 1e-9) / ((echoes.count / ready).sum() + 1e-9)
    dimmest = (c.DIMMEST_SHARE * recorded * signal.clamp(min=0).mean()).clamp(*c.DIMMEST_SIGNAL) / recorded
    return model.response * signal.clamp(min=dimmest)


def _log_likelihood(capture: Capture, found: Candidates, signal: Tensor) -> Tensor:
    """(H, W, candidates) `PhotonModel.log_odds`, on the image padded to whole tiles."""
    model, width, (rows, columns, count) = capture.model, capture.shape[1], found.times.shape
    early, late = (c.ODDS_REACH * end for end in model.pulse.reach)
    taps = min(count, math.ceil((late - early) / found.step))  # candidates that one photon can bear on
    times, tap = found.times.flatten(), torch.arange(taps, device=capture.device)
    pixel = model.pixels.flatten()
    tiles, cells = tile_of(pixel, width), (pixel // width * (columns * c.TILE) + pixel % width) * count
    # One ascending sequence of all tiles' candidates, so that one search serves every photon.
    keys = (torch.arange(rows * columns, device=capture.device)[:, None] << 32) + found.times.flatten(0, 1).long()
    total = -in_whole_tiles(signal * capture.live, 0)[..., None] * _detectable(capture, found)
    for echoes in found.echoes.split(chunk_budget(capture.device) // (2 * taps)):
        tile, rate = echoes.at(tiles), model.background.rate(echoes.pixel, echoes.time)
        time = echoes.time - echoes.at(model.skew) if isinstance(model.skew, Tensor) else echoes.time
        time = model.axis.from_cut(time, found.cut)
        first = torch.searchsorted(keys.flatten(), (tile << 32) + (time - late).long()) - tile * count
        first.clamp_(max=count - taps)
        offset = time[:, None] - times.unfold(0, taps, 1).index_select(0, tile * count + first)
        gain = model.odds(offset, echoes.at(signal)[:, None], rate[:, None]).add_(1).log_().mul_(echoes.count[:, None])
        total.view(-1).scatter_add_(0, ((echoes.at(cells) + first)[:, None] + tap).flatten(), gain.flatten())
    return total


def _detectable(capture: Capture, found: Candidates) -> Tensor:
    """(H, W, candidates) on the padded image."""
    model = capture.model
    if model.detector is None and not isinstance(model.skew, Tensor):
        return found.pixel_times(model.detectable(model.pixels[0, 0], found.times))
    times = found.pixel_times() + in_whole_tiles(model.image(model.skew), 0)[..., None]
    return model.detectable(in_whole_tiles(model.pixels, 0)[..., None], times)


def _summarise(likelihood: Tensor, belief: Tensor, times: Tensor, unit: float, rivals: bool) -> Tensor:
    """For one row of tiles, (4, TILE, W): the first three of `Surface`, and the likelihood that neighbours expect."""
    reach, farthest = c.SAME_SURFACE * unit, c.FARTHEST_RIVAL * unit
    posterior = (likelihood * belief).unflatten(1, (len(times), c.TILE)).transpose(0, 1).flatten(1, 2)
    evidence = posterior.sum(-1, keepdim=True)
    posterior = posterior / evidence
    together = ((times[:, :, None] - times[:, None, :]).abs() / reach).square().neg().add(1).clamp(min=0)
    mode = times.gather(1, (posterior @ together).max(-1).indices)
    offset = (times[:, None, :] - mode[..., None]).clamp_(-farthest, farthest)
    on_surface = posterior * (offset.abs() < reach)
    centre = (on_surface * offset).sum(-1) / on_surface.sum(-1)
    shift = (posterior * offset).sum(-1) - centre
    variance = ((posterior - on_surface) * (offset - centre[..., None]).square()).sum(-1) - shift.square()
    images = [mode + centre, shift, variance.clamp(min=0), evidence[..., 0]]
    if rivals:
        sides = [(posterior * (side * offset >= reach)).max(-1) for side in (-1, 1)]
        images += [torch.where(chance > 0, times.gather(1, index), mode) for chance, index in sides]
        images += [chance for chance, _ in sides]
    time, shift, variance, evidence, *more = (
        torch.stack(images).unflatten(2, (c.TILE, c.TILE)).transpose(1, 2).flatten(2)
    )
    return torch.stack([time, shift, variance, evidence / belief.sum(-1), *more])


def _with_rival(
    time: Tensor, shift: Tensor, variance: Tensor, rival: Tensor, chance: Tensor, unit: float
) -> tuple[Tensor, Tensor, Tensor]:
    """The first three of `Surface`, with one more possible time that has this `chance`."""
    wins, farthest = chance > 0.5, c.FARTHEST_RIVAL * unit
    gap = (rival - time - shift).clamp(-farthest, farthest)
    variance = (1 - chance) * (variance + chance * gap.square())
    return torch.where(wins, rival, time), torch.where(wins, (chance - 1) * gap, shift + chance * gap), variance


def _weigh_photons(capture: Capture, time: Tensor, signal: Tensor, step: int) -> Tensor:
    """(8, H, W): the time, the signal, and `Weighed` there. Bright pixels first climb off the candidates' grid."""
    model, pulse = capture.model, capture.pulse
    is_coarse = model.detector is not None or float(signal.mean()) * pulse.information * step**2 > c.COARSE_GRID
    steps = 3 if is_coarse else 0

    def weigh(returns: Returns, start: Tensor, signal: Tensor) -> Tensor:
        time, signal = returns.climb(start, signal, steps, (max(pulse.sigma, step) / 2) ** 2, c.SIGNAL_SPREAD)
        return torch.stack([time - start, signal, *returns.weigh(time, signal)])

    merge = max(1, int(c.MERGE * pulse.sigma))
    moved, *images = weigh_image(weigh, capture, time + model.skew, signal, slack=steps / 2, merge=merge)
    return torch.stack([time + moved, *images])

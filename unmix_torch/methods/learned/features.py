"""What the network sees of a capture and a first result: images in pulse widths and photons."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from unmix_torch.capture import Capture
from unmix_torch.optim.filters import box_mean
from unmix_torch.photons._returns import Returns, weigh_image
from unmix_torch.result import Result

RADII = (1, 3, 8)  # of the windows whose nearest and farthest depths are candidates
NEARBY = 2 + 2 * len(RADII)  # candidates that the first depth offers
CANDIDATES = NEARBY + 3  # with the posterior's two rivals, and the pixel's own photons between its neighbours
FEATURES = 3 * CANDIDATES + 19
LIMIT = 8.0  # no feature leaves the range that training covers by much
DARK = 0.02  # photons; keeps ratios finite


class Inputs(NamedTuple):
    """Each is (..., channels, H, W). None depends on the depth's offset or on a direction in the image.

    Attributes:
        features: `FEATURES` images of about unit size.
        offsets: from the first depth to each of the `CANDIDATES` depths, in pulse widths.
        signals: the first signal; the signal if it had the background's texture; the size of its error; in photons.
        spread: the first depth's standard deviation, in pulse widths.
    """

    features: Tensor
    offsets: Tensor
    signals: Tensor
    spread: Tensor


CHANNELS = (FEATURES, CANDIDATES, 3, 1)


def pulse_width(capture: Capture) -> float:
    """The pulse's standard deviation, in metres of depth."""
    return capture.pulse.sigma * capture.metres_per_tick


def recorded_share(capture: Capture, first: Result) -> Tensor | float:
    """(H, W) the share of the signal that the detector is ready for. The network works in recorded photons."""
    model = capture.model
    return (
        1.0 if model.detector is None else model.detectable(model.pixels, capture.time_at(first.depth)).clamp(min=0.01)
    )


def network_inputs(capture: Capture, first: Result, rivals: Tensor | None = None) -> Inputs:
    """Describe a calibrated capture and its `first` result. `rivals` are those of `Soft`'s surface, if known."""
    sigma, live, background = capture.pulse.sigma, capture.live, capture.background
    model = capture.model
    time = model.axis.unwrap(capture.time_at(first.depth) - model.skew)
    detectable = recorded_share(capture, first)
    signal = first.signal * detectable
    depth = (time - time.median()) / sigma
    spread = torch.ones_like(depth) if first.depth_std is None else first.depth_std / pulse_width(capture)
    spread = spread.clamp(1e-2, 1e3)
    rival_times, chances = (
        (time.expand(2, -1, -1), torch.zeros_like(time).expand(2, -1, -1)) if rivals is None else rivals.split(2)
    )
    offsets = torch.cat([_candidates(depth, spread) - depth, model.axis.lag(rival_times - time) / sigma])
    local = box_mean(signal, 3)
    # In the dark, a candidate is judged as if it were a little brighter: it may be the surface that was missed.
    assumed = torch.maximum(signal, local / 2) + DARK
    times = time + model.skew + offsets * sigma
    ratios, claimed, slope, close, between, inside = _photon_sums(capture, times, assumed / detectable)
    offsets = torch.cat([offsets, between[None] / sigma])
    start, stop = _gap(times, sigma)
    is_edge = (stop > start) * live
    inside = (inside - model.expected_background(model.pixels, start, torch.maximum(start, stop))) * is_edge
    # A beam wider than the pixel puts the edges' photons between the surfaces. Only the whole image shows that.
    is_rim = is_edge * ((times[0] < start) | (times[0] > stop))
    blending = (inside * is_rim).sum() / ((assumed * is_rim).sum() + 2 * (inside * is_rim).norm() + 1)
    reach = min(2 * sigma, capture.span / 2)
    stray = model.expected_background(model.pixels, time + model.skew - reach, time + model.skew + reach)
    variance = local + stray + DARK
    level = box_mean(background, 3) + DARK
    texture = (background + DARK) / level
    surplus = (close - stray - signal * capture.pulse.share(4 * sigma)) * live
    expected = box_mean(capture.counts.float(), 3) / box_mean(live.float(), 3).clamp(min=1e-3)
    images = [
        ratios[0].asinh() / 2,
        ((claimed[0] - signal * live) / variance.sqrt()).asinh(),
        (slope / (assumed + 1).sqrt()).asinh(),
        (surplus / variance.sqrt()).asinh(),
        (3 * box_mean(surplus, 1) / variance.sqrt()).asinh(),
        (3 * (signal - local) / variance.sqrt()).asinh(),
        ((capture.counts - expected) * live / (expected + 1).sqrt()).asinh() / 2,
        (5 * texture.log()).asinh(),
        (3 * (texture * local - signal) / variance.sqrt()).asinh(),
        (signal + DARK).log().clamp(max=4) / 2,
        (stray + DARK).log().clamp(max=2) / 2 + 1,
        level.log().clamp(max=5) / 3,
        spread.log() / 2 + 0.5,
        (3 * (depth - box_mean(depth, 4))).asinh() / 2,
        first.valid.float() - 1,
        live.float() - 1,
    ]
    others = torch.stack(
        [(4 * offsets).asinh() / 2, (ratios - ratios[0]).asinh(), (claimed - claimed[0]) / variance.sqrt()]
    )
    context = [
        *((chances + 1e-9).log() / 4 + 3),
        (inside / variance.sqrt()).asinh(),
        (8 * blending - 0.5).expand_as(depth),
        (is_edge.float().mean() + 0.01).log().expand_as(depth) + 2,
        (3 * (depth - box_mean(depth, 1))).asinh() / 2,
    ]
    features = torch.cat(
        [torch.stack(images), others[:, 1:NEARBY].flatten(0, 1), others[:, NEARBY:].flatten(0, 1), torch.stack(context)]
    ).clamp(-LIMIT, LIMIT)
    return Inputs(features, offsets, torch.stack([signal, texture * local, variance.sqrt() / 4]), spread[None])


def _candidates(depth: Tensor, spread: Tensor) -> Tensor:
    """(NEARBY, H, W): a pixel's own depth, its surface's mean, and the nearest and farthest depths around it."""
    height, width = depth.shape
    padded = functional.pad(depth[None], (2, 2, 2, 2), mode="replicate")[0]
    total, weight = torch.zeros_like(depth), torch.zeros_like(depth)
    for row in range(5):
        for col in range(5):
            step = padded[row : row + height, col : col + width] - depth
            likeness = (1 - step * step / 2).clamp(min=0)
            total, weight = total + likeness * step, weight + likeness
    # Within the image's sure depths, or a stray pixel would be the only other surface on offer for all around it.
    extremes = torch.stack([-depth, depth])
    extremes = extremes.minimum((extremes - 2 * (spread - 1).clamp(min=0)).amax((-2, -1), keepdim=True))
    candidates = [depth, depth + total / weight]
    for radius in range(1, max(RADII) + 1):
        wide = functional.pad(extremes, (1, 1, 1, 1), mode="replicate")
        wide = wide[:, :-2].maximum(wide[:, 1:-1]).maximum(wide[:, 2:])
        extremes = wide[..., :-2].maximum(wide[..., 1:-1]).maximum(wide[..., 2:])
        if radius in RADII:
            candidates += [depth.minimum(-extremes[0]), depth.maximum(extremes[1])]
    return torch.stack(candidates)


def _gap(times: Tensor, sigma: float) -> tuple[Tensor, Tensor]:
    """The ticks that lie clear between the nearest and the farthest of a pixel's next neighbours."""
    return times[2] + 2 * sigma, times[3] - 2 * sigma


def _photon_sums(capture: Capture, times: Tensor, signal: Tensor) -> tuple[Tensor, ...]:
    """Weigh each pixel's photons against the candidate `times` (CANDIDATES - 1, H, W), the first being its own.

    The last candidate is the densest cluster of its photons in its `_gap`.

    Returns:
        For each candidate, its log-likelihood ratio and the photons it claims. For the first, the derivative of the
        ratio by the depth in pulse widths, and the photons within two pulse widths. The ticks from the first candidate
        to the last, and the photons in the gap.
    """
    model, pulse = capture.model, capture.pulse

    def weigh(returns: Returns, time: Tensor, signal: Tensor) -> Tensor:
        start, stop = (returns.each(end) for end in _gap(time, pulse.sigma))
        inside = ((returns.tick > start) & (returns.tick < stop)).float()
        crowd = inside * _company(returns, returns.each(signal)).square()
        weight, moment = returns.total(torch.stack([crowd, crowd * (returns.tick - returns.each(time[0]))]))
        between = moment / weight.clamp(min=1e-6)
        offset, odds = returns.odds(torch.cat([time, time[:1] + between]), signal)
        claim, own = odds / (1 + odds), offset[:1]
        terms = [(1 + odds).log(), claim, claim[:1] * pulse.score(own) * pulse.sigma, own.abs() < 2 * pulse.sigma]
        return torch.cat([returns.total(torch.cat([*terms, inside[None]])), between[None]])

    sums = weigh_image(weigh, capture, times, signal)
    slope, close, inside, between = sums[-4:]
    times = torch.cat([times, times[:1] + between])
    cost = signal * capture.live * (1 if model.is_steady else model.detectable(model.pixels, times))
    if model.detector is not None:  # it records the early photons of a return
        slope = weigh_image(lambda returns, *at: returns.weigh(*at).score, capture, times[0], signal) * pulse.sigma
    return sums[:CANDIDATES] - cost, sums[CANDIDATES:-4], slope, close, between, inside


def _company(returns: Returns, signal: Tensor) -> Tensor:
    """(entries,) the odds, from the two photons at each side, that a photon belongs to a return of (entries,) signal."""
    company = torch.ones_like(signal)
    for step in (-2, -1, 1, 2):
        odds = returns.model.odds((returns.tick.roll(step) - returns.tick) * 0.7, signal, returns.rate)
        company = company * (1 + odds.clamp(max=30) * (returns.owner.roll(step) == returns.owner))
    return company

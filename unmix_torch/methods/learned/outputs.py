"""What the network's output channels mean: how they change `Soft`'s depth, signal and standard deviation."""

from typing import NamedTuple

import torch
from torch import Tensor

from unmix_torch.methods.learned._proposals import CANDIDATE_NAMES, CANDIDATES
from unmix_torch.methods.learned.features import SMOOTHING, FirstEstimate

OUTPUT_NAMES = ("nudge", "texturing", "brightening", "widening", *(f"{name}.vote" for name in CANDIDATE_NAMES))
OUTPUTS = len(OUTPUT_NAMES)
GAIN = 3.0  # a vote of 1 is this many nats, and a nudge of this much is one standard error of the pixel's photons
DISTANCE_COST = 25.0  # for each standard error; zeros move the depth by about the inverse of this for each candidate
MOST_WIDENING = 8.0  # keeps the exponential finite
SAME_SURFACE = 3.0  # pulse widths
CERTAIN_LOG_ODDS = 12.0  # of a pixel's own photons, which noise hardly ever reaches
OVERRULE_BELOW = 0.01  # the network's probability for a certain return; some pixel of a large image has a false one
MOST_NUDGE = 2 * GAIN  # off a certain return: two standard errors
MOST_CONTRAST = 10.0  # of the neighbourhood's photons over the pixel's own; training had hardly any more
BRIGHT_SIGNAL = 100.0  # photons; above this, correcting the signal of `Soft` gains the training scenes nothing
MIN_RIVAL_PROBABILITY = 0.1  # the highest whose neglect costs the validation tiles under 1% of depth error


class Refined(NamedTuple):
    """Each is (B, channels, H, W).

    Attributes:
        shift: from the first depth, in pulse widths.
        signal: recorded signal photons.
        depth_std: in pulse widths.
        probabilities: what the votes give each candidate.
    """

    shift: Tensor
    signal: Tensor
    depth_std: Tensor
    probabilities: Tensor


def apply_outputs(outputs: Tensor, first: FirstEstimate, *, mode: bool = False, training: bool = False) -> Refined:
    """Turn a network's (B, `OUTPUTS`, H, W) outputs into estimates. With precision = sqrt(1 + signal):

        p = softmax(GAIN * vote - log(1 + DISTANCE_COST * precision * |offset|))
        shift = sum(p * offset) + nudge / (GAIN * precision)
        signal = signal + fading * (texturing * (textured_signal - signal) + brightening * signal_error)
        fading = min(1, BRIGHT_SIGNAL / signal)^2
        depth_std = depth_std * exp(widening)

    Args:
        mode: put each depth on its likeliest surface, and not between two.
        training: leave out the rules that guard a pixel's surface and signal, which would cut the gradient.
    """
    nudge, texturing, brightening, widening, votes = outputs.float().contiguous().split([1, 1, 1, 1, CANDIDATES], 1)
    signal, offsets = first.signal, first.offsets
    precision = (1 + signal).sqrt()  # of the pixel's own depth, so that bright pixels move little
    voted = probabilities = (GAIN * votes - (1 + DISTANCE_COST * precision * offsets.abs()).log()).softmax(1)
    fading = (BRIGHT_SIGNAL / signal.clamp(min=BRIGHT_SIGNAL)).square()
    change = fading * (texturing * (first.textured_signal - signal) + brightening * first.signal_error)
    if not training:
        # Both terms scale with the neighbourhood's light, and would draw a halo round a retroreflector.
        contrast = (SMOOTHING * first.signal_error / precision).square()
        change = change * (MOST_CONTRAST / contrast).clamp(max=1).square()
        is_certain = first.log_odds > CERTAIN_LOG_ODDS
        nudge = nudge.clamp(-MOST_NUDGE, MOST_NUDGE).where(is_certain.any(1, keepdim=True), nudge)
        if not mode:
            probabilities = _without_unlikely_rivals(probabilities, offsets, is_certain)
    if mode:
        probabilities = _on_likeliest_surface(probabilities, offsets)
    return Refined(
        shift=(probabilities * offsets).sum(1, keepdim=True) + nudge / (GAIN * precision),
        signal=(signal + change).clamp(min=0),
        depth_std=first.depth_std * widening.clamp(-MOST_WIDENING, MOST_WIDENING).exp(),
        probabilities=voted,
    )


def _on_likeliest_surface(probabilities: Tensor, offsets: Tensor) -> Tensor:
    """Keep the candidates near the one that has most probability around it."""
    around = [(probabilities * ((offsets - each).abs() < SAME_SURFACE)).sum(1) for each in offsets.split(1, 1)]
    likeliest = offsets.gather(1, torch.stack(around, 1).max(1, keepdim=True).indices)
    probabilities = (probabilities + 1e-12) * ((offsets - likeliest).abs() < SAME_SURFACE)
    return probabilities / probabilities.sum(1, keepdim=True)


def _without_unlikely_rivals(probabilities: Tensor, offsets: Tensor, is_certain: Tensor) -> Tensor:
    """Drop other surfaces that are unlikely. Leaning towards one saves little error, and lifts a pixel off its own.

    Beside a candidate that `is_certain`, another can only be a second return. Nothing lies between: the likelier wins.
    """
    best, likeliest = (probabilities * is_certain).max(1, keepdim=True)
    is_settled = best > OVERRULE_BELOW
    elsewhere = (offsets - offsets.gather(1, likeliest) * is_settled).abs() > SAME_SURFACE
    rivals = (probabilities * elsewhere).sum(1, keepdim=True)
    probabilities = probabilities.masked_fill(elsewhere & (is_settled | (rivals < MIN_RIVAL_PROBABILITY)), 0)
    return probabilities / probabilities.sum(1, keepdim=True)

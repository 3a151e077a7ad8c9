"""Which surface each point lies on: mean-field inference over the candidate times, under the footprint's model.

Each point q has a probability p(q, d) of lying at the candidate time d, and the brightness a(q, d) that it would have
there. A round predicts the histograms from the flux a * p, and then updates three things:

- The evidence u(q, d), which is the derivative of the Poisson log-likelihood by p(q, d).
- The brightness, by a step of Richardson and Lucy, averaged over the point's neighbours on that surface.
- The probability: p is proportional to exp(u) * (the neighbours' probability of a like time)^sharpness.

The sharpness rises from round to round (deterministic annealing), so that the photons speak before the prior settles.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from unmix_torch.methods.footprint import _constants as c
from unmix_torch.methods.footprint._graph import Graph
from unmix_torch.methods.footprint._histograms import Histograms


class Surfaces(NamedTuple):
    """(h, w) each point's `time`, its `signal`, and the variance that its other possible surfaces add to the time."""

    time: Tensor
    signal: Tensor
    rival_variance: Tensor


def choose_surfaces(histograms: Histograms, graph: Graph, time: Tensor, signal: Tensor, trust: Tensor) -> Surfaces:
    """Start from the first result's (h, w) `time` and `signal`, with a weight `trust` for each point."""
    steps = ((histograms.times[:, None] - histograms.times) / histograms.step).abs()
    like_time = _gaussian(steps / c.ROUGHNESS) + c.JUMP * (-steps / c.USUAL_JUMP).clamp(min=-20).exp()
    like_surface = _gaussian(steps / c.SURFACE_DEPTH)
    start, flux = histograms.flux(time, trust), histograms.flux(time, trust * signal)
    for _ in range(c.START_STEPS):
        start, flux = graph.mean(start), graph.mean(flux)
    probability = start @ like_time + c.START_FLOOR * trust[..., None]
    probability = probability / probability.sum(-1, keepdim=True)
    brightness = _brightness(flux, start, like_surface)

    seen = histograms.seen
    photons_at_unit_brightness = seen * (c.EVIDENCE_WEIGHT / histograms.footprint.upsample**2)
    evidence = torch.zeros_like(probability)
    for sharpness in torch.linspace(*c.SHARPNESS, c.ROUNDS).tolist():
        flux = brightness * probability
        ratio = histograms.back(histograms.exposed_counts / histograms.expected(flux)).clamp(min=0) / seen
        # The evidence is photons * (ratio - 1). Taken at once it would overshoot, so it moves by a bounded step.
        photons = brightness * photons_at_unit_brightness
        explained = photons * ratio
        evidence = evidence.addcdiv(explained - photons - evidence, 1 + (explained + photons) / c.EVIDENCE_STEP)
        around = graph.mean(probability)
        brightness = _brightness(graph.mean(flux * ratio), around, like_surface)
        prior = (around @ like_time + c.ANY_JUMP).log()
        probability = _softmax(torch.lerp(evidence, graph.mean(evidence), c.POOLING).add(prior, alpha=sharpness))

    # Mean-field inference is too sure of itself, and with few photons the first result has the better prior.
    first_weight = c.FIRST_PHOTONS / signal[..., None]
    probability = torch.lerp(probability, graph.mean(probability), c.FINAL_POOLING) + first_weight * start / start.sum(
        -1, keepdim=True
    )
    return _summarise(probability / probability.sum(-1, keepdim=True), brightness, histograms.times, steps)


def _gaussian(distance: Tensor) -> Tensor:
    return (-0.5 * distance.square()).clamp(min=-20).exp()


def _softmax(logits: Tensor) -> Tensor:
    """Over the last axis, and never so small that a product with it underflows, which is slow."""
    return logits.softmax(-1).clamp(min=1e-12)


def _brightness(flux: Tensor, probability: Tensor, like_surface: Tensor) -> Tensor:
    """flux / probability on each surface. One that is not present would be as bright as the point is now."""
    usual = flux.sum(-1, keepdim=True) / probability.sum(-1, keepdim=True) + 1e-3
    return (flux @ like_surface + c.ABSENT * usual) / (probability @ like_surface + c.ABSENT)


def _summarise(probability: Tensor, brightness: Tensor, times: Tensor, steps: Tensor) -> Surfaces:
    """Take the surface that holds the median, which has the least absolute error, and the mean on that surface."""
    median = (probability.detach().cumsum(-1) < 0.5).sum(-1).clamp(max=len(times) - 1)
    on_surface = probability * (steps < c.MEAN_STEPS).float()[median]
    weights = on_surface / on_surface.sum(-1, keepdim=True)
    time = weights @ times
    rivals = probability * (steps > c.SAME_SURFACE).float()[median]
    # Far candidates are never quite ruled out. They count in full only where they are likely.
    variance = (rivals * (times - time[..., None]).square()).sum(-1) * rivals.sum(-1)
    return Surfaces(time, (weights * brightness).sum(-1), variance)

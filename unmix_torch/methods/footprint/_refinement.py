"""Continuous depth and reflectivity, once each point's surface is chosen."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from unmix_torch.methods.footprint import _constants as c
from unmix_torch.methods.footprint._graph import Graph
from unmix_torch.methods.footprint._histograms import Histograms
from unmix_torch.methods.footprint._surfaces import Surfaces
from unmix_torch.optim.filters import box_mean, box_sum
from unmix_torch.optim.penalties import differences


def refine(histograms: Histograms, graph: Graph, chosen: Surfaces, texture: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """(h, w) the time, the signal, and the variance of the time, by a few steps of penalised expectation-maximisation.

    The time is smoothed without the guide, so that paint does not become relief. The signal is smoothed over the
    graph, as a multiple of the (h, w) `texture` that the guide predicts.
    """
    step, area = histograms.step, histograms.footprint.upsample**2
    graph = graph.within(chosen.time, c.SAME_SURFACE * step)
    information_of_a_photon = (histograms.slope.square() / (histograms.pulse + 1e-3)).sum(1).median() * step**2
    time, signal = chosen.time, chosen.signal
    for _ in range(c.REFINEMENTS):
        ratio = histograms.ratio(histograms.flux(time, signal))
        seen = histograms.at(histograms.seen, time)
        gain = histograms.at(histograms.back(ratio), time).clamp(min=0) / seen
        score = histograms.at(histograms.back(ratio - histograms.exposure, histograms.slope), time) * step
        photons = signal * seen / area

        # A Newton step on the time, in steps of the grid, with a weak pull towards the chosen time.
        information = photons * gain.clamp(min=1) * information_of_a_photon
        weight = information + c.ANCHOR
        target = (information * (time - chosen.time) / step + score * signal / area) / weight
        time = chosen.time + step * _smooth(target, weight, chosen.time / step, time / step)

        own = signal * gain
        around = texture * graph.mean((own / texture)[..., None])[..., 0]
        signal = torch.lerp(around, own, photons / (photons + c.SIGNAL_PHOTONS))

    roughness = differences(time / step).square().clamp(max=1).sum(0)
    variance = c.POOLED_NOISE / box_sum(weight, 1) + c.ROUGH_NOISE * box_mean(roughness, 1).square()
    return time, signal, variance * step**2 + c.RIVAL_NOISE * chosen.rival_variance


def _smooth(target: Tensor, weight: Tensor, base: Tensor, current: Tensor) -> Tensor:
    """Minimise sum(weight * (x - target)^2 + stiffness * bend(base + x)^2) by conjugate gradients.

    A bend is a second difference along a row or a column, so a plane costs nothing. The stiffness is low where the
    `current` image has a crease or an edge.
    """
    stiffness = {}
    for dim in (0, 1):
        if current.shape[dim] > 2:
            bend = current.detach().diff(n=2, dim=dim)
            stiffness[dim] = c.STIFFNESS / (1 + (bend / c.CREASE).square()) ** 2

    def spread(values: Tensor, dim: int) -> Tensor:
        return pad(values, (0, 0, 2, 2) if dim == 0 else (2, 2))

    def bending(image: Tensor) -> Tensor:
        terms = (spread(each * image.diff(n=2, dim=dim), dim).diff(n=2, dim=dim) for dim, each in stiffness.items())
        return sum(terms, torch.zeros_like(image))

    diagonal = weight + sum(6 * spread(each, dim).unfold(dim, 3, 1).mean(-1) for dim, each in stiffness.items())
    solution = current - base
    residual = weight * (target - solution) - bending(current)
    direction = residual / diagonal
    size = (residual * direction).sum()
    for _ in range(c.SOLVER_STEPS):
        response = weight * direction + bending(direction)
        length = size / ((direction * response).sum() + 1e-20)
        solution, residual = solution + length * direction, residual - length * response
        size, last = (residual.square() / diagonal).sum(), size
        direction = residual / diagonal + size / (last + 1e-20) * direction
    return solution

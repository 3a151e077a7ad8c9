"""Continuous depth and reflectivity, once each point's surface is chosen."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from unmix_torch.methods.footprint import _constants as c
from unmix_torch.methods.footprint._graph import Graph
from unmix_torch.methods.footprint._histograms import Histograms
from unmix_torch.methods.footprint._surfaces import Surfaces
from unmix_torch.optim.filters import box_mean, box_sum
from unmix_torch.optim.penalties import differences


class Points(NamedTuple):
    """Images of the points on the fine grid.

    Attributes:
        time, variance: in ticks without skew.
        signal: photons, for a pixel of the mean response.
        log_odds: about what the point's own signal adds to the log-likelihood.
    """

    time: Tensor
    signal: Tensor
    variance: Tensor
    log_odds: Tensor


def refine(histograms: Histograms, graph: Graph, chosen: Surfaces, texture: Tensor) -> Points:
    """A few steps of penalised expectation-maximisation, from the chosen surfaces.

    The time is smoothed without the guide, so that paint does not become relief. The signal is smoothed over the
    graph, as a multiple of the (h, w) `texture` that the guide predicts.
    """
    step, area = histograms.step, histograms.footprint.upsample**2
    information_of_a_photon = (histograms.slope.square() / (histograms.pulse + 1e-3)).sum(1).median() * step**2
    time, signal = chosen.time, chosen.signal
    for _ in range(c.REFINEMENTS):
        expected = histograms.expected(histograms.flux(time, signal))
        ratio = histograms.exposed_counts / expected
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
        around = texture * graph.smooth(own / texture)
        signal = torch.lerp(around, own, photons / (photons + c.SIGNAL_PHOTONS))

    # The noise of the photons, and the detail that the footprint hides, of which there is more where a surface bends.
    variance = c.POOLED_NOISE / box_sum(weight, 1) + c.BEND_NOISE * box_mean(_squared_bend(time / step), 1)
    # On a slope, unseen detail of the reflectivity moves the centre of a pixel's light, and with it the depth.
    width = histograms.footprint.upsample * (histograms.footprint.reach / 2 + 1) - 1
    variance = variance + c.SLOPE_NOISE * width * box_mean(differences(time / step).square().clamp(max=1).sum(0), 1)
    precision = histograms.at(histograms.back(histograms.exposure.square() / expected, histograms.pulse.square()), time)
    log_odds = signal.square() * precision / (2 * area)
    return Points(time, signal, variance * step**2 + chosen.rival_variance, log_odds)


def _squared_bend(image: Tensor) -> Tensor:
    """The sum of the squared second differences along the column and the row, each at most 1."""
    padded = pad(image[None], (1, 1, 1, 1), mode="replicate")[0]
    bends = padded[:, 1:-1].diff(n=2, dim=0), padded[1:-1].diff(n=2, dim=1)
    return torch.stack(bends).square().clamp(max=1).sum(0)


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

"""Reflectivity, continuous depth and its variance, from photons weighed by their probability of being signal."""

import math

import torch
from torch import Tensor, nn

from unmix_torch.capture import Capture
from unmix_torch.methods.pml import fit_signal_within_edges
from unmix_torch.methods.soft import _constants as c
from unmix_torch.methods.soft._posterior import Surface
from unmix_torch.optim.edges import relax_at_edges
from unmix_torch.optim.filters import box_mean, box_sum, image_mean, image_sum
from unmix_torch.optim.losses import QuadraticLoss
from unmix_torch.optim.penalties import differences
from unmix_torch.optim.solver import minimise
from unmix_torch.physics.pulse import TICK_VARIANCE


def refine_signal(capture: Capture, surface: Surface, depth: Tensor, beta: Tensor, penalty: nn.Module) -> Tensor:
    """(H, W) mean signal photons s of a surface at (H, W) `depth` metres.

    Let S be the sum of a pixel's signal probabilities, and k = kept / detectable the mean probability that a signal
    photon gets. Then S / k has the mean

        detectable * (s + first signal * (1 / k - 1)),

    and where the first signal is right, its variance equals that mean. So S / k is fitted as a Poisson count, by
    equation (27). The penalty acts on s / texture, and lets go between pixels whose counts differ beyond doubt.
    """
    gain, exposure = surface.detectable / surface.kept, surface.detectable * capture.live
    counts, background = surface.photons * gain, surface.signal * (gain - 1).clamp(min=0) * exposure
    response = capture.model.response
    texture, trust = _ambient_texture(capture, (counts - background) / (surface.detectable * response + 1e-3), depth)
    if "background" in capture.estimated:  # a map from fewer photons than the signal's leaves much of the detail out
        ambient = image_mean(capture.background)
        trust = trust * ambient / (ambient + c.TEXTURE_PHOTONS * image_mean(counts) + 1e-12)
    scale = texture * response / image_mean(surface.detectable)  # the penalty acts on recorded photons
    on_surfaces = surface.valid + 1e-6  # the light level is that of the surfaces, however much sky lies between them
    level = (image_sum(counts * on_surfaces) / image_sum(on_surfaces)).clamp(min=0.01) / c.REFERENCE_PHOTONS
    weight = (1 + c.TEXTURE_SMOOTHING * trust) / level**c.BETA_POWER
    return scale * fit_signal_within_edges(
        counts, scale * exposure, background, beta * weight, penalty, start=None, pilot_beta=c.BETA_ALPHA * weight
    )


def refine_time(
    capture: Capture, surface: Surface, signal: Tensor, beta: Tensor, penalty: nn.Module
) -> tuple[Tensor, Tensor]:
    """(H, W) ticks on the likeliest surface, off the candidates' grid, and their variance.

    This is equation (31) with the likelihood taken to second order about the posterior's time. In pulse widths:

        minimise over z:  sum(information / 2 * (z - time - score / information)^2) + beta * penalty(z)
    """
    sigma, middle = capture.pulse.differentiable_sigma, image_mean(surface.time.detach())
    start = (surface.time - middle) / sigma
    # The fitted (H, W) `signal` rests on the neighbours too, so the time need not share its photons with it.
    unexplained = surface.photons - surface.signal * surface.detectable - surface.kept * (signal - surface.signal)
    score = surface.score + surface.signal_time_coupling * unexplained
    information = (
        surface.information
        + surface.signal_time_coupling.square() * surface.kept * surface.photons / surface.detectable
    )
    weight = information * sigma**2 + c.ANCHOR
    level = image_mean(weight) / c.REFERENCE_PHOTONS
    loss = QuadraticLoss(start + score * capture.live * sigma / weight, weight)
    # The penalty lets go at the steps that noise cannot explain, and is quadratic for small ones.
    edge = (c.EDGE_IN_NOISE * box_mean(weight, c.NOISE_RADIUS).rsqrt()).clamp(max=c.EDGE)
    step_weights = (1 + (differences(start) / edge).square()) ** -2
    pilot_beta, smoothing = c.BETA_Z * level.sqrt(), c.SLOPE * level**-0.25
    penalty = relax_at_edges(penalty, step_weights, loss, start, pilot_beta, smoothing=smoothing)
    time = minimise(loss, penalty, beta * level.sqrt(), start)
    return time * sigma + middle, _variance(time, weight, surface, sigma) * sigma**2


def _variance(time: Tensor, weight: Tensor, surface: Surface, sigma: float | Tensor) -> Tensor:
    """In pulse widths squared: the error on the pixel's surface, of taking the wrong one, and of having no photons."""
    steps = differences(time).square().clamp(max=c.LARGEST_STEP**2).sum(0)
    rough = box_mean(steps, 1) * c.NEIGHBOUR_ERROR
    noise = c.POOLED_NOISE / box_sum(weight, c.POOLED_RADIUS) + c.ROUGH_NOISE * rough / (
        1 + rough * box_mean(weight, 1)
    )
    # Smoothing hides detail, of which there is more where the ground around is rugged.
    noise = noise * (box_mean((steps + 1e-8).sqrt(), c.RUGGED_RADIUS) + 1e-3) ** c.RUGGED_POWER
    noise = noise + _rounding_variance(weight, sigma)
    # Message passing on a grid with loops is too sure of itself, so the odds of the other surfaces are raised.
    rivals, lean = surface.rival_variance / sigma**2, (surface.shift_to_mean / sigma).square()
    chance = lean / (lean + rivals + 1e-9)
    noise = noise + rivals * c.RIVAL_ODDS / (1 + (c.RIVAL_ODDS - 1) * chance)
    noise = noise + surface.unseen_variance / sigma**2
    if surface.valid.all():
        return noise
    relief = box_mean((box_mean(time, c.RELIEF_RADIUS) - time).square(), c.RELIEF_RADIUS)
    return noise + c.INPAINTING_NOISE * box_mean((~surface.valid).float(), c.INPAINTING_RADIUS).square() * (1 + relief)


def _rounding_variance(weight: Tensor, sigma: float | Tensor) -> Tensor:
    """In pulse widths squared. Rounding to a tick averages out only where the pulse is wide enough to dither it."""
    tick, dither = TICK_VARIANCE / sigma**2, max(sigma**2 - TICK_VARIANCE, 0) ** 0.5
    rounding = tick * math.e ** (-4 * math.pi**2 * dither**2)
    # In the middle of a long tick, a return can move without sending one photon into the next.
    blind = (1 - 2 * dither * (2 * weight.log1p()).sqrt()).clamp(min=0)
    return c.ROUNDING_NOISE * rounding / (1 + rounding * weight) + c.BLIND_NOISE * tick * blind.square()


def _ambient_texture(capture: Capture, excess: Tensor, depth: Tensor) -> tuple[Tensor, Tensor]:
    """The signal's pattern as the background map predicts it, with mean 1, and from 0 to 1 how far it holds.

    Ambient light reflects off the same surfaces as the laser and is often far brighter, but does not fade with range.
    The pattern is flattened as far as the (H, W) noisy signal `excess` does not share the map's detail.
    """
    if not (c.AMBIENT_TEXTURE and isinstance(capture.instrument.background, Tensor)):
        return torch.ones_like(excess), excess.new_zeros(())
    ambient, live = capture.background / capture.model.response, capture.live.float()
    ambient, pixels = ambient / image_mean(ambient).clamp(min=1e-12), box_sum(live, c.TEXTURE_RADIUS).clamp(min=1)
    smooth_ambient, smooth_signal = (box_sum(image * live, c.TEXTURE_RADIUS) / pixels for image in (ambient, excess))
    predicted = (ambient / (smooth_ambient + 1e-3) - 1) * smooth_signal * live
    shared = image_sum(predicted * (excess - smooth_signal))
    # A map with little detail, such as vignetting, proves nothing.
    trust = (shared / (image_sum(predicted.square() + 1e-3 * smooth_signal.square()) + 1e-12)).clamp(0, 1)
    pattern = ambient.clamp(min=0.01) / (depth / image_mean(depth).clamp(min=1e-9)).clamp(*c.FALL_OFF_RANGE).square()
    return 1 + trust * (pattern / image_mean(pattern) - 1), trust

"""The inversion of one tile after another. Each has its own candidate times, so the gate's length costs nothing."""

import math
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from unmix_torch._kernels.bands import in_bands
from unmix_torch.capture import Capture
from unmix_torch.methods.footprint import _constants as c
from unmix_torch.methods.footprint._graph import Graph, similarity_graph, spacing
from unmix_torch.methods.footprint._histograms import Histograms, tile_histograms
from unmix_torch.methods.footprint._refinement import Points, refine
from unmix_torch.methods.footprint._surfaces import choose_surfaces
from unmix_torch.optim.filters import box_mean
from unmix_torch.physics import Footprint


class Start(NamedTuple):
    """The first result, in the units of `Points`, and where it is `known` from photons."""

    time: Tensor
    signal: Tensor
    variance: Tensor
    known: Tensor


def invert_in_tiles(capture: Capture, start: Start, guide: Tensor | None, texture: Tensor | None, cut: int) -> Points:
    """The points of the whole image, from (H, W) images to `start` with. The `guide` and its `texture` are fine."""
    factor, (height, width) = capture.upsample, capture.footprint.fine_shape
    context = c.CONTEXT * (1 if guide is None else c.GUIDED_RADIUS) * spacing(factor)
    margin = factor * (capture.footprint.reach + math.ceil(context / factor))
    side = max(c.TILE, 4 * margin)
    in_tiles = partial(
        in_bands, cost=side * c.MOST_CANDIDATES, device=capture.device, margin=margin, multiple=factor, least=side
    )

    def tile(rows: slice, columns: slice) -> Points:
        pixels = (
            slice(rows.start // factor, rows.stop // factor),
            slice(columns.start // factor, columns.stop // factor),
        )
        histograms = tile_histograms(capture, pixels, start.time[pixels].flatten(), cut)
        first = Start(*(histograms.footprint.repeat(image[pixels]) for image in start))
        graph = similarity_graph(None if guide is None else guide[rows, columns], first.time, factor)
        return _invert(histograms, graph, first, None if texture is None else texture[rows, columns])

    return in_tiles(lambda rows: in_tiles(partial(tile, rows), width, dim=-1), height, dim=-2)


def _invert(histograms: Histograms, graph: Graph, first: Start, texture: Tensor | None) -> Points:
    footprint, reach = histograms.footprint, c.SAME_SURFACE * histograms.step
    texture = torch.ones_like(first.time) if texture is None else texture
    # Beside a very bright return, a method that knows of no beam may find too little signal.
    light = torch.maximum(first.signal, footprint.received(first.signal))
    signal = light + c.DIMMEST * light.median() + c.LEAST_SIGNAL
    chosen = choose_surfaces(histograms, graph, first.time, signal, first.known + c.UNTRUSTED)
    graph = graph.within(chosen.time, reach)
    return _with_first(refine(histograms, graph, chosen, texture), first, footprint, texture, reach)


def _with_first(points: Points, first: Start, footprint: Footprint, texture: Tensor, reach: float) -> Points:
    """Keep the first result where the footprint does it no harm: there, the method's prior is the better one.

    Its error is its own, plus the bias that the footprint causes: how much the points change when they are blurred.
    The two estimates are averaged with weights that are inverse to their squared errors.
    """
    factor = footprint.upsample

    def interpolated(repeated: Tensor) -> Tensor:
        pixels = repeated[None, None, ::factor, ::factor]
        return repeated if factor == 1 else interpolate(pixels, scale_factor=factor, mode="bilinear")[0, 0]

    # With few photons, what looks like bias is mostly noise.
    brightness = first.signal / (first.signal + c.BRIGHT)

    def squared_bias(image: Tensor) -> Tensor:
        return brightness * box_mean((interpolated(footprint.received(image)) - image).square(), 1)

    time = interpolated(first.time)
    on_one_surface = 1 / (1 + ((points.time - time) / reach) ** 4)
    first_error = c.FIRST_ERROR * first.variance + c.TIME_BIAS * squared_bias(points.time)
    time_share = on_one_surface * points.variance / (points.variance + first_error)
    variance = points.variance + c.FIRST_NOISE * (1 - brightness) * first.variance

    signal = texture * interpolated(first.signal / footprint.received(texture))
    noise = (points.signal + first.signal) / 2 * factor + c.LEAST_SIGNAL
    signal_share = noise / (noise + c.SIGNAL_BIAS * texture.square() * squared_bias(points.signal / texture))
    # On another surface, the first signal is a neighbour's. Without a beam, it is still better than a noisy one.
    if footprint.reach or factor > 1:
        signal_share = signal_share * (1 - (1 - on_one_surface) * (1 if footprint.reach else brightness))
    return Points(
        time=torch.lerp(points.time, time, time_share),
        signal=torch.lerp(points.signal, signal, signal_share),
        variance=torch.lerp(variance, first.variance, time_share / 2),
        log_odds=points.log_odds,
    )

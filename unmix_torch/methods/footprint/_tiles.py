"""The inversion of one tile after another. Each has its own candidate times, so the gate's length costs nothing."""

import math
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from unmix_torch._kernels.bands import in_bands
from unmix_torch.capture import Capture
from unmix_torch.methods.footprint import _constants as c
from unmix_torch.methods.footprint._graph import Graph, similarity_graph, spacing
from unmix_torch.methods.footprint._histograms import Histograms, tile_histograms
from unmix_torch.methods.footprint._refinement import Points, refine
from unmix_torch.methods.footprint._surfaces import choose_surfaces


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
    has_detail = texture is not None or footprint.upsample > 1
    texture = torch.ones_like(first.time) if texture is None else texture

    # Beside a very bright return, a method that knows of no beam may find too little signal.
    light = torch.maximum(first.signal, footprint.received(first.signal))
    signal = light + c.DIMMEST * light.median() + c.LEAST_SIGNAL
    chosen = choose_surfaces(histograms, graph, first.time, signal, first.known + c.UNTRUSTED)
    graph = graph.within(chosen.time, reach)
    points = refine(histograms, graph, chosen, texture)

    # With few photons, the method's own signal is the better estimate. It gains the guide's detail, and loses the
    # light that the beam brought from elsewhere.
    share, kept = c.FIRST_SIGNAL_PHOTONS / (c.FIRST_SIGNAL_PHOTONS + light), first.signal
    variance = points.variance + c.FIRST_NOISE * share * first.variance
    if has_detail:
        kept = texture * graph.smooth(kept / footprint.received(texture))
    if footprint.reach:
        kept = kept * (graph.smooth(points.signal) / graph.smooth(footprint.received(points.signal) + 1e-6)).clamp(
            max=1
        )
        share = share / (1 + ((points.time - first.time) / reach) ** 4)
    return points._replace(signal=torch.lerp(points.signal, kept, share), variance=variance)

"""Inverts the footprint: from a first result on the capture's pixels to a sharper one.

One inversion serves `guide`, `upsample` and `instrument.beam`. The guide is checked and aligned (`_registration`) and
says which points belong together (`_graph`). Then, tile by tile, the photons (`_histograms`) decide which surface each
point lies on (`_surfaces`), and its exact depth and signal (`_refinement`).
"""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from unmix_torch import stages
from unmix_torch._kernels.bands import in_bands
from unmix_torch.capture import Capture
from unmix_torch.errors import InputError
from unmix_torch.methods.footprint import _constants as c
from unmix_torch.methods.footprint._graph import similarity_graph, spacing
from unmix_torch.methods.footprint._histograms import tile_histograms
from unmix_torch.methods.footprint._refinement import refine
from unmix_torch.methods.footprint._registration import registered_guide
from unmix_torch.methods.footprint._surfaces import choose_surfaces
from unmix_torch.methods.footprint._texture import predicted_texture
from unmix_torch.optim.regions import label_regions
from unmix_torch.result import Result

__all__ = ["invert_footprint"]


class _Images(NamedTuple):
    """`time` is in ticks without skew, `variance` is that of the time, and `signal` is for the mean response."""

    time: Tensor
    signal: Tensor
    variance: Tensor


def invert_footprint(capture: Capture, first: Result) -> Result:
    """Sharpen a result by the capture's `guide`, `upsample` and `instrument.beam`. Without these, it is `first` itself.

    A method that ends its `fit` with this call, and sets `inverts_footprint = True`, takes all three keys. Gradients
    pass to the first result and to the beam.

    Args:
        capture: calibrated, as `fit` is given it.
        first: with one surface a pixel, on the capture's own pixels.

    Returns:
        A result whose images are `upsample` times as high and as wide.
    """
    if not capture.footprint_keys:
        return first
    if first.layer_depth is not None:
        raise InputError(f"{capture.footprint_keys[0]} needs one surface at each point. Leave out method.surfaces.")
    if first.depth.shape != capture.shape:
        raise InputError(f"The first result is {tuple(first.depth.shape)}, and must be the capture's {capture.shape}.")
    stages.begin("footprint", 0.96)
    guide = registered_guide(capture, first) if first.valid.any() else None
    if guide is None and capture.footprint_keys == ("guide",):
        return first

    model, footprint, cut = capture.model, capture.footprint, capture.quietest_tick()
    time = model.axis.from_cut(capture.time_at(first.depth) - model.skew, cut)
    time_std = torch.zeros_like(time) if first.depth_std is None else first.depth_std / capture.metres_per_tick
    start = _Images(time, first.signal.nan_to_num().clamp(min=0) / model.response, time_std.square())
    texture = None if guide is None else predicted_texture(footprint, guide, start.signal, first.valid)
    sharp = _in_tiles(capture, partial(_invert_tile, capture, start, first.valid, guide, texture, cut))

    # Depth is taken where each point's pixel would see it, as that pixel's delay decides what is within the gate.
    squares = sharp.time.unflatten(0, (-1, capture.upsample)).unflatten(2, (-1, capture.upsample)).permute(1, 3, 0, 2)
    depth = capture.depth_at(model.axis.into_gate(squares + model.skew)).permute(2, 0, 3, 1).reshape_as(sharp.time)
    signal = sharp.signal * footprint.repeat(model.response)
    return replace(
        first,
        depth=depth,
        signal=signal,
        reflectivity=signal / footprint.repeat(model.pulses * model.image(capture.instrument.gain)),
        valid=_validity(footprint.repeat(first.valid), footprint.repeat(start.signal), sharp.signal),
        depth_std=sharp.variance.sqrt() * capture.metres_per_tick,
        misfit=None,
    )


def _in_tiles(capture: Capture, invert: "partial[_Images]") -> _Images:
    """`invert(rows, columns)` of the whole capture, from overlapping tiles. So the cost follows the image's size."""
    factor, (height, width) = capture.upsample, capture.shape
    margin = capture.footprint.reach + math.ceil(c.CONTEXT * spacing(factor) / factor)
    side = max(c.TILE // factor, 4 * margin)
    tiled = partial(
        in_bands, cost=1e12, device=capture.device, margin=margin * factor, multiple=factor, least=side * factor
    )

    def pixels(points: slice) -> slice:
        return slice(points.start // factor, points.stop // factor)

    def band(rows: slice) -> _Images:
        return tiled(lambda columns: invert(pixels(rows), pixels(columns)), width * factor, dim=-1)

    return tiled(band, height * factor, dim=-2)


def _invert_tile(
    capture: Capture,
    start: _Images,
    valid: Tensor,
    guide: Tensor | None,
    texture: Tensor | None,
    cut: int,
    rows: slice,
    columns: slice,
) -> _Images:
    factor, valid = capture.upsample, valid[rows, columns]
    found = start.time[rows, columns]
    histograms = tile_histograms(capture, (rows, columns), found.flatten(), cut)
    footprint = histograms.footprint
    first = _Images(*(footprint.repeat(image[rows, columns]) for image in start))
    points = slice(rows.start * factor, rows.stop * factor), slice(columns.start * factor, columns.stop * factor)
    graph = similarity_graph(None if guide is None else guide[points], footprint.fine_shape, factor, capture.device)
    texture = torch.ones_like(first.time) if texture is None else texture[points]

    signal = first.signal + c.DIMMEST * start.signal[rows, columns].median() + 1e-3
    chosen = choose_surfaces(histograms, graph, first.time, signal, footprint.repeat(valid) + c.UNTRUSTED)
    sharp = refine(histograms, graph, chosen, texture)

    # With few photons, the method's own signal is the better one, wherever its surface still stands.
    kept = first.signal
    if guide is not None or factor > 1:
        shading = first.signal / footprint.repeat(footprint.collect(texture[..., None])[..., 0])
        kept = texture * graph.within(sharp[0], c.SAME_SURFACE * histograms.step).mean(shading[..., None])[..., 0]
    stands = ((sharp[0] - first.time) / (c.SAME_SURFACE * histograms.step)).square().neg().clamp(min=-20).exp()
    share = c.FIRST_SIGNAL_PHOTONS / (c.FIRST_SIGNAL_PHOTONS + first.signal)
    return _Images(
        sharp[0],
        torch.lerp(sharp[1], kept, share * (stands + c.ST) / (1 + c.ST)),
        sharp[2] + c.FIRST_NOISE * share * first.variance,
    )


@torch.no_grad()
def _validity(valid: Tensor, received: Tensor, own: Tensor) -> Tensor:
    """A valid pixel's points are valid, but for dark ones that join empty sky: their light came from elsewhere."""
    if not valid.any():
        return valid
    light = own / torch.minimum(received, received[valid].median()).clamp(min=1e-9)
    region = label_regions(~valid | (light < c.DARK)).flatten()
    is_empty = (~valid | (light < c.BLACK)).flatten()
    empty_points = own.new_zeros(len(region) + 1).scatter_add_(0, region, is_empty.float())
    return (empty_points[region] == 0).view_as(valid)

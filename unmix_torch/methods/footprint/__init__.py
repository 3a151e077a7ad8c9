"""Inverts the footprint: from a first result on the capture's pixels to a sharper one.

One inversion serves `guide`, `upsample` and `instrument.beam`. The guide is checked and aligned (`_registration`) and
says which points belong together (`_graph`). Then, tile by tile, the photons (`_histograms`) decide which surface each
point lies on (`_surfaces`), and its exact depth and signal (`_refinement`).
"""

from dataclasses import replace

import torch
from torch import Tensor

from unmix_torch import stages
from unmix_torch.capture import Capture
from unmix_torch.errors import InputError
from unmix_torch.methods.footprint._registration import registered_guide
from unmix_torch.methods.footprint._texture import predicted_texture
from unmix_torch.methods.footprint._tiles import Start, invert_in_tiles
from unmix_torch.methods.footprint._validity import check_layers, inpainted, rests_on_photons, valid_points
from unmix_torch.result import Result

__all__ = ["invert_footprint"]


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
    signal = first.signal.nan_to_num().clamp(min=0) / model.response
    known = rests_on_photons(first.valid, signal, time_std / capture.pulse.sigma)
    texture = None
    if guide is not None:
        texture, lacking = predicted_texture(capture, guide, first)
        signal = signal * lacking
    points = invert_in_tiles(capture, Start(time, signal, time_std.square(), known), guide, texture, cut)
    if guide is not None:
        points = inpainted(points, footprint.repeat(known), guide, capture.pulse.sigma)

    valid = valid_points(footprint, first.valid, signal, points) & footprint.repeat(capture.live)
    check_layers(footprint.repeat(time)[valid], points.time[valid], capture.pulse.sigma)

    signal = points.signal * footprint.repeat(model.response)
    return replace(
        first,
        depth=_depth_at(capture, points.time),
        signal=signal,
        reflectivity=signal / footprint.repeat(model.pulses * model.image(capture.instrument.gain)),
        valid=valid,
        depth_std=points.variance.sqrt() * capture.metres_per_tick,
        misfit=None,
    )


def _depth_at(capture: Capture, time: Tensor) -> Tensor:
    """Metres for a fine image of times without skew. Each point has the delay, and so the gate, of its own pixel."""
    model, factor = capture.model, capture.upsample
    by_pixel = time.unflatten(0, (-1, factor)).unflatten(2, (-1, factor)).permute(1, 3, 0, 2)
    return capture.depth_at(model.axis.into_gate(by_pixel + model.skew)).permute(2, 0, 3, 1).reshape_as(time)

"""From a sharp result to the returns that each pixel of the capture receives of it."""

from dataclasses import replace

import torch
from torch import Tensor

from unmix_torch._kernels.bands import in_bands
from unmix_torch.capture import Capture
from unmix_torch.result import Result

__all__ = ["as_seen"]

MOST_RETURNS = 8  # of a pixel
MOST_SLICES = 256  # of depth in a band of rows


def as_seen(capture: Capture, result: Result) -> Result:
    """The result on the capture's own pixels, with the returns that each collects as its layers.

    Whatever compares a result with photons calls this first. The points of a pixel's footprint are merged where they
    lie within a pulse width of each other. This is differentiable in the result and in `instrument.beam`. Without a
    beam or a finer grid, it is the result itself.
    """
    upsample = result.depth.shape[-1] // capture.shape[1]
    if upsample == 1 and not capture.instrument.has_beam:
        return result
    footprint, model = capture.model.footprint(upsample), capture.model
    depths, signals = (images.to(capture.device) for images in result.surfaces())
    signals = signals / footprint.repeat(model.response)

    def collect(rows: slice) -> tuple[Tensor, Tensor]:
        fine = slice(rows.start * upsample, rows.stop * upsample)
        part = footprint.of_shape((rows.stop - rows.start, capture.shape[1]))
        light, moment, middles = _slices(
            depths[:, fine], signals[:, fine], capture.pulse.sigma * capture.metres_per_tick
        )
        light, moment = part.collect(light).clamp(min=0), part.collect(moment)
        signal, strongest = light.topk(min(MOST_RETURNS, len(middles)))
        depth = middles[strongest] + moment.gather(-1, strongest) / (signal + 1e-5 * signal[..., :1] + 1e-12)
        signal = signal * (light.sum(-1, keepdim=True) / (signal.sum(-1, keepdim=True) + 1e-12))
        missing = MOST_RETURNS - signal.shape[-1]
        depth = torch.cat([depth, depth[..., :1].expand(-1, -1, missing)], -1)
        return depth.movedim(-1, 0), torch.nn.functional.pad(signal, (0, missing)).movedim(-1, 0)

    cost, margin = footprint.fine_shape[1] * upsample * MOST_RETURNS, footprint.reach
    depth, signal = in_bands(
        collect, capture.shape[0], cost=cost, device=capture.device, margin=margin, least=8 * margin
    )
    depth, signal = depth.to(result.depth.device), (signal * model.response).to(result.depth.device)

    def by_pixel(image: Tensor) -> Tensor:
        return torch.nn.functional.avg_pool2d(image[None].float(), upsample)[0]

    nearest_first, order = depth.sort(0)
    return replace(
        result,
        depth=depth[0],
        signal=signal.sum(0),
        reflectivity=by_pixel(result.reflectivity),
        valid=by_pixel(result.valid) >= 0.5,
        depth_std=None if result.depth_std is None else by_pixel(result.depth_std),
        misfit=None if result.misfit is None else by_pixel(result.misfit),
        layer_depth=nearest_first,
        layer_signal=signal.gather(0, order),
    )


def _slices(depth: Tensor, signal: Tensor, thickness: float) -> tuple[Tensor, Tensor, Tensor]:
    """Sort (surfaces, H, W) points into the slices of depth that they occupy.

    Returns:
        (H, W, slices) their signal, and that times their distance from the slice's middle; and the (slices,) middles.
    """
    while True:
        occupied, index = (depth.detach() / thickness).round().unique(return_inverse=True)
        if len(occupied) <= MOST_SLICES:
            break
        thickness *= 2
    middles = occupied * thickness
    empty = signal.new_zeros(*depth.shape[1:], len(middles))
    light, moment = (
        empty.scatter_add(-1, index.movedim(0, -1), values.movedim(0, -1))
        for values in (signal, signal * (depth - middles[index]))
    )
    return light, moment, middles

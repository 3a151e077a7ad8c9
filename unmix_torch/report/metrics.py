"""Errors of a result against the truth."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from unmix_torch.capture import Capture, Truth
from unmix_torch.errors import InputError
from unmix_torch.io.truth import read_truth
from unmix_torch.result import Result

DELTA_THRESHOLDS = (1.01, 1.25)


def depth_rmse(depth: Tensor, truth: Tensor) -> Tensor:
    """Root mean squared error over all pixels, in metres."""
    return (depth - truth).square().mean().sqrt()


def reflectivity_mse_db(signal: Tensor, truth: Tensor, pulses: int | Tensor) -> Tensor:
    """Mean squared error of the signal photons per pulse, in decibels."""
    return 10 * torch.log10(((signal - truth) / pulses).square().mean())


def score(result: Result, capture: Capture, *, truth: Any = None, align: str | None = None) -> dict[str, float]:
    """The errors of a result, over all pixels whose true depth is known, be they valid or not.

    With z the depth and t the true one:

    | Key | Value |
    | --- | --- |
    | `depth_rmse`, `depth_mae` | the root of the mean of (z - t)^2, and the mean of abs(z - t), in metres |
    | `abs_rel` | the mean of abs(z - t) / t |
    | `delta_1.01`, `delta_1.25` | the share of pixels where max(z / t, t / z) is under that number |
    | `coverage` | the share where abs(z - t) is at most 2 `depth_std`, if the method gives that |
    | `reflectivity_mse_db` | as the function of that name, if both the truth and the method have a reflectivity |
    | `valid_share`, `seconds` | as in the result |

    Args:
        truth: (H, W) metres, their file or "FILE:variable", in place of the capture's own truth.
        align: "median" removes the median error first, for a file whose zero of time is not known.
    """
    scene = capture.truth if truth is None else read_truth(truth)
    if scene is None:
        raise InputError("This capture holds no truth to score against; give truth, or make one with `unmix simulate`.")
    result = result.cpu()
    known = known_pixels(scene)
    error, true_depth = depth_errors(result, scene, align)[known], scene.depth.cpu().double()[known]
    scores = {"depth_rmse": error.square().mean().sqrt(), "depth_mae": error.abs().mean()}
    if (is_away := true_depth > 0).any():  # empty sky may be given the depth 0
        ratio = 1 + error[is_away] / true_depth[is_away]
        scores["abs_rel"] = (ratio - 1).abs().mean()
        scores |= {f"delta_{most}": ((1 / most < ratio) & (ratio < most)).double().mean() for most in DELTA_THRESHOLDS}
    if result.has_reflectivity and scene.signal.isfinite().all():
        pulses = torch.as_tensor(1 if capture.instrument.pulses is None else capture.instrument.pulses).detach().cpu()
        signals = result.signal[known], scene.signal.cpu().double()[known]
        scores["reflectivity_mse_db"] = reflectivity_mse_db(*signals, _on_grid(pulses, known)[known])
    if result.depth_std is not None:
        scores["coverage"] = (error.abs() <= 2 * result.depth_std[known]).double().mean()
    scores["valid_share"] = result.valid.double().mean()
    return {name: float(value) for name, value in scores.items()} | {"seconds": result.seconds}


def depth_errors(result: Result, truth: Truth, align: str | None = None) -> Tensor:
    """(H, W) metres by which the depth exceeds the true one; with `align="median"`, less the median of that."""
    check_align(align)
    if result.depth.shape != truth.depth.shape:
        raise InputError(
            f"The truth has the shape {tuple(truth.depth.shape)}, and the result {tuple(result.depth.shape)}."
        )
    error = result.depth.detach().cpu().double() - truth.depth.cpu().double()
    return error if align is None else error - float(np.median(error[known_pixels(truth)].numpy()))


def known_pixels(truth: Truth) -> Tensor:
    """(H, W), true for the pixels that count."""
    if truth.known is not None and not truth.known.any():
        raise InputError("The true depth is known in none of these pixels. Choose another crop.")
    return torch.ones(truth.depth.shape, dtype=torch.bool) if truth.known is None else truth.known.cpu()


def check_align(align: str | None) -> None:
    if align not in (None, "median"):
        raise InputError(f"align must be median, or be left out; not {align!r}.")


def _on_grid(values: Tensor, image: Tensor) -> Tensor:
    """A number, or a map of the capture's pixels, for each pixel of an `image` that may be finer."""
    if not values.ndim:
        return values.expand(image.shape)
    factor = len(image) // len(values)
    return values.repeat_interleave(factor, 0).repeat_interleave(factor, 1)

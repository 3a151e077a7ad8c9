"""Many Chambolle-Pock steps for total variation, in place. The plain twin is `optim.schemes.ChambollePock.stepper`."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from unmix_torch._kernels.bands import in_bands

COST = 8  # images that a step reads
LEAST_BAND = 16  # margins in a band, so that these add an eighth to the work at most


class StepCoefficients(NamedTuple):
    """What stays fixed in a run of steps. Each broadcasts to the (..., H, W) image x, or to its (2, ...) dual p.

        x' = clamp(offset + keep * x + gain * div p, lower, upper)
        p' = project(shrink * (p + dual_step * grad(2 x' - x)))

    `project` limits the length of a pixel's p to `radius`; with a radius for each direction, each on its own.
    """

    offset: Tensor
    keep: Tensor
    gain: Tensor
    lower: Tensor | None
    upper: Tensor | None
    dual_step: Tensor
    shrink: Tensor | None
    radius: Tensor


def chambolle_pock_steps(
    coefficients_of: Callable[[slice], StepCoefficients], state: tuple[Tensor, ...], steps: int
) -> tuple[Tensor, ...]:
    """The `state` (x, p downwards, p to the right) after so many `steps`, without a gradient.

    Args:
        coefficients_of: gives those of some rows. They may depend on the next row.
    """
    height, width = state[0].shape[-2:]
    margin = steps + 2  # a step reaches one row further, so the outcome is exact

    def advance(rows: slice) -> tuple[Tensor, ...]:
        return _steps_in_place(coefficients_of(rows), *(part[..., rows, :] for part in state), steps=steps)

    device = state[0].device
    return in_bands(advance, height, cost=COST * width, device=device, margin=margin, least=LEAST_BAND * margin)


def _steps_in_place(
    fixed: StepCoefficients, image: Tensor, down: Tensor, right: Tensor, *, steps: int
) -> tuple[Tensor, ...]:
    """The images lie flat between rows of zeros, so that a shift is a view, which is made once and is contiguous.

    A shift wraps into the next row or frame. That does no harm, as p and its step are 0 at the far borders.
    """
    shape, width, size = image.shape, image.shape[-1], math.prod(image.shape)
    memory = image.new_zeros(4, width + size + width)
    strides = [math.prod(shape[dim + 1 :]) for dim in range(len(shape))]

    def shifted(plane: int, by: int) -> Tensor:
        return memory.as_strided(shape, strides, plane * memory.shape[1] + width + by)

    def with_next_pixels(plane: int) -> tuple[Tensor, Tensor]:
        """An image, and (2, ...) the pixels to the right and below."""
        to_the_right = shifted(plane, 1)
        return shifted(plane, 0), to_the_right.as_strided((2, *shape), (width - 1, *to_the_right.stride()))

    def right_first(values: Tensor) -> Tensor:
        return values.flip(0) if values.ndim > image.ndim else values

    old, new = with_next_pixels(0), with_next_pixels(1)
    old[0].copy_(image)
    dual = memory[2:, width : width + size].view(2, *shape)
    right, down, right_of_left, down_of_above = (
        dual[0].copy_(right),
        dual[1].copy_(down),
        shifted(2, -1),
        shifted(3, -width),
    )
    dual_step = fixed.dual_step.expand_as(dual).clone()
    dual_step[0, ..., -1] = dual_step[1, ..., -1, :] = down[..., -1, :] = 0
    shrink, radius = None if fixed.shrink is None else right_first(fixed.shrink), right_first(fixed.radius)
    is_anisotropic = radius.ndim > image.ndim
    limit = -radius if is_anisotropic else radius**-2
    gradient = torch.empty_like(dual_step)
    scratch = gradient[0]
    for _ in range(steps):
        divergence = torch.add(down, right, out=scratch).sub_(down_of_above).sub_(right_of_left)
        torch.addcmul(fixed.offset, fixed.keep, old[0], out=new[0]).addcmul_(fixed.gain, divergence)
        if fixed.lower is not None or fixed.upper is not None:
            new[0].clamp_(fixed.lower, fixed.upper)
        extrapolated = old[0].lerp_(new[0], 2.0)
        dual.addcmul_(dual_step, torch.sub(old[1], extrapolated, out=gradient))
        if shrink is not None:
            dual.mul_(shrink)
        if is_anisotropic:
            dual.clamp_(limit, radius)
        else:
            dual.mul_(torch.mul(down, down, out=scratch).addcmul_(right, right).mul_(limit).clamp_(min=1).rsqrt_())
        old, new = new, old
    return old[0], down, right

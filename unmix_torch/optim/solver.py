"""Minimises a penalised likelihood, and differentiates the minimiser."""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from unmix_torch._kernels.bands import in_bands
from unmix_torch.errors import warn
from unmix_torch.optim.derivatives import gradient_of, slope_and_curvature
from unmix_torch.optim.filters import image_mean
from unmix_torch.optim.losses import Loss, QuadraticLoss, loss_of_rows
from unmix_torch.optim.schemes import QuadraticModel, State, Step, scheme_for

__all__ = ["minimise"]

BOUND_APPROACH = 0.75  # the share of the way to a bound that one round may go: a logarithm's model fails near it
UNSETTLED = 4  # tolerances; a smaller last move changes no image visibly
ROUNDING = 16  # units in the last place, by which a round may move a pixel that has settled
ADJOINT_ROUND = 3  # whose step sizes the backward pass takes: later ones are too short to start afresh with
LEAST_ADJOINT_ROUNDS = 15  # the adjoint starts from 0, so it needs more rounds than an image that started well
LEAST_MOVE = 0.01  # standard errors; the secant of a shorter move is mostly rounding error
TIGHTER = 1.1  # the factor by which a secant must exceed the curvatures at its ends to replace them


def minimise(
    loss: Loss,
    penalty: nn.Module,
    beta: float | Tensor,
    start: Tensor,
    *,
    lower: float = -math.inf,
    upper: float = math.inf,
    tolerance: float = 4e-3,
    rounds: int | None = None,
    history: list[float] | None = None,
) -> Tensor:
    """Minimise `loss(x).sum() + beta * penalty(x)` over (H, W) images with `lower <= x <= upper`.

    Each round takes the loss's gradient and curvature from autograd, and then makes projected steps on that model.
    The result is differentiable in `beta` and in the tensors of the loss and the penalty, by the implicit function
    theorem, so memory does not grow with the number of steps.

    Args:
        loss: convex, and a sum of terms that each depend on one pixel.
        start: (H, W), best strictly within the bounds. Under `TotalVariation` it may be a stack (frames, H, W), of
            which each is solved as if alone.
        tolerance: stop when a round moves the image by less than this, in standard errors of a pixel (RMS).
        rounds: the most rounds. By default what suits the penalty; an `UnmixWarning` says if those fall far short.
        history: a list that gains each round's move, in the unit of `tolerance`.
    """
    scheme = scheme_for(penalty, torch.as_tensor(beta, dtype=start.dtype, device=start.device))
    with torch.no_grad():
        model = _model(loss, start.detach().clamp(lower, upper), lower, upper)
        state = scheme.start(model)
        settled = None
        for round_ in range(rounds or scheme.rounds):
            state = scheme.advance(model, round_, state)
            if settled is not None and start.ndim > 2:
                state = (model.anchor.where(settled, state[0]), *state[1:])
            step_squared = (state[0] - model.anchor).square_()
            moves = image_mean(step_squared) * model.precision
            moved, settled = moves.amax(), moves < tolerance**2 if round_ else None
            if history is not None:
                history.append(float(moved.sqrt()))
            if round_ and moved < tolerance**2:  # the only wait for the device
                break
            model = _model(loss, state[0], lower, upper, model)
        else:
            if rounds is None:
                _warn_if_unsettled(step_squared, model, tolerance, scheme.rounds)
    if not torch.is_grad_enabled():
        return state[0]
    with torch.no_grad():
        model = model if model.anchor.data_ptr() == state[0].data_ptr() else _model(loss, state[0], lower, upper, model)
    step = scheme.stepper(replace(model, gradient=gradient_of(loss, state[0])), ADJOINT_ROUND)
    return _FixedPoint.apply(step, state, max(round_ + 1, LEAST_ADJOINT_ROUNDS) * scheme.steps_a_round, *step(state))


def _warn_if_unsettled(step_squared: Tensor, model: QuadraticModel, tolerance: float, rounds: int) -> None:
    """A pixel that is less certain than most, such as a very bright or an inpainted one, is judged by its own error."""
    rounding = ROUNDING * torch.finfo(model.anchor.dtype).eps * model.anchor
    step_squared = (step_squared - rounding.square()).clamp(min=0)
    moved = float(image_mean(step_squared * model.curvature.minimum(model.precision)).amax().sqrt())
    if moved > UNSETTLED * tolerance:
        warn(
            f"The solver stopped at its limit of {rounds} rounds, while the image still moved by {moved:.2g} standard "
            "errors a round. Try a lower weight (method.beta_*)."
        )


def _model(loss: Loss, image: Tensor, lower: float, upper: float, last: QuadraticModel | None = None) -> QuadraticModel:
    """The loss to second order about `image`, given the model of the round before."""

    def expand(rows: slice) -> tuple[Tensor, Tensor]:
        slope, curvature = slope_and_curvature(loss_of_rows(loss, rows) or loss, image[..., rows, :])
        if last is not None:
            # Where a step has crossed a tighter bend than either end shows, Newton's method would swing.
            before = last.of_rows(rows)
            move = (image[..., rows, :] - before.anchor).abs() + LEAST_MOVE * last.precision.rsqrt()
            secant = (slope - before.gradient).abs() / move
            curvature = secant.where(secant > TIGHTER * torch.maximum(curvature, before.curvature), curvature)
        return slope, curvature

    if last is not None and type(loss) is QuadraticLoss:  # its first model is exact everywhere
        slope, curvature = last.gradient.addcmul(last.curvature, image - last.anchor), last.curvature
    elif loss_of_rows(loss, slice(None)):
        slope, curvature = in_bands(expand, image.shape[-2], cost=8 * image.shape[-1], device=image.device)
    else:
        slope, curvature = expand(slice(None))
    bounds = (
        None if math.isinf(bound) else (bound - image).mul_(BOUND_APPROACH).add_(image) for bound in (lower, upper)
    )
    return QuadraticModel(image, slope, curvature, *bounds)


class _FixedPoint(torch.autograd.Function):
    """Passes on the solution; turns its gradient into that of one more step, by iterating the adjoint of the step."""

    @staticmethod
    def forward(ctx: Any, step: Step, state: State, iterations: int, *stepped: Tensor) -> Tensor:
        ctx.step, ctx.state, ctx.iterations = step, state, iterations
        return state[0].clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        with torch.enable_grad():
            state = tuple(part.detach().requires_grad_() for part in ctx.state)
            stepped = ctx.step(state)
        adjoint = (gradient, *(torch.zeros_like(part) for part in state[1:]))
        for _ in range(ctx.iterations):
            first, *rest = torch.autograd.grad(stepped, state, adjoint, retain_graph=True, materialize_grads=True)
            adjoint = (first + gradient, *rest)
        return None, None, None, *adjoint

"""Projected iterations for `quadratic model + beta * penalty`, one for each kind of penalty.

A scheme's state is a tuple of tensors, the image first. `stepper` gives the map from a state to the next one; its
fixed points are the minimisers.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor, nn

from unmix_torch._kernels.total_variation import StepCoefficients, chambolle_pock_steps
from unmix_torch.optim.derivatives import gradient_of, outside_inference_mode
from unmix_torch.optim.filters import image_mean, rows_of
from unmix_torch.optim.penalties import (
    TotalVariation,
    as_penalty,
    check_is_a_cost,
    differences,
    divergence,
    is_total_variation,
)

State = tuple[Tensor, ...]
Step = Callable[[State], State]


@dataclass(frozen=True)
class QuadraticModel:
    """A loss near `anchor`, to second order in each pixel, and the box in which that is trusted. All are (H, W).

    model(x) = gradient * (x - anchor) + curvature / 2 * (x - anchor)^2,    lower <= x <= upper
    """

    anchor: Tensor
    gradient: Tensor
    curvature: Tensor
    lower: Tensor | None
    upper: Tensor | None

    def proximal_coefficients(self, inverse_step: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """(offset, keep, gain), such that `proximal_map` is `offset + keep * centre + gain * dual_term`, clamped."""
        gain = (inverse_step + self.curvature).reciprocal()
        return (self.curvature * self.anchor - self.gradient) * gain, inverse_step * gain, gain

    def proximal_map(self, inverse_step: Tensor) -> Callable[[Tensor, Tensor], Tensor]:
        """(centre, dual_term) -> argmin of `model(x) + inverse_step / 2 * (x - centre)^2 - dual_term * x`."""
        offset, keep, gain = self.proximal_coefficients(inverse_step)

        def minimiser(centre: Tensor, dual_term: Tensor) -> Tensor:
            image = offset.addcmul(keep, centre).addcmul(gain, dual_term)
            return image if self.lower is None and self.upper is None else image.clamp(self.lower, self.upper)

        return minimiser

    @cached_property
    def precision(self) -> Tensor:
        """A typical curvature: one over the square of a pixel's standard error."""
        return image_mean(self.curvature.sqrt()).square().clamp(min=1e-12)

    def of_rows(self, rows: slice) -> "QuadraticModel":
        parts = self.anchor, self.gradient, self.curvature, self.lower, self.upper
        return QuadraticModel(*(rows_of(part, rows) for part in parts))


class Scheme:
    """A subclass writes `start` and `stepper`."""

    steps_a_round, rounds = 12, 40

    def start(self, model: QuadraticModel) -> State:
        raise NotImplementedError

    def stepper(self, model: QuadraticModel, round_: int) -> Step:
        raise NotImplementedError

    def advance(self, model: QuadraticModel, round_: int, state: State) -> State:
        """The state after a round."""
        step = self.stepper(model, round_)
        for _ in range(self.steps_a_round):
            state = step(state)
        return state


class ChambollePock(Scheme):
    """For total variation: the primal-dual iteration of Chambolle and Pock (2011), with step sizes for each pixel.

        x' = prox of tau * model, at x + tau * div p
        p' = the projection of p + sigma * grad(2 x' - x) on to |p| <= beta * weights

    The state is x, and the two components of the dual p: downwards and to the right.
    """

    def __init__(self, penalty: TotalVariation, beta: Tensor) -> None:
        self.penalty, self.beta = penalty, beta

    def start(self, model: QuadraticModel) -> State:
        noise = model.precision.rsqrt()
        contrast = image_mean((model.anchor - image_mean(model.anchor)).square()).sqrt()
        self.distance = (noise * torch.maximum(noise, contrast)).sqrt()  # that a pixel may have to travel
        return model.anchor, torch.zeros_like(model.anchor), torch.zeros_like(model.anchor)

    def stepper(self, model: QuadraticModel, round_: int) -> Step:
        return self._step_with(self._coefficients(model, round_, slice(None)))

    def advance(self, model: QuadraticModel, round_: int, state: State) -> State:
        if torch.is_grad_enabled():
            return super().advance(model, round_, state)
        return chambolle_pock_steps(lambda rows: self._coefficients(model, round_, rows), state, self.steps_a_round)

    @staticmethod
    def _step_with(fixed: StepCoefficients) -> Step:
        def step(state: State) -> State:
            image, dual = state[0], torch.stack(state[1:])
            new = fixed.offset.addcmul(fixed.keep, image).addcmul(fixed.gain, divergence(dual))
            if fixed.lower is not None or fixed.upper is not None:
                new = new.clamp(fixed.lower, fixed.upper)
            dual = dual.addcmul(fixed.dual_step, differences(image.lerp(new, 2.0)))
            if fixed.shrink is not None:
                dual = dual * fixed.shrink
            if fixed.radius.ndim > image.ndim:
                return new, *dual.clamp(-fixed.radius, fixed.radius)
            return new, *(dual * (dual.square().sum(0) * fixed.radius**-2).clamp(min=1).rsqrt())

        return step

    def _coefficients(self, model: QuadraticModel, round_: int, rows: slice) -> StepCoefficients:
        """Of a step on some `rows`."""
        model, beta = model.of_rows(rows), rows_of(self.beta, rows)
        weights, smoothing = rows_of(self.penalty.weights, rows), rows_of(self.penalty.smoothing, rows)
        # Any tau converges. It starts at half of Newton's step, or at what lets the penalty move a pixel by `distance`.
        # It then shrinks at an empirical rate, as long primal steps travel far, and long dual steps flatten the image.
        inverse_tau = model.curvature * (2 + 2 * round_) + (beta.detach() + 1e-6) / self.distance * (1 + round_**1.5)
        tau = inverse_tau.reciprocal()
        # A pixel enters four differences, so sigma * (the sum of a difference's two taus) must not exceed 1 / 4.
        below = torch.cat([tau[..., 1:, :], tau[..., -1:, :]], -2)
        sigma = 0.25 / (tau + torch.maximum(below, tau.roll(-1, -1)))
        radius = (beta if weights is None else beta * weights) + 1e-12
        is_huber = isinstance(smoothing, Tensor) or smoothing > 0
        shrink = radius / (radius + sigma * smoothing) if is_huber else None
        offset, keep, gain = model.proximal_coefficients(inverse_tau)
        return StepCoefficients(offset, keep, gain, model.lower, model.upper, sigma, shrink, radius)


class ADMM(Scheme):
    """For a penalty with `prox`, or a denoiser: the alternating direction method of multipliers.

    x' = argmin model(x) + rho / 2 * (x - z)^2 - y * x
    z' = prox of beta / rho * penalty, at x' - y / rho
    y' = y + rho * (z' - x')
    """

    steps_a_round, rounds = 2, 25

    def __init__(self, penalty: nn.Module, beta: Tensor) -> None:
        self.prox: Callable[..., Tensor] = penalty.prox  # type: ignore[assignment]
        self.beta = beta

    def start(self, model: QuadraticModel) -> State:
        self.rho = model.precision  # fixed, as a denoiser's fixed point depends on it
        return model.anchor, model.anchor, torch.zeros_like(model.anchor)

    def stepper(self, model: QuadraticModel, round_: int) -> Step:
        minimiser = model.proximal_map(self.rho)

        def step(state: State) -> State:
            _, denoised, dual = state
            image = minimiser(denoised, dual)
            with outside_inference_mode():  # a prox may itself descend a gradient
                denoised = self.prox((image - dual / self.rho)[None, None], gamma=self.beta / self.rho)[0, 0]
            return image, denoised, dual + self.rho * (denoised - image)

        return step


class NesterovPGD(Scheme):
    """For any other module: Nesterov's projected gradient descent, with the penalty's gradient from autograd.

    v = x + momentum * (x - previous x)
    x' = prox of model / L, at v - beta * penalty'(v) / L
    """

    momentum = 0.9
    probe_amplitude = 0.03  # standard errors; a finite probe also sees kinks, where a second derivative shows nothing
    power_iterations = 8
    safety = 1.2  # a factor on L, which a power iteration underestimates
    least_progress = 2  # steps; a round that moves the image less is only swinging, about a kink of the penalty
    longest_step = 10  # in Newton's steps, for a penalty that hardly bends

    def __init__(self, penalty: nn.Module, beta: Tensor) -> None:
        self.penalty, self.beta = penalty, beta

    def start(self, model: QuadraticModel) -> State:
        check_is_a_cost(self.penalty, model.anchor)
        amplitude = self.probe_amplitude * model.precision.rsqrt()
        flat = model.anchor.mean().expand_as(model.anchor)
        steepest = torch.maximum(self._lipschitz(flat, amplitude), self._lipschitz(model.anchor, amplitude))
        self.inverse_step = self.safety * self.beta.detach() * steepest + model.precision / self.longest_step
        self.damping = 1.0
        return model.anchor, model.anchor

    def stepper(self, model: QuadraticModel, round_: int) -> Step:
        minimiser = model.proximal_map(self.inverse_step * self.damping)

        def step(state: State) -> State:
            image, previous = state
            ahead = image + self.momentum * (image - previous)
            return minimiser(ahead, -self.beta * gradient_of(self._value, ahead)), image

        return step

    def advance(self, model: QuadraticModel, round_: int, state: State) -> State:
        """A round, after which the steps are halved if they only swing."""
        step, before = self.stepper(model, round_), state[0]
        for _ in range(self.steps_a_round):
            state = step(state)
        if (state[0] - before).norm() < self.least_progress * (state[0] - state[1]).norm():
            self.damping *= 2
        return state

    def _value(self, image: Tensor) -> Tensor:
        return self.penalty(image[None, None])

    def _lipschitz(self, image: Tensor, amplitude: Tensor) -> Tensor:
        """How fast the penalty's gradient can change near `image`, by power iteration."""
        change = torch.randn(image.shape, generator=torch.Generator().manual_seed(0), device="cpu").to(image)
        for _ in range(self.power_iterations):
            probe = change * (amplitude / change.square().mean().sqrt().clamp(min=1e-20))
            change = gradient_of(self._value, image + probe) - gradient_of(self._value, image - probe)
        return change.square().mean().sqrt() / (2 * amplitude)


def scheme_for(penalty: nn.Module, beta: Tensor) -> Scheme:
    """The fastest scheme that the penalty allows."""
    if is_total_variation(penalty):
        return ChambollePock(penalty, beta)
    penalty = as_penalty(penalty)
    return ADMM(penalty, beta) if hasattr(penalty, "prox") else NesterovPGD(penalty, beta)

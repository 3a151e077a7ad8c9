"""Projected iterations for `quadratic model + beta * penalty`, one for each kind of penalty.

A scheme's state is a tuple of tensors, the image first. `stepper` gives the map from a state to the next one; its
fixed points are the minimisers.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor, nn

from unmix_torch._kernels.ragged import chunk_budget, large_empty
from unmix_torch._kernels.threads import even_slices, map_batches, with_margin
from unmix_torch.optim.filters import image_mean, rows_of
from unmix_torch.optim.penalties import TotalVariation

State = tuple[Tensor, ...]
Step = Callable[[State], State]


@dataclass(frozen=True)
class QuadraticModel:
    """A loss near `anchor`, to second order in each pixel, and the box in which that is trusted. All are (H, W)."""

    anchor: Tensor
    gradient: Tensor
    curvature: Tensor
    lower: Tensor | None
    upper: Tensor | None

    def minimiser(self, stiffness: Tensor) -> Callable[[Tensor, Tensor], Tensor]:
        """The map from (centre, force) to the minimiser of `model + stiffness / 2 * (x - centre)^2 - force * x`."""
        compliance = 1 / (stiffness + self.curvature)
        keep, offset = stiffness * compliance, (self.curvature * self.anchor - self.gradient) * compliance

        def minimise(centre: Tensor, force: Tensor) -> Tensor:
            image = torch.addcmul(offset, keep, centre).addcmul_(compliance, force)
            return image if self.lower is None and self.upper is None else image.clamp_(self.lower, self.upper)

        return minimise

    @cached_property
    def precision(self) -> Tensor:
        """A typical curvature: one over the square of the image's natural unit."""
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
        return self._repeat(self.stepper(model, round_), state)

    def _repeat(self, step: Step, state: State) -> State:
        for _ in range(self.steps_a_round):
            state = step(state)
        return state


class PrimalDual(Scheme):
    """For total variation: Chambolle and Pock's iteration, with a step for each pixel."""

    def __init__(self, penalty: TotalVariation, beta: Tensor) -> None:
        self.penalty, self.beta = penalty, beta

    def start(self, model: QuadraticModel) -> State:
        noise = model.precision.rsqrt()
        spread = image_mean((model.anchor - image_mean(model.anchor)).square()).sqrt()
        self.distance = (noise * torch.maximum(noise, spread)).sqrt()  # that a pixel may travel
        return model.anchor, torch.zeros_like(model.anchor), torch.zeros_like(model.anchor)

    def advance(self, model: QuadraticModel, round_: int, state: State) -> State:
        """In bands that fit the cache. A step reaches one row further, so with their margins the outcome is exact."""
        margin = self.steps_a_round + 2
        advanced = tuple(large_empty(part.shape, part) for part in state)

        def advance_band(band: slice) -> None:
            rows, inner = with_margin(band, margin)
            step = self.stepper(model, round_, rows, overwrites=not torch.is_grad_enabled())
            parts = self._repeat(step, tuple(part[..., rows, :].clone() for part in state))
            for whole, part in zip(advanced, parts, strict=True):
                whole[..., band, :] = part[..., inner, :]

        map_batches(advance_band, bands_of(model.anchor, 16 * margin), model.anchor.device)
        return advanced

    def stepper(self, model: QuadraticModel, round_: int, rows: slice = slice(None), overwrites: bool = False) -> Step:
        """The step of some `rows`. One that `overwrites` its state is faster, but has no gradient."""
        model, beta = model.of_rows(rows), rows_of(self.beta, rows)
        weights, smoothing = rows_of(self.penalty.weights, rows), rows_of(self.penalty.smoothing, rows)
        # Long primal steps first, to travel; long dual steps later, to flatten.
        stiffness = model.curvature * (2 + 2 * round_) + (beta.detach() + 1e-6) / self.distance * (1 + round_**1.5)
        primal_step = 1 / stiffness
        below = torch.cat([primal_step[..., 1:, :], primal_step[..., -1:, :]], -2)  # a roll would depend on the band
        dual_step = 0.25 / (primal_step + torch.maximum(below, primal_step.roll(-1, -1)))
        step_down, step_right = dual_step[..., :-1, :], dual_step[..., :-1]
        radius = (beta if weights is None else beta * weights) + 1e-12
        shrink = None
        if isinstance(smoothing, Tensor) or smoothing > 0:
            shrink = (radius / (radius + dual_step * smoothing)).expand(2, *dual_step.shape)
        minimise, negative, inverse_square = model.minimiser(stiffness), -radius, radius**-2

        def step(state: State) -> State:
            image, down, right = state
            force = down + right
            force[..., 1:, :].sub_(down[..., :-1, :])
            force[..., 1:].sub_(right[..., :-1])
            new = minimise(image, force)
            if not overwrites:
                image, down, right = (part.clone() for part in state)
            ahead = image.lerp_(new, 2.0)
            down[..., :-1, :].addcmul_(step_down, ahead.diff(dim=-2))
            right[..., :-1].addcmul_(step_right, ahead.diff(dim=-1))
            if shrink is not None:
                down, right = down.mul_(shrink[0]), right.mul_(shrink[1])
            if radius.ndim > image.ndim:
                return new, down.clamp_(negative[0], radius[0]), right.clamp_(negative[1], radius[1])
            scale = (down * down).addcmul_(right, right).mul_(inverse_square).clamp_(min=1).rsqrt_()
            return (new, down.mul_(scale), right.mul_(scale)) if overwrites else (new, down * scale, right * scale)

        return step


class ADMM(Scheme):
    """For a penalty with `prox`, or a denoiser: the alternating direction method of multipliers."""

    steps_a_round, rounds = 2, 25

    def __init__(self, penalty: nn.Module, beta: Tensor) -> None:
        self.prox: Callable[..., Tensor] = penalty.prox  # type: ignore[assignment]
        self.beta = beta

    def start(self, model: QuadraticModel) -> State:
        self.stiffness = model.precision  # fixed, as a denoiser's fixed point depends on it
        return model.anchor, model.anchor, torch.zeros_like(model.anchor)

    def stepper(self, model: QuadraticModel, round_: int) -> Step:
        minimise = model.minimiser(self.stiffness)

        def step(state: State) -> State:
            _, clean, force = state
            image = minimise(clean, force)
            clean = self.prox((image - force / self.stiffness)[None, None], gamma=self.beta / self.stiffness)[0, 0]
            return image, clean, force + self.stiffness * (clean - image)

        return step


class NesterovPGD(Scheme):
    """For any other module: Nesterov's projected gradient, with the penalty's gradient from autograd."""

    momentum = 0.9

    def __init__(self, penalty: nn.Module, beta: Tensor) -> None:
        self.penalty, self.beta = penalty, beta

    def start(self, model: QuadraticModel) -> State:
        # Probing with a finite amplitude also sees kinks, where the second derivative shows nothing.
        amplitude = 0.03 * model.precision.rsqrt()
        flat = model.anchor.mean().expand_as(model.anchor)
        steepest = torch.maximum(self._steepness(flat, amplitude), self._steepness(model.anchor, amplitude))
        self.stiffness = 1.2 * self.beta.detach() * steepest + 0.1 * model.precision
        return model.anchor, model.anchor

    def stepper(self, model: QuadraticModel, round_: int) -> Step:
        minimise = model.minimiser(self.stiffness)

        def step(state: State) -> State:
            image, previous = state
            ahead = image + self.momentum * (image - previous)
            return minimise(ahead, -self.beta * gradient_of(self._value, ahead)), image

        return step

    def _value(self, image: Tensor) -> Tensor:
        return self.penalty(image[None, None])

    def _steepness(self, image: Tensor, amplitude: Tensor) -> Tensor:
        """How fast the penalty's gradient can change near `image`, by power iteration."""
        change = torch.randn(image.shape, generator=torch.Generator().manual_seed(0), device="cpu").to(image)
        for _ in range(8):
            probe = change * (amplitude / change.square().mean().sqrt().clamp(min=1e-20))
            change = gradient_of(self._value, image + probe) - gradient_of(self._value, image - probe)
        return change.square().mean().sqrt() / (2 * amplitude)


def bands_of(image: Tensor, least: int = 1) -> list[slice]:
    """Runs of an (..., H, W) image's rows that fit the cache; none is cut below `least` rows for that."""
    height, width = image.shape[-2:]
    return even_slices(height, max(chunk_budget(image.device) // (8 * width), least))


def gradient_of(function: Callable[[Tensor], Tensor], image: Tensor) -> Tensor:
    """The gradient of `function(image).sum()`, itself differentiable in whatever that is."""
    differentiable = torch.is_grad_enabled() and (image.requires_grad or function(image).requires_grad)
    with torch.enable_grad():
        point = image if differentiable and image.requires_grad else image.detach().requires_grad_()
        return torch.autograd.grad(function(point).sum(), point, create_graph=differentiable)[0]


def scheme_for(penalty: nn.Module, beta: Tensor) -> Scheme:
    """The fastest scheme that the penalty allows."""
    if isinstance(penalty, TotalVariation) and type(penalty).forward is TotalVariation.forward:
        return PrimalDual(penalty, beta)
    return ADMM(penalty, beta) if hasattr(penalty, "prox") else NesterovPGD(penalty, beta)

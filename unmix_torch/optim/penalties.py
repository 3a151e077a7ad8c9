"""Penalties on images. Any module from (B, 1, H, W) to a number is one; so is any with `prox(image, gamma=...)`."""

import copy
import inspect
from collections.abc import Callable
from typing import TypeGuard

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from unmix_torch.errors import InputError
from unmix_torch.optim.filters import box_mean

__all__ = ["PlugAndPlay", "TotalVariation"]

RED_STEPS = 3  # of the fixed-point iteration within each proximal step, as in Romano, Elad and Milanfar (2017)
LIKE_ITS_INPUT = 0.8  # the correlation of a module's output with its input, from which it is taken for a denoiser


def differences(image: Tensor) -> Tensor:
    """(2, ..., H, W) steps of an (..., H, W) image to the next row and to the next column; zero at the far borders."""
    return torch.stack([image.diff(dim=-2, append=image[..., -1:, :]), image.diff(dim=-1, append=image[..., -1:])])


def divergence(field: Tensor) -> Tensor:
    """Minus the adjoint of `differences`, for a (2, ..., H, W) field that is zero at the far borders."""
    down, right = field
    return down + right - pad(down[..., :-1, :], (0, 0, 1, 0)) - pad(right[..., :-1], (1, 0))


def _keep(module: nn.Module, **values: float | Tensor) -> None:
    """Store a module's arguments. A number that is given as a tensor moves and is saved with the module."""
    for name, value in values.items():
        if isinstance(value, Tensor) and not isinstance(value, nn.Parameter):
            module.register_buffer(name, value)
        else:
            setattr(module, name, value)


class TotalVariation(nn.Module):
    """The sum of the lengths of an image's steps.

    Args:
        smoothing: steps shorter than this cost their square (Huber), so that slopes do not turn into terraces.
        weights: (H, W) factors for the lengths; or (2, H, W) for the steps of `differences`, which then count apart.
    """

    smoothing: float | Tensor

    def __init__(self, smoothing: float | Tensor = 0.0, weights: Tensor | None = None) -> None:
        super().__init__()
        _keep(self, smoothing=smoothing)
        if isinstance(weights, nn.Parameter):
            self.weights: Tensor | None = weights
        else:
            self.register_buffer("weights", weights, persistent=False)

    def relaxed(self, smoothing: float | Tensor, weights: Tensor) -> "TotalVariation":
        """A copy, of the same class, with more `smoothing` and with its steps weighed again."""
        other = copy.copy(self)
        for table in ("_parameters", "_buffers"):
            own = vars(self)[table]
            vars(other)[table] = {name: own[name] for name in own if name not in ("smoothing", "weights")}
        other.smoothing = self.smoothing + smoothing
        other.weights = weights if self.weights is None else weights * self.weights
        return other

    def forward(self, image: Tensor) -> Tensor:
        steps = differences(image).movedim(0, -3)
        apart = self.weights is not None and self.weights.ndim == 3
        length = steps.abs() if apart else torch.linalg.vector_norm(steps, dim=-3)
        rounded = length.clamp(max=self.smoothing)
        cost = length - rounded + rounded.square() / (2 * self.smoothing + 1e-30)
        return (cost if self.weights is None else cost * self.weights).sum()


def is_total_variation(penalty: nn.Module) -> TypeGuard[TotalVariation]:
    """Whether it is `TotalVariation`, or a subclass that computes the same."""
    return isinstance(penalty, TotalVariation) and type(penalty).forward is TotalVariation.forward


class JointVariation(nn.Module):
    """Total variation that costs double where a guide image is flat and little at its edges, and so follows them.

    Args:
        contrast: the step of the smoothed guide, as a share of its mean, that halves the cost.
        floor: the share of the cost that remains at the guide's strongest edges.
    """

    contrast: float | Tensor
    floor: float | Tensor

    def __init__(self, contrast: float | Tensor = 0.15, floor: float | Tensor = 0.05) -> None:
        super().__init__()
        _keep(self, contrast=contrast, floor=floor)

    def guided(self, guide: Tensor) -> TotalVariation:
        """The penalty for an (H, W) guide. Methods call this on any penalty that has it."""
        edges = differences(box_mean(guide, 2)) / (self.contrast * guide.mean() + 1e-12)
        return TotalVariation(weights=2 * (self.floor + (1 - self.floor) / (1 + edges.square().sum(0))))


class PlugAndPlay(nn.Module):
    """Makes a penalty of a denoiser `denoiser(image, sigma)` for (B, 1, H, W) images in [0, 1].

    Args:
        sigma: a factor on the noise level that the optimizer asks the denoiser to remove.
    """

    sigma: float | Tensor

    def __init__(self, denoiser: Callable[[Tensor, Tensor], Tensor], sigma: float | Tensor = 1.0) -> None:
        super().__init__()
        self.denoiser = denoiser
        _keep(self, sigma=sigma)

    def prox(self, image: Tensor, gamma: Tensor) -> Tensor:
        """Remove noise of variance `gamma`."""
        low = image.amin()
        extent = (image.amax() - low).clamp(min=1e-6)
        return self.denoiser((image - low) / extent, self.sigma * gamma**0.5 / extent) * extent + low


class RegularisationByDenoising(PlugAndPlay):
    """The penalty x * (x - D(x)) / 2 of a denoiser D, whose gradient is x - D(x) (Romano, Elad and Milanfar 2017)."""

    def prox(self, image: Tensor, gamma: Tensor) -> Tensor:
        """The x with x - image + gamma * (x - D(x)) = 0, nearly."""
        estimate = image
        for _ in range(RED_STEPS):
            estimate = (image + gamma * super().prox(estimate, gamma)) / (1 + gamma)
        return estimate


def as_penalty(module: nn.Module) -> nn.Module:
    """The module itself; or, for one of deepinv's priors that hold a denoiser, our penalty of the same kind."""
    if _needs_noise_level(module, "prox"):
        return PlugAndPlay(module.prox)  # type: ignore[arg-type]
    if _needs_noise_level(module, "grad") and hasattr(module, "denoiser"):
        return RegularisationByDenoising(module.denoiser)  # type: ignore[arg-type]
    if not hasattr(module, "prox") and not hasattr(module, "guided"):
        try:
            inspect.signature(module.forward).bind("image")
        except TypeError:
            raise _not_a_penalty(module, "needs more arguments than an image") from None
    return module


def check_is_a_cost(penalty: nn.Module, like: Tensor) -> None:
    """Refuse a module that returns a cleaned image, and not a number or each pixel's cost. It is tried on a ramp."""
    ramp = torch.linspace(-1, 1, like.numel(), dtype=like.dtype, device=like.device).view(1, 1, *like.shape)
    cost = penalty(ramp).detach()
    if cost.numel() == ramp.numel() > 1:
        correlation = torch.cosine_similarity((cost - cost.mean()).flatten(), ramp.flatten(), 0)
        if cost.amin() < 0 or correlation.abs() > LIKE_ITS_INPUT:
            raise _not_a_penalty(penalty, "returns an image, and not a number")


def _needs_noise_level(module: nn.Module, function: str) -> bool:
    member = getattr(module, function, None)
    return callable(member) and "sigma_denoiser" in inspect.signature(member).parameters


def _not_a_penalty(module: nn.Module, fault: str) -> InputError:
    return InputError(
        f"{type(module).__name__} is no penalty: it {fault}. A penalty maps a (1, 1, H, W) image to its cost.\n"
        "If it is a denoiser, wrap it: unmix_torch.optim.penalties.PlugAndPlay(denoiser)."
    )

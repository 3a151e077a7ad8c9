"""Derivatives by autograd, which the solver needs even where its caller has turned autograd off."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode


def gradient_of(function: Callable[[Tensor], Tensor], image: Tensor) -> Tensor:
    """The gradient of `function(image).sum()`, itself differentiable in whatever that is."""
    differentiable = torch.is_grad_enabled() and (image.requires_grad or function(image).requires_grad)
    with outside_inference_mode(), torch.enable_grad():
        point = image if differentiable and image.requires_grad else image.detach().requires_grad_()
        return torch.autograd.grad(function(point).sum(), point, create_graph=differentiable)[0]


def slope_and_curvature(loss: Callable[[Tensor], Tensor], image: Tensor) -> tuple[Tensor, Tensor]:
    """The first two derivatives of a convex `loss` whose terms each depend on one pixel."""
    with outside_inference_mode(), torch.enable_grad():
        point = image.detach().requires_grad_()
        slope = gradient_of(loss, point)
        curvature = torch.autograd.grad(slope.sum(), point, allow_unused=True)[0] if slope.requires_grad else None
    return slope.detach(), torch.zeros_like(image) if curvature is None else curvature.clamp(min=0)


@contextmanager
def outside_inference_mode() -> Iterator[None]:
    """Turn `torch.inference_mode()`, in which autograd cannot be switched on, into `torch.no_grad()`."""
    if not torch.is_inference_mode_enabled():
        yield
        return
    with torch.inference_mode(False), torch.no_grad(), _CopiesOfInferenceTensors():
        yield


class _CopiesOfInferenceTensors(TorchFunctionMode):
    """Autograd refuses tensors that were made in inference mode, and a user's function may hold them anywhere."""

    def __torch_function__(self, function: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return function(*_copied(args), **{name: _copied(value) for name, value in (kwargs or {}).items()})


def _copied(value: Any) -> Any:
    if isinstance(value, Tensor):
        return value.clone() if value.is_inference() else value
    return type(value)(map(_copied, value)) if type(value) in (list, tuple) else value

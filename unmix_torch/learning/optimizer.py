"""The default optimizer of training, which learns more from a short run than Adam."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn

MOMENTUM = 0.9
ADAM_STEP = 0.2  # the usual RMS of Adam's steps, over its learning rate
RELATIVE_STEP = 20.0  # a network's weights are about 1/20 in size, so one learning rate changes all by a like share


class Muon(torch.optim.Optimizer):
    """Steps along each parameter's momentum with its singular values set to one (Jordan et al. 2024).

    Unlike torch's own, it takes convolution kernels, biases and lone numbers. Steps are scaled to the size of Adam's.
    In a group with `"relative": True`, a step multiplies each parameter, which so stays positive.
    """

    def __init__(self, parameters: Iterable[Any], lr: float, weight_decay: float = 0.05) -> None:
        super().__init__(parameters, {"lr": lr, "weight_decay": weight_decay})

    def step(self, closure: Any = None) -> Any:
        loss = closure() if closure else None
        with torch.no_grad():
            for group in self.param_groups:
                for parameter in group["params"]:
                    if parameter.grad is not None:
                        self._move(
                            parameter, parameter.grad.reshape(len(parameter) if parameter.ndim else 1, -1), group
                        )
        return loss

    def _move(self, parameter: nn.Parameter, gradient: Tensor, group: dict[str, Any]) -> None:
        momentum = self.state[parameter].setdefault("momentum", torch.zeros_like(gradient))
        momentum.lerp_(gradient, 1 - MOMENTUM)
        step = group["lr"] * orthogonalise(gradient.lerp(momentum, MOMENTUM)).view_as(parameter)  # Nesterov's
        if group.get("relative"):
            parameter.mul_((-RELATIVE_STEP * step).exp())
        elif parameter.numel() == 1:
            parameter.sub_(step)
        else:
            parameter.mul_(1 - group["lr"] * group["weight_decay"])
            parameter.sub_(step, alpha=ADAM_STEP * max(gradient.shape) ** 0.5)


def orthogonalise(matrix: Tensor) -> Tensor:
    """Bring all singular values near one, by five steps of a Newton-Schulz iteration with Jordan's coefficients."""
    if 1 in matrix.shape:
        return matrix / (matrix.norm() + 1e-12)
    if len(matrix) > matrix.shape[1]:
        return orthogonalise(matrix.T).T
    matrix = matrix / (matrix.norm() + 1e-12)
    for _ in range(5):
        gram = matrix @ matrix.T
        matrix = 3.4445 * matrix + (-4.775 * gram + 2.0315 * gram @ gram) @ matrix
    return matrix

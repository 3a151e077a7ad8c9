"""The optimizer of the network, which learns more from a short run than Adam."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn


class Muon(torch.optim.Optimizer):
    """Steps along each parameter's momentum with its singular values set to one (Jordan et al. 2024).

    Unlike torch's own, it takes convolution kernels and biases. Steps are scaled to the size of Adam's.
    """

    def __init__(self, parameters: Iterable[nn.Parameter], lr: float, weight_decay: float = 0.05) -> None:
        super().__init__(parameters, {"lr": lr, "weight_decay": weight_decay})

    def step(self, closure: Any = None) -> Any:
        loss = closure() if closure else None
        with torch.no_grad():
            for group in self.param_groups:
                for parameter in group["params"]:
                    gradient = parameter.grad.reshape(len(parameter), -1)
                    momentum = self.state[parameter].setdefault("momentum", torch.zeros_like(gradient))
                    direction = orthogonalise(gradient.lerp(momentum.lerp_(gradient, 0.1), 0.9))
                    parameter.mul_(1 - group["lr"] * group["weight_decay"])
                    parameter.sub_(direction.view_as(parameter), alpha=group["lr"] * 0.2 * max(gradient.shape) ** 0.5)
        return loss


def orthogonalise(matrix: Tensor) -> Tensor:
    """Bring all singular values near one, by five steps of a Newton-Schulz iteration."""
    if 1 in matrix.shape:
        return matrix / (matrix.norm() + 1e-12)
    if len(matrix) > matrix.shape[1]:
        return orthogonalise(matrix.T).T
    matrix = matrix / (matrix.norm() + 1e-12)
    for _ in range(5):
        gram = matrix @ matrix.T
        matrix = 3.4445 * matrix + (-4.775 * gram + 2.0315 * gram @ gram) @ matrix
    return matrix

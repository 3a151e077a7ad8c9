"""Negative log-likelihoods. Each maps an (H, W) image to the (H, W) loss of its pixels, less a constant."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from unmix_torch.optim.filters import rows_of

Loss = Callable[[Tensor], Tensor]
TINY = 1e-6  # photons; keeps the logarithm finite at zero background


class PoissonLoss(nn.Module):
    """Of `counts` that are Poisson with the mean `exposure * image + background`: equation (26)."""

    def __init__(self, counts: Tensor, exposure: Tensor | float, background: Tensor | float) -> None:
        super().__init__()
        self.counts, self.exposure, self.background = counts, exposure, background

    def forward(self, image: Tensor) -> Tensor:
        signal = self.exposure * image
        return signal - self.counts * torch.log(signal + (self.background + TINY))


class BinomialLoss(nn.Module):
    """Of `counts` detections in `pulses` pulses, at most one in each. Image and `background` are photons a pixel.

    This is the model of equation (13).
    """

    def __init__(self, counts: Tensor, pulses: int, background: Tensor | float) -> None:
        super().__init__()
        self.counts, self.pulses, self.background = counts, pulses, background

    def forward(self, image: Tensor) -> Tensor:
        rate = (image + (self.background + TINY)) / self.pulses
        return (self.pulses - self.counts) * rate - self.counts * torch.log(-torch.expm1(-rate))


class QuadraticLoss(nn.Module):
    """Of measurements `centre` with Gaussian errors of variance 1 / `weight`; zero weight leaves a pixel free."""

    def __init__(self, centre: Tensor, weight: Tensor | float) -> None:
        super().__init__()
        self.centre, self.weight = centre, weight

    def forward(self, image: Tensor) -> Tensor:
        return 0.5 * self.weight * (image - self.centre).square()


def loss_of_rows(loss: Loss, rows: slice) -> Loss | None:
    """The loss of some `rows` of the image; None for a loss that cannot be cut, such as a user's own."""
    if type(loss) is PoissonLoss:
        return PoissonLoss(*(rows_of(term, rows) for term in (loss.counts, loss.exposure, loss.background)))
    if type(loss) is QuadraticLoss:
        return QuadraticLoss(rows_of(loss.centre, rows), rows_of(loss.weight, rows))
    return None

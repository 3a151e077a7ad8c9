"""Penalties on images. Any module from (B, 1, H, W) to a number is one; so is any with `prox(image, gamma=...)`."""

from collections.abc import Callable

import torch
from torch import Tensor, nn


def differences(image: Tensor) -> Tensor:
    """(2, ..., H, W) steps of an (..., H, W) image to the next row and to the next column; zero at the far borders."""
    return torch.stack([image.diff(dim=-2, append=image[..., -1:, :]), image.diff(dim=-1, append=image[..., -1:])])


class TotalVariation(nn.Module):
    """The sum of the lengths of an image's steps.

    Args:
        smoothing: steps shorter than this cost their square (Huber), so that slopes do not turn into terraces.
        weights: (2, H, W) factors for the steps of `differences`. With them, the two directions count apart.
    """

    def __init__(self, smoothing: float | Tensor = 0.0, weights: Tensor | None = None) -> None:
        super().__init__()
        self.smoothing, self.weights = smoothing, weights

    def forward(self, image: Tensor) -> Tensor:
        steps = differences(image).movedim(0, -3)
        length = torch.linalg.vector_norm(steps, dim=-3) if self.weights is None else steps.abs()
        rounded = length.clamp(max=self.smoothing)
        cost = length - rounded + rounded.square() / (2 * self.smoothing + 1e-30)
        return (cost if self.weights is None else cost * self.weights).sum()


class JointVariation(nn.Module):
    """Total variation that is cheap where a guide image has an edge, and so draws edges to the guide's.

    Args:
        contrast: the step of the guide, as a share of its mean, that halves the cost.
        floor: the share of the cost that remains at the guide's strongest edges.
    """

    def __init__(self, contrast: float | Tensor = 0.05, floor: float | Tensor = 0.1) -> None:
        super().__init__()
        self.contrast, self.floor = contrast, floor

    def guided(self, guide: Tensor) -> TotalVariation:
        """The penalty for an (H, W) guide. Methods call this on any penalty that has it."""
        edges = differences(guide) / (self.contrast * guide.mean() + 1e-12)
        return TotalVariation(weights=self.floor + (1 - self.floor) / (1 + edges.square()))


class PlugAndPlay(nn.Module):
    """Makes a penalty of a denoiser `denoiser(image, sigma)` for (B, 1, H, W) images in [0, 1].

    Args:
        sigma: a factor on the noise level that the optimizer asks the denoiser to remove.
    """

    def __init__(self, denoiser: Callable[[Tensor, Tensor], Tensor], sigma: float | Tensor = 1.0) -> None:
        super().__init__()
        self.denoiser, self.sigma = denoiser, sigma

    def prox(self, image: Tensor, gamma: Tensor) -> Tensor:
        """Remove noise of variance `gamma`."""
        low = image.amin()
        extent = (image.amax() - low).clamp(min=1e-6)
        return self.denoiser((image - low) / extent, self.sigma * gamma**0.5 / extent) * extent + low

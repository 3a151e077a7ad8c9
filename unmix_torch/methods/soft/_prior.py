"""How the depths of two neighbours are related."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from unmix_torch.methods.soft import _constants as c
from unmix_torch.optim.filters import image_mean
from unmix_torch.optim.penalties import differences


@dataclass(frozen=True)
class Prior:
    """The weight of a step d: Laplace(d; roughness) + jump * (exp(-d / USUAL_JUMP) + `jump_floor`), in units."""

    roughness: Tensor
    jump: Tensor

    def kernel(self, unit: float, step: int) -> Callable[[Tensor], Tensor]:
        """The weight without its floor, of distances between candidates; all three are in ticks."""
        scale, jump = self.roughness * unit, self.jump * (step / unit)

        def weight(distance: Tensor) -> Tensor:
            near = (distance / -scale).clamp(min=-30).exp() * torch.tanh(step / (2 * scale))
            return near + jump * (distance / (-c.USUAL_JUMP * unit)).clamp(min=-30).exp()

        return weight


def jump_floor(ambient: Tensor) -> Tensor:
    """(2, H, W) towards the next row and column. Where the (H, W) ambient light changes, a surface may end."""
    brightness = (ambient + c.TEXTURE_FLOOR * image_mean(ambient) + 1e-12).log()
    change = (differences(brightness) / c.TEXTURE_CONTRAST).square()
    return c.ANY_JUMP + c.TEXTURE_JUMP * change / (1 + change)

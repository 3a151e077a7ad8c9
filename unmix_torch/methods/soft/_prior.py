"""How the depths of two neighbours are related."""

from dataclasses import dataclass

import torch
from torch import Tensor

from unmix_torch.methods.soft import _constants as c
from unmix_torch.methods.soft._time_grid import TimeGrid
from unmix_torch.optim.filters import image_mean
from unmix_torch.optim.message_passing import Kernel
from unmix_torch.optim.penalties import differences

LOWEST_EXPONENT = -30  # exp is slow where it underflows


@dataclass(frozen=True)
class Prior:
    """The prior weight of two neighbours whose times differ by d units.

    weight(d) = Laplace(d; roughness) + jump * exp(-d / USUAL_JUMP) + jump * (ANY_JUMP + TEXTURE_JUMP * edge)

    The first term is for neighbours on one surface, and the others are for a depth edge. `kernel` gives the terms that
    depend on d, and `floor` the last. Both are per step of the grid, so that a finer grid does not change the odds.
    """

    roughness: Tensor
    jump: Tensor

    def kernel(self, grid: TimeGrid) -> Kernel:
        """The function from distances between candidates, in ticks, to their weights."""
        scale, jump = self.roughness * grid.unit, self.jump * (grid.step / grid.unit)

        def weight(distance: Tensor) -> Tensor:
            laplace = (distance / -scale).clamp(min=LOWEST_EXPONENT).exp() * torch.tanh(grid.step / (2 * scale))
            return laplace + jump * (distance / (-c.USUAL_JUMP * grid.unit)).clamp(min=LOWEST_EXPONENT).exp()

        return weight

    def floor(self, grid: TimeGrid, ambient: Tensor) -> Tensor:
        """(2, H, W) towards the next row and column. Where the (H, W) ambient light changes, a surface may end."""
        brightness = (ambient + c.TEXTURE_FLOOR * image_mean(ambient) + 1e-12).log()
        change = (differences(brightness) / c.TEXTURE_CONTRAST).square()
        edge = change / (1 + change)
        return (c.ANY_JUMP + c.TEXTURE_JUMP * edge) * self.jump * (grid.step / grid.unit)

"""Light that no surface returned: ambient light, dark counts, fog, and echoes of the optics.

The paper's background, equation (10), is flat in time; its mean count is Nr B, equation (12).
"""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from unmix_torch._kernels.ragged import pick
from unmix_torch.physics.profile import Table

LEAST_BACKGROUND = 1e-2  # photons a pixel; with none, one stray photon would outweigh all others


def floor_of(shape: Tensor) -> Tensor:
    """The level that a (cells,) shape keeps nearly everywhere."""
    return shape.sort().values[len(shape) // 20]


class Background:
    """The sum of a flat part and a shaped one, each with its own map: flat(p) + shaped(p) * shape(t).

    Args:
        photons: (H, W) mean photons that arrive within the gate.
        widths: of the ticks.
        shape: (cells,) on the cells of `widths`; None for a flat background.
        flat_share: (H, W) the share of `photons` that is flat, such as ambient light beside fog. The rest then
            follows what `shape` has above its floor.

    Attributes:
        maps: (parts, H, W) mean photons of each part.
    """

    def __init__(self, photons: Tensor, widths: Table, shape: Tensor | None, flat_share: Tensor | None) -> None:
        self.photons, self.is_flat = photons, shape is None
        self._shapes, self._recorded, self.maps = [Table(widths.axis)], [widths], photons[None]
        if shape is not None:
            if flat_share is not None:
                shape = (shape - floor_of(shape)).clamp(min=1e-9 * float(shape.detach().max()))
            seen = shape if widths.values is None else shape * widths.values
            self._shapes.append(Table(widths.axis, shape, widths.stride))
            self._recorded.append(Table(widths.axis, seen, widths.stride))
            flat = photons * (0 if flat_share is None else flat_share)
            self.maps = torch.stack([flat, photons - flat])
        self._levels = [part / table.total for part, table in zip(self.maps, self._recorded, strict=True)]
        self._least = LEAST_BACKGROUND / widths.axis.span

    def rate(self, pixel: Tensor, tick: Tensor) -> Tensor:
        """Photons that arrive in a tick of the usual width; never zero. Flat pixels and ticks broadcast."""
        rate = pick(self._levels[0], pixel)
        if not self.is_flat:
            rate = rate + pick(self._levels[1], pixel) * self._shapes[1].at(tick)
        return rate.clamp(min=self._least)

    @property
    def mean_rate(self) -> Tensor:
        """(H, W) the same, on average over the gate."""
        return self.photons.clamp(min=LEAST_BACKGROUND) / self._shapes[0].total

    def shares(self, start: Tensor, stop: Tensor) -> Tensor:
        """(parts, ...) the share of each part's photons that arrives in the ticks from `start` to before `stop`."""
        return torch.stack([table.between(start, stop) / table.total for table in self._recorded])

    def between(self, pixel: Tensor, start: Tensor, stop: Tensor) -> Tensor:
        """Photons that arrive in the ticks from `start` to before `stop`."""
        first, *others = (
            pick(level, pixel) * table.between(start, stop)
            for level, table in zip(self._levels, self._recorded, strict=True)
        )
        return sum(others, first)

    def draw(self, rows: slice, rng: np.random.Generator) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
        """The pixel, counted from the first of `rows`, and the tick of each photon that arrives there."""
        pixels, ticks = [], []
        for part, table in zip(self.maps[:, rows].detach().flatten(1).numpy(), self._recorded, strict=True):
            pixels.append(np.arange(len(part)).repeat(rng.poisson(part)))
            ticks.append(table.sample(len(pixels[-1]), rng))
        return np.concatenate(pixels), np.concatenate(ticks)

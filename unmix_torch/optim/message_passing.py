"""Sum-product message passing on a pixel grid whose square tiles each have their own labels.

Messages are kept as strips, one tile high: a strip fits the cache, and its memory is reused.
"""

from collections.abc import Callable, Iterator
from itertools import pairwise

import torch
from torch import Tensor

Kernel = Callable[[Tensor], Tensor]


def neighbours_belief(
    likelihood: Tensor, labels: Tensor, kernel: Kernel, leak: Tensor, rounds: int
) -> Iterator[Tensor]:
    """What the rest of the image says of each pixel's label. A round solves every column exactly, and then every row.

    Two neighbours with the labels u and v have the prior weight `kernel(|u - v|) + leak`. The other direction's
    messages enter by their square root, as the grid's loops return a pixel's own evidence to it.

    Args:
        likelihood: (H, W, labels), positive. H and W are whole numbers of tiles.
        labels: (tile rows, tile columns, labels) values.
        leak: (2, H, W), positive; between a pixel and the next row, and the next column.

    Yields:
        (tile, W, labels) for each row of tiles, not normalised.
    """
    columns = Chains(likelihood, labels, kernel, leak[0])
    rows = Chains(likelihood.transpose(0, 1), labels.transpose(0, 1), kernel, leak[1].T)
    horizontal: list[Tensor] = []
    for _ in range(rounds):
        vertical = columns.solve(horizontal)
        horizontal.clear()
        horizontal = rows.solve(vertical)
    for index, strip in enumerate(vertical):
        yield strip * _crossing(horizontal, index)


class Chains:
    """The columns of a grid, each a Markov chain. The arguments are those of `neighbours_belief`; `leak` is (H, W)."""

    def __init__(self, likelihood: Tensor, labels: Tensor, kernel: Kernel, leak: Tensor) -> None:
        self.tile = len(likelihood) // len(labels)
        self.strips = likelihood.split(self.tile)
        self.leaks = leak.contiguous().unflatten(1, (-1, self.tile))[..., None].unbind()
        self.within = [kernel((own[:, :, None] - own[:, None, :]).abs()) for own in labels]
        self.across = [kernel((own[:, :, None] - below[:, None, :]).abs()) for own, below in pairwise(labels)]

    def solve(self, sideways: list[Tensor]) -> list[Tensor]:
        """The product of the messages from above and from below, given the strips of the other direction, if any."""
        strips = [strip for _, strip in self._sweep(sideways, 1)]
        for index, from_below in self._sweep(sideways, -1):
            strips[index] = strips[index] * from_below
        return strips

    def _sweep(self, sideways: list[Tensor], direction: int) -> Iterator[tuple[int, Tensor]]:
        tile, last = self.tile, len(self.leaks) - 1
        message = torch.ones_like(self.strips[0][0]).unflatten(0, (-1, tile))
        for index in range(len(self.strips))[::direction]:
            evidence = self.strips[index]
            if sideways:
                evidence = _crossing(sideways, index).sqrt_() * evidence
            rows, received = evidence.unflatten(1, (-1, tile)).unbind(), []
            for row in range(tile)[::direction]:
                received.append(message)
                upper = index * tile + row + min(direction, 0)  # of the two rows that the message joins
                if 0 <= upper < last:
                    belief = message * rows[row]
                    matrix = self.within[index]  # symmetric
                    if upper % tile == tile - 1:
                        matrix = self.across[index] if direction > 0 else self.across[index - 1].mT
                    message = torch.baddbmm(self.leaks[upper], belief / belief.sum(-1, keepdim=True), matrix)
            yield index, torch.stack(received[::direction]).flatten(1, 2)


def _crossing(strips: list[Tensor], index: int) -> Tensor:
    """Strip `index` of the transposed image."""
    tile = len(strips[0])
    return torch.cat([strip.narrow(1, index * tile, tile).transpose(0, 1) for strip in strips], 1)

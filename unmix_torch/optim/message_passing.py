"""Sum-product message passing on a pixel grid whose square tiles each have their own labels.

Messages are kept as strips, one tile high: a strip fits the cache, and its memory is reused.
"""

from collections.abc import Callable, Iterator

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
        likelihood: (..., H, W, labels), positive. H and W are whole numbers of tiles.
        labels: (..., tile rows, tile columns, labels) values.
        leak: (2, ..., H, W), positive; between a pixel and the next row, and the next column.

    Yields:
        (tile, ..., W, labels) for each row of tiles, not normalised.
    """
    columns = Chains(likelihood, labels, kernel, leak[0])
    rows = Chains(likelihood.transpose(-3, -2), labels.transpose(-3, -2), kernel, leak[1].mT)
    horizontal: list[Tensor] = []
    for _ in range(rounds):
        vertical = columns.solve(horizontal)
        horizontal.clear()
        horizontal = rows.solve(vertical)
    for index, strip in enumerate(vertical):
        yield strip * _crossing(horizontal, index)


class Chains:
    """The columns of a grid, each a Markov chain. The arguments are those of `neighbours_belief`, with one `leak`."""

    def __init__(self, likelihood: Tensor, labels: Tensor, kernel: Kernel, leak: Tensor) -> None:
        self.tile = likelihood.shape[-3] // labels.shape[-3]
        self.strips = likelihood.movedim(-3, 0).split(self.tile)
        self.leaks = leak.movedim(-2, 0).reshape(leak.shape[-2], -1, self.tile, 1).contiguous().unbind()
        labels = labels.movedim(-3, 0).flatten(1, -2)
        self.within = kernel((labels[..., None] - labels[:, :, None]).abs_()).unbind()
        self.across = kernel((labels[:-1, ..., None] - labels[1:, :, None]).abs_()).unbind()

    def solve(self, sideways: list[Tensor]) -> list[Tensor]:
        """The product of the messages from above and from below, given the strips of the other direction, if any."""
        evidence = [
            _crossing(sideways, index).sqrt_() * strip if sideways else strip for index, strip in enumerate(self.strips)
        ]
        strips = [strip for _, strip in self._sweep(evidence, 1)]
        for index, from_below in self._sweep(evidence, -1):
            strips[index] = strips[index].mul_(from_below).view_as(evidence.pop())
        return strips

    def _sweep(self, evidence: list[Tensor], direction: int) -> Iterator[tuple[int, Tensor]]:
        tile, last = self.tile, len(self.leaks) - 1
        shape = len(self.within[0]), tile, evidence[0].shape[-1]
        message = evidence[0].new_ones(shape)
        for index in range(len(self.strips))[::direction]:
            rows, received = evidence[index].reshape(tile, *shape).unbind(), []
            for row in range(tile)[::direction]:
                received.append(message)
                upper = index * tile + row + min(direction, 0)  # of the two rows that the message joins
                if 0 <= upper < last:
                    belief = message * rows[row]
                    matrix = self.within[index]  # symmetric
                    if upper % tile == tile - 1:
                        matrix = self.across[index] if direction > 0 else self.across[index - 1].mT
                    message = torch.baddbmm(self.leaks[upper], belief / belief.sum(-1, keepdim=True), matrix)
            yield index, torch.stack(received[::direction])


def _crossing(strips: list[Tensor], index: int) -> Tensor:
    """Strip `index` of the transposed image."""
    tile = len(strips[0])
    return torch.cat([strip.narrow(-2, index * tile, tile).transpose(0, -2) for strip in strips], -2)

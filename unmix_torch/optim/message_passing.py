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
        leak = leak.movedim(-2, 0).reshape(leak.shape[-2], -1, self.tile, 1)[:-1]
        self.leaks = torch.cat([leak, leak.flip(0)], 1).unbind()
        labels = labels.movedim(-3, 0).flatten(1, -2)
        self.within = kernel((labels[..., None] - labels[:, :, None]).abs_()).unbind()
        self.across = kernel((labels[:-1, ..., None] - labels[1:, :, None]).abs_()).unbind()

    def solve(self, sideways: list[Tensor]) -> list[Tensor]:
        """The product of the messages from above and from below, given the strips of the other direction, if any."""
        evidence = {
            index: _crossing(sideways, index).sqrt_() * strip if sideways else strip
            for index, strip in enumerate(self.strips)
        }
        strips: dict[int, Tensor] = {}
        for index, messages in self._sweep(evidence):
            strips[index] = strips[index].mul_(messages).view_as(evidence.pop(index)) if index in strips else messages
        return [strips[index] for index in range(len(strips))]

    def _sweep(self, evidence: dict[int, Tensor]) -> Iterator[tuple[int, Tensor]]:
        """Down from the top and up from the bottom as one batch, which halves the operations."""
        tile, count, (tiles, labels, _) = self.tile, len(self.strips), self.within[0].shape
        message = evidence[0].new_ones(2 * tiles, tile, labels)
        for down, up in enumerate(reversed(range(count))):
            upper, lower = (evidence[index].reshape(tile, tiles, tile, labels).unbind() for index in (down, up))
            rows = torch.stack([row for pair in zip(upper, lower[::-1], strict=True) for row in pair])
            matrices = [torch.cat([self.within[down], self.within[up]])] * (tile - 1)  # symmetric
            matrices += [torch.cat([self.across[down], self.across[up - 1].mT])] if up else []
            received, leaks = [message], self.leaks[down * tile :]
            for row, matrix, leak in zip(rows.view(tile, *message.shape), matrices, leaks, strict=False):
                belief = message * row
                message = torch.baddbmm(leak, belief / belief.sum(-1, keepdim=True), matrix)
                received.append(message)
            from_above, from_below = zip(*(each.chunk(2) for each in received[:tile]), strict=True)
            yield down, torch.stack(from_above)
            yield up, torch.stack(from_below[::-1])


def _crossing(strips: list[Tensor], index: int) -> Tensor:
    """Strip `index` of the transposed image."""
    tile = len(strips[0])
    return torch.cat([strip.narrow(-2, index * tile, tile).transpose(0, -2) for strip in strips], -2)

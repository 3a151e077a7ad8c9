"""Sum-product message passing on a pixel grid whose tiles each have their own labels."""

from collections.abc import Callable

import torch
from torch import Tensor

Kernel = Callable[[Tensor], Tensor]


def pass_messages(
    likelihood: Tensor, labels: Tensor, kernel: Kernel, leak: Tensor, sideways: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """One round: solve every column exactly, given what the rows said, and then every row.

    Two neighbours with the labels u and v have the prior weight `kernel(|u - v|) + leak`. The other direction's
    messages enter by their square root, as the grid's loops return a pixel's own evidence to it.

    Args:
        likelihood: (H, W, labels), positive. H and W are whole numbers of square tiles.
        labels: (tile rows, tile columns, labels) values.
        leak: (2, H, W), positive; between a pixel and the next row, and the next column.
        sideways: the last round's horizontal messages.

    Returns:
        The vertical and the horizontal messages, each (H, W, labels), not normalised.
    """
    vertical = _along_columns(likelihood if sideways is None else likelihood * sideways.sqrt(), labels, kernel, leak[0])
    evidence = (likelihood * vertical.sqrt()).transpose(0, 1)
    return vertical, _along_columns(evidence, labels.transpose(0, 1), kernel, leak[1].T).transpose(0, 1)


def _along_columns(evidence: Tensor, labels: Tensor, kernel: Kernel, leak: Tensor) -> Tensor:
    """The product of the messages from above and from below."""
    height, (_, tiles, count) = len(evidence), labels.shape
    tile = height // len(labels)
    rows, leaks = (image.unflatten(1, (tiles, tile)).unbind() for image in (evidence, leak[..., None]))
    within = kernel((labels[..., :, None] - labels[..., None, :]).abs()).unbind()
    across = kernel((labels[:-1, :, :, None] - labels[1:, :, None, :]).abs()).unbind()

    def send(message: Tensor, source: int, target: int) -> Tensor:
        upper = min(source, target)
        matrix = across[upper // tile] if upper % tile == tile - 1 else within[upper // tile]
        belief = message * rows[source]
        belief = belief / belief.sum(-1, keepdim=True)
        return torch.baddbmm(leaks[upper], belief, matrix if target > source else matrix.mT)

    messages = [evidence.new_ones(tiles, tile, count)]
    for row in range(1, height):
        messages.append(send(messages[-1], row - 1, row))
    from_below = messages[0]
    for row in range(height - 2, -1, -1):
        from_below = send(from_below, row + 1, row)
        messages[row] = messages[row] * from_below
    return torch.stack(messages).flatten(1, 2)

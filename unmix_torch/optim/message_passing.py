"""Sum-product message passing on a pixel grid whose square tiles each have their own labels."""

from collections.abc import Callable

from torch import Tensor

from unmix_torch._kernels.chains import ColumnChains
from unmix_torch._kernels.tiles import overwritable

Kernel = Callable[[Tensor], Tensor]


def grid_beliefs(likelihood: Tensor, labels: Tensor, kernel: Kernel, leak: Tensor, rounds: int) -> Tensor:
    """What the rest of the image says of each pixel's label, in the shape of `likelihood` and not normalised.

    Two neighbours with the labels u and v have the prior weight `kernel(|u - v|) + leak`. A round solves every column
    exactly, by the forward-backward algorithm, and then every row:

        vertical   = messages along the columns, for the evidence likelihood * sqrt(horizontal)
        horizontal = messages along the rows,    for the evidence likelihood * sqrt(vertical)
        belief     = vertical * horizontal

    The square root is there because the loops of the grid return a pixel's own evidence to it.

    Args:
        likelihood: (..., tile rows, tile columns, side, side, labels), positive.
        labels: (..., tile rows, tile columns, labels) values.
        leak: (2, ..., tile rows, tile columns, side, side), positive; towards the next row, and the next column.
    """

    def weights(first: Tensor, second: Tensor) -> Tensor:
        return kernel((first[..., :, None] - second[..., None, :]).abs())

    within = weights(labels, labels)
    below, beside = (
        weights(labels[..., :-1, :, :], labels[..., 1:, :, :]),
        weights(labels[..., :-1, :], labels[..., 1:, :]),
    )
    columns = ColumnChains(within, below, leak[0])
    rows = ColumnChains(within.transpose(-4, -3), beside.transpose(-4, -3), leak[1].transpose(-4, -3).mT)

    horizontal = None
    for _ in range(rounds):
        vertical = columns.messages(likelihood, horizontal)
        horizontal = _transposed(rows.messages(_transposed(likelihood), _transposed(vertical)))
    assert horizontal is not None, "at least one round is needed"
    return overwritable(vertical).mul_(horizontal)


def _transposed(tiles: Tensor) -> Tensor:
    """The image with its rows and columns exchanged."""
    return tiles.transpose(-5, -4).transpose(-3, -2)

"""Forward-backward message passing along the columns of a grid whose square tiles each have their own labels.

Images are in the layout of `tiles.to_tiles`: (..., tile rows, tile columns, side, side, labels).
"""

from functools import cached_property

import torch
from torch import Tensor

from unmix_torch._kernels.ragged import large_empty


class ColumnChains:
    """The columns of a grid, each a Markov chain. A pixel p sends to the next pixel in either direction

        message(v) = leak + sum over u of weight(u, v) * belief(u) / sum of belief,   belief = evidence(p) * received

    Args:
        within: (..., tile rows, tile columns, labels, labels) symmetric weights of two pixels in one tile.
        across: (..., tile rows - 1, tile columns, labels, labels) of a pixel's label and of one in the tile below.
        leak: (..., tile rows, tile columns, side, side), between each pixel and the one below it.
    """

    def __init__(self, within: Tensor, across: Tensor, leak: Tensor) -> None:
        self.within, self.across, self.leak = within, across, leak
        self.side = leak.shape[-1]

    def messages(self, likelihood: Tensor, crossing: Tensor | None = None) -> Tensor:
        """The product of the messages from above and from below, for the evidence `likelihood * sqrt(crossing)`."""
        given = (likelihood, crossing, self.within, self.across, self.leak)
        has_graph = torch.is_grad_enabled() and any(each is not None and each.requires_grad for each in given)
        if has_graph or self.side % 2:
            return self.plain_messages(likelihood, crossing)
        if crossing is None:
            return self._sweep(likelihood)
        # The arguments may be transposed views. This is the one pass that puts them in the order of the sweep.
        inverse_root = torch.rsqrt(crossing, out=large_empty(likelihood.shape, likelihood))  # faster than the root
        return self._sweep(torch.div(likelihood, inverse_root, out=inverse_root))

    def plain_messages(self, likelihood: Tensor, crossing: Tensor | None = None) -> Tensor:
        """The plain twin of `messages`, which also passes gradients."""
        evidence = _pixel_rows(likelihood if crossing is None else likelihood * crossing.sqrt())
        leaks, within, across = _pixel_rows(self.leak[..., None]), self.within.unbind(-4), self.across.unbind(-4)
        weights = [(within if (row + 1) % self.side else across)[row // self.side] for row in range(len(evidence) - 1)]

        def send(belief: Tensor, weight: Tensor, leak: Tensor) -> Tensor:
            return leak + (belief / belief.sum(-1, keepdim=True)) @ weight

        from_above, from_below = [torch.ones_like(evidence[0])], [torch.ones_like(evidence[0])]
        for row in range(len(weights)):
            from_above.append(send(evidence[row] * from_above[-1], weights[row], leaks[row]))
        for row in reversed(range(len(weights))):
            from_below.append(send(evidence[row + 1] * from_below[-1], weights[row].mT, leaks[row]))
        product = torch.stack(from_above, -4) * torch.stack(from_below[::-1], -4)
        return product.unflatten(-4, (-1, self.side)).transpose(-4, -3)

    def _sweep(self, evidence: Tensor) -> Tensor:
        """Both directions as one batch, which halves the number of operations.

        The chain is folded in the middle, so that row r and row (last - r) form a pair. The two messages travel inwards
        from pair to pair, change places at the fold, and travel outwards over the same links.
        """
        product = large_empty(evidence.shape, evidence)
        evidences, products = _folded_rows(evidence), _folded_rows(product)
        weights, leaks = self._links
        belief, message = (evidence.new_empty(evidences[0].shape) for _ in range(2))
        total = evidence.new_empty((*belief.shape[:-1], 1))
        beliefs, messages = (each.view(-1, *each.shape[-2:]) for each in (belief, message))  # with one batch axis

        def send(received: Tensor, evidence: Tensor, weight: Tensor, leak: Tensor, out: Tensor) -> None:
            torch.mul(received, evidence, out=belief)
            torch.bmm(beliefs, weight, out=messages)
            torch.add(message.div_(torch.sum(belief, -1, keepdim=True, out=total)), leak, out=out)

        products[0].fill_(1)
        for pair, target in enumerate([*products[1:], message]):
            send(products[pair], evidences[pair], weights[pair][0], leaks[pair], target)
        message.copy_(message.flip(0))
        for pair in reversed(range(len(products))):
            products[pair].mul_(message)
            if pair:
                send(message, evidences[pair], weights[pair - 1][1], leaks[pair - 1], message)
        return product

    @cached_property
    def _links(self) -> tuple[list[tuple[Tensor, Tensor]], tuple[Tensor, ...]]:
        """From each pair of rows to the next one inwards: the weights for both ways, and the leaks."""
        tile_rows, labels = self.within.shape[-4], self.within.shape[-1]
        pairs = tile_rows * self.side // 2
        weights: list[tuple[Tensor, Tensor]] = []
        for upper in range(-(-tile_rows // 2)):
            lower = tile_rows - 1 - upper
            within = torch.stack([self.within.select(-4, upper), self.within.select(-4, lower)])
            weights += [(within.view(-1, labels, labels),) * 2] * (self.side - 1)
            if upper < lower:
                across = torch.stack([self.across.select(-4, upper), self.across.select(-4, lower - 1).mT])
                weights.append((across.view(-1, labels, labels), across.view(-1, labels, labels).mT))
        leak = self.leak.movedim((-4, -2), (0, 1)).flatten(0, 1)[:-1, ..., None]
        return weights, torch.stack([leak[:pairs], leak.flip(0)[:pairs]], 1).unbind()


def _pixel_rows(tiles: Tensor) -> list[Tensor]:
    """Each row of the image as (..., tile columns, side, labels)."""
    return [row for strip in tiles.unbind(-5) for row in strip.unbind(-3)]


def _folded_rows(tiles: Tensor) -> list[Tensor]:
    """Views (2, ..., tile columns, side, labels) of the first row and the last, the second and the last but one, ..."""
    first_row = tiles.select(-5, 0).select(-3, 0)
    shape, strides = (2, *first_row.shape), first_row.stride()
    first, (strip_stride, _, row_stride), (strips, _, rows) = (
        tiles.storage_offset(),
        tiles.stride()[-5:-2],
        tiles.shape[-5:-2],
    )
    starts = [first + strip * strip_stride + row * row_stride for strip in range(strips) for row in range(rows)]
    pairs = zip(starts[: len(starts) // 2], reversed(starts), strict=False)
    return [tiles.as_strided(shape, (lower - upper, *strides), upper) for upper, lower in pairs]

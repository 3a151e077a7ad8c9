import itertools

import pytest
import torch

from unmix_torch._kernels.tiles import to_tiles
from unmix_torch._retired.soft import Chains, neighbours_belief
from unmix_torch.optim.message_passing import grid_beliefs


def kernel(distance):
    return (-distance).exp()


@pytest.fixture
def grid():
    """A (6, 2, labels) likelihood, three tiles of 2 x 2 with their own labels, and the leak."""
    generator = torch.Generator().manual_seed(0)
    likelihood = torch.rand(6, 2, 3, generator=generator) + 0.05
    labels = (torch.rand(3, 1, 3, generator=generator) * 4).sort().values
    return likelihood, labels, torch.rand(2, 6, 2, generator=generator) * 0.1


def enumerated(likelihood, labels, leak):
    """The marginals of the second column, as a chain."""
    marginals, rows = torch.zeros(6, 3), torch.arange(6)
    for choice in map(torch.tensor, itertools.product(range(3), repeat=6)):
        pairs = kernel(labels[rows // 2, 0, choice].diff().abs()) + leak[0, :-1, 1]
        marginals[rows, choice] += likelihood[rows, 1, choice].prod() * pairs.prod()
    return normalised(marginals)


def normalised(weights):
    return weights / weights.sum(-1, keepdim=True)


@pytest.mark.parametrize("transposed", [False, True])
def test_a_chain_gets_the_marginals_of_full_enumeration(device, grid, transposed):
    likelihood, labels, leak = grid
    leak[1] = 1e6  # so the two columns say nothing of each other
    arguments = [likelihood.view(3, 1, 2, 2, 3), labels, to_tiles(leak, 2)]
    if transposed:
        arguments = [arguments[0].permute(1, 0, 3, 2, 4), labels.transpose(0, 1), to_tiles(leak.flip(0).mT, 2)]
    tiles, own_labels, own_leak = (each.to(device) for each in arguments)
    belief = grid_beliefs(tiles, own_labels, kernel, own_leak, rounds=2).cpu()
    belief = (belief.permute(1, 0, 3, 2, 4) if transposed else belief).reshape(6, 2, 3)
    torch.testing.assert_close(normalised(likelihood * belief)[:, 1], enumerated(*grid))


def test_the_released_forms_give_the_same_marginals(grid):
    likelihood, labels, leak = grid
    leak[1] = 1e6
    for strips in (
        Chains(likelihood, labels, kernel, leak[0]).solve([]),
        neighbours_belief(likelihood, labels, kernel, leak, 2),
    ):
        torch.testing.assert_close(normalised(likelihood * torch.cat(list(strips)))[:, 1], enumerated(*grid))

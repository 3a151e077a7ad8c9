import itertools

import torch

from unmix_torch.optim.message_passing import Chains


def test_a_column_gets_the_marginals_of_full_enumeration(device):
    generator = torch.Generator().manual_seed(0)
    likelihood = torch.rand(6, 2, 3, generator=generator) + 0.05
    labels = (torch.rand(3, 1, 3, generator=generator) * 4).sort().values  # three tiles of 2 x 2, each its own
    leak = torch.rand(2, 6, 2, generator=generator) * 0.1
    chains = Chains(likelihood.to(device), labels.to(device), lambda d: (-d).exp(), leak[0].to(device))
    vertical = torch.cat(chains.solve([]))

    expected, rows = torch.zeros(6, 3), torch.arange(6)
    for choice in map(torch.tensor, itertools.product(range(3), repeat=6)):
        pairs = (-labels[rows // 2, 0, choice].diff().abs()).exp() + leak[0, :-1, 1]
        expected[rows, choice] += likelihood[rows, 1, choice].prod() * pairs.prod()
    marginals = (likelihood * vertical.cpu())[:, 1]
    torch.testing.assert_close(marginals / marginals.sum(1, keepdim=True), expected / expected.sum(1, keepdim=True))

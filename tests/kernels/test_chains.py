import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from unmix_torch._kernels.chains import ColumnChains

SIZES = st.integers(1, 4)


@pytest.mark.parametrize("frames", [(), (2,)])
@given(seed=st.integers(0, 999), rows=SIZES, columns=SIZES, side=st.sampled_from([2, 4]), crossed=st.booleans())
def test_the_folded_sweep_equals_one_pass_down_and_one_up(device, frames, seed, rows, columns, side, crossed):
    generator = torch.Generator().manual_seed(seed)

    def draw(rows, *shape):
        return (torch.rand(*frames, rows, columns, *shape, generator=generator) + 0.01).to(device)

    within = draw(rows, 3, 3)
    chains = ColumnChains(within + within.mT, draw(rows - 1, 3, 3), draw(rows, side, side))
    likelihood = draw(rows, side, side, 3).transpose(-3, -2)  # a view, as for the rows of an image
    crossing = draw(rows, side, side, 3) if crossed else None
    fast, plain = chains.messages(likelihood, crossing), chains.plain_messages(likelihood, crossing)
    torch.testing.assert_close(fast.cpu(), plain.cpu())

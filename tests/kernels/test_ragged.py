"""Rows of unequal length, against loops."""

import torch
from hypothesis import given
from hypothesis import strategies as st

from unmix_torch._kernels.ragged import PAD, rows_from

RANGES = st.lists(st.tuples(st.integers(0, 20), st.integers(0, 5)), max_size=8)


@given(ranges=RANGES)
def test_rows_are_padded(device, ranges):
    starts, lengths = torch.tensor(ranges, dtype=torch.int64, device=device).view(-1, 2).T
    rows = rows_from(torch.arange(25, dtype=torch.int32, device=device), starts, lengths, 5)
    assert rows.tolist() == [[*range(start, start + length), *[PAD] * (5 - length)] for start, length in ranges]

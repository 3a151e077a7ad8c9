"""Rows of unequal length, against loops."""

import torch
from hypothesis import given
from hypothesis import strategies as st

from unmix_torch._ragged import PAD, chunks_by_size, ragged_range, rows_from

RANGES = st.lists(st.tuples(st.integers(0, 20), st.integers(0, 5)), max_size=8)


@given(ranges=RANGES, knows_total=st.booleans())
def test_ranges_are_joined(device, ranges, knows_total):
    starts, lengths = torch.tensor(ranges, dtype=torch.int64, device=device).view(-1, 2).T
    expected = [index for start, length in ranges for index in range(start, start + length)]
    assert ragged_range(starts, lengths, len(expected) if knows_total else None).tolist() == expected


@given(ranges=RANGES)
def test_rows_are_padded(device, ranges):
    starts, lengths = torch.tensor(ranges, dtype=torch.int64, device=device).view(-1, 2).T
    rows = rows_from(torch.arange(25, dtype=torch.int32, device=device), starts, lengths, 5)
    assert rows.tolist() == [[*range(start, start + length), *[PAD] * (5 - length)] for start, length in ranges]


@given(sizes=st.lists(st.integers(0, 60), max_size=40), budget=st.integers(0, 400))
def test_chunks_hold_each_row_once_and_keep_to_the_budget(sizes, budget):
    chunks = [(rows.tolist(), longest) for rows, longest in chunks_by_size(torch.tensor(sizes).long(), budget)]
    assert sorted(row for rows, _ in chunks for row in rows) == list(range(len(sizes)))
    for rows, longest in chunks:
        assert longest == max(1, *(sizes[row] for row in rows))
        assert len(rows) == 1 or len(rows) * longest <= budget

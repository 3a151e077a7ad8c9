"""The loop over bands and the histogram builder, against their plain twins."""

from typing import NamedTuple
from unittest.mock import patch

import numpy as np
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.nn.functional import conv1d

from unmix_torch._kernels import ragged
from unmix_torch._kernels.bands import in_bands, map_bands
from unmix_torch._kernels.histograms import histograms_by_group
from unmix_torch._kernels.photon_store import order_bins

CPU = torch.device("cpu")


class Pair(NamedTuple):
    blurred: torch.Tensor
    positive: torch.Tensor


@given(st.lists(st.integers(0, 30), max_size=40), st.integers(1, 60), st.integers(1, 4), st.booleans())
def test_bands_cover_the_range_once_and_keep_to_the_budget(costs, budget, multiple, varies):
    cost = torch.tensor(costs) if varies else 7
    with patch.object(ragged, "CACHE_ELEMENTS", budget):
        bands = map_bands(lambda band: band, len(costs), cost=cost, device=CPU, multiple=multiple)
    assert [index for band in bands for index in range(band.start, band.stop)] == list(range(len(costs)))
    for band in bands:
        size = band.stop - band.start
        assert band.start % multiple == 0
        assert size <= multiple or (sum(costs[band]) if varies else 7 * size) <= budget


@given(st.integers(1, 40), st.integers(0, 3), st.integers(1, 20), st.integers(1, 3), st.booleans())
def test_work_in_bands_equals_work_on_the_whole(length, margin, budget, multiple, with_gradient):
    rows = torch.randn(2, 1, length, generator=torch.Generator().manual_seed(length)).requires_grad_(with_gradient)

    def work(band):
        return Pair(conv1d(rows[..., band] ** 2, torch.ones(1, 1, 2 * margin + 1), padding=margin), rows[..., band] > 0)

    with patch.object(ragged, "CACHE_ELEMENTS", budget):
        found = in_bands(work, length, cost=2, device=CPU, dim=-1, margin=margin, multiple=multiple)
    plain = work(slice(0, length))
    assert isinstance(found, Pair)
    torch.testing.assert_close(found, plain)
    if with_gradient:
        torch.testing.assert_close(*(torch.autograd.grad(each.blurred.sum(), rows) for each in (found, plain)))


@given(st.integers(0, 60), st.integers(1, 5), st.integers(1, 50), st.sampled_from([1, 2, 2**30]), st.booleans())
def test_histograms_by_group_equal_counting_one_by_one(entries, width, budget, most_repeats, by_function):
    random = np.random.default_rng(entries)
    pixel, tick = random.integers(0, 12, entries), random.permutation(60)[:entries]
    repeats, group = random.integers(1, most_repeats + 1, entries), random.integers(0, 5, 12)
    plain = np.zeros((5, 60), np.int64)
    np.add.at(plain, (group[pixel], tick // width), repeats)

    photons = order_bins(pixel, tick, 0, (4, 3), repeats)
    bin_of = (lambda ticks, rows: (ticks + 0.5) / width) if by_function else width
    cells = torch.empty_like(photons.ticks)
    with patch.object(ragged, "CACHE_ELEMENTS", budget):
        found = histograms_by_group(photons, torch.from_numpy(group), (5, 60), bin_of, dtype=torch.int64, cells=cells)
    assert (found.numpy() == plain).all()
    assert torch.equal(cells.long(), photons.per_photon(torch.from_numpy(group)) * 60 + photons.ticks // width)

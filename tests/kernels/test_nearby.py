import math
from unittest.mock import patch

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from unmix_torch._kernels import nearby, ragged
from unmix_torch._kernels.photon_store import order_bins

SPAN, SHAPE = 40, (3, 2)
HISTOGRAMS = {"seed": st.integers(0, 999), "level": st.sampled_from([0.0, 0.05, 0.5, 9.0])}


def draw(seed, level):
    """(pixels, ticks) counts, and the same in the store: an entry a photon if they are few, and else an entry a bin."""
    counts = np.random.default_rng(seed).poisson(level, (math.prod(SHAPE), SPAN))
    pixel, tick = counts.nonzero()
    return counts, order_bins(pixel, tick, 0, SHAPE, counts[pixel, tick])


@pytest.fixture(autouse=True, scope="module")
def small_bands():
    with patch.object(ragged, "CACHE_ELEMENTS", 100):
        yield


@given(**HISTOGRAMS, cyclic=st.booleans(), merge=st.sampled_from([1, 3]))
def test_the_photons_of_an_interval_are_those_of_a_loop(device, seed, level, cyclic, merge):
    (counts, photons), rng = draw(seed, level), np.random.default_rng(seed)
    pixel, start = rng.integers(len(counts), size=9), rng.integers(-20, SPAN + 10, size=9)
    stop = start + rng.integers(SPAN, size=9)

    def count_and_sum(run, near):
        terms = torch.stack([near.photons, near.photons * near.tick])
        return terms.new_zeros(2, run.stop - run.start).index_add_(1, near.owner, terms)

    intervals = (torch.from_numpy(each).to(device) for each in (pixel, start.astype("int32"), stop.astype("int32")))
    found = nearby.map_photons_between(
        count_and_sum, photons.to(device), *intervals, period=SPAN if cyclic else None, merge=merge, crowded=2
    )
    for index in range(9):
        ticks = np.array([tick for tick in range(start[index], stop[index]) if cyclic or 0 <= tick < SPAN], int)
        inside = counts[pixel[index], ticks % SPAN]
        assert found[:, index].tolist() == pytest.approx([inside.sum(), inside @ ticks], abs=0.01)


@given(**HISTOGRAMS, width=st.integers(1, 9))
def test_the_best_window_is_that_of_a_loop(device, seed, level, width):
    counts, photons = draw(seed, level)

    def merit(pixel, start, count):
        return count - start / 64 - pixel / 8

    found = nearby.best_windows(photons.to(device), width, merit, fewest=1, stride=1)
    for pixel, own in enumerate(counts):
        merits = {start: merit(pixel, start, own[start : start + width].sum()) for start in own.nonzero()[0]}
        best = max(merits, key=merits.get, default=None)
        expected = (0, math.nan)
        if best is not None and merits[best] >= 0:
            expected = own[best : best + width].sum(), best + own[best : best + width].nonzero()[0][-1] / 2
        assert [float(image.flatten()[pixel]) for image in found] == pytest.approx(expected, nan_ok=True)


@given(**HISTOGRAMS, merge=st.sampled_from([None, 1, 4]))
def test_selected_entries_keep_each_pixels_count_and_mean(seed, level, merge):
    counts, photons = draw(seed, level)
    counts[:, ::3] = 0
    pixel, tick, count = nearby.selected_entries(photons, lambda ticks, rows: ticks % 3 > 0, merge)
    assert np.bincount(pixel, count, len(counts)).tolist() == counts.sum(1).tolist()
    assert np.bincount(pixel, count * tick, len(counts)) == pytest.approx(counts @ np.arange(SPAN), rel=1e-5)

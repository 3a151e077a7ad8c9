import numpy as np
import torch
from hypothesis import given
from hypothesis import strategies as st

from unmix_torch import Capture, Instrument
from unmix_torch.photons.rank_order import censor_photons, neighbourhood_median


@given(st.integers(1, 5), st.integers(1, 5), st.integers(0, 150), st.booleans(), st.sampled_from([1, 10**6]))
def test_censoring_agrees_with_a_loop_over_pixels(device, height, width, photons, cyclic, repeats):
    rng = np.random.default_rng(photons)
    row, col, tick = (rng.integers(0, size, photons) for size in (height, width, 100))
    instrument = Instrument(1.0, period=100.0 if cyclic else 300.0, gate=(0.0, 100.0), background=1.0)
    repeated = np.full(photons, repeats)
    capture = Capture.from_pixels(row * width + col, tick, (height, width), instrument, repeats=repeated).to(device)
    tolerance = rng.uniform(0, 50, (height, width)).astype(np.float32)
    median = neighbourhood_median(capture)
    kept = censor_photons(capture, torch.from_numpy(tolerance).to(device))
    for y, x in np.ndindex(height, width):
        near = tick[np.maximum(abs(row - y), abs(col - x)) == 1]
        if not len(near):
            assert kept.counts[y, x] == 0
            continue
        expected = np.quantile(near, 0.5, method="lower")
        distance = abs(tick[(row == y) & (col == x)] - expected)
        assert median[y, x] == expected
        assert (
            kept.counts[y, x]
            == repeats * ((np.minimum(distance, 100 - distance) if cyclic else distance) < tolerance[y, x]).sum()
        )

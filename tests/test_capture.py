from unittest.mock import patch

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.constants import c

from unmix_torch import Capture, InputError, Instrument
from unmix_torch._kernels import ragged
from unmix_torch._kernels.ragged import chunks_by_size, ragged_range
from unmix_torch.capture import PAD, Truth

SHAPE, FAR = (4, 3), 5_000_000_000  # a tick beyond int32
EVENTS = st.lists(st.tuples(st.integers(0, 11), st.integers(FAR, FAR + 40), st.booleans()), max_size=60)


def build(events, **instrument):
    pixel, tick, label = np.array(events, dtype=np.int64).reshape(-1, 3).T
    return Capture.from_pixels(pixel, tick, SHAPE, Instrument(1.0, **instrument), label.astype(bool))


def listed(capture):
    pixels = [pixel for pixel, count in enumerate(capture.counts.flatten().tolist()) for _ in range(count)]
    ticks = [tick + capture.origin for tick in capture.ticks.tolist()]
    return list(zip(pixels, ticks, capture.is_signal.tolist(), strict=True))


@given(events=EVENTS)
def test_events_are_ordered_with_their_labels(events, device):
    assert listed(build(events).to(device)) == sorted(events)


@given(events=EVENTS)
def test_events_come_back_as_rows_columns_and_ticks(events, device):
    columns = (values.tolist() for values in build(events).to(device).events())
    assert list(zip(*columns, strict=True)) == [(*divmod(pixel, 3), tick) for pixel, tick, _ in sorted(events)]


@given(events=EVENTS)
def test_the_gate_and_the_mask_drop_photons(events, device):
    events = [*events, (0, FAR + 15, True)]
    mask = torch.arange(12).view(SHAPE) % 5 == 1
    capture = build(events).to(device).with_instrument(gate=(FAR + 10, FAR + 30), mask=mask)
    assert listed(capture) == sorted(event for event in events if event[0] % 5 != 1 and 10 <= event[1] - FAR < 30)
    assert (capture.origin, capture.span) == (FAR + 10, 20)


@given(events=EVENTS)
def test_select_and_crop_equal_filtering_a_list(events, device):
    capture = build(events, background=torch.arange(12.0).view(SHAPE)).to(device)
    assert listed(capture.select(capture.is_signal)) == sorted(event for event in events if event[2])
    crop, kept = capture.crop(slice(1, 3), slice(1, None)), [4, 5, 7, 8]
    assert listed(crop) == sorted((kept.index(pixel), *rest) for pixel, *rest in events if pixel in kept)
    assert crop.background.flatten().tolist() == kept


@given(events=EVENTS, budget=st.integers(1, 50))
def test_padded_chunks_hold_each_pixel_once(events, budget, device):
    capture = build(events).to(device)
    rows = [
        row for pixels, times in capture.padded(budget) for row in zip(pixels.tolist(), times.tolist(), strict=True)
    ]
    assert sorted(pixel for pixel, _ in rows) == list(range(12))
    for pixel, times in rows:
        own = sorted(tick - capture.origin for where, tick, _ in events if where == pixel)
        assert times == own + [PAD] * (len(times) - len(own))


@given(EVENTS, st.integers(1, 3), st.integers(1, 50))
def test_bands_tile_the_image(events, multiple, budget):
    capture = build(events)
    with patch.object(ragged, "CACHE_ELEMENTS", budget):
        bands = capture.tally.map_bands(lambda *band: band, multiple=multiple)
    assert [row for rows, _ in bands for row in range(4)[rows]] == [0, 1, 2, 3]
    for rows, photons in bands:
        assert rows.start % multiple == 0
        spread = capture.per_photon(torch.arange(12).view(SHAPE)[rows], rows)
        assert spread.tolist() == [pixel for pixel, *_ in sorted(events)[photons]]


@given(st.lists(st.integers(0, 30), max_size=30), st.integers(1, 100))
def test_chunks_keep_to_the_budget(sizes, budget):
    chunks = list(chunks_by_size(torch.tensor(sizes, dtype=torch.int64), budget))
    assert sorted(row for rows, _ in chunks for row in rows.tolist()) == list(range(len(sizes)))
    for rows, longest in chunks:
        assert longest == max(1, *(sizes[row] for row in rows))
        assert len(rows) == 1 or len(rows) * longest <= budget


@given(ranges=st.lists(st.tuples(st.integers(0, 99), st.integers(0, 5)), min_size=1))
def test_ragged_range_joins_ranges(ranges, device):
    joined = ragged_range(*torch.tensor(ranges, device=device).T)
    assert joined.tolist() == [start + step for start, length in ranges for step in range(length)]


def test_depth_counts_from_tick_zero_to_the_ticks_centre():
    lidar = Instrument(8e-12, gate=(8e-9, 64e-9), time_offset=1e-9)
    capture = Capture.from_pixels(np.array([0]), np.array([3000]), (1, 1), lidar)
    depth = capture.depth_at(capture.ticks.double())
    assert depth.item() == pytest.approx((3000.5 * 8e-12 - 1e-9) * c / 2, rel=1e-12)
    assert capture.time_at(depth).item() == pytest.approx(2000)


def test_the_truth_is_the_strongest_return():
    truth = Truth(torch.tensor([[[1.0, 2.0]], [[3.0, 4.0]]]), torch.tensor([[[9.0, 1.0]], [[2.0, 5.0]]]))
    assert (truth.depth.tolist(), truth.signal.tolist()) == ([[1, 4]], [[9, 5]])


@pytest.mark.parametrize(
    ("last", "instrument", "message"),
    [(2 * 10**9, {}, "span over"), (5, {"gate": (10, 20)}, "No photon"), (5, {"mask": torch.zeros(3, 4) > 0}, "shape")],
)
def test_what_does_not_fit_is_refused(last, instrument, message):
    with pytest.raises(InputError, match=message):
        build([(0, 0, False), (0, last, False)], **instrument)


@pytest.mark.parametrize("name", ["span", "pulse", "background"])
def test_unknown_values_ask_for_calibration(name):
    with pytest.raises(InputError, match="calibrate"):
        getattr(build([]), name)


@pytest.mark.parametrize("offset", [60e-9, 160e-9])
def test_a_return_before_the_time_offset_of_a_whole_period_is_far_not_negative(offset):
    lidar = Instrument(1e-9, period=100e-9, gate=(0, 100e-9), time_offset=offset)
    capture = Capture.from_pixels(np.array([0, 0]), np.array([40, 70]), (1, 1), lidar)
    depth = capture.depth_at(capture.ticks.double())
    assert depth.tolist() == pytest.approx([80.5e-9 * c / 2, 10.5e-9 * c / 2])
    assert capture.time_at(depth).tolist() == pytest.approx([40, 70])


def test_the_dense_histogram_counts_each_photon_in_its_bin():
    instrument = Instrument(bin_width=1e-10, gate=(1e-9, 2e-9))
    capture = Capture.from_pixels(np.array([0, 0, 5, 5]), np.array([10, 19, 13, 13]), (2, 3), instrument)
    expected = torch.zeros(10, 2, 3)
    expected[0, 0, 0], expected[9, 0, 0], expected[3, 1, 2] = 1, 1, 2
    assert torch.equal(capture.histogram(), expected)
    assert torch.equal(capture.histogram(4), torch.stack([part.sum(0) for part in expected.split(4)]))
    with pytest.raises(InputError, match="ticks_per_bin"):
        capture.with_instrument(gate=(1e-9, 5e-2)).histogram()


def test_a_capture_is_not_turned_into_floats():
    with pytest.raises(InputError, match="takes a device"):
        Capture.from_pixels(np.array([0]), np.array([3]), (1, 1), Instrument(1.0)).to(torch.float64)


def test_a_map_from_the_host_follows_the_capture(device):
    capture = Capture.from_pixels(np.array([0, 1]), np.array([3, 4]), (1, 2), Instrument(1e-9)).to(device)
    offset = torch.tensor([[0.0, 1e-9]], dtype=torch.float64)
    capture = capture.with_instrument(time_offset=offset, mask=torch.tensor([[False, True]]))
    assert capture.counts.tolist() == [[1, 0]]
    assert capture.depth_at(capture.counts * 0.0).tolist()[0] == pytest.approx([3.5e-9 * c / 2, 2.5e-9 * c / 2])


def test_a_bin_that_overflows_is_refused():
    with pytest.raises(InputError, match="One bin"):
        Capture.from_pixels(np.zeros(2, int), np.zeros(2, int), (1, 1), Instrument(1.0), repeats=np.full(2, 2**30))

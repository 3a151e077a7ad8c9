"""Events that are read and ordered a piece at a time, against one sort of them all."""

from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import unmix_torch as ut
from unmix_torch._kernels import photon_store
from unmix_torch.io.stored import PIECE


@pytest.mark.parametrize("threads", [1, 2])
@given(
    events=st.lists(st.tuples(st.integers(0, 11), st.integers(5, 9), st.booleans()), max_size=40),
    ordered_by=st.integers(0, 3),
    at_once=st.integers(1, 9),
)
def test_events_are_ordered_in_runs(threads, events, ordered_by, at_once):
    pixel, tick, label = np.array(sorted(events, key=lambda event: event[:ordered_by]), int).reshape(-1, 3).T
    with mock.patch.object(photon_store, "EVENTS_AT_ONCE", at_once), with_threads(threads):
        tally, labels = photon_store.order_events(pixel, tick, 5, (3, 4), label.astype(bool))
    pixels = np.arange(12).repeat(tally.lengths.flatten())
    assert list(zip(pixels.tolist(), (tally.ticks + 5).tolist(), labels.tolist(), strict=True)) == sorted(events)


def with_threads(threads):
    return mock.patch.multiple("torch", get_num_threads=lambda: threads, set_num_threads=lambda _: None)


def long_columns(last_col):
    rng = np.random.default_rng(0)
    row, col, time = (rng.integers(stop, size=2 * PIECE + 7) for stop in (2, 50, 1000))
    col[-1] = last_col
    return {"row": row, "col": col, "time": time}


@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
@pytest.mark.parametrize("last_col", [49, 2**15 - 1, 2**15, 2**16 + 3])
def test_a_late_index_beyond_16_bits_is_kept(tmp_path, save, last_col):
    columns = long_columns(last_col)
    save(tmp_path / "events.npz", **columns)
    with with_threads(2):
        capture = ut.load(tmp_path / "events.npz", bin_width="8ps")
    order = np.lexsort(list(columns.values())[::-1])
    np.testing.assert_array_equal(np.stack(capture.events()), np.stack(list(columns.values()))[:, order])


def test_a_negative_index_that_wraps_to_a_pixel_is_refused(tmp_path):
    np.savez(tmp_path / "events.npz", **long_columns(3 - 2**16))
    with pytest.raises(ut.InputError, match="negative index"):
        ut.load(tmp_path / "events.npz", bin_width="8ps")


@pytest.mark.parametrize("name", ["row", "col", "time"])
def test_a_flipped_bit_is_refused(tmp_path, name):
    columns, path = long_columns(49), tmp_path / "events.npz"
    np.savez(path, **columns)
    data = bytearray(path.read_bytes())
    data[data.index(columns[name].tobytes()) + 8 * PIECE] ^= 1
    path.write_bytes(data)
    with with_threads(2), pytest.raises(ut.InputError, match="CRC"):
        ut.load(path, bin_width="8ps")

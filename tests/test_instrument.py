import json

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from unmix_torch import GaussianPulse, InputError, Instrument


@given(st.integers(0, 10**10), st.integers(1, 10**9), st.sampled_from([1e-12, 8e-12, 96.97e-12, 1e-9]))
def test_whole_ticks_survive_the_trip_through_seconds(first, span, tick):
    assert Instrument(tick, gate=(first * tick, (first + span) * tick)).gate_ticks == (first, first + span)


def test_a_gate_takes_every_tick_that_it_touches():
    assert Instrument(1e-9, gate=(2.7e-9, 5.1e-9)).gate_ticks == (2, 6)


@pytest.mark.parametrize(
    ("period", "gate", "cyclic"),
    [
        (100, (0, 100), True),
        (100, (30, 130), True),
        (100.4, (0, 100), True),
        (100, (0, 99), False),
        (None, (0, 9), False),
    ],
)
def test_time_is_cyclic_where_the_gate_is_the_period(period, gate, cyclic):
    assert Instrument(1.0, period, gate).cyclic is cyclic


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("bin_width", 0),
        ("bin_width", float("nan")),
        ("period", 1e-13),
        ("gate", (2e-9, 1e-9)),
        ("gate", (-1e-9, 1e-9)),
        ("gate", (0, 1e-9, 2e-9)),
        ("gate", (0, 1e-6)),
        ("background", -1),
        ("background", torch.tensor([[float("nan")]])),
        ("pulses", 2.5),
        ("gain", 0),
        ("time_offset", float("inf")),
    ],
)
def test_a_bad_value_is_refused_by_name(name, value):
    with pytest.raises(InputError, match=f"instrument.{name}"):
        Instrument(**{"bin_width": 1e-12, "period": 1e-7, name: value})


def test_a_gate_too_long_for_int32_is_refused():
    with pytest.raises(InputError, match="spans over"):
        Instrument(1e-12, gate=(0, 1))


def test_the_summary_is_plain_data():
    maps = {"background": torch.tensor([[1.0, 3.0]]), "mask": torch.tensor([[True, False]])}
    summary = json.loads(json.dumps(Instrument(1e-12, pulse=GaussianPulse(1e-10), **maps).summary()))
    assert [summary[key] for key in ("background", "masked_pixels", "pulse_sigma", "gate")] == [2, 1, 1e-10, None]

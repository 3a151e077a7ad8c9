import inspect

import numpy as np
import pytest
import torch
from scipy import stats
from scipy.constants import c

import unmix_torch as ut
from unmix_torch.io.options import INSTRUMENT_KEYS

SHAPE = (40, 50)


def wall(depth=3.0):
    return ut.Scene(torch.full(SHAPE, depth), torch.ones(SHAPE))


def seconds(capture, keep):
    return (capture.ticks[keep].numpy() + capture.origin + 0.5) * capture.instrument.bin_width


def test_counts_are_poisson():
    counts = ut.simulate(wall(), signal=2, background=3).counts.flatten().numpy()
    expected = np.append(stats.poisson.pmf(range(11), 5), stats.poisson.sf(10, 5)) * len(counts)
    assert stats.chisquare(np.bincount(counts.clip(max=11)), expected).pvalue > 0.001


@pytest.mark.parametrize(("depth", "offset"), [(3.0, 0.0), (3.0, 5e-9), (20.0, 0.0)])
@pytest.mark.filterwarnings("ignore:The depths reach")
def test_signal_is_the_delayed_pulse_and_background_is_uniform(depth, offset):
    capture = ut.simulate(wall(depth), signal=5, background=5, time_offset=offset)
    echo = stats.norm((2 * depth / c + offset) % 100e-9, 135e-12)
    assert stats.kstest(seconds(capture, capture.is_signal), echo.cdf).pvalue > 0.001
    assert stats.kstest(seconds(capture, ~capture.is_signal), stats.uniform(0, 100e-9).cdf).pvalue > 0.001


def test_a_gate_cuts_the_signal_and_holds_all_the_background():
    capture = ut.simulate(wall(), signal=10, background=10, gate=(6 / c, 50e-9))
    assert capture.is_signal.sum() / 2000 == pytest.approx(5, rel=0.04)
    assert (~capture.is_signal).sum() / 2000 == pytest.approx(10, rel=0.03)
    assert 0 <= capture.ticks.min() <= capture.ticks.max() < capture.span


@pytest.mark.parametrize(
    ("protocol", "signal", "background"),
    [("paper", [250, 750], [400, 400]), ("histogram", [4000 / 7, 3000 / 7], [200, 600])],
)
def test_the_protocols_share_out_the_photons(protocol, signal, background):
    scene = ut.Scene(torch.tensor([[1.0, 2.0]]).expand(100, 2), torch.tensor([[1.0, 3.0]]).expand(100, 2))
    capture = ut.simulate(scene, signal=500, background=400, protocol=protocol)
    assert capture.truth.signal[0].tolist() == pytest.approx(signal)
    assert capture.background[0].tolist() == pytest.approx(background)
    for keep, mean in ((capture.is_signal, signal), (~capture.is_signal, background)):
        assert capture.select(keep).counts.float().mean(0).tolist() == pytest.approx(mean, rel=0.03)


def test_a_veil_returns_its_share():
    capture = ut.simulate(wall(), signal=10, background=0, veil=1.0, veil_share=0.3)
    assert np.mean(abs(seconds(capture, capture.is_signal) - 2 / c) < 1e-9) == pytest.approx(0.3, abs=0.015)
    assert capture.truth.layer_depth[:, 0, 0].tolist() == [1, 3]
    assert (capture.truth.depth == 3).all()


def test_bands_keep_photons_in_their_pixels(monkeypatch):
    monkeypatch.setattr("unmix_torch.simulation.simulator.PHOTONS_AT_ONCE", 1500)
    depth = 1 + 12 * torch.rand(SHAPE, generator=torch.Generator().manual_seed(0))
    capture = ut.simulate(ut.Scene(depth, torch.ones(SHAPE)), signal=5, background=0)
    error = capture.depth_at(capture.ticks) - capture.per_photon(depth)
    assert error.std() == pytest.approx(135e-12 * c / 2, rel=0.03)


def test_the_seed_decides_the_photons():
    first, again, other = (ut.simulate(wall(), background=1, seed=seed).ticks for seed in (1, 1, 2))
    assert torch.equal(first, again)
    assert not torch.equal(first, other)


def test_darkness_gives_an_empty_capture():
    assert not ut.simulate(ut.Scene(torch.ones(SHAPE), torch.zeros(SHAPE)), background=0).counts.any()


@pytest.mark.parametrize(
    ("name", "value"),
    [("signal", -1), ("background", np.nan), ("background", 1e9), ("protocol", "x"), ("veil", 0), ("seed", -1)],
)
def test_a_bad_value_is_refused_by_name(name, value):
    with pytest.raises(ut.InputError, match=name):
        ut.simulate(wall(), **{name: value})


def test_no_seed_gives_new_photons_that_torch_can_repeat():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        first, second = (ut.simulate(wall(), background=1, seed=None).counts for _ in range(2))
        torch.manual_seed(0)
        assert torch.equal(ut.simulate(wall(), background=1, seed=None).counts, first)
    assert not torch.equal(first, second)


def test_the_instrument_takes_what_load_takes_and_every_field():
    keywords = inspect.signature(ut.simulate).parameters.keys()
    assert {*INSTRUMENT_KEYS, *vars(ut.Instrument(1e-12))} <= keywords
    typed = ut.simulate(wall(), bin_width="10ps", pulse_sigma="40ps", gate=["5ns", "25ns"], period=None, pulses=None)
    fields = ut.simulate(wall(), bin_width=1e-11, pulse=ut.GaussianPulse(4e-11), gate=(5e-9, 25e-9))
    assert torch.equal(typed.ticks, fields.ticks)
    assert typed.instrument.period is typed.instrument.pulses is None


def test_a_scene_on_a_device_gives_the_same_photons(device):
    there = ut.simulate(wall().to(device), background=1, gain=torch.ones(SHAPE, device=device))
    assert torch.equal(there.ticks, ut.simulate(wall(), background=1).ticks)

from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import unmix_torch as ut
from unmix_torch.capture import Truth
from unmix_torch.learning.held_out import held_out_likelihood, split_photons
from unmix_torch.photons.likelihood import log_likelihood_ratio
from unmix_torch.simulation import draw_photons


def result_of(depth, signal, **layers):
    return ut.Result(depth, signal, signal, torch.ones_like(depth, dtype=torch.bool), **layers)


@given(st.floats(0.05, 0.95), st.integers(0, 1000))
def test_every_photon_goes_to_one_set(scene, share, seed):
    capture = ut.simulate(scene.crop(slice(8), slice(9)), background=20)
    fitting, held_out = split_photons(capture, share, seed)

    def events(part):
        return list(zip(*(column.tolist() for column in part.events()), strict=True))

    assert sorted(events(fitting) + events(held_out)) == events(capture)
    assert stats.binomtest(len(fitting.ticks), len(capture.ticks), share).pvalue > 1e-5
    assert fitting.instrument.background == pytest.approx(20 * share)
    assert torch.allclose(fitting.truth.signal + held_out.truth.signal, capture.truth.signal)


def test_a_billion_photons_are_split_bin_by_bin():
    pixel, tick, counts = np.array([0, 0, 1]), np.array([3, 4, 3]), np.array([10**9, 1, 40])
    capture = ut.Capture.from_pixels(pixel, tick, (1, 2), ut.Instrument(1e-9, gate=(0, 8e-9)), repeats=counts)
    split = split_photons(capture, 0.3)
    assert torch.equal(split.fitting.counts + split.held_out.counts, capture.counts)
    assert abs(split.fitting.photons - 0.3e9) < 5 * (0.21e9) ** 0.5 and split.share == pytest.approx(0.3)


@pytest.mark.parametrize("share", [0, 1, float("nan")])
def test_a_share_that_empties_a_set_is_refused(scene, share):
    with pytest.raises(ut.InputError, match="share"):
        split_photons(ut.simulate(scene, background=1), share)


@pytest.mark.parametrize("gate", [None, (2e-9, 9e-9)])
def test_the_ratio_is_the_sum_over_all_photons(device, gate):
    rng = np.random.default_rng(0)
    depth = torch.tensor(rng.choice([0.005, 0.4, 0.45, 1.49], (2, 5, 6)), dtype=torch.float32)  # two lie at the wrap
    signal = torch.tensor(rng.uniform(0, 5, (2, 5, 6)), dtype=torch.float32)
    lidar = ut.Instrument(1e-11, 1e-8, gate, ut.GaussianPulse(1e-10), background=torch.rand(5, 6) * 20 + 10)
    capture = draw_photons(Truth(depth, signal), lidar)
    times = capture.time_at(depth)
    inside = np.diff(stats.norm.cdf([-0.5, capture.span - 0.5], times[..., None], capture.pulse.sigma))[..., 0]
    expected = -(signal.numpy() * (inside if gate else 1)).sum(0)
    for row, col, tick in zip(*(column.numpy() for column in capture.events()), strict=True):
        periods = np.array([[0]] if gate else [[-1000], [0], [1000]])
        pulses = stats.norm.pdf(tick - capture.origin + periods, times[:, row, col].numpy(), capture.pulse.sigma)
        rate = (pulses * signal[:, row, col].numpy()).sum()
        expected[row, col] += np.log1p(rate * capture.span / float(capture.background[row, col]))
    ratio = log_likelihood_ratio(capture.to(device), times.to(device), signal.to(device))
    np.testing.assert_allclose(ratio.cpu(), expected, atol=0.02)


def test_the_dimmed_truth_predicts_best(scene):
    fitting, held_out = split_photons(ut.simulate(scene, signal=10, background=20), 0.8)
    depth, signal = fitting.truth.depth, fitting.truth.signal
    best = held_out_likelihood(result_of(depth, signal), held_out, 0.8)
    for shift, factor in [(0.01, 1), (-0.01, 1), (0, 0.8), (0, 1.25)]:
        assert held_out_likelihood(result_of(depth + shift, signal * factor), held_out, 0.8) < best


def test_every_layer_counts_and_an_absent_one_does_not(scene):
    fitting, held_out = split_photons(ut.simulate(scene, signal=10, background=5, veil=1.0))
    truth = fitting.truth
    single = result_of(truth.depth, truth.signal)
    both = replace(single, layer_depth=truth.layer_depth, layer_signal=truth.layer_signal)
    padded = replace(
        single,
        layer_depth=torch.stack([truth.depth, truth.depth * torch.nan]),
        layer_signal=torch.stack([truth.signal, truth.signal]),
    )
    assert held_out_likelihood(both, held_out) > 1.3 * held_out_likelihood(single, held_out)
    assert held_out_likelihood(padded, held_out) == pytest.approx(held_out_likelihood(single, held_out))


def test_no_background_gives_a_finite_likelihood(scene):
    fitting, held_out = split_photons(ut.simulate(scene, background=0))
    assert 0 < held_out_likelihood(result_of(fitting.truth.depth, fitting.truth.signal), held_out) < 20

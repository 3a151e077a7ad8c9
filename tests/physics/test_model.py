"""One contract for every photon model, and the detectors against independent statements of them."""

import numpy as np
import pytest
import torch
from scipy import stats

import unmix_torch as ut
from unmix_torch._kernels.ragged import PAD
from unmix_torch.capture import Truth
from unmix_torch.methods.estimators import coates_count
from unmix_torch.photons.likelihood import log_likelihood_ratio
from unmix_torch.physics import TimeProfile
from unmix_torch.physics.detector import DETECTORS, Timing
from unmix_torch.simulation import draw_photons

SHAPE, SPAN, TICK, SIGNAL = (24, 25), 64, 1e-10, 30.0
TICKS = torch.arange(SPAN)
RNG = np.random.default_rng(0)
FOG = TimeProfile(TICKS * (-TICKS / 8).exp() + 0.2)
WIDTHS = TimeProfile(torch.tensor(RNG.uniform(0.5, 1.5, SPAN)))
MODELS = {
    "paper": {},
    "gate": {"period": 2e-8, "gate": (0.0, SPAN * TICK)},
    "wide pulse": {"pulse": ut.GaussianPulse(5 * TICK)},
    "short pulse": {"pulse": ut.GaussianPulse(0.3 * TICK)},
    "measured pulse": {"pulse": ut.MeasuredPulse(np.exp(-np.arange(120) / 20) * np.arange(120), TICK / 10)},
    "fog": {"background_shape": FOG},
    "fog and sun": {"background_shape": FOG, "flat_share": torch.tensor(RNG.random(SHAPE)).float()},
    "uneven ticks": {"tick_widths": WIDTHS},
    "skew": {"time_offset": torch.tensor(RNG.normal(0, 3 * TICK, SHAPE)).float()},
    "first photon": {"detector": "first_photon", "pulses": 60},
    "dead time": {"detector": "free_running", "dead_time": 20.3 * TICK, "pulses": 60},
    "long dead time": {"detector": "free_running", "dead_time": 1.4 * SPAN * TICK, "pulses": 200},
    "all": {"background_shape": FOG, "tick_widths": WIDTHS, "detector": "first_photon", "pulses": 100},
}


def draw(fields, seed=0):
    known = {"period": SPAN * TICK, "pulse": ut.GaussianPulse(2 * TICK), "background": 40.0} | fields
    depth = torch.full((1, *SHAPE), 0.93)  # two ticks before the gate's end
    return draw_photons(Truth(depth, torch.full_like(depth, SIGNAL)), ut.Instrument(TICK, **known), seed)


def histograms(capture):
    pixel = capture.per_photon(capture.model.pixels)
    return torch.bincount(pixel * SPAN + capture.ticks, minlength=capture.counts.numel() * SPAN).view(-1, SPAN).float()


def expectation(capture, signal=SIGNAL):
    time = capture.time_at(capture.truth.depth).view(-1, 1)
    return capture.model.expected(capture.model.pixels.view(-1, 1), TICKS, time, torch.tensor(signal))


@pytest.mark.parametrize("name", MODELS)
def test_simulated_counts_agree_with_the_expected_ones(name):
    capture = draw(MODELS[name])
    seen, expected = histograms(capture).sum(0), expectation(capture).sum(0)
    assert stats.chi2.sf(float(((seen - expected).square() / expected).sum()), SPAN) > 1e-4
    assert abs(seen.sum() - expected.sum()) < 4 * expected.sum().sqrt()


@pytest.mark.parametrize("name", MODELS)
def test_the_likelihood_equals_a_sum_over_all_ticks(name):
    capture = draw(MODELS[name])
    model, counts = capture.model, histograms(capture)
    surface, nothing = expectation(capture), expectation(capture, 0.0)
    expected = (counts * (surface / nothing).log() - surface + nothing).sum(1)
    time, signal = capture.time_at(capture.truth.depth), capture.truth.signal
    # The sums stop at the pulse's reach, which leaves out up to 1% of a measured one.
    tolerance = {"atol": 0.05 * SIGNAL if name == "measured pulse" else 0.05, "rtol": 2e-3}
    ratio = log_likelihood_ratio(capture, time[None], signal[None])
    torch.testing.assert_close(ratio.flatten(), expected, **tolerance)
    pixel, ticks = next(capture.padded())
    assert (ticks == PAD).any()
    padded = model.log_odds(pixel, ticks, time.flatten()[pixel], signal.flatten()[pixel])
    torch.testing.assert_close(padded, expected[pixel], **tolerance)


@pytest.mark.parametrize("name", MODELS)
def test_running_sums_agree_with_the_ticks(name):
    capture = draw(MODELS[name])
    model, edges = capture.model, torch.tensor([0, 20, 61, SPAN])[:, None, None].expand(-1, *SHAPE)
    returned = model.signal_before(model.pixels, edges, capture.time_at(capture.truth.depth), capture.truth.signal)
    expected = torch.nn.functional.pad(expectation(capture).sum(0).cumsum(0), (1, 0))[edges[:, 0, 0]]
    torch.testing.assert_close((model.background_before(edges) + returned).sum((1, 2)), expected, rtol=0.015, atol=1)


@pytest.mark.parametrize("name", ["first_photon", "free_running"])
def test_a_detector_equals_a_loop_over_photons(name):
    pixel, pulse, edge = RNG.integers(5, size=900), RNG.integers(40, size=900), RNG.uniform(0, 10, 900)
    recorded, wakes = [], {}
    for index in np.lexsort((edge, pulse)):
        now = pulse[index] * 10 + edge[index]
        if now >= wakes.get(pixel[index], 0):
            recorded.append(index)
            wakes[pixel[index]] = now + 13.7 if name == "free_running" else (pulse[index] + 1) * 10
    assert sorted(DETECTORS[name].detect(pixel, pulse, edge, Timing(10, 13.7))) == sorted(recorded)


def test_first_photons_follow_the_closed_form_of_coates():
    capture = draw(MODELS["first photon"])
    flux = expectation(draw({}))[0] / 60
    chance = (flux - flux.cumsum(0)).exp() * -(-flux).expm1()
    seen, expected = histograms(capture).sum(0), chance * 60 * capture.counts.numel()
    assert stats.chi2.sf(float(((seen - expected).square() / expected).sum()), SPAN) > 1e-4
    counts = histograms(capture)
    coates = -60 * (-counts / (60 - counts.cumsum(1) + counts)).log1p().sum(1)
    torch.testing.assert_close(coates_count(capture).flatten(), coates, rtol=0.01, atol=0)


@pytest.mark.parametrize("name", ["first photon", "dead time"])
def test_photons_that_are_left_out_still_blind_the_detector(name):
    capture = draw(MODELS[name])
    pixel, tick = capture.model.pixels.view(-1, 1), torch.arange(10, 50)
    narrowed = capture.with_instrument(gate=(10 * TICK, 50 * TICK))
    torch.testing.assert_close(narrowed.model.ready(pixel, tick - 10), capture.model.ready(pixel, tick))
    assert torch.equal(capture.select(capture.is_signal).model.ready(pixel, tick), capture.model.ready(pixel, tick))


def test_gradients_fit_a_dead_time_and_a_pulse_width():
    capture = draw(MODELS["dead time"])
    counts, ticks = histograms(capture), torch.tensor([16.0, 3.0], requires_grad=True)
    optimizer = torch.optim.Adam([ticks], 0.25, betas=(0.5, 0.9))
    for _ in range(40):
        guess = capture.with_instrument(dead_time=ticks[0] * TICK, pulse=ut.GaussianPulse(ticks[1] * TICK))
        # Summed over pixels: in one, the chance coincidences of its own photons would draw the dead time to zero.
        expected = expectation(guess).sum(0)
        optimizer.zero_grad()
        (expected - counts.sum(0) * expected.log()).sum().backward()
        optimizer.step()
        optimizer.param_groups[0]["lr"] *= 0.95
    assert ticks.tolist() == pytest.approx([20.3, 2], rel=0.05)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"detector": "first_photon"}, "needs instrument.pulses"),
        ({"detector": "free_running", "pulses": 9}, "needs instrument.dead_time"),
        ({"detector": "geiger"}, "first_photon"),
        ({"dead_time": 1e-8}, "detector=free_running"),
        ({"gain": torch.ones(3, 3)}, "instrument.gain has the shape"),
        ({"background_shape": TimeProfile(torch.ones(9))}, "covers the ticks 0 to 9"),
        ({"detector": "first_photon", "pulses": 20}, "records at most 20"),
    ],
)
def test_an_instrument_that_cannot_be_is_refused(fields, message):
    with pytest.raises(ut.InputError, match=message):
        ut.reconstruct(draw({}).with_instrument(**fields))


def test_a_narrower_gate_has_less_background():
    capture = ut.simulate(ut.Scene(torch.full(SHAPE, 3.0), torch.ones(SHAPE)), signal=4, background=100)
    narrowed = capture.with_instrument(gate=(15e-9, 25e-9))
    assert narrowed.instrument.background == pytest.approx(10)
    assert ut.reconstruct(narrowed, ut.Soft()).valid.float().mean() > 0.99

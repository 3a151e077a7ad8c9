"""The footprint against SciPy and against its own definition, and the model's contract with a footprint."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage, stats

import unmix_torch as ut
from unmix_torch.photons.footprint import as_seen
from unmix_torch.photons.likelihood import log_likelihood_ratio
from unmix_torch.physics import Footprint, TimeProfile

SPAN, TICK = 48, 1e-10
TICKS = torch.arange(SPAN)
RNG = np.random.default_rng(0)
LOPSIDED = torch.tensor(RNG.random((3, 5)) ** 3).float()
BEAMS = st.sampled_from([None, 0.4, 1.3, LOPSIDED, torch.tensor(RNG.random((9, 11))).float()])
SHAPES = st.tuples(st.integers(1, 7), st.integers(1, 7))
MODELS = {
    "upsample": {"upsample": 3},
    "beam": {"beam": 1.2},
    "kernel": {"beam": LOPSIDED},
    "both": {"upsample": 2, "beam": 0.8},
    "maps": {
        "upsample": 2,
        "beam": LOPSIDED,
        "gain": torch.tensor(RNG.uniform(0.3, 2, (6, 6))).float(),
        "time_offset": torch.tensor(RNG.normal(0, 2 * TICK, (6, 6))).float(),
    },
    "fog and pile-up": {"beam": 1.0, "background_shape": TimeProfile(1 / (1.0 + TICKS)), "detector": "first_photon"},
    "water": {"upsample": 2, "refractive_index": 1.33},
}


def random_images(*shape):
    return torch.rand(shape, generator=torch.Generator().manual_seed(0))


@given(SHAPES, st.integers(1, 3), BEAMS)
def test_collect_is_scipys_blur_and_a_mean_over_the_pixel(shape, factor, beam):
    def plain(image):
        if isinstance(beam, float):
            image = ndimage.gaussian_filter(image, beam * factor, mode="constant", truncate=8)
        image = image.reshape(shape[0], factor, shape[1], factor).mean((1, 3))
        return ndimage.convolve(image, beam.numpy(), mode="constant") if isinstance(beam, torch.Tensor) else image

    image = random_images(shape[0] * factor, shape[1] * factor, 1)
    expected = plain(image[..., 0].numpy()) / plain(np.ones(image.shape[:2]))
    assert np.allclose(Footprint(shape, factor, beam).collect(image)[..., 0], expected, atol=2e-3)


@given(SHAPES, st.integers(1, 3), BEAMS)
def test_spread_is_the_transpose_and_the_points_add_up_to_what_is_collected(shape, factor, beam):
    footprint = Footprint(shape, factor, beam)
    fine, coarse = random_images(*footprint.fine_shape, 2), random_images(*shape, 2)
    forth, back = (footprint.collect(fine) * coarse).sum(), (fine * footprint.spread(coarse)).sum()
    assert float(back) == pytest.approx(float(forth) * factor**2, rel=1e-4)
    depths, signals = footprint.points(fine[None, ..., 0], fine[None, ..., 1])
    assert torch.allclose((depths * signals).sum(0), footprint.collect(fine.prod(-1, True))[..., 0], atol=1e-4)


def draw(keys):
    depth = torch.where(random_images(12, 12) < 0.4, 0.2, 0.38) + torch.linspace(0, 0.04, 12)
    scene = ut.Scene(depth, 0.2 + random_images(12, 12).T)
    lidar = {"bin_width": TICK, "period": SPAN * TICK, "pulse_sigma": 1.6 * TICK, "pulses": 600}
    return ut.simulate(scene, signal=300, background=100, **lidar | keys)


def expectation(capture, dimming=1.0):
    truth, model = capture.truth, capture.model
    delay = 2 * truth.depth * capture.instrument.refractive_index / 299_792_458
    time = (delay + torch.as_tensor(capture.instrument.time_offset).mean()) / TICK - 0.5
    return model.expected_image(TICKS, time, dimming * truth.signal / capture.footprint.repeat(model.response))


@pytest.mark.parametrize("name", MODELS)
def test_simulated_counts_agree_with_the_expected_ones_in_every_pixel(name):
    capture = draw(MODELS[name])
    seen, expected = (
        each.unflatten(-1, (-1, 4)).sum(-1) for each in (capture.histogram().movedim(0, -1), expectation(capture))
    )
    assert stats.chi2.sf(float(((seen - expected).square() / expected).sum()), seen.numel()) > 1e-4


def likelihood_of_truth(capture):
    truth = capture.truth
    result = ut.Result(truth.depth, truth.signal, truth.signal, truth.signal > 0)
    depths, signals = as_seen(capture, result).surfaces()
    return log_likelihood_ratio(capture, capture.time_at(depths), signals).mean()


@pytest.mark.parametrize("name", MODELS)
def test_the_likelihood_of_the_merged_returns_equals_a_sum_over_all_points_and_ticks(name):
    capture = draw(MODELS[name])
    surface, nothing = expectation(capture), expectation(capture, 0.0)
    plain = (capture.histogram().movedim(0, -1) * (surface / nothing).log() - surface + nothing).sum(-1).mean()
    assert float(likelihood_of_truth(capture)) == pytest.approx(float(plain), rel=0.01)


def test_the_likelihood_has_the_right_gradient_by_the_beam_and_leads_to_the_true_width():
    capture = draw({"beam": 1.2})
    for width in (0.9, 1.55):
        beam = torch.tensor(width, requires_grad=True)
        likelihood_of_truth(capture.with_instrument(beam=beam)).backward()
        low, high = (float(likelihood_of_truth(capture.with_instrument(beam=width + step))) for step in (-0.02, 0.02))
        assert float(beam.grad) == pytest.approx((high - low) / 0.04, rel=0.05)
        assert math.copysign(1, beam.grad) == math.copysign(1, 1.2 - width)


def test_under_water_a_return_comes_later_and_the_depth_is_right():
    wall = ut.Scene(torch.full((8, 8), 3.0), torch.ones(8, 8))
    capture = ut.simulate(wall, signal=50, background=0, refractive_index=1.33)
    assert float(capture.ticks.float().mean()) == pytest.approx(2 * 3 * 1.33 / 299_792_458 * 1e12, abs=10)
    assert float(ut.reconstruct(capture, ut.Soft()).depth.median()) == pytest.approx(3.0, abs=0.003)


@pytest.mark.parametrize(
    "beam", [-1.0, 40.0, math.nan, torch.ones(4, 5), torch.ones(5), -torch.ones(3, 3), torch.zeros(3, 3)]
)
def test_a_bad_beam_is_refused_by_name(beam):
    with pytest.raises(ut.InputError, match=r"instrument\.beam"):
        ut.Instrument(TICK, beam=beam)


def test_float64_maps_give_the_result_of_float32_ones():
    capture, gain = draw({}), 0.5 + random_images(12, 12)
    one, other = (
        ut.Soft()(capture.with_instrument(gain=each, time_offset=each * TICK)) for each in (gain, gain.double())
    )
    assert other.reflectivity.dtype == torch.float32 and torch.allclose(one.depth, other.depth, atol=1e-5)

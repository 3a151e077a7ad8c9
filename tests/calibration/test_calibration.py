import warnings
from dataclasses import replace

import numpy as np
import pytest
import scipy.io
import torch
from hypothesis import given
from hypothesis import strategies as st

import unmix_torch as ut
from unmix_torch.calibration.denoising import denoise_counts
from unmix_torch.calibration.pulse_width import _count_lags

pytestmark = pytest.mark.filterwarnings("error::unmix_torch.errors.UnmixWarning")
SHAPE = (48, 64)


def steps(shape=SHAPE):
    """A slanted wall, with a darker box before it."""
    depth = torch.linspace(2.0, 2.4, shape[1]).expand(shape).clone()
    intensity = torch.ones(shape)
    depth[10:30, 20:45], intensity[10:30, 20:45] = 1.5, 0.4
    return ut.Scene(depth, intensity)


def events(capture):
    return np.arange(capture.counts.numel()).repeat(capture.counts.flatten()), capture.ticks.numpy() + capture.origin


def blind(capture, extra=((), ()), **known):
    """The photons, with `extra` (pixels, ticks), and no more of the instrument than its tick and `known`."""
    pixel, tick = (np.append(own, more).astype(int) for own, more in zip(events(capture), extra, strict=True))
    return ut.Capture.from_pixels(pixel, tick, capture.shape, ut.Instrument(capture.instrument.bin_width, **known))


def test_a_known_instrument_is_left_alone():
    capture = ut.simulate(steps(), background=2)
    assert ut.calibrate(capture) is capture


def test_everything_is_estimated_once_and_stays_on_its_device(device):
    capture = ut.calibrate(blind(ut.simulate(steps(), background=10)).to(device))
    assert capture.estimated == ("gate", "pulse_sigma", "background")
    assert capture.device.type == capture.instrument.mask.device.type == device.type
    assert not capture.instrument.mask.any()
    assert ut.calibrate(capture) is capture


def test_given_values_are_kept():
    known = {"gate": (5e-9, 50e-9), "pulse": ut.GaussianPulse(1e-9), "background": 3.0}
    capture = ut.calibrate(blind(ut.simulate(steps(), background=10), **known))
    assert {key: getattr(capture.instrument, key) for key in known} == known
    assert capture.estimated == ()


def test_the_order_of_photons_and_the_global_seed_do_not_matter():
    pixel, tick = events(ut.simulate(steps(), protocol="histogram"))
    results = []
    for seed in range(2):
        torch.manual_seed(seed)
        np.random.seed(seed)
        order = np.random.permutation(len(tick))
        shuffled = ut.Capture.from_pixels(pixel[order], tick[order], SHAPE, ut.Instrument(80e-12))
        results.append(ut.calibrate(shuffled))
    assert results[0].instrument.summary() == results[1].instrument.summary()
    assert torch.equal(results[0].background, results[1].background)


@pytest.mark.parametrize(
    ("sigma", "period", "bin_width", "signal", "background"),
    [
        (135e-12, 100e-9, 1e-12, 2, 50),
        (40e-12, 25e-9, 4e-12, 2, 50),
        (900e-12, 1e-6, 50e-12, 2, 50),
        (135e-12, 100e-9, 250e-12, 2, 20),
        (135e-12, 100e-9, 8e-12, 500, 5),
        (135e-12, 100e-9, 8e-12, 10, 2),
    ],
)
def test_the_instrument_is_recovered(sigma, period, bin_width, signal, background):
    lidar = {"pulse": ut.GaussianPulse(sigma), "period": period, "bin_width": bin_width}
    capture = blind(ut.simulate(steps(), signal=signal, background=background, **lidar), period=period)
    found = ut.calibrate(capture).instrument
    assert found.gate == (0, period)
    assert found.pulse.sigma == pytest.approx(sigma, rel=0.15)
    assert isinstance(found.background, float)
    assert found.background == pytest.approx(background, rel=0.05)
    assert not found.mask.any()


@pytest.mark.parametrize("signal", [2, 200])
@pytest.mark.parametrize("scene", [steps(), ut.Scene(torch.full(SHAPE, 3.0), torch.ones(SHAPE))])
def test_without_background_no_photon_is_lost_or_taken_for_it(scene, signal):
    capture = blind(ut.simulate(scene, signal=signal, background=0))
    found = ut.calibrate(capture)
    assert len(found.ticks) == len(capture.ticks)
    assert found.background.mean() < 0.01 * signal
    assert found.instrument.pulse.sigma == pytest.approx(135e-12, rel=0.15)


def test_an_even_slope_is_not_a_floor_that_makes_a_small_far_object_strays():
    depth = torch.linspace(2, 4, SHAPE[0])[:, None].expand(SHAPE).clone()
    depth[5:8, 5:8] = 9
    capture = blind(ut.simulate(ut.Scene(depth, torch.ones(SHAPE)), signal=5, background=0))
    assert len(ut.calibrate(capture).ticks) == len(capture.ticks)


@pytest.mark.parametrize("period", [None, 100e-9])
def test_the_gate_ignores_strays_and_an_empty_tail(period):
    capture = ut.simulate(steps(), background=10, gate=(8e-9, 40e-9))
    strays = np.arange(30), np.append(np.linspace(45_000, 99_000, 27), [0, 3, 900_000_000])
    found = ut.calibrate(blind(capture, strays, period=period))
    assert found.instrument.gate == pytest.approx((8e-9, 40e-9), abs=30e-12)
    assert len(found.ticks) == len(capture.ticks)
    assert found.instrument.background == pytest.approx(10, rel=0.05)


def test_photons_just_past_the_period_are_dropped():
    found = ut.calibrate(blind(ut.simulate(steps(), background=10), ([0, 1], [100_000, 100_001]), period=100e-9))
    assert found.instrument.cyclic
    assert found.ticks.max() < 100_000


def test_a_gate_may_lie_many_periods_away():
    capture = ut.simulate(steps(), background=10, gate=(4e-6, 4.05e-6))
    assert ut.calibrate(blind(capture, period=100e-9)).instrument.gate == pytest.approx((4e-6, 4.05e-6), abs=30e-12)


def test_times_that_span_many_periods_are_refused():
    with pytest.raises(ut.InputError, match="unit"):
        ut.calibrate(blind(ut.simulate(steps(), background=10), period=20e-9))


def test_no_photons_are_refused():
    with pytest.raises(ut.InputError, match="no photons"):
        ut.calibrate(blind(ut.simulate(steps(), signal=0, background=0)))


@pytest.mark.parametrize("ratio", [10, 1000])
def test_hot_pixels_are_masked_and_change_no_estimate(ratio):
    rng = np.random.default_rng(0)
    hot = np.append(rng.choice(SHAPE[0] * SHAPE[1], 12), [0, 1, 64, 65])  # four of them in a corner
    pixel = hot.repeat(12 * ratio)
    found = ut.calibrate(blind(ut.simulate(steps(), background=10), (pixel, rng.integers(100_000, size=len(pixel)))))
    assert set(np.flatnonzero(found.instrument.mask)) == set(hot)
    assert "mask" in found.estimated
    assert not found.counts[found.instrument.mask].any()
    assert found.instrument.background == pytest.approx(10, rel=0.05)
    assert found.instrument.pulse.sigma == pytest.approx(135e-12, rel=0.15)


@pytest.mark.parametrize("background", [0, 10])
@pytest.mark.parametrize("veil", [None, 1.0])
def test_a_glint_is_not_hot(background, veil):
    scene = steps()
    scene.intensity[40, 7] = 1000
    found = ut.calibrate(blind(ut.simulate(scene, signal=4, background=background, veil=veil)), surfaces=2)
    assert not found.instrument.mask.any()


def test_neighbours_are_joined_where_no_pixel_has_two_signal_photons():
    capture = ut.simulate(steps(), signal=1, background=0.2)
    one = torch.zeros(len(capture.ticks), dtype=torch.bool)
    counts = capture.counts.flatten().numpy()
    one[capture.starts[:-1][counts > 0] + torch.from_numpy(np.random.default_rng(0).integers(counts[counts > 0]))] = (
        True
    )
    assert ut.calibrate(blind(capture.select(one))).instrument.pulse.sigma == pytest.approx(135e-12, rel=0.15)


def test_times_in_a_finer_unit_than_the_timers_make_no_false_pulse():
    coarse = ut.simulate(steps(), bin_width=50e-12)
    in_picoseconds = replace(coarse, ticks=coarse.ticks * 50, instrument=ut.Instrument(1e-12))
    assert ut.calibrate(in_picoseconds).instrument.pulse.sigma == pytest.approx(135e-12, rel=0.15)


@pytest.mark.parametrize("seed", range(3))
def test_no_signal_gives_a_warning_and_a_usable_instrument(seed):
    with pytest.warns(ut.UnmixWarning, match="no pulse"):
        found = ut.calibrate(blind(ut.simulate(steps((32, 32)), signal=0, background=20, seed=seed)))
    assert found.instrument.background == pytest.approx(20, rel=0.05)


@pytest.mark.parametrize("background", [0, 20])
def test_a_pulse_across_the_periods_end_keeps_its_width(background):
    wall = ut.Scene(torch.full(SHAPE, 14.989), torch.ones(SHAPE))
    found = ut.calibrate(blind(ut.simulate(wall, signal=4, background=background), period=100e-9))
    assert found.instrument.pulse.sigma == pytest.approx(135e-12, rel=0.1)


def test_lags_equal_brute_force():
    rng = np.random.default_rng(0)
    blocks = np.sort(rng.integers(60, size=(20, 9)))
    lags = (blocks[:, :, None] - blocks[:, None])[:, ~np.eye(9, dtype=bool)]
    keys, edges = (np.arange(20)[:, None] << 32 | blocks).ravel(), np.arange(0, 31, 3)
    assert _count_lags(keys, edges, 10**6).sum(0).tolist() == np.histogram(lags, edges - 0.5)[0].tolist()


def test_a_map_keeps_edges_and_leaves_the_signal_out():
    capture = ut.simulate(steps(), signal=50, background=50, protocol="histogram")
    error = ut.calibrate(blind(capture)).background / capture.background - 1
    assert error.mean().abs() < 0.02
    assert error.square().mean().sqrt() < 0.06  # the raw counts scatter by 16%
    assert error[10:30, 20].mean().abs() < 0.15  # a blur would be 75% too high on this edge


def test_masked_pixels_leave_no_hole_in_a_map():
    capture = ut.simulate(steps(), protocol="histogram")
    mask = torch.zeros(SHAPE, dtype=torch.bool)
    mask[36:44, 4:12] = True
    found = ut.calibrate(blind(capture, mask=mask))
    assert (found.background / capture.background)[32:, :16].mean() == pytest.approx(1, abs=0.05)


def test_denoising_keeps_a_noiseless_image():
    rate = np.random.default_rng(0).uniform(1e6, 9e6, (7, 13))
    np.testing.assert_allclose(denoise_counts(rate / 2, np.full(rate.shape, 0.5), 0.1), rate, rtol=1e-3)


def test_pile_up_is_warned_of():
    capture = ut.simulate(steps())
    ut.calibrate(blind(capture, pulses=1000))
    with pytest.warns(ut.UnmixWarning, match="pile-up"):
        ut.calibrate(blind(capture, pulses=200))


@pytest.mark.parametrize("glow", ["decay", "fog"])
def test_a_background_that_is_not_flat_is_modelled_or_warned_of(glow):
    rng = np.random.default_rng(0)
    pixel = np.arange(SHAPE[0] * SHAPE[1]).repeat(rng.poisson(15, SHAPE).ravel())
    tick = rng.exponential(30_000, len(pixel)) if glow == "decay" else rng.normal(50_000, 6_000, len(pixel))
    capture = blind(ut.simulate(steps(), background=15), (pixel, tick % 100_000))
    with pytest.warns(ut.UnmixWarning, match="not flat"):
        ut.calibrate(capture.with_instrument(background_shape="flat"))
    found = ut.calibrate(capture)
    assert "background_shape" in found.estimated
    assert found.instrument.pulse.sigma == pytest.approx(135e-12, rel=0.15)


@given(
    shape=st.tuples(st.integers(1, 9), st.integers(1, 9)),
    photons=st.sampled_from([1, 2, 3, 30, 500]),
    span=st.sampled_from([1, 2, 5, 70, 10**4, 10**9 - 1]),
    origin=st.sampled_from([0, 4_430_000]),
)
def test_any_small_capture_gets_a_finite_instrument(shape, photons, span, origin):
    rng = np.random.default_rng(photons)
    pixel, tick = rng.integers(shape[0] * shape[1], size=photons), origin + rng.integers(span, size=photons)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", ut.UnmixWarning)
        found = ut.calibrate(ut.Capture.from_pixels(pixel, tick, shape, ut.Instrument(8e-12)))
    assert found.background.isfinite().all()
    assert 0 <= found.ticks.min() <= found.ticks.max() < found.span <= span


@pytest.mark.parametrize(
    ("name", "variable", "bin_width", "gate", "sigma", "background"),
    [
        ("data_face", "Ts", 8e-12, (1000, 8001), 190e-12, None),
        ("21km_K11_night", "Ts_gated", 1e-12, (4_430_000, 4_630_000), 460e-12, 8.5),
        ("two_layer", "photon_times", 8e-12, (3000, 7001), 280e-12, None),
    ],
)
def test_real_captures(data, name, variable, bin_width, gate, sigma, background):
    cells = scipy.io.loadmat(data / "captures" / f"{name}.mat")[variable]
    pixel = np.arange(cells.size).repeat([cell.size for cell in cells.flat])
    tick = np.concatenate([cell.ravel().astype(int) for cell in cells.flat])
    found = ut.calibrate(ut.Capture.from_pixels(pixel, tick, cells.shape, ut.Instrument(bin_width)), surfaces=2)
    assert found.instrument.gate_ticks == pytest.approx(gate, abs=2)
    assert found.instrument.pulse.sigma == pytest.approx(sigma, rel=0.15)
    assert not found.instrument.mask.any()
    assert background is None or found.background.mean() == pytest.approx(background, rel=0.05)

"""Given only the tick, we are right or we say so: the contest of calibrations, the warnings, and the rig's refusals."""

import re

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import unmix_torch as ut
from unmix_torch.calibration import _checks, _contest
from unmix_torch.calibration._histograms import sample_histograms
from unmix_torch.calibration._other_returns import find_other_returns, find_unexplained_light
from unmix_torch.calibration.rig import measure_rig

pytestmark = pytest.mark.filterwarnings("ignore::unmix_torch.errors.UnmixWarning")
TICK, BINS, SHAPE = 1e-10, 160, (16, 16)
METRES = TICK * 299_792_458 / 2
TIMES = np.arange(BINS) + 0.5
FOG = TIMES * np.exp(-TIMES / 16) / 16**2
ECHO = stats.norm.pdf(TIMES, 14, 1.5)
WALL = np.full(SHAPE, 90.0)
SKEW = np.random.default_rng(1).normal(0, 6, (64, 64))


def blocks():
    time = WALL + np.linspace(0, 6, SHAPE[1])
    time[3:8, 2:8], time[10:14, 9:15] = 50, 68
    return time


def patch(rows, columns):
    image = np.zeros(SHAPE)
    image[rows, columns] = 1
    return image


def returns(time, signal, sigma=1.5):
    """(H, W, bins) their mean counts."""
    return np.asarray(signal)[..., None] * np.diff(stats.norm.cdf(np.arange(BINS + 1), time[..., None], sigma))


def load(rate, background=10, tick=TICK, **keys):
    counts = np.random.default_rng(0).poisson(rate + background / rate.shape[-1])
    return ut.load(counts, axes=["row", "col", "bin"], bin_width=tick, **keys)


def run(rate, background=10, surfaces=1, **keys):
    return ut.reconstruct(load(rate, background, **keys), ut.Soft(surfaces=surfaces))


def is_right(result, time, sigma=1.5):
    """(H, W) valid, and within three pulse widths."""
    return result.valid.numpy() & (abs(result.depth.numpy() / METRES - time) < 3 * sigma)


def piled_up(rate, pulses):
    """Counts of a detector that keeps the first photon of each pulse."""
    survival = np.exp(-np.pad((rate / pulses).cumsum(-1), ((0, 0), (0, 0), (1, 0))))
    chances = np.concatenate([-np.diff(survival), survival[..., -1:]], -1)
    return np.random.default_rng(0).multinomial(pulses, chances)[..., :-1]


@pytest.mark.parametrize("fog", [10, 3000])
def test_fog_before_empty_sky_is_no_wall(fog):
    result = run(returns(WALL, 0) + fog * FOG, fog / 10)
    assert not result.valid.any() and result.warnings


def test_a_drone_in_fog_is_found():
    drone = patch(slice(5, 8), slice(9, 12))
    result = run(returns(WALL, 30 * drone) + 150 * FOG)
    assert is_right(result, WALL)[drone > 0].all() and result.valid.sum() <= 2 * drone.sum()
    assert result.instrument["pulse_sigma"] == pytest.approx(1.5 * TICK, rel=0.25)


def test_sunlight_with_pile_up_and_no_laser_is_no_wall():
    counts = piled_up(np.full((*SHAPE, BINS), 300 / BINS), 150)
    result = ut.reconstruct(ut.load(counts, axes=["row", "col", "bin"], bin_width=TICK), ut.Soft())
    assert not result.valid.any() and "instrument.detector" in " ".join(result.warnings)


def test_a_pulse_that_really_is_wide_stays_if_the_scene_shows_it():
    result = run(returns(blocks(), 60, sigma=9))
    assert is_right(result, blocks(), 2).mean() > 0.95 and not result.warnings


@pytest.mark.parametrize("signal", [10, 1000])
def test_a_flat_wall_under_a_wide_pulse_is_a_tie_that_names_both(signal):
    result = run(returns(WALL, signal, sigma=12))
    assert is_right(result, WALL, 3).mean() > 0.95
    assert re.search("fog.*surface.*instrument.pulse_sigma", " ".join(result.warnings))


@pytest.mark.parametrize("time", [blocks(), WALL])
@pytest.mark.parametrize(("signal", "background"), [(2, 0), (20, 20), (20_000, 100)])
def test_an_echo_is_left_out(time, signal, background):
    result = run(returns(time, signal) + 4 * signal * ECHO, background)
    assert is_right(result, time).mean() > 0.9 and "echo" in result.estimated and len(result.warnings) == 1


def test_a_retroreflector_does_not_hide_an_echo():
    signal = 20 + 20_000 * patch(slice(0, 2), slice(0, 2))
    assert is_right(run(returns(blocks(), signal) + 80 * ECHO), blocks()).mean() > 0.9


@pytest.mark.parametrize("signal", [3, 15, 1000])
@pytest.mark.parametrize("hole", [np.s_[6:8, 6:8], np.s_[5:14, 3:9]])
def test_a_flat_wall_with_a_hole_is_no_echo(signal, hole):
    result = run(returns(WALL - 50 + 70 * patch(*hole), signal))
    assert "echo" not in result.estimated and not result.warnings
    assert is_right(result, WALL - 50)[patch(*hole) == 0].mean() > 0.95


@pytest.mark.parametrize("time", [blocks(), WALL, WALL + np.linspace(0, 3, SHAPE[1])])
@pytest.mark.parametrize(("signal", "background"), [(4, 20), (15, 15), (500, 50)])
def test_an_ideal_capture_skips_the_contest(time, signal, background, monkeypatch):
    monkeypatch.delattr(_contest, "Contest")
    assert not run(returns(time, signal), background).warnings


def test_depths_that_every_large_region_holds_need_no_contest(monkeypatch):
    monkeypatch.delattr(_contest, "Contest")
    stripes = np.where(np.indices((96, 96))[0] // 12 % 2, 50.0, 110)
    assert not run(returns(stripes, 10), 20).warnings


def test_faint_foliage_is_no_background():
    time = np.random.default_rng(1).uniform(40, 90, (32, 32))
    time[::2, ::2] = 130
    found = ut.calibrate(load(returns(time, 2.5), 0))
    assert "background_shape" not in found.estimated and found.background.mean() < 0.25


def test_one_pixel_under_strong_light_shows_its_pulse():
    found = ut.calibrate(load(returns(WALL[:1, :1], 5000), 200_000))
    assert found.instrument.pulse.sigma == pytest.approx(1.5 * TICK, rel=0.15)


def test_a_faint_wire_without_background_is_signal():
    wire = patch(7, slice(None))
    result = run(returns(WALL, 4 * wire), 0)
    assert is_right(result, WALL)[wire > 0].mean() > 0.7 and not result.warnings


@pytest.mark.parametrize(
    ("rate", "time"),
    [
        (returns(WALL, 0) + 100 * FOG, WALL * np.nan),
        (returns(blocks(), 20) + 80 * ECHO, blocks()),
        (returns(WALL, 20) + 80 * ECHO, WALL),
        (returns(WALL, 20) + 80 * stats.norm.pdf(TIMES, 70, 1.5), WALL),
        (returns(blocks(), 40) + returns(blocks() + 10, 24) + returns(blocks() + 20, 10), blocks()),
    ],
    ids=["fog", "echo", "echo and wall", "echo near a wall", "lobes"],
)
def test_no_advice_ends_in_a_wrong_image_without_a_warning(rate, time):
    tried, waiting = [], [{}]
    while waiting:
        tried.append(keys := waiting.pop())
        result = run(rate, **keys)
        assert result.warnings or (result.valid.numpy() & ~is_right(result, time)).sum() < 3, keys
        advice = re.findall(r"(\w+_shape|surfaces)=(\w+)", " ".join(result.warnings))
        choices = (keys | {key: int(word) if word.isdigit() else word} for key, word in advice)
        waiting += [more for more in choices if more not in tried + waiting]
    assert len(tried) > 1


def test_the_detector_that_a_warning_advises_finds_no_wall_in_sunlight():
    counts = piled_up(np.full((*SHAPE, BINS), 300 / BINS), 150)
    capture = ut.load(counts, axes=["row", "col", "bin"], bin_width=TICK, detector="first_photon", pulses=150)
    assert not ut.reconstruct(capture, ut.Soft()).valid.any()


@pytest.mark.parametrize(("signal", "background"), [(60, 0), (600, 600)])
def test_a_walls_afterpulses_are_no_scene_behind_an_echo(signal, background):
    afterpulses = 0.05 * signal * stats.expon.pdf(TIMES, 60 + 16, 8)
    result = run(returns(WALL - 30, signal) + afterpulses, background)
    assert "echo" not in result.estimated and is_right(result, WALL - 30).all()


def test_a_wall_as_faint_as_afterpulses_is_still_found_behind_an_echo():
    assert is_right(run(returns(WALL, 20) + 400 * ECHO), WALL).mean() > 0.9


def test_an_echo_has_its_level_where_hardly_any_other_background_comes():
    time = np.full((8, 8), 1650.0)
    time[2:4, 3:6] = 750
    edges = np.arange(2401)
    rate = np.diff(10 * stats.norm.cdf(edges, time[..., None], 18) + 14 * stats.norm.cdf(edges, 190, 18))
    found = ut.calibrate(load(rate, 0.7))
    assert found.background.mean() == pytest.approx(14.7, rel=0.15)


def test_billions_of_photons_are_never_written_out(monkeypatch):
    capture = load(returns(blocks(), 2e7) + 4e7 * ECHO, 1e5)
    written = type(capture.tally).one_by_one

    def one_by_one(tally):
        assert tally.counts.sum() < 5e6
        return written(tally)

    monkeypatch.setattr(type(capture.tally), "one_by_one", one_by_one)
    found = ut.calibrate(capture)
    assert capture.photons > 1e10 and "echo" in found.estimated
    assert found.instrument.pulse.sigma == pytest.approx(1.5 * TICK, rel=0.05)


def test_a_sparse_scan_keeps_its_photons():
    visited = np.random.default_rng(1).random(SHAPE) < 0.15
    capture = load((returns(blocks(), 50) + 200 / BINS) * visited[..., None], 0)
    result = ut.reconstruct(capture, ut.Soft())
    assert ut.calibrate(capture).photons == capture.photons
    assert is_right(result, blocks())[visited].mean() > 0.9 and not result.valid[~visited].any()


@given(height=st.integers(1, 9), width=st.integers(1, 9), stride=st.integers(1, 7))
def test_the_sample_holds_each_pixels_histogram_with_squares_in_runs(height, width, stride):
    counts = np.random.default_rng(stride).poisson(2, (height, width, 7 * stride)) + 1
    capture = ut.load(counts, axes=["row", "col", "bin"], bin_width=TICK, gate=(0, 7 * stride * TICK))
    data = sample_histograms(capture, stride)
    bits = [f"{place:08b}" for place in data.place]
    rows, columns = ([int(each[first::2], 2) for each in bits] for first in (0, 1))
    assert (np.diff(data.place) > 0).all() and len(bits) == height * width
    np.testing.assert_array_equal(data.counts, counts[rows, columns].reshape(-1, 7, stride).sum(2))
    np.testing.assert_array_equal(sum(half.counts for half in data.halves()), data.counts)


def test_the_lead_is_a_difference_of_poisson_log_likelihoods():
    contest = _contest.Contest(ut.calibrate(load(returns(WALL[:3, :3], 20))), 1)
    one, other = np.random.default_rng(0).uniform(0.1, 3, (2, *contest.held_out.shape))
    expected = (stats.poisson.logpmf(contest.held_out, one) - stats.poisson.logpmf(contest.held_out, other)).sum(2)
    np.testing.assert_allclose(contest.lead(one, other)[0], expected)


@pytest.mark.parametrize("share", [1, 0.01])
def test_the_real_scan_through_mirrors_does_not_return_their_echo(data, share):
    from scipy.io import loadmat

    counts = loadmat(data / "captures/galvo_objects.mat")["datacube"].astype(np.int64)
    counts = np.random.default_rng(0).binomial(counts, share)
    result = ut.reconstruct(ut.load(counts, axes=["row", "col", "bin"], bin_width=1.3e-9), ut.Soft())
    assert (result.valid & (result.depth < 1)).float().mean() < 0.02 and result.valid.float().mean() > 0.9


@pytest.mark.parametrize("name", ["echo_returned", "strong_echo"])
def test_an_echo_costs_little_more_than_a_gate_behind_it(data, name):
    folder, errors = data / "cases/sensors" / name, []
    for keys in ({}, {"gate": (5.2e-9, 31.2e-9)}):
        capture = ut.load(folder / "capture.npz", axes=["row", "col", "bin"], bin_width=1.3e-9, **keys)
        depth = ut.reconstruct(capture, ut.Soft()).depth
        errors.append((depth - torch.from_numpy(np.load(folder / "truth.npz")["depth"])).abs().mean())
    assert errors[0] < 1.5 * errors[1]


def cube(counts):
    return ut.load(counts, axes=["row", "col", "bin"], bin_width=TICK)


def fine_structure():
    """Squares of 2 x 2 pixels, each at a depth of its own."""
    return np.random.default_rng(2).uniform(50, 130, (12, 12)).repeat(2, 0).repeat(2, 1)


@pytest.mark.parametrize(
    ("time", "signal", "background"),
    [
        (90 + SKEW[:1], 50, 20),
        (90 + SKEW[:16, :16], 100, 5000),
        (WALL + SKEW[0, :16], 50, 20),
        (fine_structure() + SKEW[:24, :24], 50, 20),
    ],
    ids=["line", "strong background", "by column", "fine structure"],
)
def test_skew_is_noticed(time, signal, background):
    assert "instrument.time_offset" in " ".join(run(returns(time, signal), background).warnings)


@pytest.mark.parametrize(("signal", "background"), [(50, 20), (100, 5000)])
def test_depth_std_includes_the_skew_that_was_noticed(signal, background):
    result = run(returns(WALL + SKEW[:16, :16], signal), background)
    assert result.depth_std.median() / METRES == pytest.approx(6, rel=0.25)


def test_a_scene_too_rough_for_skew_keeps_its_depth_std():
    result = run(returns(np.random.default_rng(1).uniform(10, 150, SHAPE), 100))
    assert "instrument.time_offset" in " ".join(result.warnings) and result.depth_std.median() < METRES


def test_foliage_too_faint_to_be_found_is_warned_of_and_is_in_depth_std():
    rng = np.random.default_rng(1)
    time = np.where(rng.random((32, 32)) < 0.6, rng.uniform(40, 90, (32, 32)), 115)
    result = run(returns(time, 4, sigma=0.8), 130)
    is_covered = abs(result.depth.numpy() / METRES - time) < np.maximum(2.4, 3 * result.depth_std.numpy() / METRES)
    assert "unexplained" in " ".join(result.warnings) and is_covered[result.valid].mean() > 0.9


def test_a_bump_is_unexplained_light_and_a_slope_is_not():
    expected, edges, rng = np.full(64, 20_000.0), 10 * np.arange(65), np.random.default_rng(0)
    bump, slope = 1000 * (abs(np.arange(64) - 23.5) < 8), np.linspace(1000, -1000, 64)
    found = find_unexplained_light(rng.poisson(expected + bump), expected, 16_000, edges)
    assert found == pytest.approx((0.5, 240, 160 / 12**0.5), rel=0.05)
    assert not find_unexplained_light(rng.poisson(expected + slope), expected, 16_000, edges).share


def test_noise_hardly_ever_seems_unexplained_light():
    rng, edges = np.random.default_rng(0), np.arange(65)
    expected = [np.full(64, mean) for mean in np.geomspace(0.01, 1e4, 300)]
    # At 1 in 1,000, three alarms among 300 have a chance of 0.4%.
    assert sum(bool(find_unexplained_light(rng.poisson(each), each, 0, edges).share) for each in expected) < 3


@pytest.mark.parametrize(
    "rate",
    [
        returns(40 + 6.0 * np.indices(SHAPE)[1], 50),
        returns(np.where(np.indices(SHAPE)[1] % 2, 50.0, 110), 50),
        returns(WALL, 200 * patch(7, slice(None))),
        returns(WALL, 50 * patch(slice(6, 9), slice(6, 9))),
        returns(WALL, 1000) + returns(WALL - 12 + SKEW[:16, :16] / 6, 30),
    ],
    ids=["steep", "fence", "wire", "small target", "halo"],
)
def test_a_sound_instrument_raises_no_warning(rate):
    assert not run(rate, 100).warnings


@pytest.mark.parametrize(("side", "signal", "background"), [(8, 150, 10), (3, 3000, 3000)])
def test_pile_up_is_noticed_in_a_small_capture(side, signal, background):
    counts = piled_up(returns(WALL[:side, :side], signal) + background / BINS, (signal + background) // 2)
    assert "instrument.detector" in " ".join(ut.reconstruct(cube(counts), ut.Soft()).warnings)


def test_a_scan_that_waits_for_a_fixed_count_is_not_saturated():
    chances = returns(WALL, 0.5) + 0.5 / BINS
    counts = np.random.default_rng(0).multinomial(30, chances / chances.sum(-1, keepdims=True))
    assert not ut.reconstruct(cube(counts), ut.Soft()).warnings


def test_an_image_that_is_both_faint_and_small_says_so():
    small, large = (run(returns(np.full((side, side), 90.0), 2), 40) for side in (8, 32))
    assert "too faint" in " ".join(small.warnings) and not large.warnings


def test_poisson_counts_hardly_ever_seem_saturated():
    rng = np.random.default_rng(0)
    captures = (cube(rng.poisson(mean, (6, 6, 2))) for mean in np.geomspace(3, 3000, 300))
    # At 1 in 1,000, three alarms among 300 have a chance of 0.4%.
    assert sum(_checks.check_scatter(each.with_instrument(gate=(0, 2 * TICK))) for each in captures) < 3


@pytest.mark.parametrize(("share", "least"), [(0, 0), (0.03, 0), (0.4, 0.4)])
def test_the_share_of_pixels_with_another_return(share, least):
    background = np.full((100, 200), 0.5)
    other = np.zeros_like(background)
    other[60, : round(200 * share)] = 20
    seen = np.random.default_rng(0).poisson(background + other)
    # The other pixels cannot rule out the weaker of the two strengths, which doubles the share at most.
    found = find_other_returns(np.arange(101), seen, background, background > 0, np.full(200, 20.0))
    assert least <= found.share <= 2 * least
    assert not least or found.time == pytest.approx(60, abs=5)


def test_depth_std_covers_the_error_of_a_wrong_pulse():
    time = WALL[:3, :3] + np.linspace(0, 1, 9).reshape(3, 3)
    sound = run(returns(time, 1e6), 1e4, pulse_sigma=1.5 * TICK)
    lopsided = run(returns(time, 8e5) + returns(time + 3, 2e5), 1e4, pulse_sigma=1.5 * TICK)
    error = (lopsided.depth - torch.from_numpy(time * METRES)).abs()
    assert (error > 20 * sound.depth_std).all()
    assert (error < 4 * lopsided.depth_std).all() and (lopsided.depth_std < 4 * error).all()


def test_a_rig_counts_from_the_highest_of_three_lobes():
    rate = returns(WALL, 300) + returns(WALL + 10.5, 180) + returns(WALL + 21, 75)
    assert measure_rig(load(rate, 50), 90 * METRES).time_offset.abs().max() < 0.3 * TICK


def test_a_rig_refuses_a_saturated_detector():
    with pytest.raises(ut.InputError, match="saturated"):
        measure_rig(cube(piled_up(returns(WALL[:4, :4], 300) + 200 / BINS, 300)))


@pytest.mark.parametrize("skew", [0, 0.3])
def test_a_rig_refuses_a_scene(skew):
    with pytest.raises(ut.InputError, match="not flat"):
        measure_rig(load(returns(blocks() + skew * SKEW[:16, :16], 200)))


def test_a_rig_warns_of_a_slanted_wall():
    with pytest.warns(ut.UnmixWarning, match="faces the lidar"):
        measure_rig(load(returns(60 + 3.0 * np.indices(SHAPE)[1], 200)))

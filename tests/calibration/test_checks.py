"""The warnings of the fit, and what `unmix calibrate` refuses."""

import numpy as np
import pytest
import torch
from test_contest import BINS, METRES, SHAPE, TICK, WALL, blocks, load, patch, piled_up, returns, run

import unmix_torch as ut
from unmix_torch.calibration import _checks
from unmix_torch.calibration.rig import measure_rig

pytestmark = pytest.mark.filterwarnings("ignore::unmix_torch.errors.UnmixWarning")
SKEW = np.random.default_rng(1).normal(0, 6, (64, 64))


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


def test_poisson_counts_hardly_ever_seem_saturated():
    rng = np.random.default_rng(0)
    captures = (cube(rng.poisson(mean, (6, 6, 2))) for mean in np.geomspace(3, 3000, 300))
    # At 1 in 1,000, three alarms among 300 have a chance of 0.4%.
    assert sum(_checks.check_scatter(each.with_instrument(gate=(0, 2 * TICK))) for each in captures) < 3


@pytest.mark.parametrize(("share", "found"), [(0, 0), (0.03, 0), (0.4, 0.4)])
def test_the_share_of_pixels_with_another_return(share, found):
    background = np.full((100, 200), 0.5)
    other = np.zeros_like(background)
    other[60, : round(200 * share)] = 20
    seen = np.random.default_rng(0).poisson(background + other)
    assert _checks.share_with_other_returns(seen, background, background > 0, np.full(200, 20.0)) == found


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

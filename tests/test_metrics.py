from dataclasses import replace

import pytest
import torch

import unmix_torch as ut

SCENE = ut.Scene(torch.full((2, 2), 3.0), torch.ones(2, 2))


def result_on(device):
    depth, signal = torch.tensor([[3.0, 3.3], [2.6, 3.0]], device=device), torch.full((2, 2), 3.0, device=device)
    return ut.Result(depth, signal, signal, depth > 2.9, torch.full_like(depth, 0.16), seconds=7.0)


def test_scores_equal_their_closed_forms(device):
    scores = ut.score(result_on(device), ut.simulate(SCENE, signal=2))
    # The signal is one photon off in 1,000 pulses; two standard deviations cover 0.3 m and not 0.4 m.
    expected = {"depth_rmse": 0.25, "reflectivity_mse_db": -60, "valid_share": 0.75, "coverage": 0.75, "seconds": 7}
    expected |= {"depth_mae": 0.7 / 4, "abs_rel": 0.7 / 12, "delta_1.01": 0.5, "delta_1.25": 1}
    assert scores == pytest.approx(expected, rel=1e-5)


def test_a_ratio_counts_in_both_directions_and_a_negative_depth_is_wrong():
    depth = torch.tensor([[3 / 1.24, 3 / 1.26], [3 * 1.24, -3]])
    assert ut.score(replace(result_on("cpu"), depth=depth), ut.simulate(SCENE))["delta_1.25"] == 0.5


def test_the_median_error_is_taken_over_the_known_pixels():
    scores = ut.score(result_on("cpu"), ut.simulate(SCENE), truth=[[2.0, 2.0], [2.0, 0.0]], align="median")
    assert scores["depth_mae"] == pytest.approx(0.7 / 3) and scores["coverage"] == pytest.approx(2 / 3)
    assert "reflectivity_mse_db" not in scores


def test_a_method_without_reflectivity_has_no_score_for_it():
    result = replace(result_on("cpu"), reflectivity=torch.full((2, 2), torch.nan))
    assert "reflectivity_mse_db" not in ut.score(result, ut.simulate(SCENE))


@pytest.mark.parametrize(
    ("keys", "cause"), [({"align": "mean"}, "align"), ({"truth": [[1.0]]}, "shape"), ({"truth": [[0]]}, "above 0")]
)
def test_bad_keys_are_refused(keys, cause):
    with pytest.raises(ut.InputError, match=cause):
        ut.score(result_on("cpu"), ut.simulate(SCENE), **keys)


def test_there_is_no_coverage_without_a_spread():
    assert "coverage" not in ut.score(replace(result_on("cpu"), depth_std=None), ut.simulate(SCENE))


def test_a_capture_without_truth_is_refused():
    with pytest.raises(ut.InputError, match="no truth"):
        ut.score(result_on("cpu"), replace(ut.simulate(SCENE), truth=None))

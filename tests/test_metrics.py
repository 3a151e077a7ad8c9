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
    assert scores == pytest.approx(expected, rel=1e-5)


def test_there_is_no_coverage_without_a_spread():
    assert "coverage" not in ut.score(replace(result_on("cpu"), depth_std=None), ut.simulate(SCENE))


def test_a_capture_without_truth_is_refused():
    with pytest.raises(ut.InputError, match="no truth"):
        ut.score(result_on("cpu"), replace(ut.simulate(SCENE), truth=None))

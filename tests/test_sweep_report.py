import numpy as np
import pytest

from unmix_torch.report.ranking import rank
from unmix_torch.report.sweep_plots import sweep


def rows_of(scores, repeat="seed", metric="depth_rmse"):
    return [{"x": x, repeat: place, metric: score} for x in scores for place, score in enumerate(scores[x])]


def test_the_best_is_a_setting_not_a_lucky_seed_or_an_unfinished_one():
    best = rank(rows_of({1: [0.1, 0.9], 2: [0.3, 0.4], 3: [0.01, None]}), ["x", "seed"], "depth_rmse").best
    assert (best.values, best.mean) == ((2,), 0.35)


def test_a_file_that_fails_with_every_setting_is_left_out():
    rows = rows_of({1: [1, None], 2: [3, None]}, "file", "held_out_score")
    assert rank(rows, ["x", "file"], "held_out_score").best.values == (2,)


def test_the_held_out_score_does_not_choose_a_background():
    rows = [{"instrument.background": level, "held_out_score": 9 / level} for level in (1, 2)]
    assert not rank(rows, ["instrument.background"], "held_out_score").keys


@pytest.mark.parametrize(
    ("scores", "edges"),
    [
        ({1: [1], 2: [2], 3: [3]}, [("x", 1, "lower")]),
        ({3: [1], 1: [3], 2: [2]}, [("x", 3, "higher")]),
        ({1: [2], 2: [1], 3: [3]}, []),
        ({0: [1], 1: [2]}, []),
        ({1: [1], 2: [1], 3: [1]}, []),
        ({"a": [1], "b": [2]}, []),
    ],
)
def test_only_an_end_that_can_be_moved_and_wins_is_an_edge(scores, edges):
    assert list(rank(rows_of(scores), ["x"], "depth_rmse").edges()) == edges


def test_two_keys_give_a_heat_map_with_the_best_marked_and_repeats_give_error_bars():
    rows = [
        {"x": x, "y": y, "seed": seed, "depth_rmse": 1 + abs(x - 2) + abs(y - 30) / 100 + seed / 5}
        for x in (4, 1, 2)
        for y in (10, 30)
        for seed in (0, 1)
    ]
    swept = ["x", "y", "seed"]
    heat, along_x, *_ = sweep(rows, swept, [rank(rows, swept, "depth_rmse")]).axes
    np.testing.assert_allclose(heat.images[0].get_array(), [[2.3, 1.3, 3.3], [2.1, 1.1, 3.1]])
    assert [tuple(mark.get_center()) for mark in heat.patches] == [(1, 1)]
    np.testing.assert_allclose(along_x.collections[0].get_segments()[0], [[0, 2.2], [0, 2.4]])

"""Pixels that a file marks with NaN, and the search for hot ones."""

import numpy as np
import pytest
import torch

import unmix_torch as ut
from unmix_torch.io.captures import save_capture

KEYS = {"axes": ["row", "col", "bin"], "bin_width": "80ps", "pulse_sigma": "120ps"}


def draw(missing_share):
    rng = np.random.default_rng(0)
    cube = rng.poisson(0.3 + 8 * np.exp(-0.5 * ((np.arange(128) - 50) / 1.5) ** 2), (48, 64, 128)).astype(float)
    missing, hot = rng.random((48, 64)) < missing_share, np.zeros((48, 64), bool)
    missing[4:7, 6:9], hot[5, 7] = False, True
    cube[missing], cube[hot] = np.nan, rng.poisson(40, 128)
    return cube, missing, hot


@pytest.mark.parametrize("missing_share", [0.01, 0.9])
def test_hot_pixels_join_the_missing_ones(missing_share, tmp_path):
    cube, missing, hot = draw(missing_share)
    save_capture(ut.load(cube, **KEYS), tmp_path / "capture.npz")
    for capture in ut.load(cube, **KEYS), ut.load(tmp_path / "capture.npz"):
        found = ut.calibrate(capture)
        np.testing.assert_array_equal(found.instrument.mask, missing | hot)
        assert "mask" in found.estimated and ut.calibrate(found) is found


def test_a_given_mask_still_replaces_the_search():
    cube, missing, _ = draw(0.01)
    given = ut.load(cube, mask=np.zeros((48, 64)), **KEYS)
    changed = ut.load(cube, **KEYS).with_instrument(mask=torch.from_numpy(missing))
    for capture in given, changed:
        np.testing.assert_array_equal(ut.calibrate(capture).instrument.mask, missing)


def test_a_movie_looks_for_hot_pixels_though_all_else_is_given():
    cube, missing, hot = draw(0.01)
    known = {"gate": [0, "10.24ns"], "background": 38.4, "background_shape": "flat", "tick_widths": "even"}
    movie = ut.reconstruct_movie(np.stack([cube, cube]), **KEYS | known | {"axes": ["frame", *KEYS["axes"]]})
    np.testing.assert_array_equal(movie.instrument.mask, missing | hot)

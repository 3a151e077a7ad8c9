"""The running filters, against SciPy's."""

import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage
from scipy.signal import savgol_filter

from unmix_torch.calibration._filters import gaussian_blur, running, running_mean, running_median, running_parabola

SEEDS, LENGTHS, WINDOWS = st.integers(0, 999), st.integers(1, 30), st.integers(0, 30).map(lambda half: 2 * half + 1)


@pytest.mark.parametrize("mode", ["reflect", "wrap", "mirror", "nearest", "constant"])
@given(seed=SEEDS, length=LENGTHS, window=WINDOWS, axis=st.sampled_from([0, 1, -1]))
def test_means_and_maxima(mode, seed, length, window, axis):
    values = np.random.default_rng(seed).random((3, length))
    assert_allclose(running_mean(values, window, mode, axis), ndimage.uniform_filter1d(values, window, axis, mode=mode))
    flags = values < 0.1
    expected = ndimage.maximum_filter1d(flags, window, axis, mode=mode)
    assert_array_equal(running(np.logical_or, flags, window, mode, axis), expected)


@pytest.mark.parametrize("mode", ["reflect", "wrap"])
@given(seed=SEEDS, extra=LENGTHS, window=WINDOWS)
def test_medians_blurs_and_parabolas(mode, seed, extra, window):
    values = np.random.default_rng(seed).random(window + extra - 1)
    assert_array_equal(running_median(values, window, mode), ndimage.median_filter(values, window, mode=mode))
    assert_allclose(gaussian_blur(values, window / 3, mode), ndimage.gaussian_filter1d(values, window / 3, mode=mode))
    if window >= 3:
        assert_allclose(running_parabola(values, window), savgol_filter(values, window, 2), atol=1e-9)


def test_calibrating_a_plain_capture_does_not_import_scipy():
    program = """
import sys, numpy as np, unmix_torch as ut
rng = np.random.default_rng(0)
times = np.concatenate([rng.integers(4000, size=(20, 20, 30)), rng.normal(900, 9, (20, 20, 5)).astype(int)], 2)
capture = ut.calibrate(ut.load(times.tolist(), bin_width="8ps"))
assert "background" in capture.estimated and "scipy.special" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", program], check=True)

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from unmix_torch import GaussianPulse, InputError, MeasuredPulse

SIGMA, SPACING = 3.0, 0.1
GRID = np.arange(-200, 301) * SPACING
NORMAL, TAILED = stats.norm(0, SIGMA), stats.exponnorm(2, scale=1)
BOTH = pytest.mark.parametrize("pulse", [GaussianPulse(SIGMA), MeasuredPulse(7 * NORMAL.pdf(GRID), SPACING)])


@BOTH
def test_density_and_score_are_the_normal_laws(pulse, device):
    offset = torch.linspace(-6, 6, 49, device=device)
    np.testing.assert_allclose(pulse.density(offset).cpu(), NORMAL.pdf(offset.cpu()), rtol=2e-3)
    np.testing.assert_allclose(pulse.score(offset).cpu(), offset.cpu() / SIGMA**2, rtol=0.06, atol=1e-4)
    assert pulse.density(torch.tensor([-1e9, 1e9], device=device)).max() < 1e-20


@BOTH
def test_summaries_are_the_normal_laws(pulse):
    assert pulse.sigma == pytest.approx(SIGMA, rel=0.005)
    assert pulse.information == pytest.approx(SIGMA**-2, rel=0.15)
    assert np.diff(NORMAL.cdf(pulse.reach)) > 0.99
    for width in (1, 6, 12, 100):
        assert pulse.share(width) == pytest.approx(2 * NORMAL.cdf(width / 2) - 1, abs=1e-3)


@BOTH
def test_samples_follow_the_normal_law(pulse):
    assert stats.kstest(pulse.sample(20_000, np.random.default_rng(0)), NORMAL.cdf).pvalue > 0.01


@BOTH
@pytest.mark.parametrize("bin_width", [0.1, 1, 4])
def test_in_ticks_has_the_spread_of_rounded_times(pulse, bin_width):
    rng = np.random.default_rng(0)
    delay = rng.uniform(0, 100, 100_000)
    error = np.floor(delay + rng.normal(0, SIGMA, len(delay)) / bin_width) + 0.5 - delay
    assert pulse.in_ticks(bin_width).sigma == pytest.approx(error.std(), rel=0.02)


def test_a_tailed_pulse_is_measured_from_its_peak():
    pulse, peak = MeasuredPulse(TAILED.pdf(GRID), SPACING), GRID[TAILED.pdf(GRID).argmax()]
    offset = torch.linspace(-3, 10, 27)
    np.testing.assert_allclose(pulse.density(offset), TAILED.pdf(offset.numpy() + peak), atol=0.01)
    assert pulse.share(4) == pytest.approx((TAILED.cdf(GRID + 4) - TAILED.cdf(GRID)).max(), abs=1e-3)
    assert pulse.reach[1] > -2 * pulse.reach[0] > 0


@given(st.lists(st.integers(0, 1000), min_size=1, max_size=30).filter(any))
def test_any_histogram_is_a_density(samples):
    pulse = MeasuredPulse(samples, 2.0)
    offset = torch.linspace(-70, 70, 14_001)
    assert float(torch.trapezoid(pulse.density(offset), offset)) == pytest.approx(1, abs=1e-3)
    assert pulse.score(offset).isfinite().all()
    assert pulse.sigma > 0
    assert -0.5 <= pulse.zero <= len(samples) - 0.5


@pytest.mark.parametrize("samples", [[], [0, 0], [1, -1], [1, np.nan], [[1, 2]]])
def test_a_bad_histogram_is_refused(samples):
    with pytest.raises(InputError, match="pulse_shape"):
        MeasuredPulse(samples, 1.0)


@pytest.mark.parametrize("sigma", [0, -1, np.nan, np.inf, "8ps", True])
def test_a_bad_width_is_refused(sigma):
    with pytest.raises(InputError, match="pulse_sigma"):
        GaussianPulse(sigma)

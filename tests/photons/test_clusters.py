import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from unmix_torch.photons.clusters import (
    beats_noise,
    minimum_cluster_size,
    noise_cluster_probability,
    signal_cluster_probability,
)

SHARE = 540 / 100_000


@pytest.mark.parametrize(
    ("size", "mean", "share"),
    [(2, 0.1, SHARE), (5, 50, SHARE), (14, 50, SHARE), (34, 2450, SHARE), (640, 1e5, SHARE), (25, 30, 0.4)],
)
def test_noise_probability_equals_the_full_sum(size, mean, share):
    n = np.arange(size, 2 * mean + 200)
    anywhere = stats.binom.sf(0, n - size + 1, stats.beta.cdf(share, size - 1, n - size + 2))
    expected = (stats.poisson.pmf(n, mean) * anywhere).sum()
    assert noise_cluster_probability(size, mean, share) == pytest.approx(expected, rel=1e-3, abs=0)


def test_signal_probability_equals_the_double_sum():
    m = np.arange(4, 100)
    expected = (stats.poisson.pmf(m, 6) * stats.binom.sf(3, m, 0.9)).sum()
    assert signal_cluster_probability(4, 6, 0.9) == pytest.approx(expected)


def test_minimum_sizes_of_the_papers_protocol():
    assert minimum_cluster_size(50 * np.array([0, 1, 9, 25, 49]), SHARE, 0.01).tolist() == [1, 5, 13, 23, 34]


@given(st.floats(-4, 8), st.floats(-5, 0), st.floats(-14, -0.1))
def test_minimum_size_is_the_first_rare_one(log_mean, log_share, log_tau):
    mean, share, tau = 10**log_mean, 10**log_share, 10**log_tau
    size = minimum_cluster_size(mean, share, tau)
    assert noise_cluster_probability(size, mean, share) < tau
    assert size == 1 or noise_cluster_probability(size - 1, mean, share) >= tau


@pytest.mark.parametrize(("share", "tau_fa"), [(SHARE, 0.01), (1e-6, 1e-11), (0.3, 0.01), (1.0, 0.5), (0.02, 0.99)])
def test_a_map_is_judged_by_the_exact_rule(device, share, tau_fa):
    """Beyond the exact sizes, the threshold may be off by a hundredth of the count's standard deviation."""
    background = torch.cat([torch.zeros(1), torch.logspace(-3, 10, 150)])
    exact = torch.as_tensor(minimum_cluster_size(background.numpy(), share, tau_fa), device=device)
    slack = (0.01 * exact.sqrt()).ceil().long() * (exact > 64)
    assert beats_noise(exact + slack, background.to(device), share, tau_fa).all()
    assert not beats_noise(exact - slack - 1, background.to(device), share, tau_fa).any()

"""How likely photons are to form a cluster: `size` or more of them within one window (the paper's appendix).

The statistics take numbers or NumPy arrays, which broadcast. `window_share` is the window's length over the gate's.
"""

import math
from functools import lru_cache

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from unmix_torch._kernels.ragged import interpolate

SUM_TERMS = 96
SUM_REACH = 7  # standard deviations of the photon count; what lies beyond has a chance of 1e-12
EXACT_SIZES, SIZE_STEP = 64, 1.25  # of the table of thresholds
TABLE_PART = 8  # rows that are worked out together, when first needed
MOST_SECANT_STEPS, SECANT_TOLERANCE = 40, 1e-6


def noise_cluster_probability(size: ArrayLike, background: ArrayLike, window_share: float) -> NDArray[np.float64]:
    """The chance that a mean of `background` uniform photons holds a cluster; equation (34) slightly overstates it."""
    from scipy.special import betainc, gammaln, xlogy

    k, mean = (np.asarray(value, dtype=np.float64)[..., None] for value in (size, background))
    # The sum covers the photon counts that matter. Where they are many its terms are smooth, and allow a stride.
    first = np.maximum(k, np.floor(mean - SUM_REACH * np.sqrt(mean)))
    last = mean + SUM_REACH * np.sqrt(mean) + np.maximum(k - mean * window_share, 0) + 10
    stride = np.ceil((last - first) / SUM_TERMS)
    n = first + stride * np.arange(SUM_TERMS)
    poisson = np.exp(xlogy(n, mean) - mean - gammaln(n + 1))
    starts_here = np.where(k > 1, betainc(np.maximum(k - 1, 1), n - k + 2, window_share), 1)
    with np.errstate(divide="ignore"):
        starts_anywhere = -np.expm1((n - k + 1) * np.log1p(-starts_here))
    total = (stride * poisson * starts_anywhere).sum(-1)
    return np.where(k[..., 0] > 1, total.clip(max=1), -np.expm1(-mean[..., 0]))


def signal_cluster_probability(size: ArrayLike, signal: ArrayLike, pulse_share: float) -> NDArray[np.float64]:
    """A lower bound on the chance that a mean of `signal` photons forms a cluster.

    It counts only the window on the pulse, which holds `pulse_share` of them. A thinned Poisson count is Poisson, so
    the double sum of equation (38) is one tail probability.
    """
    from scipy.special import gammainc

    return gammainc(size, np.asarray(signal) * pulse_share)


def minimum_cluster_size(background: ArrayLike, window_share: float, tau_fa: float) -> NDArray[np.int64]:
    """The smallest size that noise reaches with a probability below `tau_fa`: N_cl of equation (23)."""
    mean = np.asarray(background, dtype=np.float64)
    expected = mean * window_share
    too_small = np.zeros(mean.shape, dtype=np.int64)
    enough = (expected + 5 * np.sqrt(expected) + 4).astype(np.int64)
    while (short := noise_cluster_probability(enough, mean, window_share) >= tau_fa).any():
        too_small, enough = np.where(short, enough, too_small), np.where(short, 2 * enough, enough)
    while (enough - too_small > 1).any():
        middle = (too_small + enough + 1) // 2
        rare = noise_cluster_probability(middle, mean, window_share) < tau_fa
        too_small, enough = np.where(rare, too_small, middle), np.where(rare, middle, enough)
    return enough


def beats_noise(size: Tensor, background: Tensor, window_share: float, tau_fa: float) -> Tensor:
    """Whether each `size` reaches the minimum cluster size of its `background`, a tensor of the same shape.

    The chance of a noise cluster rises with the background, so each size is accepted below one background. A table
    holds that for the sizes up to `EXACT_SIZES`, and at geometric steps beyond, between which it is interpolated.
    """
    photons = size.float().clamp(min=1)
    row = torch.where(
        photons <= EXACT_SIZES, photons, EXACT_SIZES + (photons / EXACT_SIZES).log() / math.log(SIZE_STEP)
    )
    parts = int(row.max()) // TABLE_PART + 1 if row.numel() else 1
    table = np.concatenate([_margins(window_share, tau_fa, part) for part in range(parts)])
    margin = interpolate(torch.from_numpy(table).to(size.device), row - 1)
    return (size > 0) & (background * window_share < photons * (margin * photons.rsqrt()).exp())


@lru_cache(maxsize=1024)
def _margins(window_share: float, tau_fa: float, part: int) -> NDArray[np.float32]:
    """Some rows of the table: sqrt(k) log(m / k), where m is the most background in the window that size k beats.

    For a large k that is minus the standard deviations by which k must stand out, which varies slowly.
    """
    from scipy.special import gammaincinv

    row = 1 + part * TABLE_PART + np.arange(TABLE_PART)
    size = np.where(row <= EXACT_SIZES, row, (EXACT_SIZES * SIZE_STEP ** (row - EXACT_SIZES)).round())

    def excess(log_mean: NDArray[np.float64]) -> NDArray[np.float64]:
        chance = noise_cluster_probability(size, np.exp(log_mean) / window_share, window_share)
        return np.log(chance.clip(min=1e-300) / tau_fa)

    # The secant method rises steadily to the root of a concave function. It starts where even a bound on the chance,
    # (photons in the gate) * Pr[size - 1 more in a window], is too small.
    new = np.log(gammaincinv(np.maximum(size - 1, 1), tau_fa * window_share / size))
    old = new - 0.1 / np.sqrt(size)
    old_excess, new_excess = excess(old), excess(new)
    for _ in range(MOST_SECANT_STEPS):
        is_open = (np.abs(new_excess) > SECANT_TOLERANCE) & (new_excess > old_excess)
        if not is_open.any():
            break
        step = np.divide(new_excess * (new - old), old_excess - new_excess, out=np.zeros_like(new), where=is_open)
        old, old_excess, new = new, new_excess, new + step
        new_excess = excess(new)
    return (np.sqrt(size) * (new - np.log(size))).astype(np.float32)

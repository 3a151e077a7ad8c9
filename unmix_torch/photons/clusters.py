"""How likely photons are to form a cluster: `size` or more of them within one window (the paper's appendix).

The statistics take numbers or NumPy arrays, which broadcast. `window_share` is the window's length over the gate's.
"""

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

SUM_TERMS = 96
GRID_POINTS = 512


def noise_cluster_probability(size: ArrayLike, background: ArrayLike, window_share: float) -> NDArray[np.float64]:
    """The paper's slight overestimate of the chance that a mean of `background` uniform photons holds a cluster."""
    from scipy.special import betainc, gammaln, xlogy

    k, mean = (np.asarray(value, dtype=np.float64)[..., None] for value in (size, background))
    # The sum covers the photon counts that matter. Where they are many its terms are smooth, and allow a stride.
    first = np.maximum(k, np.floor(mean - 7 * np.sqrt(mean)))
    last = mean + 7 * np.sqrt(mean) + np.maximum(k - mean * window_share, 0) + 10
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
    the paper's double sum is one tail probability.
    """
    from scipy.special import gammainc

    return gammainc(size, np.asarray(signal) * pulse_share)


def minimum_cluster_size(background: ArrayLike, window_share: float, tau_fa: float) -> NDArray[np.int64]:
    """The smallest size that noise reaches with a probability below `tau_fa`: the paper's Ncl."""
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

    This is exact for up to `GRID_POINTS` distinct backgrounds. More are rounded up to a geometric grid.
    """
    levels = np.unique(background.cpu().numpy())
    if len(levels) > GRID_POINTS:
        # Below tau_fa / 2 every photon is a cluster, so the grid need not go lower.
        grid = np.geomspace(max(levels[0], min(tau_fa, levels[-1]) / 2), levels[-1], GRID_POINTS)
        levels = np.append(grid[:-1].astype(levels.dtype), levels[-1])
    minimum = torch.as_tensor(minimum_cluster_size(levels, window_share, tau_fa), device=size.device)
    return size >= minimum[torch.bucketize(background.contiguous(), torch.as_tensor(levels, device=size.device))]

"""Finds the pixels that count far more than any part of the scene, at all times alike."""

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from unmix_torch.capture import Capture

HOT_RATIO = 3
SIGMAS = 6
FEWEST_NEIGHBOURS = 3  # of which a median is blind to one hot pixel
PARTS = 8  # of the gate; two returns touch at most half of them
SPARSE_SHARE, SPARSE_PHOTONS = 0.3, 3  # of the pixels are empty, where a mean of so many photons would leave 5% empty


def unvisited(capture: Capture) -> NDArray[np.bool_]:
    """(H, W) the empty pixels, if there are far more of them than the others' counts explain, as in a sparse scan."""
    live, counts = capture.live.numpy(), capture.counts.numpy()
    empty = live & (counts == 0)
    is_sparse = SPARSE_SHARE * live.sum() < empty.sum() < live.sum() and np.median(counts[counts > 0]) >= SPARSE_PHOTONS
    return empty & is_sparse


def find_hot_pixels(capture: Capture, gate_ticks: tuple[int, int]) -> NDArray[np.bool_]:
    """(H, W), true for the hot pixels. Masked and unvisited ones are no evidence of how bright the scene is."""
    counts, tally = capture.counts.numpy(), capture.tally
    around = sliding_window_view(
        np.pad(np.where(capture.live.numpy() & ~unvisited(capture), counts, np.nan), 3, mode="reflect"), (7, 7)
    )
    # Medians are blind to hot pixels, so this is the level of the scene's bright parts.
    levels = _medians(around[::3, ::3, 2:5, 2:5].reshape(-1, 9), FEWEST_NEIGHBOURS)
    bright = np.quantile(levels, 0.99) if len(levels) else 0
    bright = max(bright, np.median(counts[counts > 0])) if capture.photons else 0
    edges = (np.linspace(*gate_ticks, PARTS + 1) - capture.origin).clip(-1, 2**31 - 1).astype(np.int32)
    hot = np.zeros(counts.shape, dtype=bool)
    suspects = np.flatnonzero(counts > _limit(bright))
    earlier = tally.photons_before_entry(tally.search(torch.from_numpy(suspects)[:, None], torch.from_numpy(edges)))
    for pixel, parts in zip(suspects, np.sort(earlier.diff().numpy()), strict=True):
        steady = 2 * parts[: PARTS // 2].sum()  # a bright surface adds nothing to the emptier half
        where = np.unravel_index(pixel, counts.shape)
        if steady > max(0.4 * parts.sum(), _limit(bright) / 2):
            hot[where] = counts[where] > _limit(_medians(around[where].reshape(1, -1)).max(initial=0))
    return hot


def _medians(rows: NDArray[np.float64], fewest: int = 1) -> NDArray[np.float64]:
    """The medians, NaN aside, of those (n, k) `rows` that hold the `fewest` numbers or more."""
    known = np.count_nonzero(~np.isnan(rows), axis=1)
    return np.sort(rows)[np.arange(len(rows)), known // 2][known >= fewest]


def _limit(level: float) -> float:
    return HOT_RATIO * level + SIGMAS * (level + 2) ** 0.5

"""Measures the background in the times at which no surface is seen nearby.

The capture is cut into cells of a few pixels by a 64th of the gate. Cells that stand out from their tile's floor hold
signal; they and their neighbours are left out, and the photons in the rest are scaled up to the whole gate.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from unmix_torch.calibration.denoising import denoise_counts
from unmix_torch.capture import Capture

BINS = 64
MAX_TILES = 250_000
COARSE = 4  # tiles along the side of a coarse tile, in which faint surfaces show
SIGMAS = 3.2
MIN_VARIATION = 0.03  # relative standard deviation over the image, below which one number serves
MIN_EXPOSURE = 0.1
DARKEST = 0.02  # of the map's mean; at a background of 0, any stray photon would be certain signal
WIDEST_RETURN = 40  # pulse widths


@dataclass(frozen=True, eq=False)
class Ambient:
    """The photons that are taken for background.

    Attributes:
        counts: (H, W) such photons.
        exposure: (H, W) share of the gate in which they were counted; 0 in masked pixels.
        profile: (bins,) such photons in each part of the gate.
        expected: (bins,) what a background that is flat in time would put there.
        ceiling: the most background photons a pixel that the emptiest part of the gate allows.
    """

    counts: NDArray[np.float64]
    exposure: NDArray[np.float64]
    profile: NDArray[np.float64]
    expected: NDArray[np.float64]
    ceiling: float


def split_off_signal(capture: Capture) -> Ambient:
    """Count the background photons of a capture whose gate and pulse are known."""
    (height, width), pixels = capture.shape, capture.counts.numel()
    side = math.ceil(max(4, math.sqrt(pixels / MAX_TILES), math.sqrt(16 * pixels / max(len(capture.ticks), 1))))
    rows, cols = np.arange(height) // side, np.arange(width) // side
    tile = rows[:, None] * (cols[-1] + 1) + cols
    ticks_a_bin = -(-capture.span // BINS)
    shares = np.diff(np.arange(0, capture.span, ticks_a_bin), append=capture.span) / capture.span

    def cells() -> Iterator[tuple[slice, int, NDArray[np.int64]]]:
        """Each band's rows, its first cell, and its photons' cells counted from that."""
        for band, photons in capture.bands(budget=1 << 17):
            first = tile[band.start, 0]
            cell = ((tile[band] - first) * len(shares)).repeat(capture.counts[band].numpy().ravel())
            cell += capture.ticks[photons].numpy() // ticks_a_bin
            yield band, first * len(shares), cell

    cube = np.zeros((rows[-1] + 1, cols[-1] + 1, len(shares)), dtype=np.float32)
    for _, first, cell in cells():
        histogram = np.bincount(cell)
        cube.ravel()[first : first + len(histogram)] += histogram
    free, haze = _free_cells(cube, shares, capture.pulse.sigma / ticks_a_bin)

    counts = capture.counts.numpy().astype(np.float64)
    for band, first, cell in cells():
        ends = capture.counts[band].numpy().cumsum()
        left_out = np.flatnonzero(~free.ravel()[first:][cell])
        counts[band] -= np.diff(left_out.searchsorted(ends), prepend=0).reshape(-1, width)
    live = capture.live.numpy()
    ceiling = float((cube.sum((0, 1), dtype=np.float64) / shares).min()) / max(int(live.sum()), 1)

    steady = (free | haze).reshape(-1, len(shares)).astype(np.float32)
    kept = cube.reshape(steady.shape) * steady
    level = kept.sum(1) / np.maximum(steady @ shares, 1e-9)
    exposure = (free @ shares).ravel()[tile] * live
    return Ambient(counts, exposure, kept.sum(0, dtype=np.float64), level @ steady * shares, ceiling)


def estimate_background(ambient: Ambient) -> float | Tensor:
    """Mean background photons a pixel within the gate: a number, or (H, W) where it varies over the image."""
    counts, exposure = ambient.counts, ambient.exposure
    if exposure.max() < MIN_EXPOSURE:  # the returns fill the gate
        return ambient.ceiling
    mean = float(counts.sum() / exposure.sum())
    if not mean or not any(_varies(_pool(counts, side), mean * _pool(exposure, side)) for side in (1, 4, 16, 64)):
        return mean
    return torch.from_numpy(denoise_counts(counts, exposure, MIN_EXPOSURE).clip(min=DARKEST * mean))


def unevenness(ambient: Ambient, photons: int) -> float:
    """The background's largest relative departure from flat, over eighths of the gate, beyond counting noise.

    A departure of under 1% of all `photons` does not count: the tail of a bright return makes one.
    """
    parts = np.unique(np.linspace(0, len(ambient.profile), 8, endpoint=False).astype(int))
    seen, expected = np.add.reduceat(ambient.profile, parts), np.add.reduceat(ambient.expected, parts)
    departure = abs(seen - expected)
    clear = (departure > np.maximum(5 * np.sqrt(expected) + 5, photons / 100)) & (expected > expected.max() / 10)
    return float((departure[clear] / expected[clear]).max(initial=0))


def _free_cells(
    cube: NDArray[np.float32], shares: NDArray[np.float64], pulse_sigma: float
) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
    """Which cells of `cube` (rows, cols, bins) are free of signal, and which bins hold a glow too wide for a surface.

    `shares` are the bins' shares of the gate, and `pulse_sigma` is in bins.
    """
    coarse = _stands_out(_pool(cube, COARSE), shares)
    everywhere = coarse.mean((0, 1)) > 0.8
    run = np.ones(min(max(BINS // 8, math.ceil(WIDEST_RETURN * pulse_sigma)), len(shares)))
    haze = np.convolve(np.convolve(everywhere, run, "valid") == len(run), run) > 0  # the bins in such long runs
    signal = _stands_out(cube, shares) | coarse.repeat(COARSE, 0).repeat(COARSE, 1)[: len(cube), : cube.shape[1]]
    for axis in (0, 1, *[2] * min(math.ceil(2 * pulse_sigma), BINS)):
        signal = signal | np.roll(signal, 1, axis) | np.roll(signal, -1, axis)
    return ~signal, haze


def _stands_out(cube: NDArray[np.float32], shares: NDArray[np.float64]) -> NDArray[np.bool_]:
    """The cells that are clearly, and at least a quarter, above the floor of their tile."""

    def above(floor: NDArray) -> NDArray[np.bool_]:
        return cube > np.maximum((np.sqrt(floor) + SIGMAS / 2) ** 2, 1.25 * floor)

    median = np.sort(cube)[..., cube.shape[2] // 2, None]
    rest = ~above(median + 1)
    return above((cube * rest).sum(2, keepdims=True) / (rest @ shares.astype(np.float32))[..., None] * shares[0])


def _varies(counts: NDArray[np.float64], expected: NDArray[np.float64]) -> bool:
    """Whether the counts scatter about their expectation both clearly and materially more than Poisson's law says."""
    excess = ((counts - expected) ** 2 - counts).sum()
    power = (expected**2).sum()
    return bool(excess > max(6 * math.sqrt(2 * power) + 10, MIN_VARIATION**2 * power))


def _pool(image: NDArray, side: int) -> NDArray:
    """Sums over squares of the first two axes."""
    padded = np.pad(image, [(0, -length % side) for length in image.shape[:2]] + [(0, 0)] * (image.ndim - 2))
    rows = padded.reshape(-1, side, *padded.shape[1:]).sum(1)
    return rows.reshape(len(rows), -1, side, *image.shape[2:]).sum(2)

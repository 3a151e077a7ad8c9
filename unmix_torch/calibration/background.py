"""Measures the background in the times at which no surface is seen nearby.

The capture is cut into cells of a few pixels by a 64th of the gate. Cells that stand out from their tile's floor hold
signal; they and their neighbours are left out, and the photons in the rest are scaled up to the whole gate.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from unmix_torch._kernels.histograms import histograms_by_group
from unmix_torch.calibration.denoising import denoise_counts
from unmix_torch.calibration.hot_pixels import unvisited
from unmix_torch.capture import Capture
from unmix_torch.physics import PhotonModel, TimeProfile

BINS = 64
MAX_TILES = 250_000
COARSE = 4  # tiles along the side of a coarse tile, in which faint surfaces show
TILE = 4  # pixels along the side of a tile, unless single ones have `ENOUGH` in each bin
ENOUGH = 16  # photons, which a tile has at least
SIGMAS = 3.2  # standard errors by which signal stands out in a cell
MIN_VARIATION = 0.03  # relative standard deviation over the image, below which one number serves
MIN_EXPOSURE = 0.1
DARKEST = 0.02  # of the map's mean; at a background of 0, any stray photon would be certain signal
MOST_WARM = 0.1  # of the pixels; more are a texture
FLOOR_MARGIN = 1.5  # up to so many times its lowest level, a background counts as its floor
LEAST_FLOOR, LEAST_SHAPED = 0.15, 0.7  # for two maps: of the gate that is floor, and of the shape that is not in that
MOST_OVERSHOOT = 2.0  # an estimate so many times what the emptiest eighth of the gate allows is no background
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
        most: the same of the emptiest eighth, with a margin for noise.
    """

    counts: NDArray[np.float64]
    exposure: NDArray[np.float64]
    profile: NDArray[np.float64]
    expected: NDArray[np.float64]
    ceiling: float
    most: float = math.inf


def split_off_signal(capture: Capture, zone: NDArray[np.bool_] | None = None) -> Ambient:
    """Count the background photons of a capture whose gate and pulse are known.

    Args:
        zone: (bins,) the parts of the gate in which to count; the exposure is then a share of those.
    """
    (height, width), pixels, tally = capture.shape, capture.counts.numel(), capture.tally
    least = 1 if capture.photons > ENOUGH * pixels * min(BINS, capture.span) else TILE
    side = math.ceil(max(least, math.sqrt(pixels / MAX_TILES), math.sqrt(ENOUGH * pixels / max(capture.photons, 1))))
    rows, cols = np.arange(height) // side, np.arange(width) // side
    tile = rows[:, None] * (cols[-1] + 1) + cols
    model, edges = _unit_model(capture), _edges(capture)
    ticks_a_bin, shares = int(edges[1]), model.background.shares(edges[:-1], edges[1:])[-1].double().numpy()
    zone = np.ones(len(shares), dtype=bool) if zone is None else zone
    shares = (shares.clip(min=1e-9) * zone) / shares[zone].sum()
    live, repeats = capture.live.numpy() & ~unvisited(capture), None if tally.repeats is None else tally.repeats.numpy()

    sizes = (rows[-1] + 1, cols[-1] + 1, len(shares))
    cells = torch.empty_like(tally.ticks)
    by_tile = histograms_by_group(
        tally, torch.from_numpy(tile), (sizes[0] * sizes[1], sizes[2]), ticks_a_bin, cells=cells
    )
    cube = by_tile.numpy().reshape(sizes) * zone
    ready = (
        None if model.detector is None else model.at_knots(model.readiness, (edges[1:] + edges[:-1] - 1) / 2).numpy()
    )
    expected = shares[None, None] if ready is None else _pool(ready, side) / side**2 * shares
    free, haze = _free_cells(cube, expected.astype(np.float32), zone, capture.pulse.sigma / ticks_a_bin)

    def count_signal(rows: slice, entries: slice) -> NDArray[np.int64]:
        """(rows, W) each pixel's photons in the cells that are left out."""
        left_out = np.flatnonzero(is_signal.take(cells[entries].numpy()))
        before = left_out.searchsorted(tally.lengths[rows].numpy().cumsum())
        before = before if repeats is None else np.append(0, repeats[entries][left_out].cumsum())[before]
        return np.diff(before, prepend=0).reshape(-1, width)

    is_signal = ~free
    counts = capture.counts.numpy() - np.concatenate(tally.map_bands(count_signal, cost=4), dtype=np.float64)
    per_pixel = expected.mean((0, 1))[zone] * max(int(live.sum()), 1)
    pooled = cube.sum((0, 1), dtype=np.float64)[zone]
    ceiling = float(np.divide(*_runs(pooled, per_pixel, 1 / (2 * BINS))).min())
    seen, unit = _runs(pooled, per_pixel, 1 / 8)
    most = float(((np.sqrt(seen + 1) + SIGMAS / 2) ** 2 / unit).min())

    steady = (free | haze) * expected.astype(np.float32)
    kept = cube * (steady > 0)
    level = kept.sum(2, keepdims=True) / np.maximum(steady.sum(2, keepdims=True), 1e-9)
    exposure = (
        (free @ shares).ravel()[tile] if ready is None else (free.reshape(-1, len(shares))[tile] * ready) @ shares
    )
    profiles = (values.sum((0, 1), dtype=np.float64) for values in (kept, level * steady))
    return Ambient(counts, exposure * live, next(profiles), next(profiles), ceiling, most)


def estimate_background(ambient: Ambient, dark_rate: Tensor | None = None) -> float | Tensor:
    """Mean background photons a pixel within the gate: a number, or (H, W) where it varies over the image.

    Args:
        dark_rate: (H, W) a pattern that the background has in it, by an unknown factor.
    """
    counts, exposure = ambient.counts, ambient.exposure
    # A saturated detector leaves little exposure, and still enough photons.
    least = MIN_EXPOSURE * (min(float(np.median(exposure)) * 4, 1) if counts.mean() > 10 else 1)
    if exposure.max() <= least:  # the returns fill the gate
        return ambient.ceiling
    if counts.sum() > MOST_OVERSHOOT * ambient.most * exposure.sum():  # returns too faint to stand out were counted
        return ambient.ceiling
    dark = np.zeros(()) if dark_rate is None else _dark_counts(counts, exposure, dark_rate.double().numpy())
    counts = counts - dark * exposure
    rate = mean = max(float(counts.sum() / exposure.sum()), 0)
    warm = _is_warm(ambient.counts, (mean + dark) * exposure)
    if warm.mean() < MOST_WARM:
        rate = mean = max(float(counts[~warm].sum() / exposure[~warm].sum()), 0)
    usual = ~warm | (warm.mean() >= MOST_WARM)
    excess, expected = (ambient.counts * usual, (mean + dark) * exposure * usual)
    if mean and any(_varies(_pool(excess, side), _pool(expected, side)) for side in (1, 4, 16, 64)):
        smooth = denoise_counts(counts.clip(min=0), exposure, max(least, 1e-6)).clip(min=DARKEST * mean)
        rate, warm = smooth, _is_warm(ambient.counts, (smooth + dark) * exposure)  # type: ignore[assignment]
    elif not warm.any() and dark_rate is None:
        return mean
    return torch.from_numpy(np.where(warm, ambient.counts / np.maximum(exposure, 1e-9), rate + dark)).float()


def estimate_parts(capture: Capture) -> tuple[Tensor, Tensor] | None:
    """`background` and `flat_share` where a shape stands on a floor. Fog and echoes need not follow ambient light."""
    if not isinstance(capture.instrument.background_shape, TimeProfile):
        return None
    edges = _edges(capture)
    whole = _unit_model(capture).background.shares(edges[:-1], edges[1:])[-1]
    shares = _unit_model(capture, torch.zeros(capture.shape)).background.shares(edges[:-1], edges[1:])
    floor = (whole / shares[0]).sort().values[len(whole) // 20]
    low = whole < FLOOR_MARGIN * floor * shares[0]
    if not (shares[0, low].sum() > LEAST_FLOOR and shares[1, ~low].sum() > LEAST_SHAPED):
        return None
    zones, dark_rate = (low, ~low), capture.instrument.dark_rate
    photons = [estimate_background(split_off_signal(capture, zone.numpy()), dark_rate) for zone in zones]
    mixing = torch.stack([shares[:, zone].sum(1) for zone in zones])
    maps = torch.stack([capture.model.image(each) for each in photons], -1) @ mixing.inverse().T
    flat, shaped = maps.clamp(min=DARKEST * maps.mean((0, 1)).clamp(min=1e-6)).unbind(-1)
    return flat + shaped, flat / (flat + shaped)


def _runs(counts: NDArray[np.float64], expected: NDArray[np.float64], share: float) -> NDArray[np.float64]:
    """(2, runs) the sums of both over each shortest run of bins that holds such a `share` of the `expected` photons.

    Runs of equal length would not do. Beside an echo, most of them expect next to nothing, and are empty by chance.
    """
    totals = np.pad(np.stack([counts, expected]).cumsum(1), ((0, 0), (1, 0)))
    stops = totals[1].searchsorted(totals[1, :-1] + (share - 1e-6) * totals[1, -1])
    starts = np.flatnonzero(stops <= len(counts))
    return totals[:, stops[starts]] - totals[:, starts]


def _edges(capture: Capture) -> Tensor:
    ticks_a_bin = -(-capture.span // BINS)
    return torch.arange(0, capture.span + ticks_a_bin, ticks_a_bin).clamp(max=capture.span)


def _unit_model(capture: Capture, flat_share: Tensor | None = None) -> PhotonModel:
    """The model with one photon of background."""
    return capture.changed(instrument=capture.instrument.changed(background=1.0, flat_share=flat_share)).model


def _is_warm(counts: NDArray[np.float64], expected: NDArray[np.float64]) -> NDArray[np.bool_]:
    """The pixels with more background than noise gives any one pixel of the image."""
    sigmas = math.sqrt(2 * math.log(counts.size)) + 1
    return counts > np.maximum((np.sqrt(expected + 1) + sigmas / 2) ** 2, 1.25 * expected)


def _dark_counts(counts: NDArray, exposure: NDArray, dark_rate: NDArray) -> NDArray[np.float64]:
    """`dark_rate` in photons, by its regression on the steps between pixels, in which ambient light cancels."""
    weight = np.minimum(exposure[:, 1:], exposure[:, :-1])
    steps, pattern = np.diff(counts / np.maximum(exposure, 1e-9)), np.diff(dark_rate)
    return dark_rate * max((weight * steps * pattern).sum() / ((weight * pattern**2).sum() + 1e-30), 0)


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
    cube: NDArray[np.float32], expected: NDArray[np.float32], zone: NDArray[np.bool_], pulse_sigma: float
) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
    """Which cells of `cube` (rows, cols, bins) are free of signal, and which bins hold a glow too wide for a surface.

    Args:
        expected: what background puts in each cell, up to a factor a tile; (1, 1, bins) where all tiles are alike.
        pulse_sigma: in bins.
    """
    signal, coarse = (
        np.zeros(cube.shape, dtype=bool),
        np.zeros(_pool(cube[..., :1], COARSE).shape[:2] + zone.shape, bool),
    )
    bins = slice(None) if zone.all() else zone
    signal[..., bins] = _stands_out(cube[..., bins], expected[..., bins])
    coarse[..., bins] = _stands_out(_pool(cube[..., bins], COARSE), _pool(expected[..., bins], COARSE))
    everywhere = coarse.mean((0, 1)) > 0.8
    run = np.ones(min(max(BINS // 8, math.ceil(WIDEST_RETURN * pulse_sigma)), len(zone)))
    haze = np.convolve(np.convolve(everywhere, run, "valid") == len(run), run) > 0  # the bins in such long runs
    signal |= coarse.repeat(COARSE, 0).repeat(COARSE, 1)[: len(cube), : cube.shape[1]]
    for axis in (0, 1, *[2] * min(math.ceil(2 * pulse_sigma), BINS)):
        signal = signal | np.roll(signal, 1, axis) | np.roll(signal, -1, axis)
    return ~signal & zone, haze


def _stands_out(cube: NDArray[np.float32], expected: NDArray[np.float32]) -> NDArray[np.bool_]:
    """The cells that are clearly, and at least a quarter, above the floor of their tile."""

    def above(floor: NDArray) -> NDArray[np.bool_]:
        return cube > np.maximum((np.sqrt(floor) + SIGMAS / 2) ** 2, 1.25 * floor)

    # The median of the fuller bins: the others may hold no photon at all.
    typical = expected.mean((0, 1))
    fuller = typical >= typical.mean() / 2
    ratios = np.sort(cube[..., fuller] / expected[..., fuller])
    rest = ~above(ratios[..., ratios.shape[2] // 2, None] * expected + 1)
    return above((cube * rest).sum(2, keepdims=True) / ((rest * expected).sum(2, keepdims=True) + 1e-30) * expected)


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

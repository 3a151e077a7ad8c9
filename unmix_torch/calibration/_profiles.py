"""Finds how the background is spread in time, and the widths of the timer's ticks.

Both are alike in all pixels, and a scene is not. So tiles of pixels are compared with one common profile; what stands
out from it in a tile is a surface and is left out; and the rest gives a better profile.
"""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter1d, maximum_filter1d, median_filter, uniform_filter1d

from unmix_torch.calibration._background_shape import TOLERANCE, is_shaped, narrow_peaks
from unmix_torch.calibration.denoising import smooth_counts
from unmix_torch.capture import Capture
from unmix_torch.physics import TimeProfile

Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]

SAMPLE, TILE_PHOTONS, FEWEST_TILES = 1 << 21, 4000, 81
GROUP, MOST_GROUPS = 3, 64  # tiles along the side of a group, in which faint surfaces show
MOST_BINS, MOST_CELLS = 1024, 1 << 15  # of a tile's histogram, and of the profile
ROUNDS = 4
SIGMAS = 3.0  # standard errors by which a surface stands out in a tile
DARKEST = 1e-3  # of a profile's mean
EVERYWHERE = 0.85  # of the tiles
NARROW = 16  # pulse widths; a running median over so many removes any one return
RIPPLE_CELLS, LEAST_RIPPLE = 49, 0.03


@dataclass(frozen=True)
class Profiles:
    """None where the background is flat, or the ticks even."""

    shape: TimeProfile | None = None
    widths: TimeProfile | None = None


class _Tiles:
    """Histograms of a sample of square tiles.

    Attributes:
        counts: (tiles, bins) photons, in bins of `cells_a_bin` cells of `stride` ticks.
        exposure: (tiles, bins) what they would be, up to a factor a tile, under the profiles that are known.
    """

    def __init__(self, capture: Capture) -> None:
        (height, width), span = capture.shape, capture.span
        pixels = min(TILE_PHOTONS * height * width / max(capture.photons, 1), height * width / FEWEST_TILES)
        side = max(round(math.sqrt(pixels)), 1)
        group = min(GROUP, height, width)
        side, self.group = min(side, min(height, width) // group), group**2
        grid = capture.model.pixels.unfold(0, side, side).unfold(1, side, side)
        grid = grid.unfold(0, group, group).unfold(1, group, group).flatten(0, 1).flatten(1, 2).flatten(2).mT
        grid = grid[capture.live.flatten()[grid].any(2).any(1)]
        most = SAMPLE * height * width // (side**2 * self.group * capture.photons)
        chosen = np.sort(np.random.default_rng(0).permutation(len(grid))[: min(max(most, 8), MOST_GROUPS)])
        sample = capture.of_pixels(grid[chosen].flatten(0, 1))
        self.sample = sample.changed(instrument=sample.instrument.changed(background=1.0))
        self.stride = max(int(capture.pulse.sigma / 3), math.ceil(span / MOST_CELLS), 1)
        self.cells = math.ceil(span / self.stride)
        self.cells_a_bin = math.ceil(self.cells / MOST_BINS)
        self.bins, self.ticks_a_bin = math.ceil(self.cells / self.cells_a_bin), self.stride * self.cells_a_bin
        self.sigma = capture.pulse.sigma / self.ticks_a_bin
        self.mode = "wrap" if capture.model.axis.period else "reflect"

        tally, tiles = sample.tally, sample.shape[0]
        self._cell = tally.ticks.numpy() // self.stride
        self._bin = (np.arange(tiles) * self.bins).repeat(tally.lengths.sum(1).numpy()) + self._cell // self.cells_a_bin
        self._photons = None if tally.repeats is None else tally.repeats.numpy()
        self.counts = np.bincount(self._bin, self._photons, tiles * self.bins).reshape(tiles, -1).astype(float)
        self._windowed_counts = {each: self.windowed(self._joined(self.counts, each)) for each in (1, self.group)}
        model, edges = self.sample.model, (torch.arange(self.bins + 1) * self.ticks_a_bin).clamp(max=span)
        # Bright pixels are the least ready, so each counts by its photons.
        ambient = (model.ambient * (sample.counts + 1)[..., None, None]).sum(1)
        self.exposure = model.pooled_background(ambient, edges[:-1], edges[1:]).clamp(min=0).double().numpy() + 1e-30

    def windowed(self, values: Floats) -> Floats:
        """Sums over a pulse's width."""
        window = max(round(3.5 * self.sigma), 1) | 1
        return (window * uniform_filter1d(values, window, mode=self.mode)).clip(min=1e-30)

    def expected(self, profile: Floats, free: Flags) -> Floats:
        """(tiles, bins) the profile at each tile's own level."""
        shaped = self.exposure * profile
        return shaped * ((self.counts * free).sum(1) / ((shaped * free).sum(1) + 1e-30))[:, None]

    def stand_out(self, expected: Floats, sigmas: float, tiles: int = 1) -> Flags:
        """(tiles, bins) where so many `tiles` together have clearly more photons than `expected`."""
        counts, floor = self._windowed_counts[tiles], self.windowed(self._joined(expected, tiles))
        return (counts > np.maximum((np.sqrt(floor + 0.4) + sigmas / 2) ** 2, (1 + TOLERANCE) * floor)).repeat(tiles, 0)

    def _joined(self, values: Floats, tiles: int) -> Floats:
        return values if tiles == 1 else values.reshape(-1, tiles, self.bins).sum(1)

    def widened(self, flags: Flags, sigmas: float = 2) -> Flags:
        return maximum_filter1d(flags, 2 * math.ceil(sigmas * self.sigma) + 1, mode=self.mode)

    def in_cells(self, free: Flags, exposure: Floats) -> tuple[Floats, Floats]:
        """(cells,) photons in the `free` bins, and the share of the (tiles, bins) `exposure` that falls on each."""
        kept = free.ravel()[self._bin] * (1.0 if self._photons is None else self._photons)
        edges = (torch.arange(self.bins * self.cells_a_bin + 1) * self.stride).clamp(max=self.sample.span)
        shares = self.sample.model.background.shares(edges[:-1], edges[1:])[-1].double().numpy().reshape(self.bins, -1)
        shares = shares.clip(min=0) / (shares.sum(1, keepdims=True) + 1e-30) * (exposure * free).sum(0)[:, None]
        return np.bincount(self._cell, kept, self.cells).astype(float), shares.ravel()[: self.cells]


def estimate_profiles(capture: Capture) -> Profiles:
    """Estimate those of the two profiles that the instrument lacks. The gate and the pulse must be known."""
    instrument = capture.instrument
    if capture.photons < 100 or capture.span < 8:
        return Profiles()
    tiles = _Tiles(capture)
    free, profile = _leave_surfaces_out(tiles)
    expected = tiles.expected(profile, free)
    counts, exposure = tiles.in_cells(free, expected / (profile + 1e-30))
    if counts.sum() < 50:
        return Profiles()
    exposure *= counts.sum() / exposure.sum()
    widths = find_ripple(counts, exposure, tiles.mode) if instrument.tick_widths is None else None
    exposure = exposure * (1 if widths is None else widths)
    signal = max(tiles.counts.sum() - expected.sum(), 0)
    shape = None
    # Faint returns that no tile shows still add up to a peak.
    is_free = ~narrow_peaks(counts, exposure, capture.pulse.sigma / tiles.stride, tiles.mode)
    counts, exposure = counts * is_free, exposure * is_free
    if instrument.background_shape is None and counts.any() and is_shaped(counts, exposure, signal):
        shape = smooth_counts(counts, exposure, tiles.mode)
        shape = np.maximum(shape, shape.mean() / 1000)
    shape_profile, width_profile = (
        None if values is None else TimeProfile(torch.from_numpy(values).float(), capture.origin, tiles.stride)
        for values in (shape, widths)
    )
    return Profiles(shape_profile, width_profile)


def _leave_surfaces_out(tiles: _Tiles) -> tuple[Flags, Floats]:
    """(tiles, bins) which are free of signal, and (bins,) their profile."""
    free = np.ones(tiles.counts.shape, dtype=bool)
    counts, exposure = tiles.counts.sum(0), tiles.expected(np.ones(tiles.bins), free).sum(0) + 1e-30
    ripple = find_ripple(counts, exposure, tiles.mode)
    exposure = exposure * (ripple := np.ones(tiles.bins) if ripple is None else ripple)
    narrow = min(max(round(NARROW * tiles.sigma), 7), tiles.bins) | 1
    rate = tiles.windowed(counts) / tiles.windowed(exposure)
    profile = ripple * median_filter(rate, narrow, mode=tiles.mode)
    profile += DARKEST * profile.mean() + 1e-9
    for _ in range(ROUNDS + 1):
        expected = tiles.expected(profile, free)
        free = ~tiles.widened(tiles.stand_out(expected, SIGMAS) | tiles.stand_out(expected, SIGMAS, tiles.group))
        exposure = (tiles.expected(profile, free) / profile * free).sum(0)
        # Where a bin is left out in nearly all tiles, the rest are the dimmest, and say little.
        seen = free.mean(0) > 1 - EVERYWHERE
        if not (exposure * seen).any():
            break
        counts = (tiles.counts * free).sum(0)
        profile = ripple * smooth_counts(counts * seen, exposure * ripple * seen, tiles.mode)
        profile += DARKEST * profile.mean() + 1e-9
    return free & seen, profile


def find_ripple(counts: Floats, exposure: Floats, mode: str) -> Floats | None:
    """The fast variation of a histogram, if there is some all over the gate: light varies so in a few places only."""
    seen = exposure > np.median(exposure) / 10
    if seen.sum() < RIPPLE_CELLS:
        return None
    rate = np.interp(np.arange(len(seen)), np.flatnonzero(seen), counts[seen] / exposure[seen])
    window = min(RIPPLE_CELLS, len(rate) // 8) | 1  # fog fills a good part of the gate, however short that is
    level = median_filter(rate, window, mode=mode)
    # A median leaves an echo out, but wanders with the ripple; the mean of what lies near it does not.
    near = 3 * np.quantile(abs(rate - level) / (level + 1e-30), 0.7) * level
    blur = partial(gaussian_filter1d, sigma=window / 3, mode=mode)
    wander = blur((rate - level).clip(-near, near)) + (blur(level) - level).clip(-near / 6, near / 6)
    expected = (level + wander) * exposure
    usable = seen & (expected >= 8)
    if usable.mean() < 0.5:
        return None
    change, noise = counts[usable] / expected[usable] - 1, 1 / expected[usable]
    # For pure noise, the median of this square is 0.455.
    if np.median(change**2 / (noise + LEAST_RIPPLE**2)) < 0.455 * (1 + 12 / math.sqrt(len(change))):
        return None
    spread = np.median(change**2) / 0.455
    change = change.clip(-4 * math.sqrt(spread), 4 * math.sqrt(spread))
    variance = max(min(spread, change.var()) - np.median(noise), LEAST_RIPPLE**2)
    widths = np.ones(len(seen))
    widths[usable] += change * variance / (variance + noise)
    return widths.clip(min=0.01)

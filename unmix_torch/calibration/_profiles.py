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

from unmix_torch.calibration.denoising import smooth_counts
from unmix_torch.capture import Capture
from unmix_torch.physics import TimeProfile

Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]

SAMPLE, TILE_PHOTONS, FEWEST_TILES = 1 << 21, 4000, 81
GROUP, MOST_GROUPS = 3, 64  # tiles along the side of a group, in which faint surfaces show
MOST_BINS, MOST_CELLS = 1024, 1 << 15  # of a tile's histogram, and of the profile
ROUNDS = 4
SIGMAS, CERTAIN_SIGMAS = 3.0, 5.5
TOLERANCE = 0.06  # the relative departure from a profile that means nothing
MATERIAL = 0.1  # of the signal: the least background that must depart from flat for its shape to matter
EVERYWHERE = 0.85  # of the tiles
NARROW = 16  # pulse widths; a running median over so many removes any one return
WIDEST_WALL = 6  # pulse widths at half height
MOST_RELIEF = 0.15  # pulse widths, of an echo of the optics
RIPPLE_CELLS, LEAST_RIPPLE = 49, 0.03


@dataclass(frozen=True)
class Profiles:
    """None where the background is flat, or the ticks even. `echoes` are the ticks of peaks taken for the optics'."""

    shape: TimeProfile | None = None
    widths: TimeProfile | None = None
    echoes: tuple[float, ...] = ()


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
        self.first_bin = capture.origin / self.ticks_a_bin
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


def estimate_profiles(capture: Capture, *, echoes: bool = True) -> Profiles:
    """Estimate those of the two profiles that the instrument lacks. The gate and the pulse must be known.

    Args:
        echoes: whether a narrow peak that all pixels share may be the instrument's own.
    """
    instrument = capture.instrument
    if capture.photons < 100 or capture.span < 8:
        return Profiles()
    tiles = _Tiles(capture)
    free, profile, peaks = _leave_surfaces_out(tiles, echoes and instrument.background_shape is None)
    expected = tiles.expected(profile, free)
    counts, exposure = tiles.in_cells(free, expected / (profile + 1e-30))
    if counts.sum() < 50:
        return Profiles()
    exposure *= counts.sum() / exposure.sum()
    widths = find_ripple(counts, exposure, tiles.mode) if instrument.tick_widths is None else None
    exposure = exposure * (1 if widths is None else widths)
    signal = max(tiles.counts.sum() - expected.sum(), 0)
    shape = None
    if instrument.background_shape is None and (peaks or _departure(counts, exposure) > MATERIAL * signal):
        shape = smooth_counts(counts, exposure, tiles.mode)
        shape = np.maximum(shape, shape.mean() / 1000)
    shape_profile, width_profile = (
        None if values is None else TimeProfile(torch.from_numpy(values).float(), capture.origin, tiles.stride)
        for values in (shape, widths)
    )
    return Profiles(shape_profile, width_profile, tuple((peak + 0.5) * tiles.ticks_a_bin - 0.5 for peak in peaks))


def _leave_surfaces_out(tiles: _Tiles, echoes: bool) -> tuple[Flags, Floats, list[int]]:
    """(tiles, bins) which are free of signal; (bins,) their profile; and the bins of the instrument's own peaks."""
    free = np.ones(tiles.counts.shape, dtype=bool)
    counts, exposure = tiles.counts.sum(0), tiles.expected(np.ones(tiles.bins), free).sum(0) + 1e-30
    ripple = find_ripple(counts, exposure, tiles.mode)
    exposure = exposure * (ripple := np.ones(tiles.bins) if ripple is None else ripple)
    narrow = min(max(round(NARROW * tiles.sigma), 7), tiles.bins) | 1
    profile = ripple * median_filter(tiles.windowed(counts) / tiles.windowed(exposure), narrow, mode=tiles.mode)
    profile += 1e-3 * profile.mean() + 1e-9
    own, peaks = np.zeros(tiles.bins, dtype=bool), list[int]()
    for round_ in range(ROUNDS + 1):
        expected = tiles.expected(profile, free & ~own)
        if round_ == ROUNDS - 1 and echoes:
            own, peaks = _own_peaks(tiles, expected)
        free = ~tiles.widened(tiles.stand_out(expected, SIGMAS) | tiles.stand_out(expected, SIGMAS, tiles.group)) | own
        exposure = (tiles.expected(profile, free & ~own) / profile * free).sum(0)
        # Where a bin is left out in nearly all tiles, the rest are the dimmest, and say little.
        seen = free.mean(0) > 1 - EVERYWHERE
        if not (exposure * seen).any():
            break
        counts = (tiles.counts * free).sum(0)
        profile = ripple * smooth_counts(counts * seen, exposure * ripple * seen, tiles.mode)
        profile += 1e-3 * profile.mean() + 1e-9
    return free & (seen | own), profile, peaks


def _own_peaks(tiles: _Tiles, expected: Floats) -> tuple[Flags, list[int]]:
    """Of the peaks that all tiles have, the bins of those that are no wall, and the middles of the narrow ones."""
    excess = (tiles.counts - expected).sum(0)
    shared = tiles.stand_out(expected, SIGMAS).mean(0) > EVERYWHERE
    if not shared.any():
        return shared, []
    labels = (np.diff(shared, prepend=False) & shared).cumsum() * shared
    # A return starts with a rise, and the tail of an earlier one does not.
    counts, gap = tiles.windowed(tiles.counts), max(round(4 * tiles.sigma), 2)
    rises = tiles.stand_out(expected, CERTAIN_SIGMAS)
    rises[:, gap:] &= np.sqrt(counts[:, gap:]) - np.sqrt(counts[:, :-gap]) > CERTAIN_SIGMAS / 2
    own, peaks = np.zeros(tiles.bins, dtype=bool), []
    for label in range(1, labels.max() + 1):
        run = np.flatnonzero(labels == label)
        top = int(run[excess[run].argmax()])
        is_wide = (excess[run] > excess[top] / 2).sum() > WIDEST_WALL * tiles.sigma + 2
        behind = rises[:, top + gap : tiles.bins + top - 3 * gap if tiles.mode == "wrap" else None]
        # One more peak that all tiles share may be the pulse's second lobe, unless it is far beyond the first.
        is_lobe = (behind.mean(0) > EVERYWHERE) & (np.arange(behind.shape[1]) + gap < top + tiles.first_bin)
        is_lobe = np.convolve(is_lobe, np.ones(2 * gap + 1))[gap:-gap] > 0 if len(is_lobe) else is_lobe
        is_seen_through = behind[:, ~is_lobe].any(1).sum() >= max(2, len(rises) / 50)
        if is_wide or (is_seen_through and _is_even(tiles, top) and _is_level(tiles, expected, top)):
            own |= tiles.widened(labels == label, 3)
            peaks += [] if is_wide else [top]
    return own, peaks


def _is_level(tiles: _Tiles, expected: Floats, top: int) -> bool:
    """Whether a peak comes at one time in all tiles. A scene has some relief."""
    reach = math.ceil(3 * tiles.sigma)
    bins = np.arange(max(top - reach, 0), min(top + reach + 1, tiles.bins))
    counts, excess = tiles.counts[:, bins], (tiles.counts - expected)[:, bins]
    offset = bins - excess.sum(0) @ bins / excess.sum()
    relief = (((excess @ offset) ** 2 - counts @ offset**2).sum() / (excess.sum(1) ** 2).sum()).clip(min=0) ** 0.5
    return bool(relief < MOST_RELIEF * tiles.sigma)


def _is_even(tiles: _Tiles, top: int) -> bool:
    """Whether neighbouring pixels have as much of a peak. Those of a fence, or of a wall with a hole, have not."""
    sample, reach = tiles.sample, math.ceil(2 * tiles.sigma + 0.5)
    start, stop = (torch.tensor((top + side) * tiles.ticks_a_bin) for side in (-reach, reach + 1))
    photons = (
        sample.tally.photons_before_tick(sample.model.pixels, stop)
        - sample.tally.photons_before_tick(sample.model.pixels, start)
    ).numpy()
    photons, live = photons.astype(float), sample.live.numpy()
    means = photons.sum(1, keepdims=True) / live.sum(1, keepdims=True)
    scatter = ((photons - means) ** 2 - means)[live].mean() / means.mean() ** 2
    # Far fewer photons than the tile's mean, where that is many, mean that a pixel looks past the peak.
    missing = ((photons < means / 4 - np.sqrt(means) / 2) & live).mean()
    return bool(scatter < 0.25 and missing < 0.005)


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


def _departure(counts: Floats, exposure: Floats) -> float:
    """The most photons that depart clearly from flat, in windows of any one length."""
    most = 0.0
    while len(counts) >= 4:
        departure = abs(counts - exposure)
        most = max(most, departure[departure > np.maximum(5 * np.sqrt(exposure) + 3, TOLERANCE * exposure)].sum())
        counts, exposure = (np.add.reduceat(values, np.arange(0, len(values), 2)) for values in (counts, exposure))
    return most

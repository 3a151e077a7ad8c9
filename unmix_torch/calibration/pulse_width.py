"""Measures the pulse's width without knowing any depth.

Two signal photons of one pixel differ in time by the pulse's autocorrelation, wherever the surface is. Every other
pair adds to a floor that is nearly a straight line. So the histogram of the lags between photons is a bump on a line.
"""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from unmix_torch._kernels.photon_store import CPU
from unmix_torch._kernels.threads import even_slices, map_batches
from unmix_torch.capture import Capture
from unmix_torch.physics import TimeProfile

BINS = 96
SHORTEST_RANGE = 8  # ticks
RANGE_IN_WIDTHS = 14
GROUPS = 32  # lags that share a photon are not independent, so the error is taken from the scatter of groups
NARROWEST = 0.05  # ticks
PAIRS_AT_ONCE = 1 << 16
SAMPLES = (1 << 18, 1 << 20, 1 << 22, 1 << 24)  # photons, tried in turn
PAIRS_A_PHOTON = 2
SECTORS = 64  # of the period
LEAST_SENSITIVITY = 0.05  # a photon counts for no more than 1 over this
WIDEST_IN_GATE = 100  # a bump that fits fewer times into the gate may be a glow
MOST_RESIDUAL_BINS, MOST_RESIDUALS = 2048, 1 << 23  # of a pixel, and of all
POOLS = (2, 4, 8)  # sides of the blocks of pixels that are joined when single pixels are too faint
# In standard errors of the bump's height. The width's relative error is about 1.3 over this.
SUSPECTED, DETECTED, USABLE, PRECISE = 3.5, 5.5, 12, 35


@dataclass(frozen=True)
class Bump:
    """The pulse's `width` in ticks, and its height in standard errors; a `significance` of 0 if there is none."""

    width: float = 0.0
    significance: float = 0.0


def estimate_pulse_width(capture: Capture) -> float | None:
    """The pulse's standard deviation in ticks, before the rounding to a tick; None if no pulse shows."""
    best = _find_bump(capture, 1, SAMPLES[0], 0)
    is_wide = best.width > max(capture.span / WIDEST_IN_GATE, SHORTEST_RANGE / 2)
    # Fog makes a wide bump of its own, and a saturated detector bends the floor.
    if is_wide or (best.significance < USABLE and not capture.model.has_uniform_background_rate):
        for glow in (0, best.width) if is_wide else (0,):
            own = _residual_bump(capture, glow)
            if own.significance >= DETECTED and (not is_wide or own.width < best.width / 2):
                return own.width
    for fewer, photons in pairwise(SAMPLES):
        if best.significance >= PRECISE or fewer * PAIRS_A_PHOTON >= capture.photons * RANGE_IN_WIDTHS:
            break
        best = _find_bump(capture, 1, photons, best.width)
    for pool in POOLS:  # the last resort, as slopes widen the bump
        if best.significance >= USABLE or capture.photons > SAMPLES[-1]:
            break
        best = _clearest([best, _find_bump(capture, pool, SAMPLES[-2], best.width)])
    return best.width if best.significance >= DETECTED else None


def _residual_bump(capture: Capture, glow: float) -> Bump:
    """The bump in the autocorrelation of what each pixel's histogram has beyond the one that all pixels share.

    Args:
        glow: ticks over which to smooth the shared histogram, so that a flat wall is no part of it.
    """
    stride = math.ceil(capture.span / MOST_RESIDUAL_BINS)
    edges, side = torch.arange(0, capture.span + 1, stride), 2
    if min(capture.shape) < side or len(edges) < 2 * SHORTEST_RANGE:
        return Bump()
    blocks = capture.model.pixels.unfold(0, side, side).unfold(1, side, side).reshape(-1, side**2)
    chosen = np.sort(np.random.default_rng(0).permutation(len(blocks))[: MOST_RESIDUALS // (side**2 * len(edges))])
    sample = capture.of_pixels(blocks[chosen])
    model = sample.model
    counts = sample.tally.photons_before_tick(model.pixels[..., None], edges).diff()
    expected = model.at_knots(model.readiness, edges[1:] - (stride + 1) / 2).expand_as(counts)
    shared = counts.sum((0, 1)) / expected.sum((0, 1))
    if (window := min(round(glow / stride), len(shared) - 1) | 1) >= 5:
        from scipy.signal import savgol_filter

        shared = torch.from_numpy(savgol_filter(shared.double().numpy(), window, 2).clip(min=0)).float()
    expected = expected * shared
    expected = expected * (counts.sum(2, keepdim=True) / (expected.sum(2, keepdim=True) + 1e-9))
    weight = 1 / (expected.mean((0, 1)) + expected.mean() / 2 + 1e-9)
    residuals, noise = (counts - expected) * weight, counts * weight.square()
    best = Bump()
    for residual, own in ((residuals.flatten(0, 1), noise.sum(2).flatten()), (residuals.sum(1), noise.sum((1, 2)))):
        group, bins = torch.arange(len(residual)) % GROUPS, residual.shape[1]
        power = map_batches(_summed_power, [residual[each::GROUPS] for each in range(GROUPS)], CPU)
        lags = torch.fft.irfft(torch.stack(power))[:, :bins]
        lags[:, 0] -= own.new_zeros(GROUPS).index_add_(0, group, own)  # a photon is no pair with itself
        longest = [bins >> halvings for halvings in range(1, bins.bit_length() - 3)]
        fits = [_fit_bump(lags[:, :each].double().numpy(), np.arange(each + 1), is_residual=True) for each in longest]
        best = _clearest([best, _choose(fits)])
        if best.significance >= USABLE:
            break
    return Bump(best.width * stride, best.significance)


def _summed_power(rows: Tensor) -> Tensor:
    """(bins + 1,) the power spectra of (n, bins) `rows`, padded to twice their length, summed."""
    if not len(rows):
        return rows.new_zeros(rows.shape[1] + 1)
    return torch.view_as_real(torch.fft.rfft(rows, 2 * rows.shape[1])).square_().sum(0).sum(-1)


def _find_bump(capture: Capture, pool: int, photons: int, guess: float) -> Bump:
    """Fit the lags of about `photons` photons near a guessed width or, if that is 0, at every scale."""
    keys = _sample_keys(capture, pool, photons)
    if len(keys) < 2:
        return Bump()
    span, weights = capture.span, _weights(capture, keys)
    if period := capture.model.axis.period:
        keys = _join_ends(keys, period)
    if pool > 1 or period:
        keys = _pooled(keys, capture.shape[1], pool)
        keys, weights = np.sort(keys), None if weights is None else weights[keys.argsort()]

    def fit(longest: float) -> Bump:
        longest = min(max(longest, SHORTEST_RANGE), span)
        lags_a_bin = math.ceil(longest / BINS)
        edges = np.arange(0, longest + 1, lags_a_bin, dtype=np.int64)
        return _fit_bump(_count_lags(keys, edges, PAIRS_A_PHOTON * photons, weights), edges)

    width = guess
    if not width:
        scales = max(math.ceil(math.log(span / SHORTEST_RANGE, 5)), 0)
        width = _choose(map_batches(fit, [span / 5**scale for scale in range(scales + 1)], CPU)).width
    for _ in range(2):
        bump = fit(RANGE_IN_WIDTHS * width) if width else Bump()
        if abs(bump.width - width) <= 0.1 * width:
            break
        width = bump.width
    return bump if bump.significance >= DETECTED else Bump()


def _choose(bumps: list[Bump]) -> Bump:
    """The clearest bump, unless a clear one is far narrower: then that is the pulse, and the other a glow."""
    clearest = _clearest(bumps)
    narrow = _clearest([bump for bump in bumps if bump.width < clearest.width / 10])
    if narrow.significance >= max(DETECTED, clearest.significance / 4):
        return narrow
    return clearest if clearest.significance >= SUSPECTED else Bump()


def _clearest(bumps: list[Bump]) -> Bump:
    return max(bumps, key=lambda bump: bump.significance, default=Bump())


def _sample_keys(capture: Capture, pool: int, photons: int) -> NDArray[np.int64]:
    """Ascending keys (pixel << 32 | tick) of about `photons` photons, in random blocks of `pool` x `pool` pixels."""
    height, width = capture.shape
    block = (np.arange(height)[:, None] // pool * width + np.arange(width) // pool).ravel()
    share = max(photons / max(capture.photons, 1), 16 / len(block))
    chosen = np.flatnonzero(np.random.default_rng(0).random(len(block))[block] < share)
    if not len(chosen):
        return chosen
    sample = capture.tally.of_pixels(torch.from_numpy(chosen)[None]).one_by_one()
    return (chosen << 32).repeat(sample.lengths.numpy()[0]) | sample.ticks.numpy()


def _pooled(keys: NDArray[np.int64], width: int, pool: int) -> NDArray[np.int64]:
    """The keys with each pixel replaced by its block."""
    if pool == 1:
        return keys
    row, column = np.divmod(keys >> 32, width)
    return (row // pool * width + column // pool) << 32 | keys & 0xFFFFFFFF


def _weights(capture: Capture, keys: NDArray[np.int64]) -> NDArray[np.float64] | None:
    """What undoes the detector and the timer, and levels the peaks of the background; None where that is 1."""
    model = capture.changed(instrument=capture.instrument.changed(background=float(capture.span))).model
    if model.has_uniform_background_rate:
        return None
    pixel, tick = torch.from_numpy(keys >> 32), torch.from_numpy(keys & 0xFFFFFFFF)
    sensitivity = model.sensitivity(pixel, tick)
    if model.detector is not None:  # its slow fall over the gate distorts no pulse, and undoing it would add noise
        ready = model.readiness.mean((0, 1)).log().numpy()
        slope, level = np.polyfit(np.linspace(0, capture.span, len(ready)), ready, 1)
        sensitivity = sensitivity / (tick * float(slope) + float(level)).exp()
    weights = 1 / sensitivity.clamp(min=LEAST_SENSITIVITY)
    if isinstance(capture.instrument.background_shape, TimeProfile):
        weights = weights / model.background.rate(pixel, tick).clamp(min=1)
    return (weights / weights.mean()).double().numpy()


def _join_ends(keys: NDArray[np.int64], period: int) -> NDArray[np.int64]:
    """If photons gather at the period's end, cut it where they are rarest: a pulse in two halves seems narrower."""
    ticks = keys & 0xFFFFFFFF
    crowd = np.bincount(ticks * SECTORS // period, minlength=SECTORS)
    crowd += np.roll(crowd, 1)  # about each sector's start
    floor = np.quantile(crowd, 0.25)
    if crowd[0] <= floor + 4 * math.sqrt(floor):
        return keys
    return keys + period * (ticks < crowd.argmin() * period // SECTORS)


def _count_lags(
    keys: NDArray[np.int64], edges: NDArray[np.int64], pairs: int, weights: NDArray | None = None
) -> NDArray:
    """(GROUPS, bins) histograms, over the even `edges`, of the lags from random photons to later ones in a block."""

    def followers(photons: NDArray[np.int64]) -> NDArray[np.int64]:
        limits = keys[photons] + edges[-1]
        first, stop = photons.min(initial=len(keys)), keys.searchsorted(limits.max(initial=0))
        return keys[first:stop].searchsorted(limits) + (first - 1) - photons

    rng, bins = np.random.default_rng(0), len(edges) - 1
    expected = (followers(rng.integers(len(keys), size=1024)).mean() + 0.01) * len(keys)
    leaders = np.flatnonzero(rng.random(len(keys), dtype=np.float32) < pairs / expected)
    first_cells = rng.integers(GROUPS, size=len(leaders)) * bins

    def count(part: slice) -> NDArray:
        photons = leaders[part]
        followed = np.flatnonzero(keys.take(photons + 1, mode="clip") - keys[photons] < edges[-1])  # spares searches
        photons = photons[followed]
        leader = np.arange(len(photons)).repeat(lengths := followers(photons))
        later = (photons + 1 + lengths - lengths.cumsum())[leader] + np.arange(len(leader))
        lags = keys[later] - keys[photons][leader]
        cells = lags // edges[1] + first_cells[part][followed][leader]
        both = None if weights is None else weights[later] * weights[photons][leader]
        # A tie counts twice, as every other lag stands for itself and its negative.
        entries = slice(None), np.flatnonzero(lags == 0)
        return np.add(*(np.bincount(cells[at], None if both is None else both[at], GROUPS * bins) for at in entries))

    most = int(PAIRS_AT_ONCE * min(len(keys) / expected, 1)) + 1
    histograms = map_batches(count, even_slices(len(leaders), most), CPU)
    return np.sum(histograms, 0, dtype=np.float64).reshape(GROUPS, bins)


def _fit_bump(histograms: NDArray, edges: NDArray[np.int64], is_residual: bool = False) -> Bump:
    """Fit a line and the autocorrelation of a Gaussian pulse by least squares, for each of a range of widths."""
    histogram = histograms.sum(0) * (not is_residual)  # the counts, whose noise is Poisson
    if len(histogram) < 4:
        return Bump()
    finest = edges[1] == 1
    widths = np.geomspace(NARROWEST if finest else edges[1] / 2, edges[-1] / 5, 300)
    spread = math.sqrt(2) * widths[:, None]

    def ramp(lag: NDArray[np.int64]) -> NDArray[np.float64]:
        below = torch.special.ndtr(torch.from_numpy(lag / spread)).numpy()
        return lag * below + spread * np.exp(-0.5 * (lag / spread) ** 2) / math.sqrt(2 * math.pi)

    # Rounding both times to ticks blurs their lag by a triangle: the second difference of the twice integrated bump.
    shapes = np.diff(ramp(edges) - ramp(edges - 1))
    # Poisson weights, tempered: a real pulse's flanks count, but its long tail does not take over.
    weights = (histogram + histogram.max() / 4 + 1) ** -0.5
    line = np.linalg.qr(np.vander(edges[:-1], 2) * weights[:, None])[0]
    shapes *= weights
    shapes -= shapes @ line @ line.T
    shapes *= weights / np.linalg.norm(shapes, axis=1, keepdims=True)
    heights = shapes @ histograms.sum(0)
    best = int(heights.argmax())
    if best == len(widths) - 1 or (best == 0 and not finest):
        return Bump()
    variance = max(
        shapes[best] ** 2 @ (histogram + (1e-30 if is_residual else 1)),
        GROUPS * (histograms @ shapes[best]).var(ddof=1),
    )
    return Bump(float(widths[best]), float(heights[best] / np.sqrt(variance)))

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

from unmix_torch._kernels.bands import map_bands
from unmix_torch._kernels.photon_store import CPU
from unmix_torch.calibration._histograms import thinned
from unmix_torch.capture import Capture
from unmix_torch.physics import TimeProfile

BINS = 96
SHORTEST_RANGE = 8  # ticks
RANGE_IN_WIDTHS = 14
GROUPS = 32  # lags that share a photon are not independent, so the error is taken from the scatter of groups
NARROWEST = 0.05  # ticks
PAIR_COST = 16  # array elements that counting one pair holds at once
SAMPLES = (1 << 18, 1 << 20, 1 << 22, 1 << 24)  # photons, tried in turn
PAIRS_A_PHOTON = 2
MOST_A_PIXEL = 1000  # photons; of more, the pairs that can be counted would all start at a few of them
SECTORS = 64  # of the period
LEAST_SENSITIVITY = 0.05  # a photon counts for no more than 1 over this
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
    best = _measure(capture, 0)
    for pool in POOLS:  # the last resort, as slopes widen the bump
        if best.significance >= USABLE or capture.photons > SAMPLES[-1] or _is_bright(capture):
            break
        best = _clearest([best, _find_bump(capture, pool, SAMPLES[-2], best.width)])
    return best.width if best.significance >= DETECTED else None


def refine_pulse_width(capture: Capture, width: float) -> float:
    """The `width` measured again, under the capture's profiles; or as it is, where the lags say less than that did."""
    best = Bump() if _is_bright(capture) else _measure(capture, width)
    return best.width if best.significance >= DETECTED and width / 1.5 < best.width < 1.5 * width else width


def _is_bright(capture: Capture) -> bool:
    """Whether ticks hold several photons each. Few of their pairs can be counted, so a fit of the scene does better."""
    return capture.tally.repeats is not None


def _measure(capture: Capture, guess: float) -> Bump:
    """From single pixels, on a sample that grows until the width is precise or all pairs are counted."""
    best = _find_bump(capture, 1, SAMPLES[0], guess)
    for fewer, photons in pairwise(SAMPLES):
        has_all_pairs = fewer * PAIRS_A_PHOTON >= capture.photons * RANGE_IN_WIDTHS
        if best.significance >= PRECISE or has_all_pairs or _is_bright(capture):
            break
        best = _find_bump(capture, 1, photons, best.width or guess)
    return best


def _find_bump(capture: Capture, pool: int, photons: int, guess: float) -> Bump:
    """Fit the lags of about `photons` photons near a guessed width or, if that is 0, at every scale."""
    keys = _sample_keys(capture, pool, photons)
    if len(keys) < 2:
        return Bump()
    span, weights = capture.span, _weights(capture, keys)
    if period := capture.model.axis.period:  # a pulse in two halves, at both ends of the period, seems narrower
        ticks = keys & 0xFFFFFFFF
        keys = keys + period * (
            ticks < capture.model.axis.quietest_tick(torch.from_numpy(ticks), period // SECTORS + 1)
        )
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
        width = _choose([fit(span / 5**scale) for scale in range(scales + 1)]).width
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
    sample = capture.tally.of_pixels(torch.from_numpy(chosen)[None])
    sample = thinned(sample, min(2 * photons, MOST_A_PIXEL * len(chosen))).one_by_one()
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

    histograms = map_bands(count, len(leaders), cost=PAIR_COST * max(expected / len(keys), 1), device=CPU)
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

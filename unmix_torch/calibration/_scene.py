"""A quick fit of the scene to histograms, given their background: at most one return a pixel, and the pulse.

It is the paper's windowing and borrowing, on bins. A pixel takes its own fullest window if noise could not have made
that. The others are pooled in ever larger squares.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import correlate1d
from scipy.special import ndtr, softmax

from unmix_torch.calibration._background_shape import windowed
from unmix_torch.calibration._histograms import Flags, Floats, Histograms, Indices

POOLS = (1, 4, 16, 64, 1 << 62)  # pixels that share a return; at last, all that are left
FALSE_DISCOVERIES = 0.05  # the share of the returns that noise may have made
WINDOW_OVERLAP = 3  # pulse widths; noise gives a log-likelihood ratio above x about once in e^x such stretches
MODEL_ERROR = 0.04  # a return must exceed this share of the background
CORE = 4.0  # pulse widths at each side of a return, in which its time and the width are fitted
DELAYS = np.linspace(-1, 1, 11)  # pulse widths from the fullest window, at which the likelihood is taken
WIDTH_FACTORS = 2.0 ** np.linspace(-1, 1, 7)  # by which one fit may change the width
NARROWEST = 0.1  # bins
MOST_FOR_WIDTH = 192  # returns
BIN_SIGMA = 12**-0.5  # of a time that lies anywhere in its bin
FLOOR_QUANTILE = 0.15  # of the gate, which is supposed to be free of returns
PEDESTAL = 0.003  # of a pulse's peak; allowed for all over its core, so that a tail does not drag the fit


@dataclass(frozen=True)
class Scene:
    """(pixels,) each pixel's `time` in bins and its `signal` photons, 0 where it has no return.

    A return `is_own` if the pixel's photons showed it without its neighbours'.
    """

    time: Floats
    signal: Floats
    is_own: Flags


@dataclass(frozen=True)
class Detections:
    """The returns that were found, each in a pool of pixels.

    Attributes:
        owner: (pixels,) the return of each pixel, or -1.
        middle: (returns,) the time of its fullest window.
        offset: (window,) times from the middle.
        counts, background, exposure: (returns, window) the pool's sums at those times.
        step: bins between the times.
        evidence: the sum of the log-likelihood ratios beyond what noise reaches.
    """

    owner: Indices
    middle: Floats
    offset: Floats
    counts: Floats
    background: Floats
    exposure: Floats
    step: int
    evidence: float


def gaussian(offset: Floats, sigma: float, step: float = 1) -> Floats:
    """The share of a pulse that falls in a bin of `step`, whose middle is `offset` from its peak."""
    return ndtr((step / 2 - abs(offset)) / sigma) - ndtr((-step / 2 - abs(offset)) / sigma)


def poisson_llr(counts: Floats, expected: Floats) -> Floats:
    """The log-likelihood ratio of `counts` as their own mean, against `expected`; 0 for a shortfall."""
    counts = np.maximum(counts, expected)
    return counts * np.log(counts / expected) - counts + expected


def detect(data: Histograms, background: Floats, sigma: float, allowed: Flags | None = None) -> Detections:
    """Find the returns that stand out from the (pixels, bins) expected `background`, in the `allowed` (bins,)."""
    step = max(int(sigma), 1)
    starts = np.arange(0, data.bins, step)
    tables = [
        np.add.reduceat(each, starts, 1) if step > 1 else each for each in (data.counts, background, data.exposure)
    ]
    coarse = Histograms(tables[0], tables[2], data.place, data.stride * step, data.cyclic)
    reach = math.ceil(2.5 * sigma / step)
    kernel = gaussian(step * np.arange(-reach, reach + 1, dtype=np.float64), math.hypot(sigma, BIN_SIGMA), step)
    kernel *= kernel.sum() / (kernel @ kernel)  # so that a filtered count has the variance of its mean
    windows_in_gate = 1 + data.bins / (WINDOW_OVERLAP * max(sigma, 0.5))
    half = math.ceil((CORE + 1) * sigma / step) + 1

    owner, left = np.full(len(data.counts), -1), np.arange(len(data.counts))
    peaks, windows, evidence = list[Indices](), list[list[Floats]](), 0.0
    for pool in POOLS:
        is_first = np.diff(data.place[left] // pool, prepend=-1) > 0
        sums = tables if pool == 1 else [np.add.reduceat(each[left], np.flatnonzero(is_first)) for each in tables]
        seen, expected = (correlate1d(each, kernel, mode=data.padding) for each in sums[:2])
        llr = poisson_llr(seen, (1 + MODEL_ERROR) * expected) * (1 if allowed is None else allowed[starts])
        height = llr.max(1)
        found = np.flatnonzero(_discoveries(windows_in_gate * np.exp(-height)))
        peak = llr[found].argmax(1)
        bins, exists = coarse.window(peak, half, half)
        windows.append([each[found[:, None], bins] * exists for each in sums])
        label = np.full(len(height), -1)
        label[found] = owner.max() + 1 + np.arange(len(found))
        owner[left] = label[is_first.cumsum() - 1]
        peaks.append(peak)
        evidence += float((height - math.log(windows_in_gate * len(height))).clip(min=0).sum())
        if not len(left := left[owner[left] < 0]):
            break
    counts, expected, exposure = (np.concatenate(each) for each in zip(*windows, strict=True))
    middle, offset = (
        np.concatenate(peaks).astype(np.float64) * step + (step - 1) / 2,
        step * np.arange(-half, half + 1, dtype=np.float64),
    )
    return Detections(owner, middle, offset, counts, expected + 1e-12, exposure, step, evidence)


def _discoveries(chance: Floats) -> Flags:
    """Of (n,) p-values, those that keep the false discovery rate (Benjamini and Hochberg 1995)."""
    ordered = np.sort(chance)
    passes = ordered <= FALSE_DISCOVERIES * np.arange(1, len(chance) + 1) / len(chance)
    return chance <= ordered[passes].max(initial=-1)


def fit_width(found: Detections, sigma: float) -> float:
    """The width, within a factor of 2 of `sigma`, that maximises the likelihood with each return's time summed out."""
    if not len(found.middle):
        return sigma
    some = slice(None, None, math.ceil(len(found.middle) / MOST_FOR_WIDTH))
    widths, heights = (sigma * WIDTH_FACTORS).clip(min=NARROWEST), []
    for width in widths:
        likelihood = _likelihood(found, some, width, _delays(sigma))[0]
        heights.append(np.logaddexp.reduce(likelihood, axis=1).sum())
    return float(np.exp(np.interp(_summit(np.array([heights]))[0], np.arange(len(widths)), np.log(widths))))


def fit_scene(found: Detections, sigma: float) -> Scene:
    """The likeliest time and signal of each return. The pixels of a pool get the same."""
    delays = _delays(sigma)
    likelihood, signal = _likelihood(found, slice(None), sigma, delays)
    time = found.middle + np.interp(_summit(likelihood), np.arange(len(delays)), delays)
    signal = signal[np.arange(len(signal)), likelihood.argmax(1)]
    is_own = np.bincount(found.owner + 1, minlength=len(time) + 1)[1:] == 1
    return Scene(
        np.append(time, 0)[found.owner], np.append(signal, 0)[found.owner], np.append(is_own, False)[found.owner]
    )


def expect_faint_scene(data: Histograms, sigma: float) -> Floats:
    """(pixels, bins) the mean counts under a flat background and returns that are too faint to be found one by one.

    All light above the floor is taken for returns of one strength. Each pixel's time is summed out, with that light's
    spread over time as its prior. Unlike a background of that shape, this expects a pixel's photons to come together.
    """
    rate = windowed(data.counts.sum(0), sigma, data.mode) / windowed(data.exposure.sum(0), sigma, data.mode)
    floor = max(np.quantile(rate, FLOOR_QUANTILE), rate.mean() / 100, 1e-9)
    light = (rate - floor).clip(min=floor / 100)
    reach = math.ceil(CORE * sigma)
    pulse, mode = gaussian(np.arange(-reach, reach + 1.0), math.hypot(sigma, BIN_SIGMA)), data.padding
    likelihood = correlate1d(data.counts, np.log1p(light.sum() * pulse / floor), mode=mode)
    posterior = softmax(likelihood + np.log(light), 1)
    return data.exposure * (floor + light.sum() * correlate1d(posterior, pulse, mode=mode))


def expected_returns(data: Histograms, background: Floats, scene: Scene, sigma: float, trail: float = 0) -> Floats:
    """(pixels, bins) the mean counts of the returns.

    Args:
        trail: bins after its peak up to which the pulse may have any shape. It is then a Gaussian plus the mean
            residual at each offset from the returns, where that is clear. With 0, it is the Gaussian.
    """
    expected, lit = np.zeros(data.counts.shape), np.flatnonzero(scene.signal)[:, None]
    early = math.ceil(CORE * sigma) + 1
    late = max(early, math.ceil(trail))
    middle = scene.time[lit].round()
    bins, exists = data.window(middle[:, 0].astype(np.int64), early, late)
    offset = middle - scene.time[lit] + np.arange(-early, late + 1)
    light = scene.signal[lit] * data.exposure[lit, bins] * exists
    grid = np.arange(-early - 1, late + 1, spacing := sigma / 8)
    pulse = np.interp(offset, grid, gaussian(grid, sigma))
    if trail and len(lit):
        cell = ((offset + early + 1) / max(4 * spacing, 0.25)).astype(np.int64)
        counts = data.counts[lit, bins] * exists
        residual = counts - background[lit, bins] * exists - light * pulse
        excess, variance, total = (
            np.bincount(cell.ravel(), each.ravel()) for each in (residual, counts - residual, light)
        )
        is_clear = excess**2 > 3**2 * (variance + 1)
        pulse = (pulse + (excess * is_clear / (total + 1e-30))[cell]).clip(min=0)
    rows = np.broadcast_to(lit, bins.shape)
    expected[rows[exists], bins[exists]] = (light * pulse)[exists]
    return expected


def _delays(sigma: float) -> Floats:
    return DELAYS * max(sigma, 0.7)  # under a short pulse, the return may lie anywhere in its bin, or just beyond


def _likelihood(found: Detections, rows: slice, sigma: float, delays: Floats) -> tuple[Floats, Floats]:
    """(returns, delays) the log-likelihood ratio against background, and the signal a pixel that about maximises it."""
    counts, background, exposure = (each[rows, None] for each in (found.counts, found.background, found.exposure))
    pulse = gaussian(found.offset - delays[:, None], sigma, found.step) / found.step
    unit = exposure * (pulse + PEDESTAL * pulse.max())
    excess = counts - background
    signal = (excess.sum(2, keepdims=True) / unit.sum(2, keepdims=True)).clip(min=0)
    weight = unit / (background + signal * unit)  # one step of Fisher scoring
    signal = ((weight * excess).sum(2, keepdims=True) / (weight * unit).sum(2, keepdims=True)).clip(min=1e-9)
    light = signal * unit
    return (counts * np.log1p(light / background) - light).sum(2), signal[..., 0]


def _summit(values: Floats) -> Floats:
    """(n,) the fractional index of each row's maximum, by the parabola through the three highest of (n, k) `values`."""
    best = values.argmax(1)
    middle = best.clip(1, values.shape[1] - 2)
    before, at, after = (values[np.arange(len(values)), middle + side] for side in (-1, 0, 1))
    return np.where(best == middle, best + (after - before) / (2 * (2 * at - before - after) + 1e-30), best)

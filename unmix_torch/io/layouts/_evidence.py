"""Statistics that tell an array's layout: whether it holds counts or times, how it is padded, and which axis is time.

The thresholds separate cases that differ widely, so their exact values matter little. Where a test is undecided, the
caller asks the user for `axes`.
"""

import math
from typing import NamedTuple

import numpy as np

from unmix_torch.io.recording import Array
from unmix_torch.io.stored import Stored

CELLS = 512  # an axis is coarsened to at most so many
SAMPLE = 1 << 19  # values that are judged
LARGEST_SEARCH = 1 << 28  # values among which they are picked; of more, the first are taken
SURE = 3  # standard errors
LARGE = 8  # smaller values are likelier counts than times, however they scatter
EVENLY_LIT = 0.5  # the most contrast of a picture: its standard deviation is then 0.7 of its mean
PEAKED = 3  # times that contrast, which summing over an axis of the image leaves
SKIRT_SHARE = 0.03  # of the filled bins, which hold one or two photons even in a bright histogram
FEW_ZEROS, FEW_MAXIMA = 0.02, 0.05  # shares of the values. Among large counts, more of either are padding
POISSON_MEDIAN = 0.1  # the least median of chi-squared scores that shows noise; Poisson counts give 0.45
OUTLIER_SCORE, FEW_OUTLIERS = 25, 0.2  # five standard deviations, and the share of steps that edges make so large
TIMES_AT_ZERO = 0.05  # share of real times that may be 0, and so look like gaps where 0 is the padding
TAPER = 0.25  # the largest share of the pixels that fill the last slot of padded times
SHORTEST_HISTOGRAM, LEAST_HISTOGRAMS = 16, 8  # bins, and pixels, for which a flat vector is searched


class Contrast(NamedTuple):
    """The variance over the squared mean of what is left when an axis is summed, without the noise.

    A return is narrow in time, so summing over time leaves a flat picture, and over any other axis a peaked one.
    """

    value: float
    error: float
    ceiling: float  # less only the Poisson noise, so with any detail that is one place wide along the axis

    def is_below(self, other: "Contrast", factor: float = 1) -> bool:
        return other.value - factor * max(self.value, 0) > SURE * math.hypot(self.error, other.error)


def contrasts(array: Stored, axes: list[int], blank: float = 0) -> dict[int, Contrast]:
    """The contrast for each of `axes`; any other axis is summed throughout. Empty if the array is."""
    strides = {axis: -(-array.shape[axis] // CELLS) for axis in axes}
    cells = {axis: array.shape[axis] // strides[axis] for axis in axes}
    # The sums over the even and the odd places share the picture but not its noise, whatever its law.
    sums = {axis: np.zeros(2 * math.prod(cells[other] for other in axes if other != axis)) for axis in axes}
    for indices, values in array.entries(blank=blank):
        coarse = {axis: indices[axis] // strides[axis] for axis in axes}
        weights = np.where(np.isfinite(values), values, 0).astype(np.float64)
        for axis in axes:
            weights[coarse[axis] == cells[axis]] = 0
        for axis in axes:
            cell = (indices[axis] & 1).astype(np.int64)
            for other in (other for other in axes if other != axis):
                cell = cell * cells[other] + coarse[other]
            sums[axis] += np.bincount(cell, weights, len(sums[axis]))[: len(sums[axis])]
    return {axis: _contrast(*halves.reshape(2, -1)) for axis, halves in sums.items() if halves.any()}


def _contrast(even: Array, odd: Array) -> Contrast:
    total = even + odd
    ceiling = float((total.var() - total.mean()) / total.mean() ** 2) if total.sum() > 0 else math.inf
    if not (even.sum() > 0 and odd.sum() > 0):  # all in one place along the axis, or in every other
        return Contrast(ceiling, 0, ceiling)
    even, odd = even / even.mean() - 1, odd / odd.mean() - 1
    shared = float(np.mean(even * odd))
    noise = float(np.mean((even - odd) ** 2)) / 2
    return Contrast(shared, math.sqrt((noise**2 + 2 * noise * max(shared, 0)) / len(even)), ceiling)


def time_axis(found: dict[int, Contrast], least: float) -> int | None:
    """The axis whose sum is an evenly lit picture, while every other has far more contrast, and over `least`.

    A thin, bright object is as narrow as a return, but its sum is not evenly lit.
    """
    for axis, contrast in found.items():
        rivals = [other for rival, other in found.items() if rival != axis]
        if contrast.ceiling < EVENLY_LIT and all(
            contrast.is_below(other, PEAKED) and other.value > least for other in rivals
        ):
            return axis
    return None


def sharpest(found: dict[int, Contrast]) -> int | None:
    """The axis whose sum surely keeps the most contrast: one that only repeats the picture, as frames do."""
    rivals = {axis: [other for rival, other in found.items() if rival != axis] for axis in found}
    return next((axis for axis in found if all(other.is_below(found[axis]) for other in rivals[axis])), None)


def cross_section(array: Stored, axis: int) -> Array:
    """Evenly spaced slices along `axis`, each whole, so that every pixel in them has all its values."""
    step = -(-array.size // SAMPLE)
    if not array.is_numeric or step > array.shape[axis] or array.size > LARGEST_SEARCH:
        return array.sample()
    section = np.zeros([-(-n // step) if at == axis else n for at, n in enumerate(array.shape)])
    for corner, piece in array.pieces():
        part = piece[(slice(None),) * axis + (slice(-corner[axis] % step, None, step),)]
        first = [-(-start // step) if at == axis else start for at, start in enumerate(corner)]
        section[tuple(slice(start, start + n) for start, n in zip(first, part.shape, strict=True))] = part
    return section


def has_small_counts(sample: Array) -> bool:
    """Whether the values are mostly small, or ones and twos abound as in the skirts of a return. Times do neither."""
    filled = sample[np.isfinite(sample) & (sample > 0)]
    if not len(filled) or np.median(filled) <= LARGE or filled.min() == filled.max():
        return True
    # Times would be as dense at 1 and 2 as from 5 to 8. Ask for half as much again, by two standard errors.
    lowest, higher = np.count_nonzero(filled <= 2), np.count_nonzero((filled > 4) & (filled <= 8)) / 2
    return bool(lowest > SKIRT_SHARE * len(filled) and lowest - 1.5 * higher > 2 * math.sqrt(lowest))


def scatters_like_counts(sample: Array) -> bool:
    """Whether large values differ from their neighbours by about their root, and show no sign of being times."""
    filled = sample > 0
    in_empty_line = np.zeros_like(filled)  # as in a dead pixel, or outside the gate
    for axis in range(sample.ndim):
        in_empty_line |= ~filled.any(axis, keepdims=True) & (sample.shape[axis] > 1)
    zeros, maxima = np.mean(~filled & ~in_empty_line), np.mean(sample == np.nanmax(sample))
    if zeros > FEW_ZEROS or maxima > max(FEW_MAXIMA, 3 / sample.size):
        return False  # a value that means "no photon"
    poisson = False
    for axis in (axis for axis, length in enumerate(sample.shape) if length > 1):
        lines, both = np.moveaxis(sample, axis, 0).astype(np.float32), np.moveaxis(filled, axis, 0)
        both = both[:-1] & both[1:]
        before, after = lines[:-1][both], lines[1:][both]
        if len(lines) > 4 and len(after) > 50 and (after >= before).all():  # sorted, and too many for chance
            return False
        scores = (after - before) ** 2 / (after + before)  # chi-squared with one degree of freedom
        poisson |= bool(
            len(scores) and np.median(scores) > POISSON_MEDIAN and np.mean(scores > OUTLIER_SCORE) < FEW_OUTLIERS
        )
    return poisson


def padding(sample: Array) -> tuple[int, float] | None:
    """The axis and the value, where each pixel has large values up to its own length, and then only that value."""
    finite = sample[np.isfinite(sample)]
    if not len(finite):
        return None
    for pad in [math.nan, float(min(finite.min(), 0)), float(finite.max())]:
        used = ~np.isnan(sample) if math.isnan(pad) else sample != pad
        if used.all() or not used.any() or np.median(sample[used]) <= LARGE:
            continue
        for axis in reversed(range(sample.ndim)):
            lengths = used.sum(axis)
            slack = TIMES_AT_ZERO * used.sum() if pad == 0 else 0
            ends = (np.logical_or.accumulate(each, axis).sum() for each in (used, np.flip(used, axis)))
            packed = min(ends) - lengths.sum() <= slack
            others = tuple(other for other in range(sample.ndim) if other != axis)
            # The fullest pixel sets the number of slots, so few reach the end; a picture's edge is no such end.
            tapers = len(np.unique(lengths)) > 2 and used.sum(others).min() < TAPER * np.count_nonzero(lengths)
            if packed and tapers:
                return axis, pad
    return None


def rises_and_falls(sample: Array, axis: int, pad: float) -> bool:
    """Whether the values beside `pad` follow a curve along `axis`. A pixel's times are sorted, or in no order."""
    lines = np.moveaxis(sample, axis, -1).astype(np.float32)
    lines = np.ma.masked_array(lines, np.isnan(lines) | (lines == pad))
    steps = np.ma.diff(lines).compressed()
    if not steps.any():
        return False
    scatter = np.mean((lines - lines.mean(-1, keepdims=True)) ** 2)
    is_unsorted = 0.2 < np.mean(steps[steps != 0] > 0) < 0.8  # by the share of the steps that rise
    return bool(is_unsorted and np.mean(steps**2) < scatter)  # values in no order step by twice their variance


def likely_pad(sample: Array) -> float | None:
    """The value that seems to stand for "no photon" among times: NaN, or a frequent lowest or highest one."""
    if not sample.size or np.isnan(sample).any():
        return math.nan if sample.size else None
    ends = [float(sample.max())] + [float(sample.min())] * bool(sample.min() <= 0)
    pad = max(ends, key=lambda value: np.count_nonzero(sample == value))
    return pad if pad < 0 or np.mean(sample == pad) > 0.01 else None


def repeat_length(values: Array, size: int) -> int | None:
    """The bins, if `values` (n,) begin a vector of `size` in which one pixel's histogram follows another's."""
    centred = np.nan_to_num(values.astype(np.float64), posinf=0, neginf=0)
    centred -= centred.mean() if len(centred) else 0
    lags = [lag for lag in range(SHORTEST_HISTOGRAM, len(centred) // LEAST_HISTOGRAMS) if size % lag == 0]
    autocovariance = {lag: np.mean(centred[lag:] * centred[:-lag]) for lag in lags}
    best = max(autocovariance.values(), default=0)
    if best <= 0.1 * centred.var():  # no lag explains even a tenth of the variance
        return None
    return next(lag for lag in lags if autocovariance[lag] > 0.8 * best)  # its multiples score nearly as well

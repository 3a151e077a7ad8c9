"""Measures the pulse's shape without knowing any depth, by expectation-maximisation.

Each clear return is a histogram with an unknown shift. The shifts are summed over and not chosen, as choosing them
would fit the noise, and make the pulse too sharp.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.special import log_ndtr, softmax

from unmix_torch.calibration.denoising import smooth_counts
from unmix_torch.capture import Capture
from unmix_torch.photons.matched_filter import log_matched_filter
from unmix_torch.photons.returns import signed_poisson_llr
from unmix_torch.physics.pulse import MeasuredPulse

Floats = NDArray[np.float64]

MOST_PHOTONS, MOST_PIXELS = 1 << 19, 1 << 14
EARLY, LATE, SHIFT = 8, 28, 3  # widths of the Gaussian that is known: the pulse's extent, and the largest shift
CLEAR_WINDOW = (-2.5, 4.5)
CELLS_A_WIDTH = 6
ROUNDS = 15
MOST_MISFIT, MISFIT_CELLS = 3.0, 16
FEWEST_PHOTONS = 500


class _Returns(NamedTuple):
    """(returns, cells) about each clear return, in cells of `stride` ticks at the `offsets` (cells,) from it."""

    counts: Floats
    background: Floats
    sensitivity: Floats
    offsets: NDArray[np.int64]
    stride: int


def estimate_pulse_shape(capture: Capture) -> MeasuredPulse | None:
    """The pulse of a calibrated capture whose own pulse is a first guess; None if too few returns are clear."""
    counts, background, sensitivity, offsets, stride = _clear_returns(capture)
    if (counts - background).sum() < FEWEST_PHOTONS:
        return None
    shift = _cells(capture, SHIFT, stride)
    shape = capture.pulse.density(torch.from_numpy(offsets[shift:-shift]).float()).double().numpy() * stride
    signal = (counts - background).sum(1) / (sensitivity[:, shift:-shift] @ shape + 1e-3)
    exposure = signal.clip(min=1)[:, None] * sensitivity
    floor = background.mean() / exposure.mean() + 1e-3 / len(shape)
    cell, shifts = np.arange(len(shape)), np.arange(2 * shift + 1)[:, None]

    def aligned(shape: Floats) -> list[Floats]:
        """The counts, the exposure and the background about the returns, each shifted as `shape` makes likely."""
        log_odds = counts @ _shifted(np.log1p(shape / floor), shift) - exposure @ _shifted(shape, shift)
        posterior = softmax(log_odds, axis=1).T
        return [(posterior @ each)[shifts, cell + shifts].sum(0) + 1e-9 for each in (counts, exposure, background)]

    # Most detectors give a Gaussian with an exponential tail. Where that fits, it has far less noise than free cells.
    law = np.array([shape.argmax(), capture.pulse.sigma / stride, capture.pulse.sigma / stride / 2, 1.0])
    for _ in range(ROUNDS):
        seen, exposed, stray = aligned(shape)
        shape, law, misfit = _fit_tailed_gaussian(seen, exposed, stray, law)
    spacing = stride * capture.instrument.bin_width
    if misfit < MOST_MISFIT:
        return MeasuredPulse(shape[shape > 1e-4 * shape.max()], spacing)
    for _ in range(ROUNDS):
        seen, exposed, stray = aligned(shape)
        shape = ((seen - stray) / exposed).clip(min=0)
        shape /= shape.sum()
    # Where the pulse is low, its noise would count as light.
    level, faint = (seen - stray) / exposed, shape < shape.max() / 10
    smooth = smooth_counts(seen * faint, exposed * faint, "nearest") - stray / exposed
    shape = np.where(faint, smooth * (smooth * exposed > np.sqrt(stray) / 2 + 2e-3 * seen.max()), level).clip(min=0)
    return MeasuredPulse(np.trim_zeros(shape), spacing)


def _fit_tailed_gaussian(seen: Floats, exposed: Floats, stray: Floats, start: Floats) -> tuple[Floats, Floats, float]:
    """Its shape; its centre, width, tail and height; and its worst reduced chi-square over a run of cells."""
    from scipy.optimize import least_squares

    cell = np.arange(len(seen))

    def shape(law: Floats) -> Floats:
        late, ratio = (cell - law[0]) / law[1], law[1] / law[2]
        return np.exp(ratio**2 / 2 - late * ratio + log_ndtr(late - ratio)) / law[2]

    def errors(law: Floats) -> Floats:
        return 2 * (np.sqrt(seen + 0.4) - np.sqrt(exposed * law[3] * shape(law) + stray + 0.4))

    bounds = [0, 0.2, 0.02, 0], [len(cell), len(cell), len(cell), np.inf]
    law = least_squares(errors, start.clip(*bounds), bounds=bounds, max_nfev=20).x
    worst = np.convolve(errors(law) ** 2, np.ones(MISFIT_CELLS) / MISFIT_CELLS).max()
    return shape(law) / shape(law).sum(), law, float(worst)


def _clear_returns(capture: Capture) -> _Returns:
    a_pixel = capture.photons / capture.counts.numel()
    capture = capture.of_pixels(capture.random_pixels(min(MOST_PHOTONS, math.ceil(MOST_PIXELS * a_pixel))))
    model, sigma = capture.model, capture.pulse.sigma
    signal = model.image(max(a_pixel - float(capture.background.mean()), 1))
    time = log_matched_filter(capture, signal, capture.background)
    # By the count in a wide window, as a likelihood would favour the returns that happen to be tight.
    start, stop = ((time + widths * sigma).round().int().clamp(0, capture.span) for widths in CLEAR_WINDOW)
    counts = capture.tally.photons_before_tick(model.pixels, stop) - capture.tally.photons_before_tick(
        model.pixels, start
    )
    clear = signed_poisson_llr(counts, model.expected_background(model.pixels, start, stop)) > math.log(
        capture.span / sigma
    )
    stride, pixel = max(round(sigma / CELLS_A_WIDTH), 1), model.pixels[clear][:, None]
    early, late, shift = (_cells(capture, widths, stride) for widths in (EARLY, LATE, SHIFT))
    offsets = torch.arange(-early - shift, late + shift + 2) * stride
    edges = (time[clear] - (stride - 1) / 2).round().int()[:, None] + offsets
    start, stop = edges[:, :-1], edges[:, 1:]
    laps, folded = model.axis.laps(edges)
    counts = (capture.tally.photons_before_tick(pixel, folded) + laps * capture.counts[clear][:, None]).diff()
    sensitivity = model.ready(pixel, (start + stop - 1) / 2) * model.widths.between(start, stop) / stride
    tables = torch.stack([counts, model.expected_background(pixel, start, stop), sensitivity]).double().numpy()
    return _Returns(tables[0], tables[1], tables[2], offsets[:-1].numpy(), stride)


def _cells(capture: Capture, widths: float, stride: int) -> int:
    return math.ceil(min(widths * capture.pulse.sigma, capture.span / 3) / stride)


def _shifted(values: Floats, most: int) -> Floats:
    """(len(values) + 2 * most, 2 * most + 1): a column for each shift."""
    return np.stack([np.pad(values, (shift, 2 * most - shift)) for shift in range(2 * most + 1)], 1)

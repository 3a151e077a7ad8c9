"""Finds a timer that steps by more than the unit in which its times are stored, so that most ticks stay empty."""

import numpy as np
import torch
from numpy.typing import NDArray

from unmix_torch.calibration._histograms import thinned
from unmix_torch.capture import Capture
from unmix_torch.physics import TimeProfile

SAMPLE = 1 << 19
FEWEST_TEETH = 16
MOST_DITHERED = 1 << 22


def find_teeth(capture: Capture) -> NDArray[np.int64] | None:
    """The ascending ticks that the timer can give, if they form a comb."""
    ticks, photons = np.unique(capture.tally.sample(SAMPLE)[1].numpy(), return_counts=True)
    if len(ticks) < FEWEST_TEETH:
        return None
    # A flat wall under a short pulse must not outweigh all other ticks.
    photons, gaps = photons.clip(max=np.quantile(photons, 0.9) + 1), np.diff(ticks)
    ties, neighbours = (photons * (photons - 1))[:-1], photons[:-1] * photons[1:] * (gaps == 1)
    # Under any smooth light, two photons lie a tick apart as often as in one tick.
    if ties.sum() - neighbours.sum() < 0.3 * ties.sum() + 12 * np.sqrt(ties.sum() + 1):
        return None
    ends = (gaps > 1) & (ties > 0)
    if ends.sum() < FEWEST_TEETH or ties[ends].sum() < ties.sum() / 4:
        return None
    return capture.tally.ticks.unique().numpy().astype(np.int64)


def step_of(teeth: NDArray[np.int64]) -> float:
    """The timer's usual step, in ticks."""
    gaps = np.diff(teeth)
    return float(np.median(gaps[gaps > 1]))


def dithered(capture: Capture, teeth: NDArray[np.int64]) -> Capture:
    """The capture with each photon at a random tick of its timer's step; of a bright one, some of the photons."""
    capture = capture.changed(tally=thinned(capture.tally, MOST_DITHERED))
    start, stop = _steps(teeth)
    tooth, rng = teeth.searchsorted(capture.ticks.numpy()), np.random.default_rng(0)
    ticks = (start[tooth] + rng.random(len(tooth)) * (stop - start)[tooth]).round().astype(np.int64)
    ticks = capture.model.axis.fold(torch.from_numpy(ticks)).numpy()
    pixel = capture.per_photon(capture.model.pixels).numpy()
    return Capture.from_pixels(pixel, ticks + capture.origin, capture.shape, capture.instrument)


def as_widths(capture: Capture, teeth: NDArray[np.int64]) -> TimeProfile:
    """Each tooth is as wide as its step. Where the photons are too few to show the teeth, ticks are even."""
    start, stop = _steps(teeth)
    covered = np.interp(np.arange(capture.span + 1) - 0.5, np.c_[start, stop].ravel(), _running(stop - start))
    widths = (1 - np.diff(covered)).clip(min=0)
    widths[teeth] += stop - start
    return TimeProfile(torch.from_numpy(widths).float(), capture.origin)


def _running(lengths: NDArray[np.float64]) -> NDArray[np.float64]:
    total = lengths.cumsum()
    return np.c_[total - lengths, total].ravel()


def _steps(teeth: NDArray[np.int64]) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """The times that each tooth stands for: half way to the next, unless teeth are missing there."""
    step, gaps = step_of(teeth), np.diff(teeth)
    half = np.pad(np.where(gaps < 1.9 * step, gaps, step), 1, constant_values=step) / 2
    return teeth - half[:-1], teeth + half[1:]

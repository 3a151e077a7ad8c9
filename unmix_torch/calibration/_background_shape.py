"""What tells a background's shape from the returns on it, in one histogram of many pixels."""

import math

import numpy as np
from scipy.ndimage import gaussian_filter1d, grey_opening, label, maximum_filter1d

from unmix_torch.calibration._histograms import Flags, Floats

PEAK_BASE = 6  # pulse widths, within which a return rises from the background and falls back
PEAK_SIGMAS = 5.5  # standard errors; the opening that a peak is measured from lies about 2 of them too low
PEAK_SHARPNESS = 0.55  # its height over that base, against that over twice the base; a smooth hump's top has under 0.4
TOLERANCE = 0.06  # the relative departure from a profile that means nothing
MATERIAL = 0.1  # of the signal: the least background that must depart from flat for its shape to matter
BLUR = 0.7  # pulse widths


def windowed(values: Floats, sigma: float, mode: str) -> Floats:
    """Sums over a soft window of about a pulse's length, scaled so that those of counts have Poisson's variance."""
    return 2 * math.sqrt(math.pi) * BLUR * sigma * gaussian_filter1d(values, BLUR * sigma, mode=mode) + 1e-30


def standard_errors(counts: Floats, expected: Floats) -> Floats:
    """By how many Poisson `counts` exceed `expected`, after Anscombe's transform."""
    return 2 * (np.sqrt(counts + 3 / 8) - np.sqrt(expected + 3 / 8))


def narrow_peaks(counts: Floats, exposure: Floats, sigma: float, mode: str) -> Flags:
    """(bins,) where a histogram has a peak that a pulse of width `sigma` could make.

    A morphological opening cuts off whatever is narrower than its window, and leaves slopes and edges as they are.
    """
    sigma = max(sigma, 0.5)
    counts, exposure = windowed(counts, sigma, mode), windowed(exposure, sigma, mode)
    rate = counts / exposure
    half = math.ceil(PEAK_BASE / 2 * sigma)
    base, wider = (grey_opening(rate, 2 * times * half + 1, mode=mode) for times in (1, 2))
    is_clear = (standard_errors(counts, base * exposure) > PEAK_SIGMAS) & (rate > (1 + TOLERANCE) * base)
    runs = label(rate > base)[0]
    in_peak = np.isin(runs, runs[is_clear & (rate - base > PEAK_SHARPNESS * (rate - wider))])
    return maximum_filter1d(in_peak, 2 * math.ceil(sigma) + 1, mode=mode)


def is_shaped(counts: Floats, exposure: Floats, signal: float) -> bool:
    """Whether the background's (bins,) `counts` depart from flat clearly, and by enough beside the `signal` photons."""
    expected = exposure * (counts.sum() / exposure.sum())
    while len(counts) >= 4:  # in windows of any one length
        departure = abs(counts - expected)
        is_clear = departure > np.maximum(5 * np.sqrt(expected) + 3, TOLERANCE * expected)
        if departure[is_clear].sum() > MATERIAL * signal:
            return True
        counts, expected = (np.add.reduceat(values, np.arange(0, len(values), 2)) for values in (counts, expected))
    return False

"""What tells a background's shape from the returns on it, in one histogram of many pixels."""

import math

import numpy as np
from scipy.ndimage import correlate1d, gaussian_filter1d, grey_opening, label, maximum_filter1d

from unmix_torch.calibration._histograms import Flags, Floats

PEAK_BASE = 6  # pulse widths, within which a return rises from the background and falls back
PEAK_SIGMAS = 5.5  # standard errors; the opening that a peak is measured from lies about 2 of them too low
PEAK_SHARPNESS = 0.55  # its height over that base, against that over twice the base; a smooth hump's top has under 0.4
TOLERANCE = 0.06  # the relative departure from a profile that means nothing
MATERIAL = 0.1  # of the signal: the least background that must depart from flat for its shape to matter
BLUR = 0.7  # pulse widths
AFTERPULSE_DECAYS = 3.0 * 2 ** np.arange(0, 5, 0.5)  # pulse widths; a shorter decay could not be told from a return
MOST_AFTERPULSES = 0.15  # for each photon; detectors have a few per cent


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


def afterpulse_shape(rate: Floats, peak: int, sigma: float) -> Floats | None:
    """(bins,) a flat floor and the afterpulses of a return at `peak`, fitted to the `rate` behind it by least squares.

    They set in after the dead time, and decay exponentially. None if there is more light behind than they account for.
    """
    sigma, bins = max(sigma, 0.5), np.arange(len(rate))
    floor = max(float(np.quantile(rate, 0.25)), rate.mean() / 1000)
    is_behind = bins > peak + PEAK_BASE * sigma
    excess, fits = (rate - floor) * is_behind, []
    if excess.sum() > MOST_AFTERPULSES * (rate - floor)[abs(bins - peak) <= PEAK_BASE * sigma].sum():
        return None
    for decay in AFTERPULSE_DECAYS * sigma:
        lag = np.arange(-(reach := min(math.ceil(5 * decay), len(rate))), reach + 1)
        kernel = gaussian_filter1d(np.exp(-abs(lag) / decay) * (lag >= 0), sigma, mode="constant")
        overlap = correlate1d(excess, kernel, mode="constant").clip(min=0) * is_behind
        onset, height = overlap.argmax(), overlap.max() / (kernel @ kernel)
        fits.append((height * overlap.max(), height * np.interp(bins - onset, lag, kernel, left=0, right=0)))
    return floor + max(fits, key=lambda fit: fit[0])[1]

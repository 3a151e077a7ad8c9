"""A quick look at the capture for what the first fit cannot decide: peaks that all parts of the image share."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import grey_opening

from unmix_torch.calibration._background_shape import PEAK_BASE, TOLERANCE, standard_errors, windowed
from unmix_torch.calibration._histograms import Flags, Floats, Indices, region_histograms
from unmix_torch.capture import Capture

REGIONS, SMALL_REGIONS, PHOTONS, MOST_BINS = 12, 96, 1 << 17, 4096
SHARED, DIMMEST_REGIONS = 0.4, 0.2  # of a peak's mean height, which all regions but that share of them must have
PEAK_SIGMAS, LIGHT_SIGMAS = 6.0, 4.0  # standard errors: of a shared peak in the whole image, and of light behind it
LACK_SIGMAS = 2.0  # by which a small region falls short of that; noise does so in one of 40


@dataclass(frozen=True)
class SharedPeak:
    """Its `tick`, and whether any part of the image has more light well behind it."""

    tick: float
    has_light_behind: bool


def shared_peaks(capture: Capture) -> list[SharedPeak]:
    """Those of about the pulse's width, nearest first. Each is a flat wall, an echo of the optics, or fog."""
    stride = max(int(capture.pulse.sigma / 2), math.ceil(capture.span / MOST_BINS), 1)
    sigma = max(capture.pulse.sigma / stride, 0.5)
    regions = region_histograms(capture, stride, REGIONS, PHOTONS)
    counts, exposure = (
        windowed(np.vstack([each.sum(0), each]), sigma, regions.mode) for each in (regions.counts, regions.exposure)
    )
    rate = counts / exposure
    # Beyond the gate there is no light, so that an echo at its very start is a peak too.
    window = round(2 * PEAK_BASE * sigma) + 1 | 1
    base = grey_opening(rate, (1, window), mode=regions.padding)
    # An opening lies below the mean of noise, and a median does not.
    floor = np.maximum(base, np.median(rate, 1, keepdims=True))
    significance = standard_errors(counts, (1 + TOLERANCE) * floor * exposure)
    mean_height, least_height = (rate - floor)[0], np.quantile((rate - floor)[1:], DIMMEST_REGIONS, axis=0)
    is_top = (mean_height >= np.roll(mean_height, 1)) & (mean_height > np.roll(mean_height, -1))
    tops = np.flatnonzero(is_top & (significance[0] > PEAK_SIGMAS) & (least_height > SHARED * mean_height))
    tops = tops[np.diff(tops, prepend=-np.inf) > PEAK_BASE / 2 * sigma]
    if len(tops):
        tops = tops[_is_in_small_regions(capture, stride, sigma, tops, floor[0], mean_height)]
    last_light = np.flatnonzero((significance > LIGHT_SIGMAS).any(0)).max(initial=0)
    return [SharedPeak(float(top + 0.5) * stride - 0.5, bool(last_light > top + PEAK_BASE * sigma)) for top in tops]


def _is_in_small_regions(
    capture: Capture, stride: int, sigma: float, tops: Indices, floor: Floats, height: Floats
) -> Flags:
    """(tops,) whether few small regions clearly lack each peak. A large one may hold every depth of a fine scene.

    Args:
        floor, height: (bins,) the rate under the peaks and that of the peaks, in the whole image.
    """
    regions = region_histograms(capture, stride, SMALL_REGIONS, PHOTONS)
    counts, exposure = (windowed(each, sigma, regions.mode)[:, tops] for each in (regions.counts, regions.exposure))
    light = regions.counts.sum(1, keepdims=True) / regions.exposure.sum(1, keepdims=True)
    dimming = (light / light.mean()).clip(max=1)  # of the background in a dark region
    is_lacking = standard_errors(counts, (dimming * floor + SHARED * height)[:, tops] * exposure) < -LACK_SIGMAS
    return is_lacking.mean(0) <= DIMMEST_REGIONS

"""Denoises an image of photon counts and keeps its edges, by shrinking its undecimated Haar wavelet coefficients."""

import numpy as np
from numpy.typing import NDArray

LEVELS = 5
CAUTION = 1.45  # a coefficient vanishes where the energy around it is under this many times the noise's

Image = NDArray[np.float32]


def denoise_counts(counts: NDArray, exposure: NDArray, min_exposure: float) -> Image:
    """The (H, W) rate behind `counts` ~ Poisson(rate * `exposure`). Pixels under `min_exposure` are filled in."""
    from scipy.ndimage import distance_transform_edt

    unseen = exposure < min_exposure
    if unseen.any():
        nearest = tuple(distance_transform_edt(unseen, return_distances=False, return_indices=True))
        counts, exposure = counts[nearest], exposure[nearest]
    margin = 1 << LEVELS - 1
    rate, variance = (np.pad((counts / exposure**power).astype(np.float32), margin, "symmetric") for power in (1, 2))
    return _shrink(rate, variance, 0)[margin:-margin, margin:-margin].copy()


def _shrink(image: Image, variance: Image, level: int) -> Image:
    from scipy.ndimage import uniform_filter

    if level == LEVELS:
        return image
    shift = 1 << level
    smooth, *details = (band for half in _split(image, shift, 0) for band in _split(half, shift, 1))
    variance = _split(_split(variance, shift, 0)[0], shift, 1)[0] / 4
    window = 4 * shift + 3
    noise = CAUTION * uniform_filter(variance, window)
    for detail in details:
        detail *= (1 - noise / np.maximum(uniform_filter(detail * detail, window), 1e-20)).clip(0, 1)
    smooth = _shrink(smooth, variance, level + 1)
    return _merge(_merge(smooth, details[0], shift, 1), _merge(details[1], details[2], shift, 1), shift, 0)


def _split(image: Image, shift: int, axis: int) -> tuple[Image, Image]:
    mean = (image + np.roll(image, shift, axis)) / 2
    return mean, image - mean


def _merge(mean: Image, detail: Image, shift: int, axis: int) -> Image:
    return (mean + detail + np.roll(mean - detail, -shift, axis)) / 2

"""Denoises photon counts and keeps their edges: images by their undecimated Haar wavelets, and histograms."""

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import distance_transform_edt, uniform_filter, uniform_filter1d

CONFIDENCE = 2.5  # standard errors
LEVELS = 5
CAUTION = 1.75  # a coefficient vanishes where the energy around it is under this many times the noise's
RESIDUAL = 0.6  # share of the noise that the second pass allows for, as the first has already shrunk its pilot

Image = NDArray[np.float32]


def denoise_counts(counts: NDArray, exposure: NDArray, min_exposure: float) -> Image:
    """The (H, W) rate behind `counts` ~ Poisson(rate * `exposure`). Pixels under `min_exposure` are filled in."""
    unseen = exposure < min_exposure
    if unseen.any():
        nearest = tuple(distance_transform_edt(unseen, return_distances=False, return_indices=True))
        counts, exposure = counts[nearest], exposure[nearest]
    margin = 1 << LEVELS - 1
    rate, variance = (np.pad((counts / exposure**power).astype(np.float32), margin, "symmetric") for power in (1, 2))
    pilot = _shrink(rate, variance, None)
    return _shrink(rate, variance, pilot)[margin:-margin, margin:-margin].copy()


def smooth_counts(counts: NDArray, exposure: NDArray, mode: str) -> NDArray[np.float64]:
    """The rate behind a histogram of `counts` ~ Poisson(rate * `exposure`). Bins without exposure are filled in.

    Each bin takes the widest window whose confidence interval meets those of all narrower ones (Katkovnik 1999).

    Args:
        mode: how the ends continue, as in `scipy.ndimage`.
    """
    sums, width = np.stack([counts, exposure]).astype(np.float64), 1
    rate, low, high = np.zeros(len(counts)), np.zeros(len(counts)), np.full(len(counts), np.inf)
    last = np.full(len(counts), -1.0)
    while width < 2 * len(counts):
        seen, exposed = uniform_filter1d(uniform_filter1d(sums, width, mode=mode), width, mode=mode).clip(min=0)
        known = exposed > 1e-9 * sums[1].max()
        mean = seen / np.where(known, exposed, np.inf)
        error = np.sqrt(seen / width + 1 / width**2) / np.where(known, exposed, 1e-30)
        low, high = np.maximum(low, mean - CONFIDENCE * error), np.minimum(high, mean + CONFIDENCE * error)
        # The widest window that passes is already biased, so the one before it is taken.
        rate, last = np.where(known & (low <= high), np.where(last >= 0, last, mean), rate), np.where(known, mean, -1)
        width = 2 * width + 1 if width < 3 else int(1.5 * width) | 1
    seen = np.flatnonzero(exposure > 1e-9 * exposure.max())
    return np.interp(np.arange(len(rate)), seen, rate[seen]) if len(seen) else rate


def _shrink(image: Image, variance: Image, pilot: Image | None, level: int = 0) -> Image:
    """Wiener-filter each coefficient. Its energy is that of `pilot`'s, or else is measured around it."""
    if level == LEVELS:
        return image
    shift = 1 << level
    smooth, *details = _bands(image, shift)
    variance = _split(_split(variance, shift, 0)[0], shift, 1)[0] / np.float32(4)
    if pilot is None:
        along, across = 6 * shift + 5, 2 * shift + 1  # an edge is long and thin
        for detail, window in zip(details, [(along, across), (across, along), (along, along)], strict=True):
            energy = np.maximum(uniform_filter(detail * detail, window), 1e-20)
            detail *= (1 - CAUTION * uniform_filter(variance, window) / energy).clip(0, 1)
    else:
        pilot, *guides = _bands(pilot, shift)
        noise = RESIDUAL * variance + 1e-20
        for detail, guide in zip(details, guides, strict=True):
            detail *= 1 - noise / (guide * guide + noise)
    smooth = _shrink(smooth, variance, pilot, level + 1)
    return _merge(_merge(smooth, details[0], shift, 1), _merge(details[1], details[2], shift, 1), shift, 0)


def _bands(image: Image, shift: int) -> list[Image]:
    """The mean, and the differences between columns, between rows and across the diagonal."""
    return [band for half in _split(image, shift, 0) for band in _split(half, shift, 1)]


def _split(image: Image, shift: int, axis: int) -> tuple[Image, Image]:
    mean = (image + np.roll(image, shift, axis)) / 2
    return mean, image - mean


def _merge(mean: Image, detail: Image, shift: int, axis: int) -> Image:
    return (mean + detail + np.roll(mean - detail, -shift, axis)) / 2

"""Running filters along one axis. Importing SciPy's takes longer than calibrating a small capture.

`mode` says how the ends continue, as in `scipy.ndimage`. Windows are odd.
"""

from functools import lru_cache
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

PADDINGS: dict[str, Any] = {"reflect": "symmetric", "wrap": "wrap", "mirror": "reflect", "nearest": "edge"}


def running(join: np.ufunc, values: NDArray, window: int, mode: str = "reflect", axis: int = -1) -> NDArray:
    """The window around each of the `values`, reduced by `join`, such as `np.add` or `np.logical_or`."""
    # By doubling. Unlike a cumulative sum, this is vectorised, and leaves no rounding error where all values are 0.
    runs, length = _extended(values, window // 2, mode, axis).swapaxes(0, axis), values.shape[axis]
    total, done = runs[:length], 1
    for bit in range(1, window.bit_length()):
        runs = join(runs[: -(1 << bit - 1)], runs[1 << bit - 1 :])
        if window >> bit & 1:
            total, done = join(total, runs[done : done + length]), done + (1 << bit)
    return total.swapaxes(0, axis)


def running_mean(values: NDArray, window: int, mode: str = "reflect", axis: int = -1) -> NDArray:
    """The mean around each of the floating-point `values`, in their type."""
    return running(np.add, values, window, mode, axis) / window


def running_median(values: NDArray, window: int, mode: str) -> NDArray:
    """The median around each of (n,) `values`."""
    return np.sort(sliding_window_view(_extended(values, window // 2, mode), window))[:, window // 2]


def gaussian_blur(values: NDArray, sigma: float, mode: str) -> NDArray[np.float64]:
    """(n,) `values` under a Gaussian of `sigma` elements."""
    reach = int(4 * sigma + 0.5)
    kernel = np.exp(-0.5 * (np.arange(-reach, reach + 1) / sigma) ** 2)
    return np.convolve(_extended(values, reach, mode), kernel / kernel.sum(), "valid")


def running_parabola(values: NDArray, window: int) -> NDArray[np.float64]:
    """(n,) `values` on the parabola that fits the nearest whole window (Savitzky and Golay 1964)."""
    half = window // 2
    powers = np.vander(np.linspace(-1, 1, window), 3)
    fit = np.linalg.pinv(powers)
    first, last = powers[:half] @ (fit @ values[:window]), powers[half + 1 :] @ (fit @ values[-window:])
    return np.concatenate([first, np.correlate(values, fit[-1]), last])


def _extended(values: NDArray, margin: int, mode: str, axis: int = -1) -> NDArray:
    if mode == "constant":
        return np.pad(values, [(margin * (each == axis % values.ndim),) * 2 for each in range(values.ndim)])
    before, after = _margins(values.shape[axis], margin, mode)
    return np.concatenate([values.take(before, axis), values, values.take(after, axis)], axis)


@lru_cache(256)
def _margins(length: int, margin: int, mode: str) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    index = np.pad(np.arange(length), margin, PADDINGS[mode])
    return index[:margin].copy(), index[margin + length :].copy()

"""Recovers whole counts from a histogram that was averaged over exposures, or scaled."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from unmix_torch.errors import InputError
from unmix_torch.io.limits import check_limit
from unmix_torch.io.recording import Array

MOST_EXPOSURES = 10_000
TOLERANCE = 0.02  # of one count; it forgives thirds printed with two decimals
SCALED = "The counts are multiples of"


def whole_counts(values: Array, elsewhere: Array, filled: float) -> tuple[Array, tuple[str, ...]]:
    """The (n,) int32 counts behind positive `values`, and a note if they were not whole.

    Args:
        elsewhere: other values of the same array, so that a small crop is scaled like the rest.
        filled: the share of the bins that are not empty.
    """
    others = elsewhere[np.isfinite(elsewhere) & (elsewhere > 0)] if elsewhere.dtype.kind == "f" else values[:0]
    if not len(values) or (values.dtype.kind != "f" and (others == np.floor(others)).all()):
        return values.astype(np.int32, copy=False), ()
    levels = np.union1d(values, others).astype(np.float64)
    for factor in _factors(levels) if len(levels) > 1 or filled < 1 else ():
        # Counts that reach 0 pass through 1. Corrected ones that were printed with few decimals do not.
        if _are_whole(levels * factor) and (filled > 0.5 or levels[0] * factor < 3.5):
            counts = np.rint(values * factor)
            check_limit("photons", counts.sum())
            cause = f"an average of {factor} exposures" if isinstance(factor, int) else "scaled"
            note = f"{SCALED} 1/{factor:.6g}, as if {cause}; multiplied them by {factor:.6g}."
            return counts.astype(np.int32), (note,) * (factor != 1)
    example = next(iter(levels[levels != np.floor(levels)]), levels[0])
    raise InputError(
        f"The histogram holds fractional counts, such as {example:.6g}, and no whole counts can be recovered: "
        "they share no step. Give raw photon counts, not rates or corrected ones; for times, leave bin out of axes."
    )


def _factors(levels: Array) -> Iterator[float]:
    """What may turn the ascending `levels` into counts, the likeliest first."""
    lowest = levels[:64]
    exposures = np.arange(1, MOST_EXPOSURES + 1)
    for tolerance in (1e-5, TOLERANCE):
        yield from exposures[_are_whole(exposures[:, None] * lowest, tolerance)][:8].tolist()
    yield float(1 / levels[0])
    gaps = np.diff(lowest)
    if len(gaps := gaps[gaps > 1e-5 * lowest[1:]]):  # a smaller one is the rounding of a sum
        step = gaps[gaps < 1.5 * gaps.min()].mean()
        yield float(np.rint(levels[0] / step) / levels[0])


def _are_whole(counts: Array, tolerance: float = TOLERANCE) -> Any:
    """Along the last axis. Large counts may have passed through single precision."""
    slack = np.minimum(tolerance + 2e-7 * counts, 0.2)
    return ((abs(counts - np.rint(counts)) <= slack) & (counts > 0.5)).all(-1)

"""Recovers whole counts from a histogram that was averaged or scaled, or whose photons were shared between bins."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from unmix_torch.errors import InputError
from unmix_torch.io.limits import check_limit
from unmix_torch.io.recording import Array

NOT_COUNTS = "Give raw counts; for padded times give pad=VALUE, and no bin in axes."
SCALED = "The counts are multiples of"
SHARED = (
    "The counts have fractions, but each pixel's total is whole, as when a timer's calibration shares each photon "
    "between neighbouring bins. Recovered the photons by rounding each pixel's running sum."
)
MOST_EXPOSURES = 10_000
TOLERANCE = 0.02  # of one count; it forgives thirds printed with two decimals
BY_CHANCE = 1e-6  # sums that are whole less often than that show that photons were shared


def check_counts(counts: Array) -> Array:
    """Refuse values that no scaling makes counts."""
    if counts.dtype.kind in "if" and ((counts < 0).any() or np.isinf(counts).any()):
        raise InputError(f"The histogram holds negative or infinite counts, as after a subtraction. {NOT_COUNTS}")
    return counts


def as_int32(counts: Array, factor: float = 1) -> Array:
    """`counts` times `factor`, rounded."""
    if counts.dtype != np.int32 or factor != 1:
        counts = np.rint(counts * np.float64(factor)) if counts.dtype.kind == "f" or factor != 1 else counts
        check_limit("photons in one bin", counts.max(initial=0))
    return counts.astype(np.int32, copy=False)


def whole_counts(
    pixel: Array, tick: Array, values: Array, elsewhere: Array, filled: float
) -> tuple[Array, tuple[str, ...]]:
    """The (n,) int32 counts behind the values of the occupied bins, and a note if those were not whole.

    Args:
        pixel, tick, values: (n,) each; pixel after pixel, and within each in the order of time.
        elsewhere: other values of the same array, so that a small crop is scaled like the rest.
        filled: the share of the bins that are not empty.
    """
    others = elsewhere[np.isfinite(elsewhere) & (elsewhere > 0)] if elsewhere.dtype.kind == "f" else values[:0]
    if not len(values) or (values.dtype.kind != "f" and (others == np.floor(others)).all()):
        return as_int32(values), ()
    unshared = _unshared(pixel, values) if (values != np.floor(values)).any() else None
    try:
        factor, notes = count_scale(np.union1d(values, others), filled)
    except InputError:
        if unshared is None:
            raise
        return as_int32(unshared), (SHARED,)
    # Both can fit, as shares with two decimals are hundredths. A sum of hundredths is whole once in a hundred times.
    if unshared is not None and _whole_sums(pixel, tick, values) * math.log(factor) > -math.log(BY_CHANCE):
        return as_int32(unshared), (SHARED,)
    return as_int32(values, factor), notes


def count_scale(levels: Array, filled: float) -> tuple[float, tuple[str, ...]]:
    """The factor that makes the distinct, positive and ascending `levels` whole, and a note unless it is 1."""
    levels = levels.astype(np.float64)
    if (levels == np.floor(levels)).all():
        return 1, ()
    for factor in _factors(levels) if len(levels) > 1 or filled < 1 else ():
        # Where most bins are empty, some must hold 3 photons or fewer. Corrected counts with few decimals do not.
        if _are_whole(levels * factor) and (filled > 0.5 or round(levels[0] * factor) <= 3):
            cause = f"an average of {factor} exposures" if isinstance(factor, int) else "scaled"
            note = f"{SCALED} 1/{factor:.6g}, as if {cause}; multiplied them by {factor:.6g}."
            return factor, (note,) * (factor != 1)
    example = levels[levels != np.floor(levels)][0]
    raise InputError(
        f"The histogram holds fractional counts, such as {example:.6g}, and no whole counts can be recovered: "
        "they share no step. Give raw photon counts, not rates or corrected ones; for times, leave bin out of axes."
    )


def _unshared(pixel: Array, values: Array) -> Array | None:
    """Whole counts, if photons were shared between bins, and so each pixel's total is whole.

        counts = diff(round(running sum of the pixel's values))

    This gives each photon to the bin that holds its larger part, and keeps every pixel's total.
    """
    starts = np.flatnonzero(np.diff(pixel, prepend=-1))
    totals, bins = np.add.reduceat(values, starts, dtype=np.float64), np.diff(starts, append=len(values))
    if not _are_whole(totals):
        return None
    # Histograms that were normalised have whole totals too, but all the same, however many bins they fill.
    if np.ptp(np.rint(totals)) == 0 and (totals[0] > 1.5 or bins.max() > 2):
        return None
    running = np.cumsum(values * np.repeat(np.rint(totals) / totals, bins))  # whole at the end of every pixel
    return np.diff(np.floor(running + 0.5), prepend=0)


def _whole_sums(pixel: Array, tick: Array, values: Array) -> int:
    """How many sums of fractions are whole: those of all runs of neighbouring bins, or else those of the pixels."""
    is_fraction, starts_pixel = abs(values - np.rint(values)) > TOLERANCE, np.diff(pixel, prepend=-1) != 0
    starts = np.flatnonzero(starts_pixel | (np.diff(tick, prepend=-1) != 1))
    if not _are_whole(np.add.reduceat(values, starts)):
        starts = np.flatnonzero(starts_pixel)
    return int(np.count_nonzero(np.logical_or.reduceat(is_fraction, starts)))


def _factors(levels: Array) -> Iterator[float]:
    """What may turn the ascending `levels` into counts, the likeliest first."""
    lowest = levels[:64]  # enough to reject nearly all wrong factors, before one is tried on all levels
    exposures = np.arange(1, MOST_EXPOSURES + 1)
    for tolerance in (1e-5, TOLERANCE):
        yield from exposures[_are_whole(exposures[:, None] * lowest, tolerance)][:8].tolist()
    yield float(1 / levels[0])
    gaps = np.diff(lowest)
    if len(gaps := gaps[gaps > 1e-5 * lowest[1:]]):  # a smaller one is the rounding of a sum
        step = gaps[gaps < 1.5 * gaps.min()].mean()
        yield float(np.rint(levels[0] / step) / levels[0])


def _are_whole(counts: Array, tolerance: float = TOLERANCE) -> Any:
    """Whether all along the last axis are whole and not 0. Large counts may have passed through single precision."""
    slack = np.minimum(tolerance + 2e-7 * counts, 0.2)
    return ((abs(counts - np.rint(counts)) <= slack) & (counts > 0.5)).all(-1)

"""Released ways of reading that the package itself no longer uses."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from unmix_torch.errors import InputError
from unmix_torch.io.layouts._arrays import from_array
from unmix_torch.io.layouts._counting import count_up
from unmix_torch.io.layouts._whole_counts import check_counts, whole_counts
from unmix_torch.io.layouts.variables import is_cube as is_cube
from unmix_torch.io.recording import Array, Recording, Request, real_array
from unmix_torch.io.stored import Stored
from unmix_torch.io.ticks import before_period_stop, period_stop
from unmix_torch.physics import Instrument


def within_period(tick: Array, instrument: Instrument, repeats: Array | None = None) -> Array | None:
    """Which ticks lie within the period; None if all do."""
    stop = period_stop(tick, instrument, repeats)
    recording = Recording(np.zeros(len(tick), np.int32), tick, (1, 1), repeats=repeats)
    return None if stop is None or before_period_stop(recording, stop) is recording else tick < stop


def from_padded(padded: Any, pad: float) -> Recording:
    """Read (H, W, slots) times in which `pad` fills the unused slots."""
    times = real_array("A padded array", padded)
    if times.ndim != 3:
        raise InputError(f"A padded array must be (rows, columns, slots), not {times.shape}.")
    return from_array(Stored.of(times), Request(axes=("row", "col", "frame"), pad=pad))


def from_cube(cube: Stored, request: Request) -> Recording:
    """Read an array of any layout that `load` describes."""
    return from_array(cube, request)


def from_counts(pieces: Iterable[tuple[Array, Array, Array]], shape: tuple[int, int]) -> Recording:
    """Read pieces of (pixel, bin, count), each (entries,)."""
    checked = ((pixel, tick, check_counts(count)) for pixel, tick, count in pieces)
    pixel, tick, values = count_up(checked, math.prod(shape))
    counts, notes = whole_counts(pixel, tick, values, values[:0], filled=0)
    return Recording(pixel, tick, shape, notes=notes, repeats=counts)

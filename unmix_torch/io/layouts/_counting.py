"""Adds up photons that come piece by piece, so that memory follows the occupied bins."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from unmix_torch._kernels.columns import join
from unmix_torch.errors import InputError
from unmix_torch.io import stored
from unmix_torch.io.limits import check_limit
from unmix_torch.io.recording import Array

MOST_TICKS = 2**31 - 1


def count_up(pieces: Iterable[tuple[Array, Array, Array]], pixels: int) -> tuple[Array, Array, Array]:
    """Merge pieces of (pixel, tick, count), each (entries,), into one that has each occupied bin once, in order.

    The counts are int32, or float64 where they have fractions or their total is too large for that.
    """
    total: Any = None
    pending: list[tuple[Array, Array, Array]] = []
    photons, waiting = 0.0, 0

    def merged() -> Any:
        from scipy.sparse import csr_array

        pixel, tick, count = join(pending)
        part = csr_array((count, (pixel, tick)), (pixels, MOST_TICKS))
        return part if total is None else total + part

    for pixel, tick, count in pieces:
        if not len(tick):
            continue
        if tick.min() < 0 or tick.max() >= MOST_TICKS:
            raise InputError(f"The times run from {tick.min():,} to {tick.max():,} ticks. Count from the laser pulse.")
        photons += count.sum(dtype=np.float64)
        is_whole = count.dtype.kind != "f" or (count == np.floor(count)).all()
        fits_int32 = is_whole and photons <= np.iinfo(np.int32).max  # so that no bin's sum can overflow
        count = count.astype(np.int32 if fits_int32 else np.float64)
        pending.append((pixel.astype(np.int32), tick.astype(np.int32), count))
        waiting += len(tick)
        occupied = 0 if total is None else total.nnz
        check_limit("occupied bins", occupied)
        if waiting > max(occupied // 2, stored.PIECE):  # ever larger batches keep the time linear
            total, waiting = merged(), 0
    if total is None:  # few, and often as they should be already
        pixel, tick, count = join([(np.zeros(0, np.int32),) * 3, *pending])
        if count.all() and ((pixel[1:] > pixel[:-1]) | (pixel[1:] == pixel[:-1]) & (tick[1:] > tick[:-1])).all():
            return pixel, tick, count
    if pending:
        total = merged()
    total.eliminate_zeros()
    check_limit("occupied bins", total.nnz)
    return np.arange(pixels, dtype=np.int32).repeat(np.diff(total.indptr)), total.indices, total.data

"""Work on the long NumPy columns of a table of events: in threads, and in bounded memory."""

import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np
import torch
from numpy.typing import NDArray

from unmix_torch._kernels.threads import even_slices, map_batches

Array = NDArray[Any]
Columns = Sequence[Array]  # (events,) each
Item = TypeVar("Item")

CACHED_EVENTS = 1 << 18  # whose temporaries stay in a core's cache
SORTED_EVENTS = 1 << 20  # that are sorted in memory at once


class NoScratchSpace(OSError):
    """A temporary file could not be written."""


def in_parallel(read: Callable[[Item], Array], items: Sequence[Item]) -> list[Array]:
    """`[read(item) for item in items]`, where `read` lets go of the interpreter, as reading a file does."""
    return map_batches(read, items, torch.device("cpu"))


def flat_pixels(row: Array, col: Array, width: int, first: int = 0) -> Array:
    """`(row - first) * width + (col - first)` as int32."""
    pixel = np.empty(len(row), np.int32)

    def number(events: slice) -> None:
        pixel[events] = row[events].astype(np.int32) * width + col[events].astype(np.int32) - first * (width + 1)

    map_batches(number, even_slices(len(row), CACHED_EVENTS), torch.device("cpu"))
    return pixel


def join(pieces: list[Any]) -> list[Array]:
    """Concatenate pieces of equally many columns, and empty the list so that they are freed."""
    columns = list(zip(*pieces, strict=True))
    pieces.clear()
    return [np.concatenate(columns.pop(0)) for _ in range(len(columns))]


def by_group(pieces: Callable[[], Iterator[Columns]], count: int, *, in_order: bool = False) -> Iterator[Columns]:
    """For each of `count` groups, the other columns of the events whose first column is that group.

    Time is linear in the events, and memory does not grow with them.

    Args:
        pieces: each call starts from the beginning. There must be a piece, if an empty one.
        in_order: whether it is known that no piece goes back before the last group of an earlier one.
    """
    return _grouped(pieces() if in_order else _ordered(pieces, count), count)


def _grouped(pieces: Iterable[Columns], count: int) -> Iterator[Columns]:
    pending: list[Columns] = []
    current = 0
    for piece in pieces:
        group, *columns = _sorted_by(piece[0], piece)
        empty = [column[:0].copy() for column in columns]
        if not len(group):
            continue
        start = 0
        for stop in group.searchsorted(np.arange(current, group[-1]), "right"):
            pending.append([column[start:stop] for column in columns])
            yield join(pending)
            start = stop
        pending.append([column[start:] for column in columns])
        current = int(group[-1])
    for _ in range(current, count):
        yield join(pending) if pending else empty


def _ordered(pieces: Callable[[], Iterator[Columns]], count: int) -> Iterator[Columns]:
    """The pieces as they are if they are in order; else sorted into blocks of whole groups, through a file."""
    sizes, latest, in_order = np.zeros(count, np.int64), 0, True
    dtypes: list[np.dtype] = []
    for piece in pieces():
        own = [column.dtype for column in piece]
        dtypes = list(map(np.promote_types, dtypes or own, own))
        if len(group := piece[0]):
            np.add.at(sizes, group, 1)
            in_order, latest = in_order and group.min() >= latest, max(latest, group.max())
    if in_order:
        yield from pieces()
        return
    record = np.dtype([("", dtype) for dtype in dtypes])
    before = sizes.cumsum() - sizes
    _, first, block_of = np.unique(before // SORTED_EVENTS, return_index=True, return_inverse=True)
    ends = before[first]
    with tempfile.TemporaryFile() as file:
        for piece in pieces():
            piece = _sorted_by(block_of[piece[0]], piece)
            records = np.rec.fromarrays(list(piece), dtype=record).view(np.ndarray)
            edges = block_of[piece[0]].searchsorted(np.arange(len(ends) + 1))
            for block in np.flatnonzero(np.diff(edges)):
                try:
                    file.seek(ends[block] * record.itemsize)
                    file.write(records[edges[block] : edges[block + 1]].tobytes())
                    file.flush()
                except OSError as error:
                    raise NoScratchSpace(str(error)) from error
            ends += np.diff(edges)
        file.seek(0)
        for start, stop in pairwise([0, *ends]):
            records = np.frombuffer(file.read((stop - start) * record.itemsize), record)
            yield [records[name] for name in record.names or ()]


def _sorted_by(key: Array, columns: Columns) -> Columns:
    if (key[:-1] <= key[1:]).all():
        return columns
    key = key - key.min()
    order = key.astype(np.min_scalar_type(key.max())).argsort(kind="stable")  # short keys get a radix sort
    return [column[order] for column in columns]

"""Deals a file's photons out among the images of a movie, in linear time and bounded memory."""

import tempfile
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import chain, pairwise

import numpy as np

from unmix_torch.errors import InputError
from unmix_torch.io.layouts._counting import join
from unmix_torch.io.recording import Array, FrameStream, Recording

BLOCK = 1 << 20  # events that are sorted at once
OPENING = 1 << 16  # events that are enough to infer from

Columns = Sequence[Array]  # (events,) each


def as_movie(images: Iterator[Recording], starts: range) -> Recording:
    """The sum of the first images, from which readers infer as from a whole file, with all of them as its `reel`."""
    opening, events = [], 0
    for image in images:
        opening.append(image)
        events += int(np.count_nonzero(image.time))  # zeros may be padding
        if events >= OPENING or (events and len(opening) >= 64):
            break
    return replace(summed(opening), reel=FrameStream(starts, chain(opening, images)))


def summed(parts: Sequence[Recording]) -> Recording:
    """The photons of all `parts`. Only the pixels that all of them mask stay masked."""
    lit = [part for part in parts if len(part.time)] or parts[:1]
    pixel, time = (np.concatenate([getattr(part, name) for part in lit]) for name in ("pixel", "time"))
    repeats = None
    if any(part.repeats is not None for part in lit):
        repeats = np.concatenate([np.ones_like(part.pixel) if part.repeats is None else part.repeats for part in lit])
    header = dict(lit[0].header)
    for mask in (part.header.get("mask") for part in lit[1:]):
        if header.get("mask") is not None:
            header["mask"] = None if mask is None else mask & header["mask"]
    left_out = sum((Counter(part.left_out) for part in parts), Counter[str]())
    return replace(lit[0], pixel=pixel, time=time, repeats=repeats, header=header, left_out=left_out)


def by_image(pieces: Callable[[], Iterable[Columns]], starts: range, *, in_order: bool = False) -> Iterator[Columns]:
    """The columns of each image, of pieces whose first column is the frame. There must be a piece, if an empty one.

    Args:
        pieces: each call starts from the beginning.
        starts: the first frame of each image.
        in_order: whether it is known that no piece goes back before the last frame of an earlier one.
    """

    def numbered() -> Iterator[Columns]:
        for frame, *columns in pieces():
            piece = [(frame.astype(np.int64) - starts.start) // starts.step, *columns]
            wanted = (piece[0] >= 0) & (piece[0] < len(starts))
            yield piece if wanted.all() else [column[wanted] for column in piece]

    return _grouped(numbered() if in_order else _ordered(numbered, len(starts)), len(starts))


def _grouped(pieces: Iterable[Columns], count: int) -> Iterator[Columns]:
    pending: list[Columns] = []
    current = 0
    for piece in pieces:
        image, *columns = _sorted_by(piece[0], piece)
        empty = [column[:0].copy() for column in columns]
        if not len(image):
            continue
        start = 0
        for stop in image.searchsorted(np.arange(current, image[-1]), "right"):
            pending.append([column[start:stop] for column in columns])
            yield join(pending)
            start = stop
        pending.append([column[start:] for column in columns])
        current = int(image[-1])
    for _ in range(current, count):
        yield join(pending) if pending else empty


def _ordered(pieces: Callable[[], Iterator[Columns]], count: int) -> Iterator[Columns]:
    """The pieces as they are if they are in order; else sorted into blocks of whole images, through a file."""
    sizes, latest, in_order = np.zeros(count, np.int64), 0, True
    dtypes: list[np.dtype] = []
    for piece in pieces():
        own = [column.dtype for column in piece]
        dtypes = list(map(np.promote_types, dtypes or own, own))
        if len(image := piece[0]):
            np.add.at(sizes, image, 1)
            in_order, latest = in_order and image.min() >= latest, max(latest, image.max())
    if in_order:
        yield from pieces()
        return
    record = np.dtype([("", dtype) for dtype in dtypes])
    before = sizes.cumsum() - sizes
    _, first, block_of = np.unique(before // BLOCK, return_index=True, return_inverse=True)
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
                    raise InputError(f"Cannot sort its frames in a temporary file ({error}). Set TMPDIR.") from error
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

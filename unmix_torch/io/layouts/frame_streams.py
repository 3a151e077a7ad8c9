"""Deals a file's photons out among the images of a movie, and looks at the first few of those."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import chain

import numpy as np

from unmix_torch._kernels.columns import Columns, NoScratchSpace, by_group
from unmix_torch.errors import InputError
from unmix_torch.io.recording import Recording

SAMPLE_EVENTS, SAMPLE_IMAGES = 1 << 16, 64  # either is enough to infer from


def as_movie(images: Iterator[Recording], starts: range) -> Recording:
    """The first of the `images`, which leads to the others. As it may be empty, the first few give header and notes."""
    sample, first = look_ahead(replace(next(images), starts=starts, later=images))
    return replace(first, header=sample.header, notes=sample.notes)


def look_ahead(first: Recording) -> tuple[Recording, Recording]:
    """Photons to infer from, and the recording to go on with in place of `first`.

    The photons are the sum of a movie's first few images. One image is its own sample, and so is the first of a live
    source, which must not be waited for.
    """
    if first.starts is None or len(first.starts) == 1:
        return first, first
    later, seen, events = iter(first.later), [], 0
    for image in chain([first], later):
        seen.append(image)
        events += int(np.count_nonzero(image.time))  # zeros may be padding
        if events >= SAMPLE_EVENTS or (events and len(seen) >= SAMPLE_IMAGES):
            break
    return replace(summed(seen), starts=None, later=()), replace(first, later=chain(seen[1:], later))


def summed(parts: Sequence[Recording]) -> Recording:
    """The photons of all `parts`. The mask is the pixels that all of them mask, and the guide the middle one's."""
    if len(parts) == 1:
        return parts[0]
    lit = [part for part in parts if len(part.time)] or parts[:1]
    pixel, time = (np.concatenate([getattr(part, name) for part in lit]) for name in ("pixel", "time"))
    repeats = detected = None
    if any(part.repeats is not None for part in lit):
        repeats = np.concatenate([np.ones_like(part.pixel) if part.repeats is None else part.repeats for part in lit])
    if any(part.all_detections for part in parts):
        detected = summed([part.all_detections or part for part in parts])
    header = dict(lit[0].header)
    for mask in (part.header.get("mask") for part in lit[1:]):
        if header.get("mask") is not None:
            header["mask"] = None if mask is None else mask & header["mask"]
    left_out = sum((Counter(part.left_out) for part in parts), Counter[str]())
    total = replace(lit[0], pixel=pixel, time=time, repeats=repeats, all_detections=detected)
    return replace(total, header=header, left_out=left_out, guide=parts[len(parts) // 2].guide)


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

    try:
        yield from by_group(numbered, len(starts), in_order=in_order)
    except NoScratchSpace as error:
        raise InputError(f"Cannot sort its frames in a temporary file ({error}). Set TMPDIR.") from error

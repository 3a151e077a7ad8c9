"""Which of several camera images guides which image of a movie."""

from collections.abc import Iterator, Sequence, Sized
from itertools import count, repeat
from typing import Any

from unmix_torch.errors import InputError
from unmix_torch.io.recording import Recording, Request


def guide_numbers(guides: int, first: Recording, request: Request, source: Any) -> Iterator[int]:
    """For each image, the number of its guide among so many `guides`.

    There may be one for all, one for each image, or one for each frame. An image then takes its middle frame's.
    """
    if guides == 1:
        return repeat(0)
    if request.frames_per_image is None:
        if request.frames is None or guides != first.frames:
            raise InputError(f"guide holds {guides:,} images, and the capture is one. Give one, or make a movie.")
        return iter([sum(request.frames) // 2])
    size = request.frames_per_image
    starts: Sequence[int] | None = first.starts
    frames = first.frames
    if starts is None and isinstance(source, Sized):
        frames = len(source)
        start, stop = request.frames or (0, frames)
        starts = range(start, min(stop, frames) - size + 1, size)
    if starts is None:  # a live source, whose length is not known
        return _while_below(guides, count((request.frames or (0,))[0] + size // 2, size))
    if guides == frames:
        return (start + size // 2 for start in starts)
    if guides == len(starts):
        return count()
    raise InputError(
        f"guide holds {guides:,} images, for {frames:,} frames that make {len(starts):,} images. "
        "Give one for each frame, one for each image, or one for all."
    )


def _while_below(guides: int, frames: Iterator[int]) -> Iterator[int]:
    for frame in frames:
        if frame >= guides:
            raise InputError(f"guide holds {guides:,} images, and the source has reached frame {frame:,}. Give more.")
        yield frame

"""The released field `Recording.reel`. This is imported while `io` still is, so it imports nothing from there."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from itertools import chain
from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:
    from unmix_torch.io.recording import Array, Recording


class Reel(NamedTuple):
    """All images of a movie, and the frame at which each `starts`."""

    starts: range
    images: Iterator[Recording]


def reel_of(recording: Recording) -> Reel | None:
    """The member `Recording.reel`."""
    return None if recording.starts is None else Reel(recording.starts, chain([recording], recording.later))


def accepting_reel(init: Callable[..., None]) -> Callable[..., None]:
    """Let `Recording.__init__` take a `reel`. The recording's events are then those of the reel's first image."""

    def init_with_reel(
        self: Recording,
        pixel: Array,
        time: Array,
        shape: tuple[int, int],
        header: Any = None,
        time_unit: Any = None,
        is_signal: Any = None,
        truth: Any = None,
        estimated: Any = (),
        notes: Any = (),
        repeats: Any = None,
        left_out: Any = None,
        bins: Any = None,
        frames: Any = 1,
        placed: Any = False,
        inferred: Any = None,
        reel: Reel | None = None,
        **newer: Any,
    ) -> None:
        if reel is not None:
            first = next(images := iter(reel.images))
            pixel, time, is_signal, repeats = first.pixel, first.time, first.is_signal, first.repeats
            left_out, placed = first.left_out, first.placed
            newer |= {"starts": reel.starts, "later": images}
        header, left_out, inferred = ({} if each is None else each for each in (header, left_out, inferred))
        described = header, time_unit, is_signal, truth, estimated, notes, repeats, left_out, bins, frames, placed
        init(self, pixel, time, shape, *described, inferred, **newer)

    return init_with_reel

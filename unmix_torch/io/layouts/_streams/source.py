"""What a reader tells of its stream."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from unmix_torch.io.recording import Array

MOST_MARKERS = 8  # inputs of a vendor's device


class Events(NamedTuple):
    """A piece of a stream. Each field is (events,).

    Attributes:
        clock: the moment of each event, from the stream's start; int64 or float64.
        channel: the input that it came from; for a marker, the marker's number.
        is_marker: whether it is a signal of the scanner's.
        time: since the last laser pulse, where that is known. It is negative where no sync is near.
    """

    clock: Array
    channel: Array
    is_marker: Array
    time: Array | None = None

    def where(self, chosen: Array | slice) -> "Events":
        """Those that a mask, indices or a slice choose."""
        time = None if self.time is None else self.time[chosen]
        return Events(self.clock[chosen], self.channel[chosen], self.is_marker[chosen], time)

    def is_of(self, channel: int) -> Array:
        """(events,) which came from that input."""
        return (self.channel == channel) & ~self.is_marker

    @staticmethod
    def joined(pieces: Sequence["Events"]) -> "Events":
        return Events(*(None if parts[0] is None else np.concatenate(parts) for parts in zip(*pieces, strict=True)))  # type: ignore[arg-type]


Stream = Callable[[], Iterator[Events]]  # each call starts from the beginning


def mapped(stream: Stream, change: Callable[[Events], Events]) -> Stream:
    return lambda: map(change, stream())


def with_markers(events: Events, bits: Array) -> Events:
    """With an event for each marker of a record. `bits` (events,) has bit n - 1 set for a vendor's marker n."""
    marked = np.flatnonzero(events.is_marker)
    record, bit = np.nonzero(bits[marked, None].astype(np.int64) >> np.arange(MOST_MARKERS) & 1)
    is_further = np.diff(record, prepend=-1) == 0  # a record's second or later marker
    if is_further.any():
        at = marked[record[is_further]]
        events = Events._make(None if column is None else np.insert(column, at, column[at]) for column in events)
    channel = events.channel.copy()
    channel[events.is_marker] = bit + 1
    return events._replace(channel=channel)


def last_before(marks: Array, clock: Array) -> Array:
    """For each moment of `clock`, the index of the last of the ascending `marks` up to it; 0 if there is none."""
    if not len(clock) or (clock[1:] < clock[:-1]).any():
        return np.maximum(marks.searchsorted(clock, "right") - 1, 0)
    # Ascending moments come in runs, whose ends are fewer to search for.
    first, last = np.maximum(marks.searchsorted(clock[[0, -1]], "right") - 1, 0)
    ends = clock.searchsorted(marks[first + 1 : last + 1])
    return np.arange(first, last + 1).repeat(np.diff(ends, prepend=0, append=len(clock)))


@dataclass(frozen=True)
class ScanHeader:
    """What a file says of its scan; 0 where it is silent.

    Attributes:
        line_start, line_stop, frame, pixel: the number of each kind of marker, from 1.
        pixel_time: in the units of the clock.
        sine: the share of a resonant mirror's amplitude that a line covers.
        is_image: false for a point measurement, whose header may still hold the size of an earlier scan.
    """

    rows: int = 0
    columns: int = 0
    line_start: int = 0
    line_stop: int = 0
    frame: int = 0
    pixel_time: float = 0
    bidirectional: bool = False
    sine: float = 0
    pixel: int = 0
    is_image: bool = True


class DetectorArray(NamedTuple):
    """An image with a detector for each pixel.

    Attributes:
        channels: (detectors,) the channel of each.
        pixels: (detectors,) its row-major index; or, if they are `in_sequence`, its place in the order of `scan`.
    """

    channels: Array
    pixels: Array
    shape: tuple[int, int]
    in_sequence: bool


@dataclass(frozen=True)
class Source:
    """A stream, and what its file says of it.

    Attributes:
        clock_unit: seconds.
        has_times: whether the events have their `time`, as in T3 mode. If not, the clock is the timer itself.
        period: the laser's nominal period in seconds.
        sync_channel: the channel that is meant for the laser.
        sync_rate, divider: the pulses a second that it counted, and every how many of them it records one.
        not_photons: the channels that are declared to be no detectors.
        may_combine_markers: whether one event may stand for several markers, with a bit of its channel for each.
    """

    stream: Stream
    clock_unit: float
    has_times: bool
    period: float | None = None
    sync_channel: int | None = None
    sync_rate: float | None = None
    divider: int | None = None
    not_photons: frozenset[int] = frozenset()
    may_combine_markers: bool = False
    scan: ScanHeader = field(default_factory=ScanHeader)
    array: DetectorArray | None = None

"""A pass over a stream that gathers, in bounded memory, what the other steps infer from."""

import math
from collections import Counter, defaultdict
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from unmix_torch.errors import InputError
from unmix_torch.io.layouts._streams.source import Events, Stream
from unmix_torch.io.recording import Array

SAMPLE = 1 << 18  # the most photons that are kept, evenly spread over the stream
OPENING = 1 << 12  # the first events of a channel, which show whether it is periodic
FEW_CHANNELS = 64  # more are the detectors of an array, whose openings are not kept
LONGEST_STEPS, MOST_BACKWARD_STEPS = 32, 1 << 16  # that are kept


class Steps(NamedTuple):
    """Some steps of the clock from one event to the next. Each field is (steps,).

    Attributes:
        event: the index of the later event in the stream.
        clock: its moment.
    """

    event: Array
    clock: Array
    size: Array

    def where(self, chosen: Array | slice) -> "Steps":
        return Steps(self.event[chosen], self.clock[chosen], self.size[chosen])

    def and_those_of(self, other: "Steps") -> "Steps":
        return Steps(*map(np.concatenate, zip(self, other, strict=True)))


@dataclass(frozen=True)
class Survey:
    """Moments are in the units of the stream's clock. A photon is any event that is not yet known to be a marker.

    Attributes:
        events: how many there are.
        channels: the photons of each.
        openings: the first moments of each channel, in order.
        markers: all moments of each marker, in order.
        sample: photons from all over the stream.
        first, last: the moments of the earliest and of the latest photon.
        end: the moment of the event that is stored last.
        longest_gap: between two photons.
        in_order: whether no piece has photons before those of an earlier one.
        forward: the longest steps of the clock, the longest first.
        backward: the steps at which it goes back.
        is_grouped: whether the channels are stored one after the other.
    """

    events: int
    channels: dict[int, int]
    openings: dict[int, Array]
    markers: dict[int, Array]
    sample: Events
    first: float
    last: float
    end: float
    longest_gap: float
    in_order: bool
    forward: Steps
    backward: Steps
    is_grouped: bool

    def photons_of(self, channel: int | None) -> Events:
        """The sample of one channel, or of all."""
        return self.sample if channel is None else self.sample.where(self.sample.is_of(channel))


def survey(stream: Stream) -> Survey:
    photons, steps = _Photons(), _ClockSteps()
    markers: dict[int, list[Array]] = defaultdict(list)
    for events in stream():
        if not len(events.clock):
            continue
        steps.add(events)
        if events.is_marker.any():
            marks = events.where(np.flatnonzero(events.is_marker))
            for number in np.unique(marks.channel).tolist():
                markers[number].append(marks.clock[marks.channel == number])
            events = events.where(~events.is_marker)
        if len(events.clock):
            photons.add(events)
    if not photons.channels or steps.latest is None:
        raise InputError("It holds no photons. Check that the measurement ran.")
    return Survey(
        events=steps.events,
        channels=dict(photons.channels),
        openings={channel: np.sort(clock) for channel, clock in photons.openings.items()},
        markers={number: np.sort(np.concatenate(markers[number])) for number in sorted(markers)},
        sample=Events.joined(photons.sample),
        first=photons.first,
        last=photons.last,
        end=steps.latest.clock.item(),
        longest_gap=photons.longest_gap,
        in_order=photons.in_order,
        forward=steps.forward,
        backward=steps.backward,
        is_grouped=0 < steps.channel_changes < len(photons.channels) + len(markers),
    )


def regular_share(clock: Array, tolerance: float) -> float:
    """The share of the intervals between ascending moments that lie within a relative `tolerance` of their median."""
    intervals = np.diff(clock)
    usual = np.median(intervals) if len(intervals) else 0
    return float(np.mean(abs(intervals - usual) <= tolerance * usual)) if usual > 0 else 0.0


def debounced(clock: Array) -> Array:
    """Ascending moments of a clock signal, without the second edges of its pulses and their ringing."""
    intervals = np.diff(clock)
    if len(intervals) < 3:
        return clock
    # The upper quartile is a whole interval even if every pulse is doubled.
    return clock[np.append(True, intervals > np.quantile(intervals, 0.75, method="lower") / 4)]


class _Photons:
    def __init__(self) -> None:
        self.channels: Counter[int] = Counter()
        self.openings: dict[int, Array] = {}
        self.first, self.last, self.longest_gap, self.in_order = math.inf, -math.inf, 0.0, True
        self.sample: list[Events] = []
        self._stride = 1

    def add(self, photons: Events) -> None:
        clock = np.sort(photons.clock, kind="stable")
        since_last = clock[0] - self.last if self.channels else 0
        self.longest_gap = max(self.longest_gap, np.diff(clock).max(initial=0), since_last)
        self.in_order = self.in_order and bool(since_last >= 0)
        self.first, self.last = min(self.first, clock[0].item()), max(self.last, clock[-1].item())
        self._add_to_sample(photons)
        if photons.channel.min() == photons.channel.max():
            channels, counts = [int(photons.channel[0])], [len(clock)]
        else:
            channels, counts = (each.tolist() for each in np.unique(photons.channel, return_counts=True))
        self.channels.update(dict(zip(channels, counts, strict=True)))
        for channel in channels if len(self.channels) <= FEW_CHANNELS else ():
            opening = self.openings.get(channel, clock[:0])
            if len(opening) < OPENING:
                self.openings[channel] = np.append(opening, photons.clock[photons.channel == channel])[:OPENING]

    def _add_to_sample(self, photons: Events) -> None:
        start = -self.channels.total() % self._stride
        self.sample.append(Events.joined([photons.where(slice(start, None, self._stride))]))  # a copy frees the rest
        if (self.channels.total() + len(photons.clock)) // self._stride > SAMPLE:
            self.sample, self._stride = [Events.joined(self.sample).where(slice(None, None, 2))], 2 * self._stride


class _ClockSteps:
    def __init__(self) -> None:
        self.events = self.channel_changes = 0
        self.forward = self.backward = Steps(*[np.zeros(0, np.int64)] * 3)
        self.latest: Events | None = None

    def add(self, events: Events) -> None:
        before = events.where(slice(1)) if self.latest is None else self.latest
        sizes = np.diff(events.clock, prepend=before.clock)

        def steps_at(index: Array) -> Steps:
            return Steps(self.events + index, events.clock[index], sizes[index])

        to_beat = self.forward.size[-1] if len(self.forward.size) == LONGEST_STEPS else 0
        longer = self.forward.and_those_of(steps_at(np.flatnonzero(sizes > to_beat)))
        self.forward = longer.where(np.argsort(-longer.size)[:LONGEST_STEPS])
        if len(self.backward.size) < MOST_BACKWARD_STEPS:
            self.backward = self.backward.and_those_of(steps_at(np.flatnonzero(sizes < 0)))
        self.channel_changes += int(np.count_nonzero(np.diff(events.channel, prepend=before.channel)))
        self.events, self.latest = self.events + len(sizes), events.where(slice(-1, None))

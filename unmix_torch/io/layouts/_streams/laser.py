"""Times each photon from its laser pulse, in a stream whose clock is the timer itself."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from unmix_torch.io import stored
from unmix_torch.io.layouts._streams.source import Events, Source, Stream, last_before
from unmix_torch.io.layouts._streams.survey import Survey, debounced
from unmix_torch.io.limits import check_limit
from unmix_torch.io.recording import Array

NO_SYNC_NEAR, PAST_THE_PERIOD = -1, -2  # in place of a time
LONGEST_GAP = 256  # in sync intervals. Across a longer gap, the count of the pulses is no longer sure
NEIGHBOURS = 32  # the sync intervals whose mean gives the laser's present period. That is trusted as far beyond
WANDER = 0.1  # by how much of their usual length the intervals between syncs may vary
JITTER = 0.02  # and by how much from one to the next, for a sync to vouch for its neighbour


@dataclass(frozen=True)
class Sync:
    """A `channel` with an event for every `divider`-th laser pulse, about `interval` units of the clock apart."""

    channel: int
    interval: float
    divider: int = 1

    @property
    def period(self) -> float:
        return self.interval / self.divider

    def seconds(self, source: Source) -> float:
        """The period. One that is all but a whole number of ticks becomes that, so that no tick is nearly empty."""
        is_whole = abs(self.period - round(self.period)) < min(0.05, 1e-3 * self.period)
        return (round(self.period) if is_whole else self.period) * source.clock_unit


class Lags(NamedTuple):
    """Some `events`, with (events,) fields.

    Attributes:
        lag: the time since the sync before each; negative before the first sync.
        period: the laser's, just then.
        is_known: whether syncs are near enough to tell where its pulse was.
    """

    events: Events
    lag: Array
    period: Array
    is_known: Array


def mean_interval(clock: Array) -> float | None:
    """Between the ascending events of a sync, apart from missed and doubled ones; None if they are not regular."""
    intervals = np.diff(debounced(clock))
    if (
        len(intervals) < 2 or not (usual := np.quantile(intervals, 0.4, method="lower")) > 0
    ):  # a miss makes a longer one
        return None
    is_single = abs(intervals / usual - 1) < WANDER
    # Of the intervals between random events, one in seven is so near the usual one.
    return float(intervals[is_single].mean()) if is_single.mean() > 0.4 else None


def since_pulse(clock: Array, period: float | Array) -> Array:
    """Times since the last pulse, where pulses come every `period` from the moment 0. Whole ticks stay whole."""
    if clock.dtype.kind == "f" or isinstance(period, int):
        return clock % period
    return ((clock + 0.5) % period).astype(np.int64)


def snapped(ratio: float) -> float:
    """A ratio of two times, as an int where only their rounding keeps it from being one."""
    return round(ratio) if abs(ratio - round(ratio)) < 1e-12 * ratio else ratio


def timed_by_period(events: Events, period: float) -> Events:
    """With the times that follow if the laser fires at the moment 0, and then exactly every `period`."""
    return events._replace(time=since_pulse(events.clock, snapped(period)))


def timed_by_sync(stream: Stream, found: Survey, sync: Sync) -> Stream:
    """With each event's time since its own pulse. The pulses between two syncs are evenly spaced."""

    def pieces() -> Iterator[Events]:
        for events, lag, period, is_known in since_sync(stream, found, sync):
            time = since_pulse(lag, period)
            time[time >= sync.period] = PAST_THE_PERIOD  # the laser was slower than its mean
            time[~is_known] = NO_SYNC_NEAR
            yield events._replace(time=time)

    return pieces


def since_sync(stream: Stream, found: Survey, sync: Sync) -> Iterator[Lags]:
    """Piece by piece. An event waits for the next syncs, which may lie in a later piece."""
    waiting: list[Events] = []
    syncs = found.openings[sync.channel][:0]
    for events in _sorted(stream, found) if len(found.backward.size) else stream():
        if not len(events.clock):
            continue
        syncs = np.append(syncs[-4 * NEIGHBOURS :], events.clock[events.is_of(sync.channel)])
        pulses = _true_syncs(syncs, sync.interval)
        # The last syncs may yet prove spurious. No event waits for longer than a sync could still serve it.
        settled = max(pulses[-3] if len(pulses) > 3 else -math.inf, events.clock[-1] - 2 * LONGEST_GAP * sync.interval)
        events = Events.joined([*waiting, events])
        ready = int(events.clock.searchsorted(settled))
        waiting = [events.where(slice(ready, None))]
        yield _lags(events.where(slice(ready)), pulses, sync)
    yield _lags(waiting[0], pulses, sync)


def _true_syncs(clock: Array, interval: float) -> Array:
    """Without doubled and spurious events: those that crowd another, and have none a whole interval away."""
    crowded = np.flatnonzero(np.diff(clock) < (1 - WANDER) * interval)
    if not len(crowded):
        return clock
    doubtful, tolerance = np.union1d(crowded, crowded + 1), JITTER * interval
    expected = clock[doubtful, None] + interval * np.array([-2, -1, 1, 2])
    is_vouched_for = (clock.searchsorted(expected + tolerance) > clock.searchsorted(expected - tolerance)).any(1)
    clock = np.delete(clock, doubtful[~is_vouched_for])
    return clock[np.diff(clock, prepend=-math.inf) >= interval / 2]  # of a doubled pulse, the first edge


def _lags(events: Events, pulses: Array, sync: Sync) -> Lags:
    if len(pulses) < 2:
        return Lags(events, events.clock, np.full(events.clock.shape, sync.period), np.zeros_like(events.is_marker))
    intervals = np.diff(pulses)
    present = _present_interval(intervals, sync.interval) / sync.divider
    count = np.rint(intervals / present)  # of the pulses from one sync to the next, with those that it missed
    is_bridged = intervals <= LONGEST_GAP * sync.interval
    periods = np.append(np.where(is_bridged, intervals / np.maximum(count, 1), present), present[-1])
    before = last_before(pulses, events.clock)
    lag = events.clock - pulses[before]
    is_known = np.append(is_bridged, False)[before] & (lag >= 0) | (abs(lag) <= NEIGHBOURS * sync.interval)
    return Lags(events, lag, periods[before], is_known)


def _present_interval(intervals: Array, usual: float) -> Array:
    """(intervals,) the mean of the neighbouring intervals in which no sync was missed."""
    is_single = abs(intervals / usual - 1) < WANDER
    total, count = (np.append(0, values.cumsum()) for values in (intervals * is_single, is_single))
    index = np.arange(len(intervals))
    start, stop = np.maximum(index - NEIGHBOURS // 2, 0), np.minimum(index + NEIGHBOURS // 2, len(intervals))
    singles = count[stop] - count[start]
    return np.where(singles > 0, (total[stop] - total[start]) / np.maximum(singles, 1), usual)


def _sorted(stream: Stream, found: Survey) -> Iterator[Events]:
    """The events in the order of their moments. Only a stream that is stored otherwise is read whole for this."""
    check_limit("photons", found.events)
    events = Events.joined(list(stream()))
    order = events.clock.argsort(kind="stable")
    return (events.where(order[start : start + stored.PIECE]) for start in range(0, len(order), stored.PIECE))

"""Finds the jumps of a stream's clock, and undoes those whose size the data tell.

A jump is a step of the clock, forward or back, that is far longer than every ordinary step. It is undone if

- the clock jumps back again within a few events, which were stamped wrongly;
- it is a power of two, as when an overflow of a counter is recorded twice or not at all; or
- the scan then ends with a whole frame, and otherwise would not.
"""

import math
from collections.abc import Iterator

import numpy as np

from unmix_torch.errors import warn
from unmix_torch.io._keys import spell
from unmix_torch.io.layouts._streams.source import Events, Source, Stream
from unmix_torch.io.layouts._streams.survey import LONGEST_STEPS, Steps, Survey
from unmix_torch.io.recording import Array, Request

FAR_LONGER = 16  # times the longest ordinary step
FEW_EVENTS = 4
# A pause can be a power of two by chance, to within an ordinary step. At this ratio, about one pause in 200 is.
UNLIKELY_PAUSE = 256
SHORTEST_COUNTER = 1 << 12  # a shorter pause may be a dark pixel whose dwell time is a power of two


def without_jumps(stream: Stream, found: Survey, source: Source, request: Request, notes: list[str]) -> Stream | None:
    """The stream with its clock repaired; None if there is nothing to undo. Warns of the jumps that remain."""
    if source.array is not None or len(found.forward.size) < LONGEST_STEPS:
        return None
    jumps, ordinary = _find_jumps(found)
    excess = np.zeros_like(jumps.size)  # what is taken off the clock from each jump on
    _undo_stray_stamps(jumps, ordinary, excess)
    for index in np.flatnonzero(excess == 0):
        excess[index] = _counter_overflow(jumps.size[index].item(), ordinary)
    if not _is_out_of_order(jumps, excess):
        if request.dwell is not None and request.shape is not None:
            _fit_to_dwell(jumps, ordinary, excess, found, source, request)
        elif (unexplained := np.flatnonzero((excess == 0) & (jumps.size < 0))).size:
            warn(f"{_described(jumps, unexplained[0], source)} The events after it are taken to follow at once.")
            excess[unexplained] = jumps.size[unexplained]
    elif not excess.all():
        return None
    if not excess.any():
        return None
    first, undone = int(np.flatnonzero(excess)[0]), np.count_nonzero(excess)
    notes.append(
        f"{_described(jumps, first, source)} Undid {'that jump' if undone == 1 else f'{undone:,} such jumps'}."
    )
    # Where the very first stamps are the wrong ones, they move and the others stay.
    start = excess[jumps.event <= FEW_EVENTS].sum()
    return _shifted(stream, jumps.event, start - np.append(0, excess.cumsum()))


def _find_jumps(found: Survey) -> tuple[Steps, float]:
    """The jumps in the stream's order, and the longest ordinary step."""
    sizes = found.forward.size[: LONGEST_STEPS // 2 + 1]
    count = np.flatnonzero(sizes[:-1] > FAR_LONGER * sizes[1:]).max(initial=-1) + 1
    ordinary = sizes[count].item()
    backward = found.backward.where((found.backward.size < -FAR_LONGER * ordinary) & (not found.is_grouped))
    jumps = found.forward.where(slice(count)).and_those_of(backward)
    return jumps.where(jumps.event.argsort()), ordinary


def _undo_stray_stamps(jumps: Steps, ordinary: float, excess: Array) -> None:
    is_near, cancels = np.diff(jumps.event) <= FEW_EVENTS, abs(jumps.size[:-1] + jumps.size[1:]) <= 2 * ordinary
    for index in np.flatnonzero(is_near & cancels):
        if not excess[index]:
            excess[index] = _counter_overflow(jumps.size[index].item(), ordinary) or jumps.size[index]
            excess[index + 1] = -excess[index]


def _counter_overflow(size: float, ordinary: float) -> int:
    """The power of two, with its sign, that leaves of a jump an ordinary step; or 0."""
    if not isinstance(size, int) or 0 < size < max(UNLIKELY_PAUSE * ordinary, SHORTEST_COUNTER):
        return 0
    overflow = 1 << size.bit_length() - 1 if size > 0 else -(1 << (-size - 1).bit_length())
    return overflow if size - overflow <= ordinary else 0


def _is_out_of_order(jumps: Steps, excess: Array) -> bool:
    """Whether the clock goes back so often that the events were not stored in the order of their arrival."""
    return bool(np.count_nonzero((jumps.size < 0) & (excess == 0)) > LONGEST_STEPS)


def _fit_to_dwell(
    jumps: Steps, ordinary: float, excess: Array, found: Survey, source: Source, request: Request
) -> None:
    """Settle the jumps of unknown size. Without markers, each would misplace all photons after it."""
    assert request.dwell is not None and request.shape is not None
    frame = request.dwell / source.clock_unit * math.prod(request.shape)
    starts_anew = (jumps.size < 0) & (jumps.clock <= found.first + FAR_LONGER * ordinary)  # frames with their own clock
    at_an_end = np.minimum(jumps.event, found.events - jumps.event) <= FEW_EVENTS
    is_stray = (excess == 0) & at_an_end & ((abs(jumps.size) > frame) | (jumps.size < 0))
    excess[is_stray] = jumps.size[is_stray]
    is_long = abs(jumps.size) > frame / max(request.shape)  # a shorter gap may be a dark part of a line
    unexplained = np.flatnonzero((excess == 0) & is_long & ~starts_anew & ~at_an_end)
    if not unexplained.size:
        return

    def ends_with_a_frame(moment: float) -> bool:
        return abs((moment / frame + 0.5) % 1 - 0.5) * frame <= 2 * ordinary

    end, gaps = found.end - excess.sum(), jumps.size[unexplained]
    # Only a clock that counts pulses can be moved by a rough amount; any other would lose the laser's phase.
    if source.has_times and ends_with_a_frame(end - gaps.sum()) and not ends_with_a_frame(end):
        excess[unexplained] = end - round((end - gaps.sum()) / frame) * frame if len(gaps) == 1 else gaps
    elif not (ends_with_a_frame(end) and ((gaps > 0) & (gaps < FAR_LONGER * frame)).all()):  # else a dark stretch
        index = unexplained[0]
        before = int((jumps.clock[index] - jumps.size[index] - excess[:index].sum()) // frame)
        warn(
            f"{_described(jumps, index, source)} Unless the scan went on in the dark, the photons after that are in "
            f"the wrong pixels. To leave them out, give {spell(frames=(0, max(before, 1)))}"
        )


def _described(jumps: Steps, index: int, source: Source) -> str:
    seconds, event = float(jumps.size[index]) * source.clock_unit, int(jumps.event[index])
    return f"The clock jumps {'ahead' if seconds > 0 else 'back'} by {abs(seconds):.4g} s at event {event:,}."


def _shifted(stream: Stream, starts: Array, shifts: Array) -> Stream:
    """The stream with `shifts[i + 1]` added to its clock from the event `starts[i]` on, and `shifts[0]` before."""

    def pieces() -> Iterator[Events]:
        done = 0
        for events in stream():
            index = np.arange(done, done := done + len(events.clock))
            yield events._replace(clock=events.clock + shifts[starts.searchsorted(index, "right")])

    return pieces

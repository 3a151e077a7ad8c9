"""Tells a stream's detectors from the channels that carry the laser's sync or the scanner's markers."""

import math
from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from unmix_torch.errors import InputError, warn
from unmix_torch.io._keys import spell
from unmix_torch.io.layouts._streams.divider import RATE_ERROR, Harmonics
from unmix_torch.io.layouts._streams.laser import WANDER, Sync, mean_interval
from unmix_torch.io.layouts._streams.source import Events, Source, Stream
from unmix_torch.io.layouts._streams.survey import FEW_CHANNELS, Survey, debounced, regular_share
from unmix_torch.io.recording import Array, Request

FEWEST_SYNCS = 16
# The intervals of a sync change by less than the larger of these from one to the next. A detector that fires at
# nearly every pulse is periodic too, but only to within the pulse's width.
SYNC_JITTER_SECONDS, SYNC_JITTER_SHARE, SYNC_JITTER_TICKS = 100e-12, 1e-4, 2
MARKER_JITTER = 0.02  # of the interval between two markers
FASTEST_MARKER = 16  # laser periods. A faster periodic channel may be a saturated detector


@dataclass(frozen=True)
class Roles:
    """The `sync`, the channels that are `markers`, and those that are `unused` once the photons are timed."""

    sync: Sync | None
    markers: frozenset[int]
    unused: frozenset[int]

    def labelled(self, events: Events) -> Events:
        """With the markers flagged as such, and without the unused channels."""
        events = events.where(events.is_marker | ~np.isin(events.channel, list(self.unused)))
        return events._replace(is_marker=events.is_marker | np.isin(events.channel, list(self.markers)))


def sort_channels(stream: Stream, found: Survey, source: Source, request: Request, notes: list[str]) -> Roles:
    """The keys decide first, then the file, and then the events themselves."""
    named = {number for number in (request.markers or {}).values() if number not in found.markers}
    markers = (named | source.not_photons) & found.channels.keys()
    pixels = set() if source.array is None else set(source.array.channels.tolist())
    if source.has_times and request.sync_channel is not None:
        raise InputError("Its photons are already timed from the laser's pulses. Leave sync_channel out.")
    sync = None if source.has_times else _find_sync(stream, found, source, request, named | pixels, notes)
    laser = {sync.channel if sync else None, source.sync_channel if source.sync_channel in markers else None} - {None}
    if source.array is None and len(found.channels) <= FEW_CHANNELS:
        period = sync.period if sync else (request.period or source.period or 0) / source.clock_unit
        others = found.channels.keys() - markers - laser
        if undeclared := _undeclared_markers(found, others, markers - laser, period, request):
            notes.append(
                f"Took the channel{'s' * (len(undeclared) > 1)} {_listed(undeclared)} for the scanner's markers."
            )
            markers |= undeclared
    unused = {channel for channel in laser if channel is not None and channel not in named}
    is_inferred = sync is not None and sync.channel not in (request.sync_channel, source.sync_channel)
    if sync is not None and is_inferred and _is_also_a_marker(sync.channel, found, markers - laser, request):
        markers, unused = markers | {sync.channel}, unused - {sync.channel}
    return Roles(sync, frozenset(markers - unused), frozenset(unused))


def _find_sync(
    stream: Stream, found: Survey, source: Source, request: Request, named: Collection[int], notes: list[str]
) -> Sync | None:
    """The stated sync channel, or else the fastest periodic one that the photons follow."""
    stated = _stated_sync(found, source, request)
    candidates = [stated] if stated else _periodic_channels(found, source, [*named, request.channel])
    if not candidates:
        return None
    detector = _main_detector(found, source, request, [sync.channel for sync in candidates])
    nominal = (request.period or source.period or 0) / source.clock_unit
    if not nominal and source.sync_rate and stated and stated.channel == source.sync_channel:
        nominal = 1 / source.sync_rate / source.clock_unit
    for sync in candidates:
        harmonics = Harmonics.of(stream, found, sync, detector, source.clock_unit)
        if stated or _is_the_laser(sync, harmonics, nominal, found, request):
            break
    else:
        sync = candidates[0]
        if not _may_be_the_laser(sync, nominal, source, request):
            return None
        harmonics = Harmonics.of(stream, found, sync, detector, source.clock_unit)
    sync = replace(sync, divider=_divider(sync, harmonics, nominal, source))
    if sync.channel != source.sync_channel or sync.divider > 1:
        name = "the sync input" if sync.channel == source.sync_channel else f"channel {sync.channel}"
        pulses = "each laser pulse" if sync.divider == 1 else f"one laser pulse in {sync.divider:,}"
        notes.append(
            f"Timed the photons from {name}, which has {pulses}; the period is {sync.seconds(source) * 1e9:.8g} ns."
        )
    return sync


def _stated_sync(found: Survey, source: Source, request: Request) -> Sync | None:
    channel = source.sync_channel if request.sync_channel is None else request.sync_channel
    interval = mean_interval(found.openings[channel]) if channel in found.openings else None
    if request.sync_channel is not None:
        if channel not in found.channels:
            raise InputError(f"sync_channel={channel} has no events. The channels are {_listed(found.channels)}.")
        if channel == request.channel or len(found.channels) == 1:
            raise InputError(f"Channel {channel} cannot be both sync_channel and the detector. Check the two keys.")
        if interval is None:
            periodic = [sync.channel for sync in _periodic_channels(found, source, ())]
            cure = f"Try {spell(sync_channel=periodic[0])}" if periodic else "Check which channel has the laser."
            raise InputError(f"The events of sync_channel={channel} are not periodic, as a laser's are. {cure}")
    return None if channel is None or interval is None else Sync(channel, interval)


def _periodic_channels(found: Survey, source: Source, excluded: Collection[int | None]) -> list[Sync]:
    """The channels that are as regular as a laser, the fastest first. One detector always remains."""
    jitters, syncs = {}, []
    for channel, opening in found.openings.items():
        if channel in excluded or len(opening) < FEWEST_SYNCS or (interval := mean_interval(opening)) is None:
            continue
        intervals = np.diff(debounced(opening))
        changes = abs(np.diff(intervals[abs(intervals / interval - 1) < WANDER]))
        ticks = SYNC_JITTER_TICKS if opening.dtype.kind != "f" else 0
        jitters[channel] = np.median(changes) if len(changes) else math.inf
        if jitters[channel] <= max(SYNC_JITTER_SECONDS / source.clock_unit, SYNC_JITTER_SHARE * interval, ticks):
            syncs.append(Sync(channel, interval))
    detectors = found.channels.keys() - source.not_photons
    if syncs and detectors <= {sync.channel for sync in syncs}:
        syncs.remove(max(syncs, key=lambda sync: (sync.channel in detectors, jitters[sync.channel])))
    return sorted(syncs, key=lambda sync: sync.interval)


def _main_detector(found: Survey, source: Source, request: Request, periodic: Collection[int]) -> int:
    def rank(channel: int) -> tuple[bool, bool, bool, int]:
        is_regular = channel in found.openings and _is_regular(found.openings[channel])
        may_be_detector = channel not in periodic and channel not in source.not_photons
        return channel == request.channel, may_be_detector, not is_regular, found.channels[channel]

    return max(found.channels, key=rank)


def _is_the_laser(sync: Sync, harmonics: Harmonics, nominal: float, found: Survey, request: Request) -> bool:
    """Whether the photons follow a periodic channel as they follow a laser, and not as they follow a scan."""
    if nominal:
        is_near = harmonics.divider_near(sync.interval / nominal) is not None
        if is_near or found.channels[sync.channel] < math.prod(request.shape or ()):
            return is_near
    divider = harmonics.divider()
    return divider is not None and divider * found.channels[sync.channel] >= 2 * math.prod(request.shape or ())


def _may_be_the_laser(sync: Sync, nominal: float, source: Source, request: Request) -> bool:
    """Where the photons show no returns to judge by: whether a channel is too fast to be the scanner's."""
    is_faster_than_pixels = request.dwell is not None and 2 * sync.interval * source.clock_unit < request.dwell
    return is_faster_than_pixels or sync.interval < FASTEST_MARKER * nominal


def _divider(sync: Sync, harmonics: Harmonics, nominal: float, source: Source) -> int:
    """That of the nominal period or of the file, where there is one; else the one that the photons show."""
    shown, nanoseconds = harmonics.divider(), sync.interval * source.clock_unit * 1e9
    stated = source.divider if sync.channel == source.sync_channel else None
    if stated and stated > 1 and (not nominal or shown == stated):  # a header's rate may be that after the divider
        return stated
    if not nominal:
        return shown or 1
    ratio = sync.interval / nominal
    divider = harmonics.divider_near(ratio) or max(round(ratio), 1)
    if abs(ratio / divider - 1) > RATE_ERROR or (shown and shown % divider != 0) or (shown or 0) > divider:
        likely = spell(**{"instrument.period": f"{nanoseconds / (shown or divider):.8g}ns"})
        warn(
            f"The period of {nominal * source.clock_unit * 1e9:.8g} ns does not fit the syncs, which are "
            f"{nanoseconds:.8g} ns apart, and the photons between them. Try {likely}"
        )
    return divider


def _undeclared_markers(
    found: Survey, channels: Collection[int], declared: Collection[int], period: float, request: Request
) -> set[int]:
    """Those of `channels` that behave as a scanner's signals. The requested or the likeliest detector is none."""

    def lacks_times(channel: int) -> bool:
        """A marker has no time of flight, so converters give it 0."""
        time = found.photons_of(channel).time
        return time is not None and len(time) > 0 and not time.any()

    def is_clock(channel: int) -> bool:
        opening = found.openings[channel]
        if found.sample.time is not None and (declared or found.markers):  # such a file flags its markers
            return _is_regular(opening) and lacks_times(channel)
        return _is_regular(opening) and (
            lacks_times(channel) or np.median(np.diff(debounced(opening))) >= FASTEST_MARKER * period
        )

    if len(channels) < 2:
        return set()
    clocks = {channel for channel in channels if channel != request.channel and is_clock(channel)}
    if not (clocks or declared or found.markers):  # a frame marker alone places no photon
        return set()
    rest = [channel for channel in channels if channel != request.channel and channel not in clocks]
    markers = clocks | {channel for channel in rest if lacks_times(channel)}
    if clocks or found.sample.time is None:
        fastest = max(
            [found.openings[channel] for channel in (*clocks, *declared)] + [*found.markers.values()], key=len
        )
        markers |= {channel for channel in rest if _frames_a_scan(found.openings[channel], fastest)}
    if markers == set(channels):
        markers.remove(max(markers, key=found.channels.__getitem__))
    return markers


def _is_regular(clock: Array) -> bool:
    """Whether most intervals are alike; the others are flybacks. A line's start and its stop may take turns."""
    readings = [clock, debounced(clock), clock[::2] if len(clock) >= FEWEST_SYNCS else clock]
    return any(len(moments) > 2 and regular_share(moments, MARKER_JITTER) > 0.6 for moments in readings)


def _frames_a_scan(clock: Array, fastest: Array) -> bool:
    """Whether one or two events, too few to be regular, come before the first or after the last of other markers."""
    return len(clock) <= 2 and bool(clock[0] <= fastest[0] or clock[-1] >= fastest[-1])


def _is_also_a_marker(channel: int, found: Survey, markers: Collection[int], request: Request) -> bool:
    """Whether an inferred sync is a pixel or line clock that runs in step with the laser."""
    if request.dwell is not None or request.shape is None:
        return False
    others = [found.openings[marker] for marker in markers] + list(found.markers.values())
    if not others:
        return found.channels[channel] <= math.prod(request.shape) + 1
    opening = found.openings[channel]
    between = [np.diff(opening.searchsorted(other[other <= opening[-1]])) for other in others]
    return any(len(counts) and np.isin(counts, [1, *request.shape]).mean() > 0.9 for counts in between)


def _listed(channels: Collection[int]) -> str:
    return ", ".join(map(str, sorted(channels)))

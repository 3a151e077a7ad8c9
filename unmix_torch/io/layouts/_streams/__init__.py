"""Photons in the order of their arrival. The moment of each tells its pixel, its frame and its time of flight.

A reader describes its file as a `Source`. Every format then takes the same steps, a module each:

    survey      count the events of each channel, and collect the markers
    jumps       undo the jumps of the clock
    channels    tell the detectors from the laser's sync and from the scanner's markers
    laser       time each photon from its pulse; `drift` checks that where there is no sync
    markers     tell the markers of pixels, lines and frames apart
    lines       follow the beam by those markers; `scans` does so by its dwell time
    placing     put each photon into its frame and pixel
"""

from dataclasses import replace
from functools import partial

import numpy as np

from unmix_torch.errors import InputError
from unmix_torch.io import stored
from unmix_torch.io._keys import spell
from unmix_torch.io._pulses import decay_variables
from unmix_torch.io.layouts._streams.channels import sort_channels
from unmix_torch.io.layouts._streams.drift import warn_of_drift
from unmix_torch.io.layouts._streams.jumps import without_jumps
from unmix_torch.io.layouts._streams.laser import timed_by_period, timed_by_sync
from unmix_torch.io.layouts._streams.markers import scan_by_markers
from unmix_torch.io.layouts._streams.placing import place_photons
from unmix_torch.io.layouts._streams.scans import Scan, scan_by_detectors, scan_by_dwell
from unmix_torch.io.layouts._streams.source import (
    DetectorArray,
    Events,
    ScanHeader,
    Source,
    Stream,
    mapped,
    with_markers,
)
from unmix_torch.io.layouts._streams.survey import Survey, survey
from unmix_torch.io.recording import Array, Recording, Request
from unmix_torch.io.stored import Stored
from unmix_torch.io.ticks import LONGEST_TICK, NO_TICK

__all__ = [
    "DetectorArray",
    "Events",
    "ScanHeader",
    "Source",
    "Stream",
    "from_stream",
    "from_time_tags",
    "pulse_histograms",
    "with_markers",
]


def from_stream(source: Source, request: Request) -> Recording:
    """The photons of the requested channel, frames and crop. The header has the period, where a sync measured it."""
    if request.dwell is not None and request.markers:
        raise InputError("dwell and markers both say where the beam is. Give one.")
    notes: list[str] = []
    stream = source.stream
    found = survey(stream)
    if (repaired := without_jumps(stream, found, source, request, notes)) is not None:
        stream, found = repaired, survey(repaired)
    roles = sort_channels(stream, found, source, request, notes)
    nominal_period = None
    if roles.sync is not None:
        stream = timed_by_sync(stream, found, roles.sync)
    elif not source.has_times:
        nominal_period = _nominal_period(source, found, request)
        timed = partial(timed_by_period, period=nominal_period)
        stream, found = mapped(stream, timed), replace(found, sample=timed(found.sample))
    if roles.markers or roles.unused:
        stream = mapped(stream, roles.labelled)
        found = survey(stream)
    scan = _scan(found, source, request, notes)
    recording = place_photons(stream, found, scan, request, notes)
    if nominal_period is not None:
        warn_of_drift(found.photons_of(request.channel), nominal_period, scan, source.clock_unit)
    return recording if roles.sync is None else replace(recording, header={"period": roles.sync.seconds(source)})


def from_time_tags(
    tags: Stored, request: Request, time_unit: float | None = None, channels: Stored | None = None
) -> Recording:
    """Read a vector of absolute times, in ticks or in `time_unit` seconds, with a vector of their `channels`."""
    if not tags.is_numeric:
        raise InputError("Time tags must be a dense vector of numbers. Leave dwell out, or save them so.")
    unit = time_unit or request.bin_width
    if unit is None:
        raise InputError(NO_TICK)
    sample = tags.sample()
    is_whole = unit <= LONGEST_TICK and bool((sample == np.floor(sample)).all())
    resolution = max(request.period / unit / 1000 if request.period else 1e-10 / unit, 1 if is_whole else 0)

    def events(start: int) -> Events:
        stop = min(start + stored.PIECE, tags.size)
        clock = tags.run(start, stop)
        _check_tags(clock, resolution)
        channel = np.zeros(len(clock), np.int8) if channels is None else channels.run(start, stop).astype(np.int64)
        clock = clock.astype(np.int64 if is_whole or clock.dtype.kind != "f" else np.float64)
        return Events(clock, channel, np.zeros(len(clock), bool))

    source = Source(lambda: map(events, range(0, tags.size, stored.PIECE)), unit, has_times=False)
    return replace(from_stream(source, request), time_unit=time_unit)


def pulse_histograms(stream: Stream, bins: int, bin_width: float | None) -> dict[str, Stored]:
    """The histogram of each channel's times, all below `bins`, as variables: a point measurement of the pulse."""
    curves: dict[int, Array] = {}
    for events in stream():
        assert events.time is not None
        for channel in np.unique(events.channel[~events.is_marker]).tolist():
            curves[channel] = curves.get(channel, 0) + np.bincount(events.time[events.is_of(channel)], None, bins)
    last = max((int(np.flatnonzero(curve)[-1]) for curve in curves.values()), default=0)
    return decay_variables({channel: curve[: last + 1] for channel, curve in curves.items()}, bin_width)


def _check_tags(clock: Array, resolution: float) -> None:
    """Refuse tags that their type cannot hold. Floats must tell apart moments that differ by `resolution`."""
    if not (np.isfinite(clock) & (clock >= 0)).all():
        raise InputError("Some time tags are negative, NaN or infinite. Remove them.")
    if clock.dtype.kind == "f" and np.spacing(clock.max()) > resolution:
        raise InputError(f"The time tags have lost their last digits in {clock.dtype}. Save them as int64.")
    if clock.dtype.kind in "iu" and clock.itemsize < 8 and len(clock) > 1:
        half = np.iinfo(clock.dtype).max // 2
        if 0 < np.mean((clock[:-1] > 1.5 * half) & (clock[1:] < half / 2)) < 0.01:
            raise InputError(f"The time tags overflow their {clock.dtype} and start again. Unwrap them into int64.")


def _nominal_period(source: Source, found: Survey, request: Request) -> float:
    """In units of the clock."""
    if period := request.period or source.period:
        return period / source.clock_unit
    several = f"If one of the channels {sorted(found.channels)} carries the laser, name it with sync_channel. "
    raise InputError(
        f"It has no regular sync, so the pulses are counted from time 0. {several * (len(found.channels) > 1)}"
        "Give the laser's period: instrument.period=100ns"
    )


def _scan(found: Survey, source: Source, request: Request, notes: list[str]) -> Scan:
    if source.array is not None:
        return scan_by_detectors(source.array)
    header = source.scan
    size = (header.rows, header.columns) if header.rows and header.columns else None
    if request.dwell is None and (found.markers or request.markers):
        if request.shape is None and not (size and header.is_image):
            raise InputError("It has a scanner's markers, but no image size. Give it, as in shape=[256,256]")
        return scan_by_markers(found, source, request, notes)
    shape = request.shape or size
    if request.dwell is None or shape is None:
        keys = spell(shape=shape or ("ROWS", "COLUMNS"), dwell=request.dwell or "100us")
        hint = "If a channel is the scanner's clock, name it with markers. " * (len(found.channels) > 1)
        raise InputError(
            f"It is a stream of photons, with no image. {hint}Give the scan's size and time a pixel: {keys}"
        )
    return scan_by_dwell(found, shape, request.dwell / source.clock_unit)

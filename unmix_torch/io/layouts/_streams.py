"""Photons in the order of their arrival, from a scanner: the moment of each tells its frame and its pixel."""

import math
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from unmix_torch.errors import InputError, warn
from unmix_torch.io import stored
from unmix_torch.io._account import OTHER_CHANNELS, OTHER_FRAMES, OUTSIDE_CROP
from unmix_torch.io._keys import spell
from unmix_torch.io.layouts._counting import count_up, join
from unmix_torch.io.layouts._raster import pixel_table
from unmix_torch.io.layouts.frame_streams import as_movie, by_image
from unmix_torch.io.limits import check_limit
from unmix_torch.io.recording import Array, Recording, Request
from unmix_torch.io.stored import Stored
from unmix_torch.io.ticks import NO_TICK

NO_EVENTS = np.zeros(0, np.int64)
UNFINISHED = "in unfinished frames (only whole frames are summed, to keep the exposure even, unless frames is given)"
OFF_IMAGE = "outside the image's lines"


class Chunk(NamedTuple):
    """A part of a stream.

    Attributes:
        clock: (photons,) the moment of each, from the stream's start.
        time: (photons,) since the last pulse.
        channel: (photons,) its detector.
        marker_clock, marker_bits: (markers,) the moment of each of the scanner's signals, and a bit for each kind.
    """

    clock: Array
    time: Array
    channel: Array
    marker_clock: Array = NO_EVENTS
    marker_bits: Array = NO_EVENTS


Stream = Callable[[], Iterator[Chunk]]  # each call starts from the beginning


class Markers(NamedTuple):
    """(markers,) each; `photons_before` counts from the stream's start."""

    clock: Array
    bits: Array
    photons_before: Array


class Survey(NamedTuple):
    """What a first pass over a stream finds. Moments are in the units of its clock."""

    channels: dict[int, int]  # photons of each
    markers: Markers
    first: float
    last: float
    longest_gap: float
    in_order: bool


@dataclass(frozen=True)
class Scan:
    """The path of the beam.

    Attributes:
        whole: (frames,) whether each was scanned to its end.
        locate: from (photons,) moments to their frames and their places in the order of visiting; -1 off the image.
        order: the value of `scan` that the file states.
    """

    shape: tuple[int, int]
    whole: Array
    locate: Callable[[Array], tuple[Array, Array]]
    notes: tuple[str, ...] = ()
    order: str | None = None


def survey(stream: Stream) -> Survey:
    channels: Counter[int] = Counter()
    markers, first, last, gap = [(NO_EVENTS,) * 3], math.inf, -math.inf, 0.0
    in_order = True
    for chunk in stream():
        clock = np.sort(chunk.clock, kind="stable")
        markers.append(
            (chunk.marker_clock, chunk.marker_bits, channels.total() + clock.searchsorted(chunk.marker_clock))
        )
        if len(clock):
            gap = max(gap, np.diff(clock).max(initial=0), clock[0] - last if channels else 0)
            in_order = in_order and bool(clock[0] >= last)
            first, last = min(first, clock[0].item()), max(last, clock[-1].item())
            channels.update(
                dict(zip(*(each.tolist() for each in np.unique(chunk.channel, return_counts=True)), strict=True))
            )
    if not channels:
        raise InputError("It holds no photons. Check that the measurement ran.")
    return Survey(dict(channels), Markers(*join(markers)), first, last, gap, in_order)


def from_stream(stream: Stream, found: Survey, scan: Scan, request: Request, *, in_ticks: bool = True) -> Recording:
    """Place the photons of the requested channel, frames and crop, and count all others.

    Args:
        in_ticks: whether times are whole ticks, so that equal ones can be counted together.
    """
    channel = request.choose_channel(found.channels)
    table = pixel_table(scan.shape, replace(request, scan=request.scan or scan.order), in_sequence=True)
    wanted, unwanted = scan.whole | (not scan.whole.any()), UNFINISHED
    starts = None if request.frames_per_image is None else _runs(wanted, request)
    if starts or request.frames is not None:
        wanted, unwanted = np.zeros_like(wanted), OTHER_FRAMES
        wanted[slice(starts.start, starts.stop) if starts else request.choose_frames(len(wanted))] = True
        if scan.whole.any() and (wanted & ~scan.whole).any():
            taker = "The movie" if starts else "frames"
            warn(f"{taker} takes in an unfinished frame, so some pixels were exposed for longer than others.")
    left_out: Counter[str] = Counter()

    def with_frames() -> Iterator[tuple[Array, Array, Array]]:
        left_out.clear()
        for chunk in stream():
            frame, visit = scan.locate(chunk.clock)
            pixel, keep = table[visit], np.ones(len(visit), bool)
            tests = {
                OTHER_CHANNELS: chunk.channel == channel,
                OFF_IMAGE: visit >= 0,
                unwanted: wanted[frame],
                OUTSIDE_CROP: pixel >= 0,
            }
            for reason, passes in tests.items():
                left_out[reason] += int(np.count_nonzero(keep & ~passes))
                keep &= passes
            yield frame[keep], pixel[keep], chunk.time[keep]

    def pieces() -> Iterator[tuple[Array, Array]]:
        photons = 0
        for _, pixel, time in with_frames():
            photons += len(time)
            check_limit("photons", photons)
            yield pixel, time

    def images(starts: range) -> Iterator[Recording]:
        for pixel, time in by_image(with_frames, starts, in_order=found.in_order):
            lost = +left_out
            left_out.clear()
            yield Recording(pixel, time, scan.shape, notes=scan.notes, left_out=lost, frames=len(wanted), placed=True)

    if starts:
        return as_movie(images(starts), starts)
    if in_ticks:
        pixel, time, repeats = count_up(((*piece, np.ones_like(piece[0])) for piece in pieces()), len(table))
    else:
        (pixel, time), repeats = join(list(pieces())), None
    notes = scan.notes + (f"Summed {np.count_nonzero(wanted):,} of {len(wanted):,} frames.",) * (len(wanted) > 1)
    return Recording(
        pixel, time, scan.shape, notes=notes, repeats=repeats, left_out=+left_out, frames=len(wanted), placed=True
    )


def _runs(whole: Array, request: Request) -> range:
    """The first frame of each image of a movie. Unless asked for, unfinished frames at its ends are left out."""
    first, last = np.flatnonzero(whole)[[0, -1]].tolist()
    if request.frames is None and (rest := len(whole) - (last + 1 - first)):
        warn(f"Left out {rest} unfinished frame{'s' * (rest > 1)}; the movie starts at frame {first}.")
    return replace(request, frames=request.frames or (first, last + 1)).choose_runs(len(whole))


def scan_by_dwell(found: Survey, request: Request, clock_unit: float) -> Scan:
    """A scan that spends `dwell` on each pixel from the moment 0, without a pause. `clock_unit` is in seconds."""
    if request.dwell is None or request.shape is None:
        keys = spell(shape=request.shape or ("ROWS", "COLUMNS"), dwell=request.dwell or "100us")
        raise InputError(f"It is a stream of photons, with no image. Give the scan's size and time a pixel: {keys}")
    dwell, pixels = _snapped(request.dwell / clock_unit), math.prod(request.shape)
    start = 0 if found.first < dwell * pixels else found.first
    visits = int((found.last - start) // dwell) + 1
    frames = -(-visits // pixels)
    check_limit("frames", frames)
    if start:
        warn("The first photon comes over a frame after time 0, so the scan is taken to start with it.")
    whole = np.ones(frames, bool)
    whole[-1] = (frames * pixels - visits) * dwell <= 2 * found.longest_gap
    if not whole.any():
        warn(f"The photons end after {visits:,} of {pixels:,} pixels, and the others are empty. Check dwell and shape.")

    def locate(clock: Array) -> tuple[Array, Array]:
        return np.divmod(((clock - start) // dwell).astype(np.int64), pixels)

    return Scan(request.shape, whole, locate)


def since_pulse(clock: Array, period: float) -> Array:
    """Times since the last pulse, where pulses come every `period` from the moment 0. Whole ticks stay whole."""
    period = _snapped(period)
    if clock.dtype.kind == "f" or isinstance(period, int):
        return clock % period
    return ((clock + 0.5) % period).astype(np.int64)


def from_time_tags(
    tags: Stored, request: Request, time_unit: float | None = None, channels: Stored | None = None
) -> Recording:
    """Read a vector of absolute times, in ticks or in `time_unit` seconds, with a vector of their `channels`."""
    if not tags.is_numeric:
        raise InputError("Time tags must be a dense vector of numbers. Leave dwell out, or save them so.")
    unit = time_unit or request.bin_width
    if unit is None:
        raise InputError(NO_TICK)
    if request.period is None:
        raise InputError("Time tags are counted from the last pulse by its period. Give it: instrument.period=100ns")
    period, sample = request.period / unit, tags.sample()
    in_ticks = time_unit is None and period > 1 and (sample == np.floor(sample)).all()

    def stream() -> Iterator[Chunk]:
        for start in range(0, tags.size, stored.PIECE):
            stop = min(start + stored.PIECE, tags.size)
            clock = tags.run(start, stop)
            if not (np.isfinite(clock) & (clock >= 0)).all():
                raise InputError("Some time tags are negative, NaN or infinite. Remove them.")
            _check_resolution(clock, period)
            clock = clock.astype(np.int64 if in_ticks or clock.dtype.kind != "f" else np.float64)
            channel = np.zeros(len(clock), np.int8) if channels is None else channels.run(start, stop)
            yield Chunk(clock, since_pulse(clock, period), channel)

    found = survey(stream)
    recording = from_stream(stream, found, scan_by_dwell(found, request, unit), request, in_ticks=bool(in_ticks))
    return replace(recording, time_unit=time_unit)


def _check_resolution(clock: Array, period: float) -> None:
    if clock.dtype.kind == "f" and np.spacing(clock.max()) > max(period / 1000, 1 if period > 1 else 0):
        raise InputError(f"The time tags have lost their last digits in {clock.dtype}. Save them as int64.")
    if clock.dtype.kind in "iu" and clock.itemsize < 8 and len(clock) > 1:
        half = np.iinfo(clock.dtype).max // 2
        if 0 < np.mean((clock[:-1] > 1.5 * half) & (clock[1:] < half / 2)) < 0.01:
            raise InputError(f"The time tags overflow their {clock.dtype} and start again. Unwrap them into int64.")


def _snapped(ratio: float) -> float:
    """A ratio of two times, as an int where only their rounding keeps it from being one."""
    return round(ratio) if abs(ratio - round(ratio)) < 1e-12 * ratio else ratio

"""A scan's lines and frames, from its markers. Where a header disagrees with them, the markers win."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from unmix_torch.errors import InputError, warn
from unmix_torch.io.layouts._streams.scans import Scan
from unmix_torch.io.layouts._streams.source import Events, ScanHeader, last_before
from unmix_torch.io.recording import Array, image_shape

PAUSE = 1.5  # times the usual interval between two markers

Locator = Callable[[Array], tuple[Array, Array]]  # from moments to their lines, and their places in them; -1 outside


class Marks(NamedTuple):
    """The ascending moments of each kind of marker. A kind that the stream lacks is empty."""

    pixel: Array
    line_start: Array
    line_stop: Array
    frame: Array


class Raster(NamedTuple):
    """A frame has `lines` of `length` pixels, which run along the image's rows or `by_columns`.

    Attributes:
        is_given: whether the user gave the size. If the header did, the markers may overrule it.
    """

    lines: int
    length: int
    by_columns: bool
    is_given: bool


class Lines(NamedTuple):
    """(lines,) the moment at which each starts, and whether the stream goes on to its end."""

    start: Array
    is_finished: Array
    locate: Locator


def lines_of(marks: Marks, length: int, header: ScanHeader, notes: list[str]) -> Lines:
    """Divided into pixels by the pixel clock, or else evenly."""
    return _clocked_lines(marks, length, notes) if len(marks.pixel) else _timed_lines(marks, length, header, notes)


def scan_of(marks: Marks, raster: Raster, header: ScanHeader, photons: Array, notes: list[str]) -> Scan:
    """`photons` are the ascending moments of a sample of them."""
    start, is_finished, locate_in_line = lines_of(marks, raster.length, header, notes)
    lines, length = raster.lines, raster.length
    run = np.unique(_runs(start, marks.frame), return_inverse=True)[1]
    if raster.is_given:
        scanned = max(_usual_length(run, lines) or lines, lines)
    else:
        end = max(moments[-1] for moments in marks if len(moments))
        is_lit = np.diff(photons.searchsorted(start), append=photons.searchsorted(end)) > 0
        is_closed = len(marks.frame) > 0 and marks.frame[-1] > start[-1]
        lines, scanned = _lines_in_frame(run, is_lit, lines, is_closed, notes)
    frame, line = _number_lines(run, scanned, notes)
    whole = np.bincount(frame, is_finished) >= lines
    if not whole.any():
        warn(f"The scan stopped after {int(np.bincount(frame).max())} of {lines} lines; the other rows are empty.")
    if not whole[0] and len(whole) > 1 and len(marks.frame) and marks.frame[0] > start[0]:
        line[frame == 0] += scanned - np.count_nonzero(frame == 0)  # the recording began within this frame

    first_visit = np.where(line < lines, line * length, -length)  # extra lines lie off the image

    def locate(photons: Events) -> tuple[Array, Array]:
        index, along = locate_in_line(photons.clock)
        return frame[index], np.where(along >= 0, np.maximum(first_visit[index] + along, -1), -1)

    shape = image_shape((length, lines) if raster.by_columns else (lines, length))
    return Scan(shape, whole, locate, "serpentine" if header.bidirectional else None)


def _timed_lines(marks: Marks, length: int, header: ScanHeader, notes: list[str]) -> Lines:
    start = marks.line_start
    duration, is_finished = _durations(start, marks.line_stop, header.pixel_time * length, notes)

    def locate(clock: Array) -> tuple[Array, Array]:
        index = last_before(start, clock)
        elapsed, span = (clock - start[index]).astype(np.float64), duration[index]
        inside = (elapsed >= 0) & (elapsed < span)
        if header.sine:
            elapsed = span * (1 + np.sin((2 * elapsed / span - 1) * math.asin(header.sine)) / header.sine) / 2
        return index, np.where(inside, np.clip(elapsed * length / span, 0, length - 1).astype(np.int64), -1)

    return Lines(start, is_finished, locate)


def _durations(start: Array, stop: Array, claimed: float, notes: list[str]) -> tuple[Array, Array]:
    """How long each line lasts, and whether the stream goes on to its end."""
    spacing = np.diff(start, append=math.inf)
    measured = np.append(stop, math.inf)[stop.searchsorted(start, "right")] - start
    is_marked = np.isfinite(measured) & (measured <= spacing)
    is_finished = np.ones(len(start), bool)
    if is_marked.any():
        usual, is_finished[-1] = float(np.median(measured[is_marked])), is_marked[-1]
        if (is_too_long := is_marked & (measured > 2 * usual)).any():
            warn(
                f"Line {np.flatnonzero(is_too_long)[0]:,} of the stream lasts {measured[is_too_long][0] / usual:.3g} "
                "times as long as the others, as if the clock had jumped. Its late photons are left out."
            )
            is_marked &= ~is_too_long
    else:
        usual = min(claimed or math.inf, float(np.median(spacing[:-1])) if len(start) > 1 else math.inf)
        if not 0 < usual < math.inf:
            raise InputError("Its markers do not tell how long a line lasts. Give shape and dwell.")
        notes.append("No marker ends a line, so its length is from the pixel time, or else lasts until the next.")
    if claimed and abs(usual / claimed - 1) > 0.02:
        notes.append(f"The markers give {usual / claimed:.3g} times the header's pixel time; went by the markers.")
    return np.where(is_marked, measured, usual), is_finished


def _clocked_lines(marks: Marks, length: int, notes: list[str]) -> Lines:
    """Each pixel lasts from its marker to the next.

    The last of a line lasts as long as the one before it, or as the first: a resonant mirror is slow at both ends.
    """
    if len(marks.pixel) < 2:
        raise InputError("Its pixel clock has only one event. Check markers, or give dwell.")
    usual = float(np.median(np.diff(marks.pixel)))
    pixel = _with_missed_markers(marks.pixel, usual, length, notes)
    first = _first_pixels(pixel, marks, usual, length)
    line = last_before(first, np.arange(len(pixel)))
    along = np.arange(len(pixel)) - first[line]
    duration = np.diff(pixel, append=math.inf)
    is_last = (along == length - 1) | (np.diff(line, append=-1) != 0)
    like_others = np.maximum(np.append(usual, duration[:-1]), duration[first[line]]) if length > 1 else usual
    duration = np.where(is_last, np.minimum(duration, like_others), duration)
    along[(along < 0) | (along >= length)] = -1  # the clock may run on during the flyback
    pixels = np.bincount(line[along >= 0], minlength=len(first))
    if short := np.count_nonzero(pixels[:-1] < length):
        warn(
            f"{short:,} of {len(first):,} lines have fewer than {length} pixel markers, most of them "
            f"{int(np.median(pixels[pixels < length]))}. Check shape, scan and markers."
        )

    def locate(clock: Array) -> tuple[Array, Array]:
        index = last_before(pixel, clock)
        elapsed = clock - pixel[index]
        return line[index], np.where((elapsed >= 0) & (elapsed < duration[index]), along[index], -1)

    is_finished = np.append(np.ones(len(first) - 1, bool), pixels[-1] == length)
    # A frame marker belongs before the line even if it comes a little after the line's first pixel marker.
    return Lines(pixel[first] + usual / 4, is_finished, locate)


def _with_missed_markers(pixel: Array, usual: float, length: int, notes: list[str]) -> Array:
    """With a marker in the middle of each double interval, unless those are the flybacks."""
    double = np.flatnonzero(abs(np.diff(pixel) / usual - 2) < 0.1)
    if not 0 < len(double) < len(pixel) / length / 2 or len(pixel) % length == 0:
        return pixel
    notes.append(f"The pixel clock missed {len(double):,} of its markers, which were put back.")
    return np.insert(pixel, double + 1, (pixel[double] + pixel[double + 1]) / 2)


def _first_pixels(pixel: Array, marks: Marks, usual: float, length: int) -> Array:
    """(lines,) the index of each line's first pixel marker."""
    line_marks = marks.line_start if len(marks.line_start) else marks.line_stop
    if len(line_marks):
        first = np.unique(pixel.searchsorted(line_marks - usual / 2))  # either marker may come a little late
        first = np.append(first[0] - length, first) if first[0] >= length else first  # each marker ends a line
        return first[first < len(pixel)] if first[0] < len(pixel) else np.zeros(1, np.int64)
    # Lines are counted off from each pause and from each frame marker.
    pauses = np.flatnonzero(np.diff(pixel) > PAUSE * usual) + 1
    after_pauses = pauses if len(pauses) < 2 or np.median(np.diff(pauses)) >= length else pauses[:0]
    bounds = np.unique([0, *after_pauses, *pixel.searchsorted(marks.frame - usual / 4), len(pixel)])
    runs = zip(bounds[:-1], bounds[1:], strict=True)
    # A run with one marker to spare has one for the end of its last pixel.
    return np.concatenate(
        [np.arange(start, stop - ((stop - start) % length == 1 < stop - start), length) for start, stop in runs]
    )


def _runs(start: Array, frame_marks: Array) -> Array:
    """For each line, a number that rises at each frame marker; without any, at each of several regular pauses."""
    if len(frame_marks) or len(start) < 3:
        return frame_marks.searchsorted(start, "right")
    spacing = np.diff(start)
    pauses = np.flatnonzero(spacing > PAUSE * np.median(spacing)) + 1
    is_regular = len(pauses) > 1 and len(set(np.diff(pauses))) == 1 and pauses[1] - pauses[0] > 2
    return (pauses if is_regular else pauses[:0]).searchsorted(np.arange(len(start)), "right")


def _usual_length(run: Array, claimed: int) -> int | None:
    """The lines of a frame, as the runs between markers show. The first and the last may be cut short."""
    lengths = np.bincount(run)
    if len(lengths) < 3:
        return int(lengths[0]) if len(lengths) == 2 and lengths[0] == lengths[1] else None
    runs_of_length = np.bincount(lengths[1:-1])
    usual = int(np.flatnonzero(runs_of_length == runs_of_length.max())[-1])
    is_as_common = np.sum(lengths[1:-1] == claimed) == runs_of_length.max()
    return claimed if claimed in lengths and (usual % claimed == 0 or is_as_common) else usual


def _lines_in_frame(run: Array, is_lit: Array, claimed: int, is_closed: bool, notes: list[str]) -> tuple[int, int]:
    """The lines of the image, and those that a frame scans. Extra ones belong to the image if they hold photons."""
    lengths = np.bincount(run)
    longest = int(lengths.max())
    is_marked = is_closed or len(lengths) > 1
    scanned = _usual_length(run, claimed) or (longest if is_marked and claimed < longest < 2 * claimed else claimed)
    if scanned < claimed and len(lengths) < 3 and not is_closed:  # the end of one frame and the start of the next
        scanned = claimed
    line = np.arange(len(run)) - run.searchsorted(run)
    lit = line[is_lit & (line < scanned)].max(initial=0) + 1
    lines = scanned if scanned < claimed else max(claimed, int(lit))
    if lines != claimed:
        notes.append(f"The frames have {lines} lines, not the header's {claimed}; went by the markers.")
    return lines, scanned


def _number_lines(run: Array, scanned: int, notes: list[str]) -> tuple[Array, Array]:
    """The frame of each line, and its place in it. A run that is long enough for several frames lacks markers."""
    line = np.arange(len(run)) - run.searchsorted(run)
    has_several = np.bincount(run)[run] >= (2 * scanned if run[-1] else scanned + 1)
    if has_several.any():
        notes.append(f"Frame markers are missing, so a frame is taken to start every {scanned} lines.")
        line[has_several] %= scanned
    return np.cumsum(line == 0) - 1, line

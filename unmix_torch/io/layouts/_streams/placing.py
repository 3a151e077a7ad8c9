"""Puts each photon of a stream into its frame and pixel, and accounts for the others."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from unmix_torch._kernels.columns import join
from unmix_torch.errors import warn
from unmix_torch.io._account import OTHER_CHANNELS, OTHER_FRAMES, OUTSIDE_CROP, PAST_PERIOD
from unmix_torch.io.layouts._counting import count_up
from unmix_torch.io.layouts._raster import pixel_table
from unmix_torch.io.layouts._streams.laser import NO_SYNC_NEAR, PAST_THE_PERIOD
from unmix_torch.io.layouts._streams.scans import Scan
from unmix_torch.io.layouts._streams.source import Stream
from unmix_torch.io.layouts._streams.survey import Survey
from unmix_torch.io.layouts._whole_counts import as_int32
from unmix_torch.io.layouts.frame_streams import as_movie, by_image
from unmix_torch.io.limits import check_limit
from unmix_torch.io.recording import Array, Recording, Request

UNFINISHED = "in unfinished frames (only whole frames are summed, to keep the exposure even, unless frames is given)"
OFF_IMAGE, NO_POSITION, UNTIMED = "outside the image's lines", "of detectors with no position", "with no sync near them"


def place_photons(stream: Stream, found: Survey, scan: Scan, request: Request, notes: Sequence[str]) -> Recording:
    """The photons of the requested channel, frames and crop: as one image, or as the images of a movie."""
    channel = None if scan.array else request.choose_channel(found.channels)
    in_sequence = scan.array.in_sequence if scan.array else True
    table = pixel_table(scan.shape, replace(request, scan=request.scan or scan.order), in_sequence=in_sequence)
    is_wanted, unwanted, starts = _wanted_frames(scan.whole, request)
    left_out: Counter[str] = Counter()

    def pieces() -> Iterator[tuple[Array, Array, Array]]:
        """(photons,) frames, pixels and times."""
        left_out.clear()
        for events in stream():
            assert events.time is not None
            frame, visit = scan.locate(events)
            pixel, keep = table[visit], ~events.is_marker
            tests = {
                OTHER_CHANNELS: keep if channel is None else events.channel == channel,
                NO_POSITION if scan.array else OFF_IMAGE: visit >= 0,
                unwanted: is_wanted.take(frame, mode="clip"),  # a marker may lie beyond the last frame
                OUTSIDE_CROP: pixel >= 0,
                UNTIMED: events.time != NO_SYNC_NEAR,
                PAST_PERIOD: events.time != PAST_THE_PERIOD,
            }
            for reason, passes in tests.items():
                left_out[reason] += int(np.count_nonzero(keep & ~passes))
                keep = keep & passes
            yield frame[keep], pixel[keep], events.time[keep]

    def recording(pixel: Array, time: Array, repeats: Array | None = None) -> Recording:
        lost = +left_out
        left_out.clear()
        frames = len(is_wanted)
        return Recording(
            pixel, time, scan.shape, notes=(*notes,), repeats=repeats, left_out=lost, frames=frames, placed=True
        )

    if starts:
        return as_movie((recording(*image) for image in by_image(pieces, starts, in_order=found.in_order)), starts)
    if len(is_wanted) > 1:
        notes = [*notes, f"Summed {np.count_nonzero(is_wanted):,} of {len(is_wanted):,} frames."]
    assert found.sample.time is not None
    if found.sample.time.dtype.kind in "iu":  # whole ticks, so equal ones are counted together
        pixel, time, counts = count_up(((pixel, time, np.ones_like(pixel)) for _, pixel, time in pieces()), len(table))
        return recording(pixel, time, as_int32(counts))
    check_limit("photons", found.events if channel is None else found.channels[channel])
    return recording(*join([(pixel, time) for _, pixel, time in pieces()]))


def _wanted_frames(is_whole: Array, request: Request) -> tuple[Array, str, range | None]:
    """(frames,) which are read; the phrase for the photons of the others; and a movie's first frame of each image."""
    usable = is_whole | (not is_whole.any())
    if request.frames is None and request.frames_per_image is None:
        return usable, UNFINISHED, None
    starts = None if request.frames_per_image is None else _starts_of_images(usable, request)
    is_wanted = np.zeros_like(usable)
    is_wanted[slice(starts.start, starts.stop) if starts else request.choose_frames(len(usable))] = True
    if (is_wanted & ~usable).any():
        taker = "The movie" if starts else "frames"
        warn(f"{taker} takes in an unfinished frame, so some pixels were exposed for longer than others.")
    return is_wanted, OTHER_FRAMES, starts


def _starts_of_images(is_whole: Array, request: Request) -> range:
    """Unless they are asked for, unfinished frames at the movie's ends are left out."""
    first, last = np.flatnonzero(is_whole)[[0, -1]].tolist()
    if request.frames is None and (rest := len(is_whole) - (last + 1 - first)):
        warn(f"Left out {rest} unfinished frame{'s' * (rest > 1)}; the movie starts at frame {first}.")
    return replace(request, frames=request.frames or (first, last + 1)).choose_runs(len(is_whole))

"""`load`: from a file or from arrays to a `Capture`."""

import inspect
from collections.abc import Iterable
from contextlib import closing
from typing import Any

from unmix_torch.capture import Capture
from unmix_torch.errors import InputError
from unmix_torch.io.frames import FrameSource
from unmix_torch.io.options import Time


def load(
    source: Any,
    *,
    variable: str | None = None,
    channel: int | None = None,
    shape: Iterable[int] | None = None,
    time_axis: str | int | None = None,
    pad: float | None = None,
    axes: Iterable[str] | None = None,
    scan: str | None = None,
    reversed: bool = False,
    dwell: Time | None = None,
    sync_channel: int | None = None,
    markers: Any = None,
    frames: Iterable[int] | None = None,
    crop: Iterable[int] | None = None,
    guide: Any = None,
    upsample: int | None = None,
    truth: Any = None,
    bin_width: Time | None = None,
    period: Time | None = None,
    gate: Iterable[Time] | None = None,
    pulse_sigma: Time | None = None,
    pulse_shape: Any = None,
    background: Any = None,
    mask: Any = None,
    pulses: Any = None,
    gain: Any = None,
    time_offset: Any = None,
    background_shape: Any = None,
    tick_widths: Any = None,
    detector: Any = None,
    dead_time: Time | None = None,
    dark_rate: Any = None,
    beam: Any = None,
    refractive_index: float | None = None,
) -> Capture:
    """Read a capture. What is given here overrides the file; what neither gives is left for calibration.

    Times are seconds, or text such as "8ps". A file may be given as "FILE:variable". The capture's `notes` say
    what was inferred, and how many photons were read.

    Args:
        source: the path of a file; `(row, col, time)` as three (photons,) arrays, or a dict or data frame with
            such columns; nested lists `times[row][col]`; or an array of counts or times, dense or sparse, in any
            layout that `axes` can describe. Arrays may be tensors on any device.
        variable: the array to read, where several could hold photons.
        channel: the detector channel, from 0, where several hold photons.
        shape: rows and columns, where the source does not say.
        time_axis: "first" or "last", where a histogram's shape leaves it open.
        pad: the value in the unused slots of padded times, such as -1 or NaN.
        axes: what each axis is, of "frame", "channel", "row", "col", "pixel" and "bin". With "bin" the values are
            counts, and without it times.
        scan: the order in which pixels were visited: "rows" (the default), "columns", "serpentine" or
            "column_serpentine".
        reversed: whether the timer runs from the photon to the next pulse.
        dwell: the time spent on a pixel, for a stream of absolute time tags.
        sync_channel: the channel of a stream that carries the laser's pulses, or every n-th of them.
        markers: which marker of a stream is which, where the data do not decide it: a dict from some of "pixel",
            "line_start", "line_stop" and "frame" to the number that the file gives that marker.
        frames: [start, stop), the frames to sum; by default all.
        crop: [top, bottom, left, right), the part of the image to read. Maps are of the whole image.
        guide: a camera's image of the same field of view, grey or colour, of any size: an array, or its file.
        upsample: a whole factor. A result's images are that many times as high and as wide as the capture.
        truth: (H, W) true depths in metres, to score against: an array, its file, or the name of a variable in the
            source's own file. 0 and NaN mean not known.
        bin_width: the length of a tick.
        period: the pulse repetition period.
        gate: the times [start, stop) that were recorded.
        pulse_sigma: the standard deviation of a Gaussian pulse.
        pulse_shape: (samples,) a measured pulse with a sample a tick, (samples, 2) times and counts, its file,
            or "estimate".
        background: mean background photons a pixel within the gate: a number, an (H, W) map, or its file.
        mask: (H, W), not zero for the pixels to ignore, or its file.
        pulses: laser pulses a pixel: a number, a map, or its file.
        gain: signal photons a pulse from a perfect reflector: a number, a map, or its file.
        time_offset: the time at which a surface at depth 0 would appear; or a map in seconds, or its file.
        background_shape: "estimate" (the default), "flat", (ticks,) values from tick 0, or their file.
        tick_widths: "estimate" (the default), "even", (ticks,) relative widths from tick 0, or their file.
        detector: "linear" (the default), "first_photon" or "free_running".
        dead_time: how long a free-running detector is blind after a photon.
        dark_rate: (H, W) the pixels' dark counts in any unit, or their file.
        beam: how a pixel collects light from around it: a Gaussian's standard deviation in pixels, or a kernel whose
            centre is its middle element, or its file.
        refractive_index: of the medium between the lidar and the scene; 1 by default.

    Raises:
        InputError: for every fault of the source or of an argument.

    Examples:
        >>> import numpy as np, unmix_torch as ut
        >>> ut.load(np.ones((4, 6, 100), int), axes=["row", "col", "bin"], bin_width="80ps")
        Capture(4 x 6 pixels, 2,400 photons)
        >>> ut.load([[[510, 512], []], [[498], [505]]], bin_width="8ps").counts.tolist()
        [[2, 0], [1, 1]]
    """
    keys = {key: value for key, value in locals().items() if key in LOAD_KEYS}
    with closing(FrameSource(source, None, keys)) as opened:
        capture = opened.capture(next(opened.images), opened.blank)
    if opened.outside_gate and not capture.photons:
        raise InputError("No photon lies in instrument.gate; check its unit (8ns) and instrument.bin_width.")
    return capture.changed(notes=(*capture.notes, opened.account()))


LOAD_KEYS = tuple(inspect.signature(load).parameters)[1:]

"""`load`: from a file or from arrays to a `Capture`."""

from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from os import PathLike
from typing import Any

import numpy as np

from unmix_torch.capture import Capture
from unmix_torch.errors import InputError, warn
from unmix_torch.io import _keys
from unmix_torch.io._account import MASKED, OUTSIDE_CROP, OUTSIDE_GATE, PAST_GIVEN_PERIOD, account, warn_of_losses
from unmix_torch.io._memory import from_memory
from unmix_torch.io.files import reading, split_variable
from unmix_torch.io.layouts._raster import place
from unmix_torch.io.options import INSTRUMENT_KEYS, Time, instrument_fields
from unmix_torch.io.readers.formats import reader_for
from unmix_torch.io.recording import Recording, Request, image_shape
from unmix_torch.io.ticks import forward_ticks, whole_ticks, within_period
from unmix_torch.physics import Instrument, MeasuredPulse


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

    Raises:
        InputError: for every fault of the source or of an argument.

    Examples:
        >>> import unmix_torch as ut
        >>> ut.load(np.ones((4, 6, 100), int), axes=["row", "col", "bin"], bin_width="80ps")
        Capture(4 x 6 pixels, 2,400 photons)
        >>> ut.load([[[510, 512], []], [[498], [505]]], bin_width="8ps").counts.tolist()
        [[2, 0], [1, 1]]
    """
    keys = {key: value for key, value in locals().items() if key != "source"}
    told = {key: keys[key] for key in INSTRUMENT_KEYS}
    request = _request(**{key: keys[key] for key in keys.keys() - told.keys() | {"bin_width", "period"}})
    recording = _read(source, request)
    tick_length = request.bin_width or recording.header.get("bin_width")
    tick, fine_length = whole_ticks(recording.time, tick_length, recording.time_unit)
    recording = place(replace(recording, time=tick), request)
    instrument, estimated = _instrument(recording, request, told, fine_length)
    if (keep := within_period(recording.time, instrument, recording.repeats)) is not None:
        recording = recording.keeping(keep, PAST_GIVEN_PERIOD)
    if reversed:
        recording = replace(recording, time=forward_ticks(recording.time, instrument, recording.bins))
    return _capture(replace(recording, estimated=estimated), instrument, request)


def _request(**keys: Any) -> Request:
    checks: dict[str, Callable[[Any], Any]] = {
        "variable": str,
        "channel": _keys.check_channel,
        "shape": image_shape,
        "time_axis": _keys.check_time_axis,
        "pad": _keys.check_pad,
        "axes": _keys.check_axes,
        "scan": _keys.check_scan,
        "dwell": partial(_keys.check_duration, "dwell"),
        "sync_channel": _keys.check_sync_channel,
        "markers": _keys.check_markers,
        "frames": _keys.check_frames,
        "frames_per_image": _keys.check_frames_per_image,
        "reversed": _keys.check_reversed,
        "crop": lambda crop: crop,  # it is checked against the image
        "bin_width": partial(_keys.check_duration, "instrument.bin_width"),
        "period": lambda period: instrument_fields(period=_keys.check_duration("instrument.period", period))["period"],
    }
    request = Request(**{key: checks[key](value) for key, value in keys.items() if value is not None})
    if request.axes and request.time_axis:
        raise InputError("axes and time_axis both say where the time axis is. Give one.")
    if "bin" in (request.axes or ()) and request.pad is not None:
        raise InputError("pad is for times, and bin in axes means counts. Leave one out.")
    return request


def _read(source: Any, request: Request) -> Recording:
    if isinstance(source, str | PathLike):
        file, variable = split_variable(source)
        with reading(file) as path:
            recording = reader_for(path).read(path, replace(request, variable=request.variable or variable))
    else:
        recording = from_memory(source, request)
    request.check_fits(recording)
    return recording


def _instrument(
    recording: Recording, request: Request, told: dict[str, Any], fine_length: float
) -> tuple[Instrument, tuple[str, ...]]:
    """What the keys in `told` and the file say of the instrument, and which of that the file calls estimated."""
    tick_length = request.bin_width or recording.header.get("bin_width")
    given = instrument_fields(**{**told, "bin_width": tick_length or fine_length})
    kept = _still_true(recording.header, given)
    if "mask" in given and recording.bins and (dead := recording.header.get("mask")) is not None:
        given["mask"] = given["mask"] | dead if dead.shape == given["mask"].shape else given["mask"]
    if request.reversed:
        _warn_of_mirrored_pulse(given.get("pulse"))
    estimated = tuple(key for key in recording.estimated if ("pulse" if key.startswith("pulse_") else key) in kept)
    return Instrument(**{**kept, **given, "bin_width": fine_length}), estimated


def _capture(recording: Recording, instrument: Instrument, request: Request) -> Capture:
    """The cropped capture, with an account of its photons."""
    capture = Capture.from_pixels(
        recording.pixel, recording.time, recording.shape, instrument, recording.is_signal, recording.repeats
    ).changed(truth=recording.truth, estimated=recording.estimated)
    mask = None if instrument.mask is None else instrument.mask.numpy().ravel()
    masked = 0 if mask is None else recording.photons(mask[recording.pixel])
    left_out = Counter(recording.left_out)
    left_out.update({MASKED: masked, OUTSIDE_GATE: recording.photons() - masked - capture.photons})
    if request.crop is not None:
        left_out[OUTSIDE_CROP] += capture.photons
        capture = capture.crop(*request.choose_crop(capture.shape))
        left_out[OUTSIDE_CROP] -= capture.photons
    warn_of_losses(capture.photons, left_out)
    of_part = any(key is not None for key in (request.crop, request.frames, request.channel))
    return capture.changed(notes=(*recording.notes, account(capture.photons, left_out, of_part=of_part)))


def _warn_of_mirrored_pulse(pulse: Any) -> None:
    if isinstance(pulse, MeasuredPulse) and -pulse.reach[0] > 2 * pulse.reach[1]:
        warn("instrument.pulse_shape has its tail before its peak. reversed=true does not turn it; save it forwards.")


def _still_true(header: dict[str, Any], given: dict[str, Any]) -> dict[str, Any]:
    """The file's values that the given ones neither replace nor make stale."""
    stale = set(given)
    if not np.isclose(header.get("bin_width", given["bin_width"]), given["bin_width"], rtol=1e-6, atol=0):
        stale |= {"gate", "pulse", "time_offset", "background_shape", "tick_widths"}
    if "gate" in given and given["gate"] != header.get("gate"):
        stale.add("background")  # it counts the photons within the file's gate
    if "background" in stale or "background_shape" in stale:
        stale.add("flat_share")
    if "mask" in stale:
        stale.add("estimate_hot_pixels")
    if "detector" in stale:
        stale.add("dead_time")
    return {name: value for name, value in header.items() if name not in stale}

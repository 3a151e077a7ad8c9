"""From a file, an array or a live source to the photons of one image after another."""

import inspect
import math
from collections import Counter
from collections.abc import Generator, Iterable, Mapping
from contextlib import ExitStack
from dataclasses import replace
from itertools import chain, islice
from os import PathLike
from typing import Any

import numpy as np

from unmix_torch._kernels.photon_store import SparseHistograms, order_bins, order_events
from unmix_torch.capture import Capture
from unmix_torch.errors import InputError
from unmix_torch.io._account import MASKED, OUTSIDE_CROP, OUTSIDE_GATE, PAST_PERIOD, account, warn_of_losses
from unmix_torch.io.files import reading, split_variable
from unmix_torch.io.layouts._raster import place
from unmix_torch.io.layouts.frame_streams import summed
from unmix_torch.io.loading import _instrument, _read, _request, load
from unmix_torch.io.options import instrument_fields
from unmix_torch.io.readers.formats import reader_for
from unmix_torch.io.recording import FrameStream, Recording, Request
from unmix_torch.io.stored import inside
from unmix_torch.io.ticks import forward_ticks, period_stop, whole_ticks
from unmix_torch.physics import Instrument


def blank_capture(shape: tuple[int, int], instrument: Instrument, estimated: tuple[str, ...] = ()) -> Capture:
    """A capture without photons."""
    nothing = np.zeros(0, np.int32)
    return Capture.from_pixels(nothing, nothing, shape, instrument).changed(estimated=estimated)


class FrameSource:
    """An open source of frames. What it leaves open, such as the tick, is settled once, on its first photons.

    Attributes:
        blank: a capture without photons that has the cropped shape, and what is known of the instrument.
        starts: the first frame of each image; None where the source hands out its frames one by one.
        file: the source, if it is one.
        bins: the length of the source's time axis, where it has one.
        images: the photons of each, cropped and in whole ticks.
    """

    def __init__(self, source: Any, frames_per_image: int, keys: dict[str, Any], known: Instrument | None) -> None:
        inspect.signature(load).bind(source, **keys)
        keys = {key: value for key, value in keys.items() if value is not None}
        told = {key: value for key, value in keys.items() if key in inspect.signature(instrument_fields).parameters}
        if known is not None:
            if clashing := told.keys() - {"bin_width"}:
                raise InputError(f"instrument and {min(clashing)} are both given. Use instrument.changed(...).")
            keys, told = {"bin_width": known.bin_width, "period": known.period} | keys, {"period": known.period}
        asked = {key: value for key, value in keys.items() if key not in told or key in ("bin_width", "period")}
        self._request = request = _request(**asked, frames_per_image=frames_per_image)
        self._source = (_from_whole if _is_whole(source, request) else _from_frames)(source, request)
        opening = next(self._source)
        self.starts, self.bins = opening.reel and opening.reel.starts, opening.bins
        self.file = split_variable(source)[0] if isinstance(source, str | PathLike) else None
        self.frames_per_image = frames_per_image
        self.first_frame = self.starts.start if self.starts else (request.frames or (0,))[0]
        self._time_unit, self._given_tick = opening.time_unit, request.bin_width or opening.header.get("bin_width")
        tick, self._tick = whole_ticks(opening.time, self._given_tick, self._time_unit)
        self._instrument, estimated = _instrument(opening, request, told, self._tick)
        self._stop = period_stop(tick, self._instrument, opening.repeats)
        self._crop = request.choose_crop(opening.shape)
        blank = blank_capture(opening.shape, self._instrument, estimated).crop(*self._crop)
        if known is not None:
            if not math.isclose(known.bin_width, self._tick, rel_tol=1e-6):
                raise InputError(f"The ticks last {self._tick:g} s, and those of instrument {known.bin_width:g} s.")
            blank = blank_capture(blank.shape, known)
        self.blank = blank.changed(notes=opening.notes)
        self.images = map(self._prepared, self._source)
        is_short = self.starts is None or len(self.starts) * frames_per_image < opening.frames
        self._is_part = is_short or request.crop is not None or request.channel is not None
        self._photons, self._left_out = 0, Counter[str]()

    def close(self) -> None:
        self._source.close()

    def capture(self, image: Recording, like: Capture) -> Capture:
        """One of the `images` with the instrument of `like`, whose gate and mask are known."""
        (first, stop), kept = like.instrument.gate_ticks, image
        if like.instrument.mask is not None and (mask := like.instrument.mask.numpy().ravel()).any():
            kept = kept.keeping(~mask[kept.pixel], MASKED)
        kept = kept.keeping((kept.time >= first) & (kept.time < stop), OUTSIDE_GATE)
        self._photons += kept.photons()
        self._left_out.update(kept.left_out)
        if kept is not image and len(kept.time) and like.instrument.detector != "linear":  # the others blinded it
            whole = Capture.from_pixels(image.pixel, image.time, like.shape, like.instrument, repeats=image.repeats)
            return like.changed(tally=whole.tally, blinding=whole.blinding)
        return like.changed(tally=_tally(kept, first))

    @property
    def outside_gate(self) -> int:
        """Photons that the captures so far have left out for that reason."""
        return self._left_out[OUTSIDE_GATE]

    def account(self) -> str:
        """The note on the photons of the captures so far. It warns of those that were lost."""
        warn_of_losses(self._photons, self._left_out)
        return account(self._photons, self._left_out, of_part=self._is_part)

    def _prepared(self, image: Recording) -> Recording:
        tick, length = whole_ticks(image.time, self._given_tick or self._tick, self._time_unit)
        if length != self._tick:  # only some images have fractions of a tick
            tick = (tick * (length / self._tick) + 1e-6).astype(np.int64)
        image = place(replace(image, time=tick), self._request)
        if self._stop is not None:
            image = image.keeping(image.time < self._stop, PAST_PERIOD)
        if self._request.reversed:
            image = replace(image, time=forward_ticks(image.time, self._instrument, self.bins))
        if image.shape == self.blank.shape:
            return image
        (row, col), (rows, cols) = np.divmod(image.pixel, image.shape[1]), self._crop
        pixel = (row - rows.start) * self.blank.shape[1] + col - cols.start
        image = replace(image, pixel=pixel, shape=self.blank.shape)
        return image.keeping(inside([row, col], self._crop), OUTSIDE_CROP)


def _tally(image: Recording, origin: int) -> SparseHistograms:
    pixel, time, repeats = image.pixel, image.time, image.repeats
    if repeats is not None and image.photons() <= 2 * len(time):  # quicker here than once they are tensors
        pixel, time, repeats = pixel.repeat(repeats), time.repeat(repeats), None
    if repeats is None:
        return order_events(pixel, time, origin, image.shape, None)[0]
    return order_bins(pixel, time, origin, image.shape, repeats)


def _is_whole(source: Any, request: Request) -> bool:
    """Whether the source is all frames at once, and does not hand them out one by one."""
    if isinstance(source, Capture):
        raise InputError("A Capture has its frames summed. Give its file or its array, or a list of captures.")
    if isinstance(source, tuple | list):
        return "frame" in (request.axes or ())
    return isinstance(source, str | PathLike | Mapping) or hasattr(source, "shape") or not isinstance(source, Iterable)


def _from_whole(source: Any, request: Request) -> Generator[Recording, None, None]:
    """The opening, and then each image."""
    with ExitStack() as files:
        if isinstance(source, str | PathLike):
            file, variable = split_variable(source)
            path = files.enter_context(reading(file))
            opening = reader_for(path).read(path, replace(request, variable=request.variable or variable, files=files))
            request.check_fits(opening)
        else:
            opening = _read(source, request)
        if opening.reel is None:
            if opening.frames > 1:
                raise InputError("Its reader cannot tell the frames apart. Leave frames_per_image out.")
            opening = replace(opening, reel=FrameStream(request.choose_runs(1), iter([opening])))
        assert opening.reel is not None
        yield opening
        yield from opening.reel.images


def _from_frames(source: Iterable[Any], request: Request) -> Generator[Recording, None, None]:
    """The same, of a source that hands out frames. Each is read as the first was."""
    start, stop = request.frames or (0, None)
    numbered = enumerate(islice(source, start, stop), start)
    keys, size = replace(request, frames=None, frames_per_image=None), request.frames_per_image
    first = next((_frame(item, index, keys) for index, item in numbered), None)
    if first is None:
        raise InputError("The source gave no frame." + f" Start before frames=[{start},{stop}]." * bool(start))
    keys = replace(keys, **{"shape": first.shape, **first.inferred})
    yield first
    frames, images = chain([first], (_frame(item, index, keys, first) for index, item in numbered)), 0
    while len(run := list(islice(frames, size))) == size:
        yield summed(run)
        images += 1
    replace(request, frames=None).choose_runs(images * (size or 1) + len(run))  # it speaks of those left over


def _frame(item: Any, index: int, request: Request, first: Recording | None = None) -> Recording:
    try:
        if isinstance(item, Capture):
            frame = _as_recording(item.to("cpu"))
        else:
            if "frame" in (axes := request.axes or ()) and getattr(item, "ndim", None) == len(axes) - 1:
                request = replace(request, axes=tuple(name for name in axes if name != "frame"))
            frame = _read(item, request)
        if first is not None and _form(frame) != _form(first):
            raise InputError(f"Its shape, bins or tick differ from the first frame's: {_form(frame)}, {_form(first)}.")
    except InputError as error:
        raise InputError(f"Frame {index}: {error}") from error
    return replace(frame, time=frame.time.copy(), is_signal=None)  # a camera may fill the same buffer again


def _form(frame: Recording) -> tuple[Any, ...]:
    return frame.shape, frame.bins, frame.header.get("bin_width"), frame.time_unit


def _as_recording(capture: Capture) -> Recording:
    if capture.blinding is not None:
        capture = capture.changed(tally=capture.blinding)
    tally, instrument = capture.tally, capture.instrument
    pixel = np.arange(tally.lengths.numel(), dtype=np.int32).repeat(tally.lengths.numpy().ravel())
    time = np.add(tally.ticks.numpy(), capture.origin, dtype=np.int64)
    repeats = None if tally.repeats is None else tally.repeats.numpy()
    return Recording(pixel, time, capture.shape, dict(vars(instrument)), estimated=capture.estimated, repeats=repeats)

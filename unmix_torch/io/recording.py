"""What a reader is asked for, and what it hands back."""

from collections.abc import Callable, Iterable, Mapping
from contextlib import AbstractContextManager, ExitStack, nullcontext
from dataclasses import dataclass, field, replace
from numbers import Integral, Real
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from unmix_torch.capture import Truth
from unmix_torch.errors import InputError, warn
from unmix_torch.io.limits import check_limit

Array = NDArray[Any]
Opened = TypeVar("Opened")


@dataclass(frozen=True)
class Request:
    """The user's choices of what to read; see `load`. Times are in seconds.

    Attributes:
        files: for a movie, what keeps the file open after its reader has returned.
        not_photons: the file's variables that other keys name, such as its guide.
        likely_shape: the shape of the truth. It stands for `shape` where the file leaves that open.
    """

    variable: str | None = None
    channel: int | None = None
    shape: tuple[int, int] | None = None
    time_axis: str | None = None
    pad: float | None = None
    axes: tuple[str, ...] | None = None
    scan: str | None = None
    dwell: float | None = None
    frames: tuple[int, int] | None = None
    crop: Any = None
    bin_width: float | None = None
    period: float | None = None
    reversed: bool = False
    frames_per_image: int | None = None
    files: ExitStack | None = None
    sync_channel: int | None = None
    markers: Mapping[str, int] | None = None
    not_photons: tuple[str, ...] = ()
    likely_shape: tuple[int, int] | None = None

    def holding(self, file: AbstractContextManager[Opened]) -> AbstractContextManager[Opened]:
        """`file`; for a movie, it stays open after the block."""
        return file if self.files is None else nullcontext(self.files.enter_context(file))

    def choose_channel(self, channels: Iterable[int]) -> int:
        """The requested one of the `channels` that hold photons, or the only one."""
        present = sorted(int(channel) for channel in channels)
        if not present:
            raise InputError("It holds no photons. Check that the right file was exported.")
        if self.channel is None and len(present) == 1:
            return present[0]
        if self.channel is None or self.channel not in present:
            raise InputError(f"The channels with photons are {present}; choose one, as in channel={present[0]}")
        return self.channel

    def choose_frames(self, count: int) -> slice:
        """The requested ones of `count` frames, or all."""
        if self.frames is not None and self.frames[1] > count:
            held = "one frame" if count == 1 else f"{count:,} frames"
            raise InputError(f"It holds {held}. Leave frames out, or stay within frames=[0,{count}]")
        return slice(*self.frames or (0, count))

    def choose_runs(self, count: int) -> range:
        """The first frame of each image of a movie, of `count` frames. All images have the same exposure."""
        wanted, size = self.choose_frames(count), self.frames_per_image or 1
        available = wanted.stop - wanted.start
        if available < size:
            held = "There is one frame" if available == 1 else f"There are {available:,} frames"
            raise InputError(f"{held}, too few for frames_per_image={size}. Lower it, or check axes and frames.")
        if rest := available % size:
            warn(f"Left out the last {rest:,} of {available:,} frames, which do not fill an image of {size:,}.")
        return range(wanted.start, wanted.stop - rest, size)

    def check_no_stream_keys(self) -> None:
        """Refuse the keys of a stream, for a source whose photons have their pixels and times already."""
        if self.sync_channel is not None or self.markers is not None:
            key = "markers" if self.sync_channel is None else "sync_channel"
            raise InputError(f"{key} is for a stream of time tags, and this is none. Leave it out.")

    def check_fits(self, recording: "Recording") -> None:
        """Refuse a shape or frames that the `recording` does not have."""
        if self.shape not in (None, recording.shape):
            raise InputError(f"The image has the shape {recording.shape}, not {self.shape}. Leave shape out.")
        self.choose_frames(recording.frames)

    def choose_crop(self, shape: tuple[int, int]) -> tuple[slice, slice]:
        """The requested rows and columns of an image, or all."""
        match [0, shape[0], 0, shape[1]] if self.crop is None else np.asarray(self.crop, dtype=object).tolist():
            case [Integral(), Integral(), Integral(), Integral()] as edges:
                top, bottom, left, right = map(int, edges)
                if 0 <= top < bottom <= shape[0] and 0 <= left < right <= shape[1]:
                    return slice(top, bottom), slice(left, right)
        raise InputError(f"crop must be [top,bottom,left,right] within [0,{shape[0]},0,{shape[1]}].")


@dataclass(frozen=True, eq=False)
class Recording:
    """The photons of one image, as a file holds them. `load` checks the times and makes a `Capture`.

    For a movie, a reader returns the first image, and hands out the others through `later`. What the first says of
    the file (`header`, `time_unit`, `notes` and `inferred`) holds for all.

    Attributes:
        pixel: (events,) row-major indices, in any order.
        time: (events,) ticks from tick 0, of any real dtype.
        shape: rows and columns.
        header: the fields of `Instrument` that the file gives.
        time_unit: seconds, where `time` is in a stated unit and not in ticks.
        is_signal, truth, estimated, notes, guide, upsample: as in `Capture`.
        repeats: (events,) photons of each, where not one.
        left_out: how many photons were not read, by a phrase that says where they lie.
        bins: the length of the time axis, where the file has one.
        frames: how many the file holds. If more than one, the reader has applied the request's `frames`.
        placed: whether the reader has applied the request's `scan`. Even if it has left out the photons outside the
            crop, `pixel` and `shape` are those of the whole image.
        inferred: the fields of the request that the values decided.
        starts: for a movie of known length, the first frame of each of its images.
        later: a movie's other images, which are read as they are asked for. It can be gone through once.
        all_detections: where these photons are a selection, all that the detector recorded.
    """

    pixel: Array
    time: Array
    shape: tuple[int, int]
    header: dict[str, Any] = field(default_factory=dict)
    time_unit: float | None = None
    is_signal: Array | None = None
    truth: Truth | None = None
    estimated: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    repeats: Array | None = None
    left_out: Mapping[str, int] = field(default_factory=dict)
    bins: int | None = None
    frames: int = 1
    placed: bool = False
    inferred: Mapping[str, Any] = field(default_factory=dict)
    starts: range | None = None
    later: Iterable["Recording"] = ()
    all_detections: "Recording | None" = None
    guide: Tensor | None = None
    upsample: int = 1

    def photons(self, among: Array | None = None) -> int:
        """How many there are in all, or `among` the events where that (events,) array is true."""
        if self.repeats is None:
            return len(self.time) if among is None else int(np.count_nonzero(among))
        return int(self.repeats.sum(dtype=np.int64, where=True if among is None else among))

    def keeping(self, keep: Array, reason: str) -> "Recording":
        """The events where `keep` (events,) is true; the others are counted as left out for the `reason`."""
        if keep.all():
            return self
        columns = {name: getattr(self, name) for name in ("pixel", "time", "repeats", "is_signal")}
        kept = {name: column[keep] for name, column in columns.items() if column is not None}
        left_out = {**self.left_out, reason: self.left_out.get(reason, 0) + self.photons(~keep)}
        return replace(self, **kept, left_out=left_out)

    def throughout(self, change: Callable[["Recording"], "Recording"]) -> "Recording":
        """Apply `change` to this image, and to each later one."""
        return replace(change(self), later=map(change, self.later))

    def noting(self, *notes: str) -> "Recording":
        """The recording with more notes, put first."""
        return replace(self, notes=(*notes, *self.notes))


def image_shape(value: Any) -> tuple[int, int]:
    """Check that `value` is the rows and columns of an image within the limit."""
    sides = np.asarray(value, dtype=object).ravel().tolist()
    if len(sides) != 2 or not all(isinstance(side, Real) and float(side) >= 1 and side % 1 == 0 for side in sides):
        raise InputError(f"shape must be [rows,columns], two whole numbers above 0, not {sides[:4]}.")
    check_limit("pixels", int(sides[0]) * int(sides[1]))
    return int(sides[0]), int(sides[1])


def real_array(name: str, values: Any) -> Array:
    """An array of real numbers from an array, a list or a tensor on any device."""
    if isinstance(values, Tensor):
        values = values.detach().cpu()
        values = values.double() if values.is_floating_point() and values.element_size() < 4 else values
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise InputError(f"{name} must be an array of numbers, but its rows differ in length.") from error
    if array.dtype.kind not in "biuf":
        raise InputError(f"{name} must hold real numbers, not {array.dtype.name}. Save it as numbers.")
    return array

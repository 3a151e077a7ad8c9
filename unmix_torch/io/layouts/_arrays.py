"""The one step from an array of any format to photons: axes, scan, channel, frames and crop, applied while reading."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import chain

import numpy as np
import torch

from unmix_torch._kernels.columns import Columns, join
from unmix_torch.errors import InputError, warn
from unmix_torch.io._keys import either, spell
from unmix_torch.io.layouts._axes import Axes, dimensions, fit_axes, infer_axes
from unmix_torch.io.layouts._counting import count_up
from unmix_torch.io.layouts._raster import pixel_table
from unmix_torch.io.layouts._whole_counts import NOT_COUNTS, SCALED, check_counts, whole_counts
from unmix_torch.io.layouts.frame_streams import as_movie, by_image, look_ahead
from unmix_torch.io.layouts.picture import find_lines, shape_offers
from unmix_torch.io.limits import check_limit
from unmix_torch.io.recording import Array, Recording, Request, image_shape
from unmix_torch.io.stored import Box, Entries, Stored

LARGEST_SUM = 1 << 24  # entries of a frame, up to which frames are summed as dense arrays
LARGE_CHUNK = 1024  # entries of a file's chunk, from which reading chunk by chunk costs little more than in order
SAMPLE_IMAGES = 16  # of a movie, in whose sum the picture is judged
LARGEST_SLAB = 1 << 24  # entries of the frames that share a file's chunks, up to which a movie reads those at once


def from_array(array: Stored, request: Request, frame_axes: int = 0) -> Recording:
    """Read counts or times. What the request leaves open is inferred and noted, or asked for.

    Args:
        frame_axes: 1 if the first axis is known to be the frames.
    """
    request.check_no_stream_keys()
    if not array.sparse and request.frames_per_image is None:
        check_limit("histogram entries", array.size)
    if not array.size:
        raise InputError(f"The array is {dimensions(array)}, so it holds no photons.")
    notes = []
    if request.axes is None:
        request, note = infer_axes(array, request, frame_axes)
        notes += [note] if note else []
    array, axes = fit_axes(array, request)
    is_shape_open = "pixel" in axes and request.shape is None
    if is_shape_open and request.likely_shape and math.prod(request.likely_shape) == array.shape[axes.index("pixel")]:
        request = replace(request, shape=request.likely_shape)
        notes.append(
            f"Took the image's shape from the truth: {spell(shape=request.shape, scan=request.scan or 'rows')}"
        )
    elif is_shape_open:
        request = _with_square_shape(array, axes, request)
        notes.append(f"Took the pixels for a square image: {spell(shape=request.shape, scan=request.scan or 'rows')}")
    elif "pixel" not in axes and request.scan == "columns":
        notes.append("scan=columns changes nothing where axes has row and col; swap those to turn the image.")
    recording = _Layout(array, axes, request).read()
    inferred = {"axes": request.axes, "pad": request.pad, "scan": request.scan, "time_axis": None}
    return replace(recording, inferred={**inferred, **recording.inferred}).noting(*notes)


def _with_square_shape(array: Stored, axes: Axes, request: Request) -> Request:
    """A square number of pixels is a square image, unless the picture says otherwise."""
    pixels = array.shape[axes.index("pixel")]
    in_one_line = replace(request, shape=(1, pixels), scan=None, crop=None, frames_per_image=None)
    if request.frames_per_image and "frame" in axes:  # the sum of a long movie is large, and a blur
        frames = request.choose_frames(array.shape[axes.index("frame")])
        in_one_line = replace(
            in_one_line,
            frames=(frames.start, min(frames.start + SAMPLE_IMAGES * request.frames_per_image, frames.stop)),
        )
    lines = find_lines(_Layout(array, axes, in_one_line).read())
    side = math.isqrt(pixels)
    if side**2 == pixels and (lines is None or lines.length == side):
        return replace(request, shape=(side, side))
    offers = [f"{spell(axes=axes, pad=request.pad)} {keys}" for keys in shape_offers(pixels, lines)]
    hint = f"; the picture suggests lines of {lines.length}" if lines else ""
    raise InputError(f"The image's shape is not known for the {pixels:,} pixels{hint}. Try {either(offers)}")


@dataclass(frozen=True)
class _Layout:
    """An array whose `axes` are known. Its entries become photons: the frames summed, or as the images of a movie."""

    array: Stored
    axes: Axes
    request: Request

    def read(self) -> Recording:
        if self.request.frames_per_image and "frame" in self.axes:
            starts = self.request.choose_runs(self._length("frame"))
            recording = as_movie(self._images(starts), starts)
        else:
            recording = self._image(self._placed(self._summed_entries(self._wanted)))
        if "bin" not in self.axes and self.request.pad is None:
            recording = _without_padding(recording)
        return recording

    def _image(self, placed: Iterable[Columns]) -> Recording:
        recording = self._counts(placed) if "bin" in self.axes else self._times(placed)
        return replace(recording, frames=self._length("frame"), placed=True)

    def _images(self, starts: range) -> Iterator[Recording]:
        scalings = set()
        for start, placed in zip(starts, self._placed_by_image(starts), strict=True):
            image = self._image(placed)
            if len(image.time):
                scalings.add(tuple(note for note in image.notes if note.startswith(SCALED)))
            if len(scalings) > 1:
                raise InputError(f"From frame {start:,} on, the counts are scaled differently. {NOT_COUNTS}")
            yield image

    def _placed_by_image(self, starts: range) -> Iterator[Iterable[Columns]]:
        """Each part of the file is read a few times at most, wherever it keeps its frames."""
        slab, axis = self._slab(), self.axes.index("frame")
        per_block = len(starts) if slab is None else math.ceil(slab / starts.step)

        def with_frames(box: Box) -> Iterator[Columns]:
            nothing = [np.zeros(0, np.uint8)] * 4
            return chain([nothing], self._placed(self.array.entries(box, self._blank), "frame"))

        for at in range(0, len(starts), per_block):
            block = starts[at : at + per_block]
            box = (*self._wanted[:axis], slice(block.start, block[-1] + block.step), *self._wanted[axis + 1 :])
            if len(block) == 1:
                yield self._placed(self._summed_entries(box))
            elif slab is None:
                yield from ([columns] for columns in by_image(partial(with_frames, box), block))
            else:
                whole = [join(list(with_frames(box)))]
                yield from ([columns] for columns in by_image(whole.copy, block, in_order=True))

    def _slab(self) -> int | None:
        """How many frames are best read together; None if each frame is spread over much of the file."""
        if self.array.chunks is None:
            return None
        order = slice(None, None, -1 if self.array.transposed else 1)
        axis, extent = self.axes[order].index("frame"), [span.stop - span.start for span in self._wanted[order]]
        frames = self.array.chunks[axis]
        is_apart = math.prod(extent[:axis]) == 1 or math.prod(self.array.chunks) >= LARGE_CHUNK
        is_small = frames == 1 or frames * math.prod(extent) <= LARGEST_SLAB * extent[axis]
        return frames if is_apart and is_small else None

    def _length(self, name: str) -> int:
        return self.array.shape[self.axes.index(name)] if name in self.axes else 1

    @cached_property
    def _shape(self) -> tuple[int, int]:
        return image_shape(self.request.shape or (self._length("row"), self._length("col")))

    @cached_property
    def _table(self) -> Array:
        return pixel_table(self._shape, self.request, in_sequence="pixel" in self.axes)

    @cached_property
    def _blank(self) -> float:
        return 0 if "bin" in self.axes else math.nan if self.request.pad is None else self.request.pad

    @cached_property
    def _channel(self) -> slice:
        channels = set(range(self._length("channel")))
        if "channel" not in self.axes:
            return slice(0, 1)
        if self.request.channel not in channels and len(channels) > 1:
            channels = set()
            for indices, values in self.array.entries(blank=self._blank):
                channels.update(np.unique(indices[self.axes.index("channel")][values == values]).tolist())
        channel = self.request.choose_channel(channels)
        return slice(channel, channel + 1)

    def _box(self, **spans: slice) -> Box:
        return tuple(spans.get(name, whole) for name, whole in zip(self.axes, self.array.whole, strict=True))

    @cached_property
    def _wanted(self) -> Box:
        """The smallest part of the array that holds what was asked for."""
        spans = {"channel": self._channel, "frame": self.request.choose_frames(self._length("frame"))}
        if self.request.crop is not None:
            inside = (self._table >= 0).reshape(self._shape)
            for name, is_used in {"pixel": inside, "row": inside.any(1), "col": inside.any(0)}.items():
                used = np.flatnonzero(is_used)
                spans[name] = slice(int(used[0]), int(used[-1]) + 1)
        return self._box(**spans)

    def _placed(self, entries: Entries, *names: str) -> Iterator[Columns]:
        """Of the entries within the crop: their places along `names`, their pixel, bin (if any) and value."""
        for indices, values in entries:
            at = dict(zip(self.axes, indices, strict=True))
            pixel = self._table[at["pixel"] if "pixel" in at else at["row"] * self._shape[1] + at["col"]]
            keep = slice(None) if self.request.crop is None else pixel >= 0
            yield *(at[name][keep] for name in names), pixel[keep], at.get("bin", pixel)[keep], values[keep]

    def _times(self, placed: Iterable[Columns]) -> Recording:
        pieces, photons = [(np.zeros(0, np.int32), np.zeros(0, np.uint8))], 0
        for pixel, _, time in placed:
            known = time == time
            pieces.append((pixel[known], time[known]))
            photons += len(pieces[-1][0])
            check_limit("photons", photons)
        pixel, time = join(pieces)
        return Recording(pixel, time, self._shape)

    def _counts(self, placed: Iterable[Columns]) -> Recording:
        bins, pixels = self._length("bin"), math.prod(self._shape)
        check_limit("time bins", bins)
        missing = np.zeros(pixels, bool)

        def known() -> Iterator[tuple[Array, Array, Array]]:
            for pixel, tick, count in placed:
                check_counts(count)
                if count.dtype.kind == "f" and (nan := np.isnan(count)).any():
                    missing[pixel[nan]] = True
                    pixel, tick, count = pixel[~nan], tick[~nan], count[~nan]
                yield pixel, tick, count

        pixel, tick, values = count_up(known(), pixels)
        asked = int(np.sum(self._table >= 0))
        occupied_bins = max(int(np.count_nonzero(np.bincount(tick))), 1) if self._is_float else bins
        counts, notes = whole_counts(pixel, tick, values, self._elsewhere, len(values) / (asked * occupied_bins))
        recording = Recording(pixel, tick, self._shape, notes=notes, repeats=counts, bins=bins)
        return _masking(recording, missing, asked) if missing.any() else recording

    @cached_property
    def _elsewhere(self) -> Array:
        """Some values of the whole array, where only a part is read at a time."""
        whole = self._box(channel=self._channel)
        is_part = self._wanted != whole or self.request.frames_per_image
        return np.unique(self.array.sample(whole)) if is_part and self._is_float else np.zeros(0, np.int32)

    @property
    def _is_float(self) -> bool:
        return self.array.dtype.kind == "f"

    def _summed_entries(self, wanted: Box) -> Entries:
        """Bright frames fill the same bins again and again, so they are added up before those are listed."""
        corner = [span.start for span in wanted]
        extent = [span.stop - span.start for span in wanted]
        axis = self.axes.index("frame") if "frame" in self.axes else None
        if (
            axis is None
            or "bin" not in self.axes
            or extent[axis] == 1
            or not self.array.is_numeric
            or math.prod(extent) > LARGEST_SUM * extent[axis]
        ):
            yield from self.array.entries(wanted, self._blank)
            return
        extent[axis] = 1
        total = np.zeros(extent, order="F" if self.array.transposed else "C")
        for first, piece in self.array.pieces(wanted):
            check_counts(piece)
            box = [slice(at - start, at - start + n) for at, start, n in zip(first, corner, piece.shape, strict=True)]
            box[axis] = slice(None)
            total[*box] += piece if piece.shape[axis] == 1 else piece.sum(axis, np.float64, keepdims=True)
        for indices, values in Stored.of(total).entries():
            yield [index + start for index, start in zip(indices, corner, strict=True)], values


def _masking(recording: Recording, missing: Array, pixels: int) -> Recording:
    """Mask the pixels that hold NaN, where `missing` (H * W,) is true, of so many `pixels` that were read."""
    spoilt = missing[recording.pixel]
    if len(np.unique(recording.pixel[spoilt])) > pixels / 2:
        raise InputError(f"Most pixels of the histogram hold NaN beside their counts. {NOT_COUNTS}")
    mask = torch.from_numpy(missing.reshape(recording.shape))
    recording = replace(recording, header={"mask": mask, "estimate_hot_pixels": True})
    note = f"Masked {np.count_nonzero(missing):,} pixels that hold NaN."
    return recording.keeping(~spoilt, "in pixels that also hold NaN").noting(note)


def _without_padding(recording: Recording) -> Recording:
    """Where no `pad` is given: a spike in the histogram at time 0 is padding, and one at the latest time may be."""
    sample, recording = look_ahead(recording)
    if not len(time := sample.time):
        return recording

    def spike(value: float) -> int:
        """How many times equal `value`, if that is ten times as many as within three ticks of it; else 0."""
        count = np.count_nonzero(time == value)
        beside = np.count_nonzero((time >= value - 3) & (time <= value + 3)) - count
        return int(count) if 10 * (beside + 1) < count < len(time) else 0

    if time.min() < 0:
        raise InputError(f"Some times are negative. If they mean no photon, give {spell(pad=float(time.min()))}")
    if count := spike(latest := float(time.max())):
        warn(f"{count:,} times are exactly {latest:g}, the latest. If that means no photon, give {spell(pad=latest)}")
    if count := spike(0):
        recording = replace(recording, inferred={"pad": 0.0}).throughout(
            lambda part: replace(part, pixel=part.pixel[part.time != 0], time=part.time[part.time != 0])
        )
        return recording.noting(f"Took {count:,} times of exactly 0 for padding; pad=-1 would keep them.")
    return recording

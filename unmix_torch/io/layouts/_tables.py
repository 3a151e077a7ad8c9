"""Tables with a line for each photon, or for each occupied bin."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache, partial

import numpy as np

from unmix_torch.errors import InputError
from unmix_torch.io import stored
from unmix_torch.io._account import OTHER_CHANNELS, OTHER_FRAMES
from unmix_torch.io.layouts._arrays import check_counts
from unmix_torch.io.layouts._averages import whole_counts
from unmix_torch.io.layouts._counting import join
from unmix_torch.io.layouts._raster import pixel_table
from unmix_torch.io.layouts._streams import from_time_tags
from unmix_torch.io.layouts._table_movies import NO_SHAPE, PLACES, movie_of_table
from unmix_torch.io.layouts.events import find_columns, find_tag_columns, from_columns, time_unit_of
from unmix_torch.io.limits import check_limit
from unmix_torch.io.recording import Array, Recording, Request
from unmix_torch.io.stored import Stored


def columns_for(names: list[str], request: Request) -> dict[str, str] | None:
    """The name of each role, if the names make a table; with `dwell`, time tags are enough."""
    roles = find_columns(names) or (None if request.dwell is None else find_tag_columns(names))
    by_frame = request.frames or request.frames_per_image
    return roles and {role: name for role, name in roles.items() if role != "frame" or by_frame}


def from_table(columns: Mapping[str, Stored], request: Request, maybe_from_one: bool) -> Recording:
    """Read columns that `columns_for` knows."""
    names = columns_for(list(columns), request)
    assert names is not None
    time_unit, size = time_unit_of(names["time"]), columns[names["time"]].size
    beside = {role: columns[name] for role, name in names.items() if columns[name].size == size > 0}
    if find_columns(columns) is None:
        return from_time_tags(columns[names["time"]], request, time_unit, beside.get("channel"))
    if request.frames_per_image and "frame" in beside:
        if uneven := [name for role, name in names.items() if role in (*PLACES, "time") and role not in beside]:
            raise InputError(
                f"{uneven[0]} and {names['time']} have unequal lengths. Give one of each for every photon."
            )
        return replace(movie_of_table(beside, request, maybe_from_one), time_unit=time_unit)
    if request.crop is not None and request.shape and not (maybe_from_one or request.scan or time_unit):
        beside = _cropped(beside, request.choose_crop(request.shape))
        columns = {**columns, **{names[role]: column for role, column in beside.items()}}
    if "pixel" in names:
        pixel, time = (read_whole(columns[names[role]]) for role in ("pixel", "time"))
        recording = _from_sequence(pixel, time, request, maybe_from_one)
    else:
        events = [columns[names[role]] for role in ("row", "col", "time")]
        check_limit("photons", max(column.size for column in events))
        row, col, time = stored._read_events(*events)
        recording = from_columns(row, col, time, request.shape, maybe_from_one=maybe_from_one)
    if "count" in beside and beside["count"].is_numeric:
        recording = _with_counts(recording, np.ravel(beside["count"].read()))
    chosen = np.ones(len(recording.time), bool)
    if "channel" in beside and len(chosen):
        channel = np.ravel(beside["channel"].read())
        chosen = channel == request.choose_channel(np.unique(channel))
        recording = recording.keeping(chosen, OTHER_CHANNELS)
    if "frame" in beside and len(chosen):
        frame = np.ravel(beside["frame"].read())
        frame = frame - (maybe_from_one and frame.min() == 1)
        recording = replace(recording, frames=int(frame.max()) + 1)
        wanted = request.choose_frames(recording.frames)
        recording = recording.keeping(((frame >= wanted.start) & (frame < wanted.stop))[chosen], OTHER_FRAMES)
    return replace(recording, time_unit=time_unit)


def fields_of(records: Stored, request: Request) -> dict[str, Stored]:
    """The columns of a structured array. For a movie, they are read a piece at a time."""
    names = records.dtype.names or ()
    if not request.frames_per_image or len(records.long_axes) != 1 or any(records.dtype[key].shape for key in names):
        whole = read_whole(records).ravel()
        return {key: Stored.of(whole[key]) for key in names}
    piece = lru_cache(1)(records.run)

    def field(key: str, start: int, stop: int) -> Array:
        return piece(start, stop)[key]

    return {key: Stored.of_runs((records.size,), records.dtype[key], partial(field, key)) for key in names}


def read_whole(array: Stored) -> Array:
    check_limit("photons", array.size)
    return array.read()


def _cropped(columns: dict[str, Stored], crop: tuple[slice, slice]) -> dict[str, Stored]:
    """The lines within the crop, picked piece by piece; all, unless the columns are plain vectors."""
    if not {"row", "col"} <= columns.keys() or not all(
        c.is_numeric and len(c.long_axes) == 1 for c in columns.values()
    ):
        return columns
    size, pieces = columns["time"].size, []
    for start in range(0, size, stored.PIECE):
        piece = {role: column.run(start, min(start + stored.PIECE, size)) for role, column in columns.items()}
        keep = stored.inside([piece["row"], piece["col"]], crop)
        pieces.append([values[keep] for values in piece.values()])
    return dict(zip(columns, map(Stored.of, join(pieces)), strict=True))


def _from_sequence(pixel: Array, time: Array, request: Request, maybe_from_one: bool) -> Recording:
    """Photons whose `pixel` is its place in the order of visiting."""
    if request.shape is None:
        raise InputError(NO_SHAPE)
    pixels = math.prod(request.shape)
    first = int(pixel.size > 0 and pixel.min() >= 1 and (pixel.max() == pixels or maybe_from_one and pixel.min() == 1))
    recording = from_columns(np.zeros(pixel.shape, np.int8), pixel - first, time, (1, pixels))
    table = pixel_table(request.shape, replace(request, crop=None), in_sequence=True)
    recording = replace(recording, pixel=table[recording.pixel], shape=request.shape, placed=True)
    return recording.noting("Took the pixels to count from 1.") if first else recording


def _with_counts(recording: Recording, counts: Array) -> Recording:
    """Let each line stand for `counts` photons, unless those number the lines or give their pixel's total."""
    is_numbering = len(counts) > 2 and (np.diff(counts) == 1).all()
    if is_numbering or (counts == np.bincount(recording.pixel)[recording.pixel]).all():
        return recording
    filled = check_counts(counts) != 0
    if np.isnan(counts).any():
        raise InputError("The column of counts holds NaN. Remove those lines.")
    repeats = np.zeros(len(counts), np.int32)
    check_limit("photons", counts.sum(dtype=np.float64))
    repeats[filled], notes = whole_counts(counts[filled], counts[:0], filled=0)
    return replace(recording, repeats=repeats).noting(*notes)

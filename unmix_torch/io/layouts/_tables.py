"""Tables with a line for each photon, or for each occupied bin.

A first pass settles what only the whole table shows: how pixels and frames are numbered, and what the counts mean.
Then the lines of each image become photons. One image is read whole, and a movie a piece at a time.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property, lru_cache, partial

import numpy as np

from unmix_torch._kernels.columns import flat_pixels, in_parallel, join
from unmix_torch.errors import InputError, warn
from unmix_torch.io import stored
from unmix_torch.io._account import OTHER_CHANNELS, OTHER_FRAMES
from unmix_torch.io._keys import spell
from unmix_torch.io.layouts._raster import pixel_table
from unmix_torch.io.layouts._streams import from_time_tags
from unmix_torch.io.layouts._whole_counts import as_int32, check_counts, count_scale
from unmix_torch.io.layouts.events import (
    check_equally_long,
    find_columns,
    find_tag_columns,
    from_columns,
    index_range,
    pixel_numbering,
    time_unit_of,
    vector,
)
from unmix_torch.io.layouts.frame_streams import as_movie, by_image
from unmix_torch.io.limits import check_limit
from unmix_torch.io.recording import Array, Recording, Request
from unmix_torch.io.stored import Stored

PLACES = ("row", "col", "pixel")
LATE_START = 100  # empty frames at a movie's start that earn a warning; a camera's counter need not start at 0

Lines = dict[str, Array]  # (lines,) values of each role


def columns_for(names: list[str], request: Request) -> dict[str, str] | None:
    """The name of each role, if the names make a table. Time tags are enough if their moments can tell the pixels."""
    roles = find_columns(names)
    if roles is None and (request.dwell or request.markers or request.sync_channel is not None):
        roles = find_tag_columns(names)
    elif (
        roles is None and request.shape and request.pad is None and "channel" in (tags := find_tag_columns(names) or {})
    ):
        roles = tags  # the scanner's markers may be among the channels
    by_frame = request.frames or request.frames_per_image
    return roles and {role: name for role, name in roles.items() if role != "frame" or by_frame}


def from_table(columns: Mapping[str, Stored], request: Request, maybe_from_one: bool) -> Recording:
    """Read columns that `columns_for` knows. `maybe_from_one` says whether the format lets pixels count from 1."""
    names = columns_for(list(columns), request)
    assert names is not None
    time, time_unit = columns[names["time"]], time_unit_of(names["time"])
    # An optional column of another length, such as the number of frames, is not part of the table.
    by_role = {role: columns[name] for role, name in names.items() if role in PLACES or columns[name].size == time.size}
    if find_columns(columns) is None:
        return from_time_tags(time, request, time_unit, by_role.get("channel") if time.size else None)
    request.check_no_stream_keys()
    if "count" in by_role and not by_role["count"].is_numeric:
        del by_role["count"]
    check_equally_long({role: by_role[role].size for role in (*PLACES, "time") if role in by_role})
    if not time.size:
        return replace(from_columns([], [], [], request.shape), time_unit=time_unit)
    is_movie = bool(request.frames_per_image) and "frame" in by_role
    if (
        not is_movie
        and request.crop is not None
        and request.shape
        and not (maybe_from_one or request.scan or time_unit)
    ):
        by_role = _within_crop(by_role, request.choose_crop(request.shape))
        if not by_role["time"].size:
            return from_columns([], [], [], request.shape)
    table = _Table(by_role, request, maybe_from_one, in_pieces=is_movie and all(map(_is_vector, by_role.values())))
    return replace(table.movie() if is_movie else table.image(), time_unit=time_unit)


def fields_of(records: Stored, request: Request) -> dict[str, Stored]:
    """The columns of a structured array. For a movie, they are read a piece at a time."""
    names = records.dtype.names or ()
    if not request.frames_per_image or len(records.long_axes) != 1 or any(records.dtype[key].shape for key in names):
        check_limit("photons", records.size)
        whole = records.read().ravel()
        return {key: Stored.of(whole[key]) for key in names}
    piece = lru_cache(1)(records.run)

    def field(key: str, start: int, stop: int) -> Array:
        return piece(start, stop)[key]

    return {key: Stored.of_runs((records.size,), records.dtype[key], partial(field, key)) for key in names}


class _Table:
    """Equally long columns, by their roles.

    Attributes:
        first_pixel, first_frame: the number that the table gives its first row, column or pixel, and its first frame.
        frames: how many there are, from the first to the last that has a line.
        channel: the one to read, if there is such a column.
        count_factor: what turns the column of counts into photons; None if each line is one photon.
    """

    def __init__(self, columns: Mapping[str, Stored], request: Request, maybe_from_one: bool, in_pieces: bool) -> None:
        self.columns, self.request, self.size = columns, request, columns["time"].size
        self._whole = None if in_pieces else _read_whole(columns)
        self._ranges, channels = self._survey()
        self.channel = request.choose_channel(channels) if channels else None
        first, last = self._ranges.get("frame", (0, 0))
        self.first_frame = int(maybe_from_one and first == 1)
        self.frames = last + 1 - self.first_frame
        self.first_pixel, self.shape = self._numbering(maybe_from_one)
        self.notes = ("Took the pixels to count from 1.",) * bool("pixel" in columns and self.first_pixel)
        self.count_factor = None
        if "count" in columns and self._counts_are_photons():
            self.count_factor, notes = count_scale(self._count_levels(), filled=0)
            self.notes += notes

    def image(self) -> Recording:
        """The sum of the requested frames."""
        assert self._whole is not None
        if "frame" not in self._whole:
            return self._photons(self._whole)
        frame, wanted = self._whole["frame"] - self.first_frame, self.request.choose_frames(self.frames)
        return self._photons(self._whole, (frame >= wanted.start) & (frame < wanted.stop))

    def movie(self) -> Recording:
        check_limit("frames", self.frames)
        if self.request.frames is None and (empty := self._ranges["frame"][0] - self.first_frame) > LATE_START:
            keys = spell(frames=(empty, self.frames))
            warn(f"The first {empty:,} frames are empty. To start after them, give {keys}")
        starts, roles = self.request.choose_runs(self.frames), [role for role in self.columns if role != "frame"]

        def pieces() -> Iterator[list[Array]]:
            for piece in self._pieces("frame", *roles):
                yield [piece.pop("frame") - self.first_frame, *piece.values()]

        images = (self._photons(dict(zip(roles, columns, strict=True))) for columns in by_image(pieces, starts))
        return as_movie(images, starts)

    def _photons(self, lines: Lines, in_frames: Array | None = None) -> Recording:
        """The photons of those `lines` that are of the chosen channel, and where `in_frames` (lines,) is true."""
        repeats = None if self.count_factor is None else as_int32(lines["count"], self.count_factor)
        recording = Recording(
            self._pixels(lines),
            lines["time"],
            self.shape,
            notes=self.notes,
            repeats=repeats,
            frames=self.frames,
            placed="pixel" in lines,
        )
        if self.channel is not None:
            in_channel = lines["channel"] == self.channel
            recording = recording.keeping(in_channel, OTHER_CHANNELS)
            in_frames = None if in_frames is None else in_frames[in_channel]
        return recording if in_frames is None else recording.keeping(in_frames, OTHER_FRAMES)

    def _pixels(self, lines: Lines) -> Array:
        """(lines,) row-major indices."""
        if "pixel" in lines:
            return self._pixel_of_visit[lines["pixel"].astype(np.int32) - self.first_pixel]
        return flat_pixels(lines["row"], lines["col"], self.shape[1], self.first_pixel)

    @cached_property
    def _pixel_of_visit(self) -> Array:
        return pixel_table(self.shape, replace(self.request, crop=None), in_sequence=True)

    def _pieces(self, *roles: str) -> Iterator[Lines]:
        if self._whole is not None:
            return iter([{role: self._whole[role] for role in roles}])
        return _in_pieces({role: self.columns[role] for role in roles}, self.size)

    def _survey(self) -> tuple[dict[str, tuple[int, int]], set[int]]:
        """The lowest and the highest row, column, pixel and frame; and the channels that occur."""
        ranges: dict[str, tuple[int, int]] = {}
        channels: set[int] = set()
        for piece in self._pieces(*(role for role in (*PLACES, "frame", "channel") if role in self.columns)):
            channels.update(np.unique(piece.pop("channel", [])).tolist())
            for role, values in piece.items():
                ends = *(_frame_range(values) if role == "frame" else index_range(role, values)), *ranges.get(role, ())
                ranges[role] = min(ends), max(ends)
        return ranges, channels

    def _numbering(self, maybe_from_one: bool) -> tuple[int, tuple[int, int]]:
        """Whether pixels count from 0 or 1, and the image's shape."""
        shape = self.request.shape
        if "pixel" not in self._ranges:
            return pixel_numbering(self._ranges["row"], self._ranges["col"], shape, self.size, maybe_from_one)
        if shape is None:
            raise InputError(
                "Its pixels are numbered in one sequence. Give the image's size, as in shape=[ROWS,COLUMNS]"
            )
        (low, high), pixels = self._ranges["pixel"], math.prod(shape)
        first = int(low >= 1 and (high == pixels or (maybe_from_one and low == 1)))
        if high - first >= pixels:
            raise InputError(f"A pixel lies outside the shape: they reach {high:,}, of {pixels:,}. Correct the shape.")
        return first, shape

    def _counts_are_photons(self) -> bool:
        """They are not if they number the lines, or give their pixel's total."""
        if self.size > 2 and all((np.diff(piece["count"]) == 1).all() for piece in self._pieces("count")):
            return False
        places, totals = [role for role in PLACES if role in self.columns], np.zeros(math.prod(self.shape), np.int64)
        for piece in self._pieces(*places):
            np.add.at(totals, self._pixels(piece), 1)
        return any((piece["count"] != totals[self._pixels(piece)]).any() for piece in self._pieces(*places, "count"))

    def _count_levels(self) -> Array:
        """The distinct positive counts, ascending; none if the column's type is whole."""
        levels = np.zeros(0)
        for piece in self._pieces("count"):
            if (counts := check_counts(piece["count"])).dtype.kind == "f":
                if np.isnan(counts).any():
                    raise InputError("The column of counts holds NaN. Remove those lines.")
                levels = np.union1d(levels, counts[counts > 0])
        return levels


def _frame_range(frame: Array) -> tuple[int, int]:
    if frame.min() < 0 or (frame.dtype.kind == "f" and not (np.isfinite(frame) & (frame == np.floor(frame))).all()):
        raise InputError("The column of frames must hold whole numbers from 0. Correct it, or remove those lines.")
    return int(frame.min()), int(frame.max())


def _is_vector(column: Stored) -> bool:
    return column.is_numeric and len(column.long_axes) == 1


def _in_pieces(columns: Mapping[str, Stored], size: int) -> Iterator[Lines]:
    for start in range(0, size, stored.PIECE):
        yield {role: column.run(start, min(start + stored.PIECE, size)) for role, column in columns.items()}


def _read_whole(columns: Mapping[str, Stored]) -> Lines:
    check_limit("photons", columns["time"].size)

    def read(role: str) -> Array:
        column = columns[role]
        if role in ("row", "col", "pixel", "time"):
            return vector(role, column.read() if role == "time" else stored.read_indices(column))
        return vector(role, np.ravel(column.read()))

    roles = sorted(columns, key=lambda role: role != "time")  # the longest job first
    is_worthwhile = all(column.own_stream and column.size > stored.PIECE for column in columns.values())
    return dict(zip(roles, in_parallel(read, roles) if is_worthwhile else map(read, roles), strict=True))


def _within_crop(columns: dict[str, Stored], crop: tuple[slice, slice]) -> dict[str, Stored]:
    """The lines within the crop, picked piece by piece to save memory; all, unless the columns are plain vectors."""
    if "row" not in columns or not all(map(_is_vector, columns.values())):
        return columns
    pieces = []
    for piece in _in_pieces(columns, columns["time"].size):
        keep = stored.inside([piece["row"], piece["col"]], crop)
        pieces.append([values[keep] for values in piece.values()])
    return dict(zip(columns, map(Stored.of, join(pieces)), strict=True))

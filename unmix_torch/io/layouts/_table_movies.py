"""A table with a column of frames, as a movie. A first pass settles what a whole table would show."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from unmix_torch.errors import InputError, warn
from unmix_torch.io import stored
from unmix_torch.io._account import OTHER_CHANNELS
from unmix_torch.io._keys import spell
from unmix_torch.io.layouts._arrays import check_counts
from unmix_torch.io.layouts._raster import pixel_table
from unmix_torch.io.layouts.events import _first_index, _index_range, from_columns
from unmix_torch.io.layouts.frame_streams import as_movie, by_image
from unmix_torch.io.limits import check_limit
from unmix_torch.io.recording import Array, Recording, Request, image_shape
from unmix_torch.io.stored import Stored

PLACES = ("row", "col", "pixel")
NO_SHAPE = "Its pixels are numbered in one sequence. Give the image's size, as in shape=[ROWS,COLUMNS]"
LATE_START = 100  # frames; a camera's counter need not start at 0


def movie_of_table(columns: Mapping[str, Stored], request: Request, maybe_from_one: bool) -> Recording:
    """Read equally long vectors, by their roles."""
    columns = {role: column for role, column in columns.items() if role != "count" or column.is_numeric}
    if odd := [role for role, column in columns.items() if not column.is_numeric or len(column.long_axes) > 1]:
        raise InputError(f"For a movie, {odd[0]} must be a vector of numbers.")
    table = _Table(columns, request, maybe_from_one)
    first, last = (frame - table.first_frame for frame in table.ranges["frame"])
    check_limit("frames", last + 1)
    if request.frames is None and first > LATE_START:
        warn(f"The first {first:,} frames are empty. To start after them, give {spell(frames=(first, last + 1))}")
    starts = request.choose_runs(last + 1)
    return replace(as_movie(table.images(starts), starts), frames=last + 1)


class _Table:
    def __init__(self, columns: Mapping[str, Stored], request: Request, maybe_from_one: bool) -> None:
        self.columns, self.request, self.size = columns, request, columns["time"].size
        self.ranges: dict[str, tuple[int, int]] = {}
        channels: set[int] = set()
        for piece in self._pieces(*(role for role in (*PLACES, "frame", "channel") if role in columns)):
            channels.update(np.unique(piece.pop("channel", [])).tolist())
            for role, values in piece.items():
                if role == "frame" and not (np.isfinite(values) & (values >= 0) & (values == np.floor(values))).all():
                    raise InputError("The column of frames must hold whole numbers from 0.")
                ends = (*_index_range(role, values), *self.ranges.get(role, ()))
                self.ranges[role] = min(ends), max(ends)
        self.channel = request.choose_channel(channels) if channels else None
        self.first_frame = int(maybe_from_one and self.ranges["frame"][0] == 1)
        self.first, self.shape = self._numbering(maybe_from_one)
        self.has_counts = "count" in columns and self._counts_are_photons()

    def images(self, starts: range) -> Iterator[Recording]:
        roles = [role for role in self.columns if role != "frame" and (role != "count" or self.has_counts)]

        def pieces() -> Iterator[list[Array]]:
            for piece in self._pieces("frame", *roles):
                yield [piece.pop("frame") - self.first_frame, *piece.values()]

        for columns in by_image(pieces, starts):
            lines = dict(zip(roles, columns, strict=True))
            image = self._placed(lines)
            if self.has_counts:
                if (check_counts(lines["count"]) != np.floor(lines["count"])).any():
                    raise InputError("For a movie, the column of counts must hold whole numbers.")
                check_limit("photons", lines["count"].sum(dtype=np.float64))
                image = replace(image, repeats=lines["count"].astype(np.int32))
            yield image if self.channel is None else image.keeping(lines["channel"] == self.channel, OTHER_CHANNELS)

    def _pieces(self, *roles: str) -> Iterator[dict[str, Array]]:
        for start in range(0, self.size, stored.PIECE):
            yield {role: self.columns[role].run(start, min(start + stored.PIECE, self.size)) for role in roles}

    def _numbering(self, maybe_from_one: bool) -> tuple[int, tuple[int, int]]:
        """Whether pixels count from 0 or 1, and the image's shape."""
        shape = self.request.shape
        if "pixel" in self.ranges:
            if shape is None:
                raise InputError(NO_SHAPE)
            low, high = self.ranges["pixel"]
            return int(low >= 1 and (high == math.prod(shape) or maybe_from_one and low == 1)), shape
        (top, bottom), (left, right) = self.ranges["row"], self.ranges["col"]
        is_open = maybe_from_one and min(top, left) >= 1
        first = _first_index(top == left == 1, (bottom, right), shape, self.size) if is_open else 0
        return first, shape or image_shape((bottom + 1 - first, right + 1 - first))

    def _placed(self, lines: Mapping[str, Array]) -> Recording:
        if "pixel" not in lines:
            return from_columns(lines["row"] - self.first, lines["col"] - self.first, lines["time"], self.shape)
        visit = lines["pixel"] - self.first
        image = from_columns(np.zeros(len(visit), np.int8), visit, lines["time"], (1, math.prod(self.shape)))
        table = pixel_table(self.shape, replace(self.request, crop=None), in_sequence=True)
        return replace(image, pixel=table[image.pixel], shape=self.shape, placed=True)

    def _counts_are_photons(self) -> bool:
        """They are not if they number the lines, or give their pixel's total."""
        if self.size > 2 and all((np.diff(piece["count"]) == 1).all() for piece in self._pieces("count")):
            return False
        roles, totals = [role for role in PLACES if role in self.columns], np.zeros(math.prod(self.shape), np.int64)
        for piece in self._pieces(*roles, "time"):
            np.add.at(totals, self._placed(piece).pixel, 1)
        pieces = self._pieces(*roles, "time", "count")
        return any((piece["count"] != totals[self._placed(piece).pixel]).any() for piece in pieces)

"""Photons given by their times: as columns, or as a list for each pixel."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from unmix_torch._kernels.columns import flat_pixels
from unmix_torch.errors import InputError, warn
from unmix_torch.io.limits import check_limit
from unmix_torch.io.recording import Array, Recording, image_shape, real_array
from unmix_torch.io.units import SECONDS

NO_TIMES = np.zeros(0)
COLUMN_NAMES = {
    "row": "rows?|y",
    "col": "cols?|columns?|x",
    "time": "(?:time ?)?tags?|times?|t|ticks?|timestamps?|tof|toa",
    "channel": "channel|chan|ch",
    "frame": "frames?",
    "pixel": "pixels?",
    "count": "counts?|photons",
}


def parse_column_name(name: str) -> tuple[str, str] | None:
    """The role and unit in a name such as `Time (ps)`, `t_ns` or `X`; None for any other column."""
    words = " ".join(re.findall(r"[^\W_]+", name.casefold()))
    for role, pattern in COLUMN_NAMES.items():
        if match := re.fullmatch(rf"(?:pixel |arrival )?(?:{pattern})(?: (?:in )?(.+))?", words):
            unit = match[1] or ""
            if unit in SECONDS and role != "time":
                return None
            known = unit in SECONDS or re.fullmatch("|ticks?|bins?|px|pixels?|index|idx", unit)
            return (role, unit) if known else None
    return None


def find_columns(names: Iterable[str]) -> dict[str, str] | None:
    """The name that plays each role of `COLUMN_NAMES`, if the time is there, and row and col or else pixel."""
    names = list(names)
    return _find_columns(names, {"row", "col", "time"}) or _find_columns(names, {"pixel", "time"})


def find_tag_columns(names: Iterable[str]) -> dict[str, str] | None:
    """The same for a stream of time tags, which needs only the time."""
    return _find_columns(names, {"time"})


def _find_columns(names: Iterable[str], needed: set[str]) -> dict[str, str] | None:
    found: dict[str, list[str]] = {}
    for name in names:
        if parsed := parse_column_name(name):
            found.setdefault(parsed[0], []).append(name)
    if not needed <= found.keys():
        return None
    if "row" in needed:
        found.pop("pixel", None)
    # What only some tables have makes no other column ambiguous.
    found = {role: rivals for role, rivals in found.items() if len(rivals) == 1 or role not in ("frame", "count")}
    found["time"] = [name for name in found["time"] if "tag" not in name.casefold()] or found["time"]
    for role, rivals in found.items():
        exact = [name for name in rivals if name.strip().casefold() == role]
        if len(rivals) > 1 and len(exact) != 1:
            raise InputError(f"Each of {rivals} could be the column {role}. Keep one, or name it {role}.")
        found[role] = exact or rivals
    return {role: rivals[0] for role, rivals in found.items()}


def time_unit_of(name: str) -> float | None:
    """Seconds of the unit in the name of a time column; None for ticks."""
    parsed = parse_column_name(name)
    return SECONDS.get(parsed[1]) if parsed else None


def from_columns(row: Any, col: Any, time: Any, shape: Any = None, *, maybe_from_one: bool = False) -> Recording:
    """Read three (photons,) arrays.

    Args:
        shape: rows and columns; by default just enough for the photons.
        maybe_from_one: whether the format leaves open that pixels count from 1.
    """
    row, col, time = vector("row", row), vector("col", col), vector("time", time)
    check_equally_long({"row": len(row), "col": len(col), "time": len(time)})
    check_limit("photons", len(time))
    shape = None if shape is None else image_shape(shape)
    if not len(time):
        if shape is None:
            raise InputError("It holds no photons. Check that the right file was exported.")
        return Recording(np.zeros(0, np.int32), time, shape)
    first, shape = pixel_numbering(index_range("row", row), index_range("col", col), shape, len(time), maybe_from_one)
    return Recording(flat_pixels(row, col, shape[1], first), time, shape)


def from_cells(cells: Any) -> Recording:
    """Read `cells[row][col]`, the times of each pixel: nested lists, or an (H, W) array of objects."""
    try:
        widths = {len(row) for row in cells}
    except TypeError:
        widths = set()
    if len(widths) != 1:
        raise InputError("Nested lists must be times[row][col], a list of times a pixel, with equally long rows.")
    shape = image_shape((len(cells), widths.pop()))
    times = [_cell_times(cell) for row in cells for cell in row]
    counts = np.fromiter(map(len, times), np.int64, len(times))
    check_limit("photons", counts.sum())
    filled = [cell for cell in times if len(cell)]  # the dtype of an empty cell means nothing
    time = np.concatenate(filled) if filled else np.zeros(0, np.int32)
    if counts.min() == counts.max() > 1 and 2 * np.count_nonzero(time) < len(time):
        raise InputError(
            "Every pixel has equally many times, most of them 0, so these look like counts or padding. "
            "Give a histogram as an array or with axes=[row,col,bin], and padded times with pad=0"
        )
    return Recording(np.arange(len(times), dtype=np.int32).repeat(counts), time, shape)


def vector(name: str, values: Any) -> Array:
    """(n,) real numbers, from a row or a column of them."""
    array = real_array(name, values)
    if array.size not in (0, max(array.shape, default=1)):
        raise InputError(f"{name} must be a vector, not an array of the shape {array.shape}.")
    return array.reshape(-1)


def _cell_times(cell: Any) -> Array:
    if cell is None:
        return NO_TIMES
    if type(cell) is np.ndarray:  # the usual cases first, as an image has 10^5 cells
        if not cell.size:
            return NO_TIMES
        if cell.dtype.kind in "iuf" and cell.size in cell.shape:
            return cell.ravel()
    return vector("Each pixel's list of times", cell)


def index_range(name: str, index: Array) -> tuple[int, int]:
    """The lowest and the highest of some pixel indices, which must be whole and not negative."""
    low, high = index.min(), index.max()
    if index.dtype.kind == "f" and not (np.isfinite(low) and np.isfinite(high) and (index == np.floor(index)).all()):
        raise InputError(f"{name} holds NaN or fractional values. Give whole pixel indices.")
    if low < 0:
        raise InputError(f"A pixel lies outside the image: {name} holds the negative index {low:g}. Count from 0.")
    return int(low), int(high)


def check_equally_long(lengths: dict[str, int]) -> None:
    """Refuse columns of a table that differ in length."""
    if len(set(lengths.values())) > 1:
        *others, last = lengths
        listed = ", ".join(f"{length:,}" for length in lengths.values())
        raise InputError(
            f"{', '.join(others)} and {last} have unequal lengths ({listed}). Give one of each for every photon."
        )


def pixel_numbering(
    rows: tuple[int, int], cols: tuple[int, int], shape: tuple[int, int] | None, photons: int, maybe_from_one: bool
) -> tuple[int, tuple[int, int]]:
    """Whether pixels count from 0 or 1, and the image's shape, from the lowest and the highest row and column."""
    (top, bottom), (left, right), first = rows, cols, 0
    if maybe_from_one and min(top, left) >= 1:
        if shape is not None and (bottom == shape[0] or right == shape[1]):
            first = 1
        elif top == left == 1:
            first = 1
            # With ten photons a line, a row 0 and a column 0 would hardly both be empty.
            if shape is not None or photons < 10 * min(bottom, right):
                warn("No photon lies in row 0 or column 0, so pixels are taken to count from 1.")
    height, width = shape or image_shape((bottom + 1 - first, right + 1 - first))
    if bottom - first >= height or right - first >= width:
        raise InputError(
            f"A pixel lies outside the shape [{height},{width}]: rows reach {bottom} and columns {right}. "
            "Count pixels from 0, or correct shape=[rows,columns]."
        )
    return first, (height, width)

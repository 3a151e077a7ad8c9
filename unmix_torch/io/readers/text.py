"""Tables and matrices as text, as spreadsheets, MATLAB and pandas save them."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute
import pyarrow.csv

from unmix_torch.errors import InputError, warn
from unmix_torch.io.layouts._tables import columns_for, from_table
from unmix_torch.io.layouts.events import time_unit_of
from unmix_torch.io.layouts.variables import Variables, from_variables
from unmix_torch.io.limits import check_limit
from unmix_torch.io.readers._matrices import COMMENT, HEAD_LINES, SEPARATORS, read_matrix, split_fields
from unmix_torch.io.readers._plain_text import decode, text_bytes
from unmix_torch.io.readers.numerals import parse_numbers, trimmed
from unmix_torch.io.recording import Array, Recording, Request
from unmix_torch.io.stored import Stored

WIDE = 16  # numbers in a line
END_BYTES = 1 << 16  # that show how a file ends
MANY_LINES = 20
MISSED_PHOTONS = 7  # expected in a part of a scan's line. It is then empty by chance once in a thousand times


class Header(NamedTuple):
    names: list[str]
    separator: str
    lines: int  # before the first row of data


def read(path: Path, request: Request) -> Recording:
    text = text_bytes(path)
    recording = _read_text(text, request)
    last_lines = decode(text[-END_BYTES:]).split("\n")[len(text) > END_BYTES :]
    if not re.search(r"\d", last_lines[-1]) or last_lines[-1].lstrip()[0] in COMMENT:
        return recording
    # Programs end every line, and people often do not. Only the last number can have been cut without a trace.
    if _ends_in_short_number(last_lines) or _stops_within_a_line_of_the_scan(recording, request):
        warn(f"{path.name} seems to be cut off, in its last line {last_lines[-1][-60:]!r}. Copy or export it again.")
        return recording
    return recording.noting("The last line has no line end. If the file was cut off there, photons are missing.")


def _read_text(text: bytes, request: Request) -> Recording:
    *head, rest = text.split(b"\n", HEAD_LINES)
    lines = [decode(line) for line in (*head, rest[:1000].partition(b"\n")[0])]
    header = None if request.axes else _find_header(lines, request)
    if header is None:
        if request.axes is None and request.dwell is None and request.shape is None and not _is_wide(lines):
            first = next((line.strip() for line in lines if line.strip()), "")
            raise InputError(
                f"No header names the columns; the first line is {first[:60]!r}. Put row,col,time or x,y,t above the "
                "data; a unit may follow, as in time (ps). For a matrix give axes, and for time tags dwell."
            )
        return from_variables({"matrix": read_matrix(decode(text))}, request)
    body = b"\n".join([*head, rest][header.lines :])
    check_limit("photons", body.count(b"\n"))
    columns = _read_columns(body, header, columns_for(header.names, request) or {})
    return from_table({name: Stored.of(column) for name, column in columns.items()}, request, maybe_from_one=True)


def _ends_in_short_number(lines: list[str]) -> bool:
    """Whether the last line's last field is shorter than that of each of many lines before it."""
    *before, last = (len(re.split(r"[,;|\s]", line.rstrip(" "))[-1]) for line in lines if re.search(r"\d", line))
    return len(before) >= MANY_LINES and last < min(before[-10 * MANY_LINES :])


def _stops_within_a_line_of_the_scan(recording: Recording, request: Request) -> bool:
    """Whether the photons come row after row, or column after column, and end where the earlier ones went on."""
    is_whole_table = recording.bins is None and not (
        request.crop is not None or request.frames or request.frames_per_image
    )
    if not is_whole_table or len(recording.pixel) < MANY_LINES:
        return False
    row, col = np.divmod(recording.pixel, recording.shape[1])
    for line, place in ((row, col), (col, row)):
        if line[-1] < line[-2]:  # it is the number that was cut
            line, place = line[:-1], place[:-1]
        if (line[:-1] <= line[1:]).all() and line[0] < line[-1]:
            reached = place[line == line[-1]]
            is_beyond = (place < reached.min()) | (place > reached.max())
            return bool(np.count_nonzero(is_beyond) / (line[-1] - line[0]) > MISSED_PHOTONS)
    return False


@contextmanager
def open_variables(path: Path) -> Iterator[Variables]:
    """A plain matrix of numbers, below any title: a histogram, time tags, a map, a mask or a pulse."""
    yield {"matrix": read_matrix(decode(text_bytes(path)))}


def _is_wide(lines: list[str]) -> bool:
    """Whether the lines are too long for a table of events."""
    return all(
        len(re.findall(r"\d[\d.]*", line)) >= WIDE for line in [line for line in lines[:-1] if line.strip()][-1:]
    )


def _find_header(lines: list[str], request: Request) -> Header | None:
    for at, line in enumerate(lines):
        for separator in [mark for mark in SEPARATORS if mark in line or mark == " "] + [";"]:
            names = split_fields(line.lstrip(COMMENT + "\ufeff"), separator)
            if not columns_for(names, request):
                continue
            below = split_fields(lines[at + 1], separator) if at + 1 < len(lines) else []
            with_units = [f"{name} {unit}" for name, unit in zip(names, below, strict=False)]
            if any(below) and not re.search(r"\d", lines[at + 1]) and columns_for(with_units, request):
                return Header(with_units, separator, at + 2)
            return Header(names, separator, at + 1)
    return None


def _read_columns(body: bytes, header: Header, roles: dict[str, str]) -> dict[str, Array]:
    separator = header.separator
    if separator == " ":
        body = re.sub(rb"(?m)^ | $", b"", re.sub(rb"[ \t]+", b" ", body))
    first_row = re.search(rb"(?m)^[^#%\n\d]*\d.*", body)
    if first_row is None:
        raise InputError("It holds no photons below its header. Export it again.")
    fields = split_fields(decode(first_row[0]), separator)
    positions = {name: header.names.index(name) for name in roles.values()}
    if any(fields[len(header.names) :]) or len(fields) <= max(positions.values()):
        raise _unequal(decode(first_row[0]), len(header.names))

    def parse(dtype: pa.DataType) -> pa.Table:
        misfits = []

        def skip_or_refuse(row: pyarrow.csv.InvalidRow) -> str:
            text = row.text.strip("".join(SEPARATORS))
            if not text or text[0] in COMMENT:
                return "skip"
            misfits.append(row.text)
            return "error"

        wanted = dict.fromkeys(map(str, positions.values()), dtype)
        try:
            return pyarrow.csv.read_csv(
                pa.BufferReader(body),
                pyarrow.csv.ReadOptions(column_names=[str(at) for at in range(len(fields))], use_threads=False),
                pyarrow.csv.ParseOptions(delimiter=separator, invalid_row_handler=skip_or_refuse),
                pyarrow.csv.ConvertOptions(column_types=wanted, include_columns=list(wanted), null_values=[]),
            )
        except pa.ArrowInvalid as error:
            if misfits:
                raise _unequal(misfits[0], len(fields)) from error
            raise

    if not body.isascii():
        body = decode(body).encode()
    try:
        return {name: column.to_numpy() for name, column in zip(positions, parse(pa.int64()).columns, strict=True)}
    except pa.ArrowInvalid:
        texts = [trimmed(column) for column in parse(pa.string()).columns]
    filled = pa.array(np.any([pa.compute.not_equal(text, "").to_numpy() for text in texts], axis=0))
    return {
        name: parse_numbers(text.filter(filled), name, separator, fractional=(time_unit_of(name) or 0) >= 1e-9)
        for name, text in zip(positions, texts, strict=True)
    }


def _unequal(line: str, count: int) -> InputError:
    return InputError(
        f"The columns are of unequal length: the line {line[:60]!r} does not have {count} fields. "
        "Correct or remove it; with decimal commas, separate the fields by semicolons."
    )

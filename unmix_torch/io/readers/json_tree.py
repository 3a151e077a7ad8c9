"""JSON and JSON Lines, plain or gzipped, as a tree of variables.

An object is a group, like a MATLAB struct. Nested lists of numbers are an array, or a cell array where their lengths
differ. In a list of records, each field is stacked along a new first axis.
"""

import json
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from unmix_torch.errors import InputError
from unmix_torch.io.layouts.variables import Variables, from_variables
from unmix_torch.io.limits import LIMITS, check_limit
from unmix_torch.io.readers._plain_text import decode, text_bytes
from unmix_torch.io.recording import Array, Recording, Request
from unmix_torch.io.stored import RECORD_AXIS, Stored

BETWEEN_VALUES = re.compile(r"[\s\ufeff\x1e]*,?[\s\ufeff\x1e]*")  # loggers append a comma, a mark or a record separator
NEARLY_ALL = 0.9  # of the lists. If so many are equally long, the others are damaged, and no lists of times

Members = Iterator[tuple[str, Stored]]


def read(path: Path, request: Request) -> Recording:
    with open_variables(path) as variables:
        return from_variables(variables, request, maybe_from_one=True)


@contextmanager
def open_variables(path: Path) -> Iterator[Variables]:
    values = _parse(decode(text_bytes(path, most=LIMITS["bytes of JSON"])))
    is_one = len(values) == 1 and not (isinstance(values[0], dict) and {".jsonl", ".ndjson"} & set(path.suffixes))
    yield dict(_members("", values[0] if is_one else values, depth=0, record_axes=0))


def _parse(text: str) -> list[Any]:
    """The values that follow each other in the text: one in JSON, and one a line in JSON Lines."""
    decoder, values, at = json.JSONDecoder(object_pairs_hook=_object), [], 0
    try:
        while (at := BETWEEN_VALUES.match(text, at).end()) < len(text):  # type: ignore[union-attr]
            value, at = decoder.raw_decode(text, at)
            values.append(value)
    except RecursionError as error:
        raise InputError(f"It is nested past the limit of {LIMITS['levels of nesting']} levels. Flatten it.") from error
    except json.JSONDecodeError as error:
        place = f"line {error.lineno:,}, column {error.colno:,}"
        if not re.search(r"[,\]}\n]", text[error.pos :].rstrip()):
            raise InputError(f"It is cut off at {place}. Copy it again, or remove the unfinished record.") from error
        found = text[error.pos : error.pos + 20].partition("\n")[0]
        raise InputError(f"It is not valid JSON at {place}, before {found!r}: {error.msg}. Correct it.") from error
    return values


def _object(pairs: list[tuple[str, Any]]) -> dict[str, Any] | list[Any]:
    """A dict; or a list if its names are 0, 1, 2 and so on, as pandas writes a column."""
    fields = dict(pairs)
    if len(fields) < len(pairs):
        [(name, _)] = Counter(name for name, _ in pairs).most_common(1)
        raise InputError(f"An object holds the name {name!r} more than once. Make its values a list, or rename them.")
    if "0" in fields and all(str(index) in fields for index in range(len(fields))):
        return [fields[str(index)] for index in range(len(fields))]
    return fields


def _members(name: str, value: Any, depth: int, record_axes: int) -> Members:
    """The arrays at or below `name`. The first `record_axes` of their axes come from lists of records."""
    check_limit("levels of nesting", depth)
    if isinstance(value, dict):
        for key, member in value.items():
            yield from _members(_joined(name, key), member, depth + 1, record_axes)
    elif (levels := _levels_above_records(value)) == 1:
        yield from _stacked_fields(name, value, depth)
    elif levels:  # lists of lists of records
        for key in _field_names(_flattened(value, levels)):
            yield from _members(_joined(name, key), _picked(value, key, levels), depth + 1, levels)
    elif (array := _array(name or "array", value)) is not None:
        labels = tuple(RECORD_AXIS if axis < record_axes else "" for axis in range(len(array.shape)))
        yield name or "array", replace(array, labels=labels)


def _stacked_fields(name: str, items: list[Any], depth: int) -> Members:
    """The fields of a list of records. A first or last record of another kind is a header, with plain fields."""
    records = [item if isinstance(item, dict) else {} for item in items]
    usual = records[len(records) // 2].keys()
    for end in (-1, 0):
        if len(records) > 2 and 2 * len(usual & records[end].keys()) < len(usual):
            own = records[end].keys() - _field_names(records[:-1] if end else records[1:])
            if own:
                header = records.pop(end)
                yield from _members(name, {key: header[key] for key in header if key in own}, depth, 0)
    for key in _field_names(records):
        values = [record.get(key) for record in records]
        present, notes = [value for value in values if value is not None], tuple[str, ...]()
        # A missing number is NaN, which keeps the columns of a table aligned. A missing array has no such stand-in.
        if len(present) < len(values) and any(isinstance(value, list | dict) for value in present):
            notes = (f"{len(values) - len(present):,} of {len(values):,} records lack {key}, and are left out.",)
            values = present
        for member, array in _members(_joined(name, key), values, depth + 1, record_axes=1):
            yield member, replace(array, notes=(*notes, *array.notes))


def _joined(group: str, key: str) -> str:
    return f"{group}/{key}" if group else key


def _levels_above_records(value: Any) -> int:
    """How many levels of lists lie above the first object in `value`; 0 if it leads to none."""
    levels = 0
    while isinstance(value, list):
        value, levels = next((item for item in value if item is not None and item != []), None), levels + 1
        check_limit("levels of nesting", levels)
    return levels if isinstance(value, dict) else 0


def _flattened(value: Any, levels: int) -> list[Any]:
    items = [value]
    for _ in range(levels):
        items = list(chain.from_iterable(item for item in items if isinstance(item, list)))
    return items


def _field_names(records: list[Any]) -> dict[str, None]:
    return dict.fromkeys(chain.from_iterable(record for record in records if isinstance(record, dict)))


def _picked(value: Any, key: str, levels: int) -> Any:
    """The nested lists, with each record's field `key` in place of the record."""
    if levels and isinstance(value, list):
        return [_picked(item, key, levels - 1) for item in value]
    return value.get(key) if isinstance(value, dict) else None


def _array(name: str, value: Any) -> Stored | None:
    """The numbers in nested lists; None for text. A fault is raised only when the array is read."""
    with suppress(ValueError):  # the lists differ in length
        if (plain := np.array(value)).dtype.kind in "biuf":
            return Stored.of(plain)
    shape, items = _regular_part(value)
    try:
        if any(isinstance(item, list) for item in items):
            return Stored.of(_cells(name, shape, items))
        return Stored.of(_numbers(name, items).reshape(shape))
    except InputError as error:
        is_text = 2 * sum(isinstance(item, str) and not _is_number(item) for item in items) > len(items)
        return None if is_text else _faulty(shape + _usual_shape(items), str(error))


def _regular_part(value: Any) -> tuple[tuple[int, ...], list[Any]]:
    """The shape down to which the lists are equally long, and the items at that level in row-major order."""
    shape, items = tuple[int, ...](), [value]
    while all(isinstance(item, list) for item in items) and len(lengths := set(map(len, items))) == 1:
        shape, items = (*shape, lengths.pop()), list(chain.from_iterable(items))
        check_limit("levels of nesting", len(shape))
    return shape, items


def _usual_shape(items: list[Any]) -> tuple[int, ...]:
    return _regular_part(items[len(items) // 2])[0]


def _cells(name: str, shape: tuple[int, ...], items: list[Any]) -> Array:
    """Lists of different lengths, as a cell array. MATLAB writes a list of one number as that number."""
    lists = [item if isinstance(item, list) else [] if item is None else [item] for item in items]
    [(usual, count)] = Counter(map(len, lists)).most_common(1)
    odd = next((at for at, item in enumerate(lists) if len(item) != usual), 0)
    if any(isinstance(part, list) for item in lists for part in item[:1]) or (
        usual > 1 and count >= min(NEARLY_ALL * len(lists), len(lists) - 1) > 1
    ):
        place = "".join(f"[{index}]" for index in np.unravel_index(odd, shape))
        raise InputError(
            f"The lists of {name} differ in length: {name}{place} has {len(lists[odd]):,} items, and most have "
            f"{usual:,}. Correct or remove it."
        )
    cells = np.empty(len(lists), object)
    numbers = _numbers(name, list(chain.from_iterable(lists)))
    for at, part in enumerate(np.split(numbers, np.cumsum([len(item) for item in lists[:-1]], dtype=np.int64))):
        cells[at] = part
    return cells.reshape(shape)


def _numbers(name: str, items: list[Any]) -> Array:
    """(n,) numbers, which may be in quotes. `null` and an empty text are NaN."""
    if all(isinstance(item, int | str) for item in items):
        with suppress(ValueError, OverflowError):  # time tags need more digits than a float has
            return np.array([int(item) for item in items], np.int64)
    if wrong := [item for item in items if not _is_number(item)]:
        raise InputError(f"{name} holds {str(wrong[0])[:30]!r}, which is not a number. Correct or remove it.")
    return np.array([np.nan if item in (None, "") else float(item) for item in items])


def _is_number(item: Any) -> bool:
    try:
        float(np.nan if item in (None, "") else item)
    except (TypeError, ValueError, OverflowError):
        return False
    return True


def _faulty(shape: tuple[int, ...], message: str) -> Stored:
    def fetch(_: Any) -> NoReturn:
        raise InputError(message)

    return Stored(shape or (1,), np.dtype(float), fetch)

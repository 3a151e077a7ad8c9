"""Finds the photons among the named arrays of a file."""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from unmix_torch.errors import InputError
from unmix_torch.io._keys import either, spell
from unmix_torch.io.layouts._arrays import from_array
from unmix_torch.io.layouts._axes import dimensions
from unmix_torch.io.layouts._cells import from_cell_array
from unmix_torch.io.layouts._streams import from_time_tags
from unmix_torch.io.layouts._tables import columns_for, fields_of, from_table
from unmix_torch.io.layouts.events import parse_column_name, time_unit_of
from unmix_torch.io.limits import check_limit
from unmix_torch.io.recording import Recording, Request, image_shape
from unmix_torch.io.stored import RECORD_AXIS, Stored
from unmix_torch.io.units import LONGEST_TIME

Variables = Mapping[str, Stored]  # the names of nested arrays are joined by "/"

HEADER_NAMES = {"bin_size": "bin_width", "bin_width": "bin_width", "period": "period"}
MOST_LISTED = 8


def from_variables(variables: Variables, request: Request, *, maybe_from_one: bool = False) -> Recording:
    """Read the requested variable, or the only one that can hold photons, with the header values beside it."""
    name = _choose(variables, request)
    array, is_table = variables[name], _is_table(name, variables, request)
    rivals = [other for other in variables.values() if other.size > 2 or not other.is_numeric]
    is_guess = request.variable is None and len(rivals) > 1 and not is_table
    try:
        recording = _read(name, variables, request, maybe_from_one).noting(*array.notes)
    except InputError as error:
        if not is_guess:
            raise
        others = {other: each for other, each in variables.items() if other != name}
        raise InputError(
            f"Took the variable {name} for the photons; it also holds {describe(others)}, to be chosen with "
            f"variable=NAME.\n{error}"
        ) from error
    return recording.noting(f"Found the photons in {spell(variable=name)}") if is_guess else recording


def _read(name: str, variables: Variables, request: Request, maybe_from_one: bool) -> Recording:
    array, (group, _, leaf) = variables[name], name.rpartition("/")
    beside, header = _beside(variables, name), header_of(variables, name)
    request = replace(
        request, bin_width=request.bin_width or header.get("bin_width"), period=request.period or header.get("period")
    )
    if request.shape is None and "shape" in beside and beside["shape"].size == 2:
        request = replace(request, shape=image_shape(beside["shape"].read()))
    if _is_table(name, variables, request):
        columns = fields_of(array, request) if array.dtype.names else _members(variables, group)
        recording = from_table(columns, request, maybe_from_one)
    elif array.dtype == object:
        check_limit("pixels", array.size)
        recording = from_cell_array(array.read(), request)
    elif request.dwell is not None and len(array.long_axes) <= 1:
        recording = from_time_tags(array, request, time_unit_of(leaf))
    else:
        request = _as_the_benchmark(array, beside, request) if array.sparse else request
        recording = from_array(array, request, frame_axes=int(_has_a_record_a_frame(array, request)))
        if recording.bins is None:
            recording = replace(recording, time_unit=time_unit_of(leaf))
        elif array.sparse and "bin_size" in beside and "bin_width" in header:
            header["time_offset"] = -header["bin_width"] / 2  # there bin i stands for i + 1, not for i + 1/2
    return replace(recording, header={**recording.header, **header})


def plain_arrays(variables: Variables) -> dict[str, Stored]:
    """The dense arrays of numbers. MATLAB's cell arrays of one cell count as what they hold."""
    arrays = {}
    for name, array in variables.items():
        if array.dtype == object and array.size == 1:
            with suppress(InputError):  # a cell of text
                array = Stored.of(array.read().item())
        if array.is_numeric:
            arrays[name] = array
    return arrays


def header_of(variables: Variables, name: str) -> dict[str, Any]:
    """The tick and the period, where they lie beside the variable."""
    beside = _beside(variables, name)
    header = {
        field: float(np.ravel(beside[key].read())[0])
        for key, field in HEADER_NAMES.items()
        if key in beside and _is_one_number(beside[key])
    }
    if not 0 < header.get("period", 0) <= LONGEST_TIME:  # not in seconds, so of no known meaning
        header.pop("period", None)
    return header


def _is_one_number(array: Stored) -> bool:
    """Whether it is a number, or one that every record of a log repeats."""
    return array.is_numeric and (array.size == 1 or (array.labels == (RECORD_AXIS,) and np.ptp(array.read()) == 0))


def describe(variables: Variables) -> str:
    """The first few names with their shapes, for a message."""
    names = [f"{name} ({dimensions(array)})" for name, array in variables.items()]
    return ", ".join(names[:MOST_LISTED]) + ", ..." * (len(names) > MOST_LISTED) or "no arrays"


def find_name(variables: Variables, wanted: str) -> str | None:
    """The variable that a user means, who may join nested names by dots."""
    return next((name for name in (wanted, wanted.strip("/"), wanted.replace(".", "/")) if name in variables), None)


def _choose(variables: Variables, request: Request) -> str:
    usable = {name: array for name, array in variables.items() if _is_usable(array, request)}
    if request.variable is not None:
        if name := find_name(usable, request.variable):
            return name
        problem = "holds no photons" if find_name(variables, request.variable) else "is not there"
        raise InputError(f"The variable {request.variable!r} {problem}. It holds {_offer(usable or variables)}")
    taken = {find_name(variables, name) for name in request.not_photons}
    usable = {name: array for name, array in usable.items() if name not in taken}
    likely = _likeliest(usable, variables, request)
    if len(likely) > 1:
        raise InputError(f"Several variables could hold the photons: {_offer(likely)}")
    if not likely:
        raise InputError(
            f"No photons found among {describe(variables)}. "
            "Give the arrays row, col and time, a histogram, or a cell array of times."
        )
    return next(iter(likely))


def _offer(variables: Variables) -> str:
    choices = either(spell(variable=name) for name in list(variables)[:MOST_LISTED])
    return describe(variables) + f". Choose with {choices}" * bool(choices)


def _is_usable(array: Stored, request: Request) -> bool:
    if array.dtype.names:
        return columns_for(list(array.dtype.names), request) is not None
    return array.is_numeric or (array.size > 0 and (array.sparse or array.dtype == object))


def _likeliest(usable: Variables, variables: Variables, request: Request) -> Variables:
    """The variables of the first kind that there are any of."""
    if "spad" in usable and usable["spad"].sparse:  # the benchmark keeps its noise-free rates beside it
        return {"spad": usable["spad"]}
    tables = {name for name in usable if _is_table(name, variables, request)}
    others = {name: array for name, array in usable.items() if name not in tables and array.size > 0}
    if request.dwell is not None:
        clear = tables
    elif request.axes is not None:
        clear = {name for name, array in others.items() if len(array.long_axes) == len(request.axes) > 2}
        if len(clear) > 1:
            clear = {
                name for name in clear if not _is_photograph(others[name]) and not _is_signed(others[name])
            } or clear
    else:
        clear = tables | {name for name, array in others.items() if _is_capture(array)}
    if clear:
        return {name: array for name, array in usable.items() if name in clear}
    # Photons outweigh what lies beside them, and pictures, coordinates and labels are seldom whole and positive.
    others = {name: array for name, array in others.items() if array.size > 2 or not array.is_numeric}
    others = {name: array for name, array in others.items() if not _is_photograph(array)} or others
    plausible = {name: array for name, array in others.items() if _is_plausible(array)} or others
    weights = {name: _weight(array) for name, array in plausible.items()}
    return {name: plausible[name] for name in weights if 2 * weights[name] > max(weights.values())}


def _is_table(name: str, variables: Variables, request: Request) -> bool:
    """Whether the variable is a structured array, or the column of times among other columns."""
    if variables[name].dtype.names:
        return True
    group, _, leaf = name.rpartition("/")
    if (parse_column_name(leaf) or ("",))[0] != "time" or not variables[name].is_numeric or request.axes:
        return False
    members = _members(variables, group)
    if "pixel" in (names := columns_for(list(members), request) or {}):  # else it may be the number of pixels
        return names["time"] == leaf and members[names["pixel"]].size == members[leaf].size
    if "channel" in names and "row" not in names and request.dwell is None:  # else it may be a setting
        return names["time"] == leaf and members[names["channel"]].size == members[leaf].size
    return names.get("time") == leaf


def _is_capture(array: Stored) -> bool:
    """Whether its form alone marks it. A colour picture, or a few labels in a cell array, is no rival to a capture."""
    if array.dtype == object:
        return len(array.shape) == len(array.long_axes) == 2
    return array.sparse or (is_cube(array) and min(array.shape[-3:]) > 4)


def _is_photograph(array: Stored) -> bool:
    """Whether it has the form of a colour picture, with or without opacity, whose colours come last or first."""
    lengths = [array.shape[axis] for axis in array.long_axes]
    if not array.is_numeric or len(lengths) != 3:
        return False
    is_interleaved = lengths[2] in (3, 4) and min(lengths[:2]) > 4
    return is_interleaved or (lengths[0] == 3 and min(lengths[1:]) > 4 and array.dtype == np.uint8)


def _is_signed(array: Stored) -> bool:
    """Whether it holds negative fractions, as coordinates do. Neither counts, nor times or their padding, have any."""
    sample = array.sample()
    return bool(((sample < 0) & (sample != np.floor(sample))).any())


def is_cube(array: Stored) -> bool:
    """Whether the array has three axes, after any leading ones of length 1."""
    return array.is_numeric and len(array.shape) >= 3 and all(length == 1 for length in array.shape[:-3])


def _is_plausible(array: Stored) -> bool:
    sample = array.sample()
    sample = sample[np.isfinite(sample)]
    return len(array.long_axes) > 2 or sample.dtype == bool or bool((sample == np.floor(sample)).all())


def _weight(array: Stored) -> int:
    """How many numbers it holds. A list of cells counts as that many of its first."""
    if array.dtype != object:
        return array.size
    try:
        first = next((cell for cell in array.read().flat if cell is not None), np.zeros(0))
    except InputError:  # cells of text
        return 1
    return array.size * max(math.prod(np.shape(first)), 1)


def _members(variables: Variables, group: str) -> dict[str, Stored]:
    return {name.rpartition("/")[2]: array for name, array in variables.items() if name.rpartition("/")[0] == group}


def _beside(variables: Variables, name: str) -> dict[str, Stored]:
    return {**_members(variables, ""), **_members(variables, name.rpartition("/")[0]), **_members(variables, name)}


def _has_a_record_a_frame(array: Stored, request: Request) -> bool:
    """Whether the records of a log are frames. Otherwise each is a pixel, or a row of the image."""
    if array.labels[:1] != (RECORD_AXIS,) or len(array.shape) < 3:
        return False
    holds_an_image = len(array.shape) > 3 or (request.shape is not None and math.prod(request.shape) in array.shape[1:])
    return holds_an_image or bool(request.frames or request.frames_per_image)


def _as_the_benchmark(matrix: Stored, beside: Variables, request: Request) -> Request:
    """A sparse matrix with no `axes` has its pixels in column-major order; a `depth` beside it tells the shape."""
    depth = beside.get("depth")
    if request.shape is None and depth is not None and len(depth.shape) == 2 and depth.size in matrix.shape:
        request = replace(request, shape=image_shape(depth.shape), scan=request.scan or "columns")
    if request.axes is not None:
        return request
    pixels_first = request.shape is not None and math.prod(request.shape) == matrix.shape[0]
    return replace(request, axes=("pixel", "bin") if pixels_first else None, scan=request.scan or "columns")

"""The arrays that describe an instrument (maps, pulses and profiles), from memory or from a file."""

from os import PathLike
from typing import Any, NamedTuple

import numpy as np

from unmix_torch.errors import InputError
from unmix_torch.io._keys import either, spell
from unmix_torch.io._pulses import measured_pulse
from unmix_torch.io.files import reading, split_variable
from unmix_torch.io.layouts.variables import MOST_LISTED, Variables, describe, find_name, header_of, plain_arrays
from unmix_torch.io.limits import check_limit
from unmix_torch.io.readers.formats import reader_for
from unmix_torch.io.recording import Array, real_array
from unmix_torch.io.stored import RECORD_AXIS, Stored
from unmix_torch.io.ticks import LONGEST_TICK
from unmix_torch.physics import MeasuredPulse

SCENE_KEYS = ("truth", "guide", "rays")  # arrays that are no part of the instrument


class _Found(NamedTuple):
    """An array, the headings of its columns, the tick in seconds that its file states, and the names of its axes."""

    values: Array
    headings: tuple[str, ...] = ()
    bin_width: float | None = None
    labels: tuple[str, ...] = ()


def read_pulse(value: Any, bin_width: float) -> MeasuredPulse:
    """The pulse in an array or a file. Its samples are `bin_width` seconds apart, unless the file says otherwise."""
    found = _find("pulse_shape", value)
    values = found.values
    if values.ndim > 1 and found.labels[:1] == (RECORD_AXIS,) and values[0].size > 2:
        values = values.sum(0)  # a log measures the pulse anew in every record
    stated = found.bin_width is not None and 0 < found.bin_width < LONGEST_TICK
    return measured_pulse(values, found.headings, found.bin_width if found.bin_width and stated else bin_width)


def read_array(key: str, value: Any) -> Array:
    """The array itself; or from `FILE:variable`; or from a file its only array, or the one named `key`."""
    return _find(key, value).values


def _find(key: str, value: Any) -> _Found:
    if not isinstance(value, str | PathLike):
        return _Found(real_array(_full_key(key), value))
    file, variable = split_variable(value)
    try:
        with reading(file) as path:
            if path.suffix.lower() in (".png", ".bmp"):
                from PIL import Image

                with Image.open(path) as picture:
                    return _Found(np.asarray(picture.convert("F")))
            reader = reader_for(path)
            if not hasattr(reader, "open_variables"):
                raise InputError("This format holds photons. Save the array as .npy, .mat, .tif or .csv.")
            with reader.open_variables(path) as variables:
                name, array = _choose(variables, key, file, variable)
                check_limit("pixels", array.size)
                tick = header_of(variables, name).get("bin_width")
                return _Found(np.array(array.read()), array.headings, tick, array.labels)
    except InputError as error:
        raise InputError(f"{_full_key(key)}: {error}") from error


def _choose(variables: Variables, key: str, file: str, wanted: str | None) -> tuple[str, Stored]:
    name = find_name(variables, wanted or key)
    for candidates in ({name: variables[name]} if name else {}, variables):  # so that no other cell need be read
        arrays = {each: array for each, array in plain_arrays(candidates).items() if array.size > 1}
        if name in arrays or (wanted is None and len(arrays) == 1):
            return next(iter(arrays.items()))
    if not arrays:
        raise InputError(f"It must hold an array of numbers; it holds {describe(variables)}.")
    problem = "It holds several arrays" if wanted is None else f"It has no array {wanted!r}, only"
    offers = either(spell(**{_full_key(key): f"{file}:{name}"}) for name in list(arrays)[:MOST_LISTED])
    raise InputError(f"{problem}: {describe(arrays)}. Choose with {offers}")


def _full_key(key: str) -> str:
    """The key as it is typed on the command line."""
    return key if key in SCENE_KEYS else f"instrument.{key}"

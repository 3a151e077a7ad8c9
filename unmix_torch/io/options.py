"""From instrument values as people give them (with units, or as files) to the fields of an `Instrument`."""

from collections.abc import Iterable
from contextlib import suppress
from os import PathLike
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unmix_torch.errors import InputError
from unmix_torch.io.files import reading
from unmix_torch.io.formats import reader_for
from unmix_torch.io.limits import check_limit
from unmix_torch.io.recording import Array, real_array
from unmix_torch.io.units import LONGEST_TIME, parse_time
from unmix_torch.io.variables import describe
from unmix_torch.pulse import GaussianPulse, MeasuredPulse

Time = float | str


def instrument_fields(
    *,
    bin_width: Time | None = None,
    period: Time | None = None,
    gate: Iterable[Time] | None = None,
    pulse_sigma: Time | None = None,
    pulse_shape: Any = None,
    background: Any = None,
    mask: Any = None,
    pulses: int | None = None,
    gain: float | None = None,
    time_offset: Time | None = None,
) -> dict[str, Any]:
    """The fields of `Instrument` for the values that are not None. `load` describes the arguments."""
    fields: dict[str, Any] = {"pulses": pulses, "gain": gain}
    if isinstance(pulses, float) and pulses.is_integer():
        fields["pulses"] = int(pulses)
    if bin_width is not None:
        fields["bin_width"] = parse_time("instrument.bin_width", bin_width)
    if period is not None:
        fields["period"] = _seconds("period", period)
    if time_offset is not None:
        fields["time_offset"] = _seconds("time_offset", time_offset)
    if gate is not None:
        if isinstance(gate, str) or not isinstance(gate, Iterable):
            raise InputError(f"instrument.gate must be [start,stop], as in [10ns,60ns], not {gate!r}.")
        fields["gate"] = tuple(_seconds("gate", time) for time in gate)
    if pulse_sigma is not None and pulse_shape is not None:
        raise InputError("instrument.pulse_sigma and instrument.pulse_shape both describe the pulse. Give one.")
    if pulse_sigma is not None:
        fields["pulse"] = GaussianPulse(_seconds("pulse_sigma", pulse_sigma))
    if pulse_shape is not None:
        if bin_width is None:
            raise InputError("instrument.pulse_shape has a sample a tick, so it needs instrument.bin_width.")
        fields["pulse"] = MeasuredPulse(_pulse_samples(_array("pulse_shape", pulse_shape)), fields["bin_width"])
    if background is not None:
        fields["background"] = _background(background)
    if mask is not None:
        fields["mask"] = _image("mask", _array("mask", mask)) != 0
    return {name: value for name, value in fields.items() if value is not None}


def _seconds(key: str, value: Time) -> float:
    seconds = parse_time(f"instrument.{key}", value)
    if abs(seconds) > LONGEST_TIME:
        raise InputError(f"instrument.{key} is {seconds:g} seconds. Give it with its unit, as in 135ps or 100ns.")
    return seconds


def _background(value: Any) -> float | Tensor:
    if isinstance(value, str):
        with suppress(ValueError):  # else it names a file
            return float(value)
    array = _array("background", value)
    return _image("background", array) if array.ndim else array.item()


def _image(key: str, array: Array) -> Tensor:
    if array.ndim != 2:
        raise InputError(f"instrument.{key} must be an image of (rows, columns), not of the shape {array.shape}.")
    return torch.from_numpy(np.array(array, dtype=np.float32, order="C"))


def _pulse_samples(array: Array) -> Array:
    """One row of counts, less the flat floor that shows at its quieter end."""
    samples = array.squeeze().astype(np.float64)
    if samples.ndim == 2 and samples.shape[1] == 2 and (np.diff(samples[:, 0]) == 1).all():  # tick, count
        samples = samples[:, 1]
    if samples.ndim != 1 or len(samples) < 20 or samples.min() < 0:
        return samples
    end = len(samples) // 10
    return np.maximum(samples - min(np.median(samples[:end]), np.median(samples[-end:])), 0)


def _array(key: str, value: Any) -> Array:
    """The array itself, or from its file the only array, or the one named `key`."""
    if not isinstance(value, str | PathLike):
        return real_array(f"instrument.{key}", value)
    try:
        with reading(value) as path:
            if path.suffix.lower() in (".png", ".bmp"):
                from PIL import Image

                with Image.open(path) as picture:
                    return np.asarray(picture.convert("F"))
            reader = reader_for(path)
            if not hasattr(reader, "open_variables"):
                raise InputError("This format holds photons. Save the array as .npy, .mat, .tif or .csv.")
            with reader.open_variables(path) as variables:
                arrays = {name: array for name, array in variables.items() if array.is_numeric and array.size > 1}
                if key not in arrays and len(arrays) != 1:
                    raise InputError(f"It must hold one array, or one named {key}; it holds {describe(variables)}.")
                array = arrays.get(key) or arrays.popitem()[1]
                check_limit("pixels", array.size)
                return np.array(array.read())
    except InputError as error:
        raise InputError(f"instrument.{key}: {error}") from error

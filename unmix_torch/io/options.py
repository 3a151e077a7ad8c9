"""From instrument values as people give them (with units, or as files) to the fields of an `Instrument`."""

import inspect
from collections.abc import Iterable
from contextlib import suppress
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unmix_torch.errors import InputError
from unmix_torch.io.auxiliary import read_array, read_pulse
from unmix_torch.io.recording import Array
from unmix_torch.io.units import LONGEST_TIME, instrument_time, parse_time
from unmix_torch.physics import GaussianPulse, TimeProfile
from unmix_torch.physics.instrument import PLAIN_PROFILES

Time = float | str
ESTIMATE = "estimate"


def instrument_fields(
    *,
    bin_width: Time | None = None,
    period: Time | None = None,
    gate: Iterable[Time] | None = None,
    pulse_sigma: Time | None = None,
    pulse_shape: Any = None,
    background: Any = None,
    mask: Any = None,
    pulses: Any = None,
    gain: Any = None,
    time_offset: Any = None,
    background_shape: Any = None,
    tick_widths: Any = None,
    detector: Any = None,
    dead_time: Time | None = None,
    dark_rate: Any = None,
    beam: Any = None,
    refractive_index: float | None = None,
) -> dict[str, Any]:
    """The fields of `Instrument` for the values that are not None. `load` describes the arguments."""
    as_given = {"detector": detector, "refractive_index": refractive_index}
    fields: dict[str, Any] = {key: value for key, value in as_given.items() if value is not None}
    if bin_width is not None:
        fields["bin_width"] = parse_time("instrument.bin_width", bin_width)
    for key, time in {"period": period, "dead_time": dead_time}.items():
        if time is not None:
            fields[key] = instrument_time(key, time)
    for key, value in {"background": background, "pulses": pulses, "gain": gain, "beam": beam}.items():
        if value is not None:
            fields[key] = _number_or_map(key, value)
    if isinstance(fields.get("pulses"), float) and fields["pulses"].is_integer():
        fields["pulses"] = int(fields["pulses"])
    if time_offset is not None:
        fields["time_offset"] = _time_offset(time_offset)
    if gate is not None:
        if isinstance(gate, str) or not isinstance(gate, Iterable):
            raise InputError(f"instrument.gate must be [start,stop], as in [10ns,60ns], not {gate!r}.")
        fields["gate"] = tuple(instrument_time("gate", time) for time in gate)
    if mask is not None:
        fields["mask"] = _image("mask", read_array("mask", mask)) != 0
    if dark_rate is not None:
        fields["dark_rate"] = _image("dark_rate", read_array("dark_rate", dark_rate))
    for key, value in {"background_shape": background_shape, "tick_widths": tick_widths}.items():
        if value is not None:
            fields[key] = _profile(key, value)
    return fields | _pulse_fields(pulse_sigma, pulse_shape, fields.get("bin_width"))


INSTRUMENT_KEYS = tuple(inspect.signature(instrument_fields).parameters)


def _pulse_fields(sigma: Time | None, shape: Any, bin_width: float | None) -> dict[str, Any]:
    if sigma is not None and shape is not None:
        raise InputError("instrument.pulse_sigma and instrument.pulse_shape both describe the pulse. Give one.")
    if shape is None:
        return {} if sigma is None else {"pulse": GaussianPulse(instrument_time("pulse_sigma", sigma))}
    if isinstance(shape, str) and shape == ESTIMATE:
        return {"pulse": None, "estimate_pulse_shape": True}
    if bin_width is None:
        raise InputError("instrument.pulse_shape has a sample a tick, so it needs instrument.bin_width.")
    return {"pulse": read_pulse(shape, bin_width)}


def _time_offset(value: Any) -> float | Tensor:
    with suppress(InputError):  # else it is a map, or names one
        value = parse_time("instrument.time_offset", value)
    if isinstance(value, Real) or (isinstance(value, str) and not set(value.lstrip("+-.0123456789")) & set("./\\:")):
        return instrument_time("time_offset", value)  # type: ignore[arg-type]
    seconds = _image("time_offset", read_array("time_offset", value))
    if seconds.abs().max() > LONGEST_TIME:
        raise InputError(f"The map instrument.time_offset reaches {seconds.abs().max():g}; give it in seconds.")
    return seconds


def _number_or_map(key: str, value: Any) -> Any:
    if isinstance(value, Real):
        return value
    if isinstance(value, str):
        with suppress(ValueError):  # else it names a file
            return float(value)
    array = read_array(key, value)
    return _image(key, array) if array.ndim else array.item()


def _image(key: str, array: Array) -> Tensor:
    if array.ndim != 2:
        raise InputError(f"instrument.{key} must be an image of (rows, columns), not of the shape {array.shape}.")
    return torch.from_numpy(np.array(array, dtype=np.float32, order="C"))


def _profile(key: str, value: Any) -> TimeProfile | str | None:
    """A value a tick from tick 0, or two columns of evenly spaced ticks and their values."""
    if isinstance(value, TimeProfile) or (isinstance(value, str) and value in (ESTIMATE, PLAIN_PROFILES[key])):
        return None if value == ESTIMATE else value
    samples, first, stride = read_array(key, value).squeeze().astype(np.float64), 0.0, 1.0
    if samples.ndim == 2 and samples.shape[1] == 2:
        ticks, samples = samples.T
        first, stride = ticks[0], ticks[1] - ticks[0]
        if first % 1 or stride % 1 or stride < 1 or (np.diff(ticks) != stride).any():
            raise InputError(f"instrument.{key}: the first of two columns must hold whole, evenly spaced ticks.")
    try:
        return TimeProfile(torch.tensor(samples, dtype=torch.float32), int(first), int(stride))
    except InputError as error:
        raise InputError(f"instrument.{key}: {error}") from error

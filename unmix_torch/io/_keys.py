"""The keys that say what to read: checks them as they were given, and spells them for a message."""

import math
import re
import sys
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from numbers import Integral, Real
from typing import Any

import numpy as np

from unmix_torch.errors import InputError, check_number, plain
from unmix_torch.io.recording import Request, image_shape
from unmix_torch.io.shell import quote
from unmix_torch.io.units import instrument_time, parse_time

AXES = ("frame", "channel", "row", "col", "pixel", "bin")
SCANS = ("rows", "columns", "serpentine", "column_serpentine")
MARKERS = ("pixel", "line_start", "line_stop", "frame")
TIME_AXES = {"first": "first", "0": "first", "last": "last", "-1": "last", "2": "last"}


def request_of(keys: Mapping[str, Any]) -> Request:
    """The checked choices of what to read, from among the keywords of `load`."""
    checks: dict[str, Callable[[Any], Any]] = {
        "variable": str,
        "channel": check_channel,
        "shape": image_shape,
        "time_axis": check_time_axis,
        "pad": check_pad,
        "axes": check_axes,
        "scan": check_scan,
        "dwell": partial(check_duration, "dwell"),
        "sync_channel": check_sync_channel,
        "markers": check_markers,
        "frames": check_frames,
        "frames_per_image": check_frames_per_image,
        "reversed": check_reversed,
        "crop": lambda crop: crop,  # it is checked against the image
        "bin_width": partial(check_duration, "instrument.bin_width"),
        "period": lambda period: instrument_time("period", check_duration("instrument.period", period)),
    }
    request = Request(**{key: check(keys[key]) for key, check in checks.items() if keys.get(key) is not None})
    if request.axes and request.time_axis:
        raise InputError("axes and time_axis both say where the time axis is. Give one.")
    if "bin" in (request.axes or ()) and request.pad is not None:
        raise InputError("pad is for times, and bin in axes means counts. Leave one out.")
    return request


def spell(**keys: Any) -> str:
    """Keys as they can be pasted into a shell. Those that are None are left out."""

    def word(key: str, value: Any) -> str:
        if isinstance(value, Mapping):
            return quote(f"{key}={{{','.join(f'{name}:{part}' for name, part in value.items())}}}")
        if isinstance(value, tuple | list):
            listed = f"{key}=[{','.join(str(part) for part in value if part != '')}]"
            return quote(listed) if sys.platform == "win32" else listed  # cmd.exe takes a comma for a blank
        return quote(f"{key}={value:.15g}" if isinstance(value, float) else f"{key}={value}")

    return " ".join(word(key, value) for key, value in keys.items() if value is not None)


def either(choices: Iterable[str]) -> str:
    """Alternatives for the end of a message. No full stop may follow, as it would be pasted with them."""
    return " or ".join(dict.fromkeys(choices))


def check_axes(axes: Any) -> tuple[str, ...]:
    listed = isinstance(axes, Iterable) and not isinstance(axes, str)
    names = tuple(map(str, axes)) if listed else tuple(re.findall(r"\w+", str(axes)))
    if not set(names) <= set(AXES) or len(set(names)) < len(names):
        raise InputError(f"axes must name each axis once, as one of {', '.join(AXES)}; not {list(names)}.")
    if set(names) & {"row", "col", "pixel"} not in ({"row", "col"}, {"pixel"}):
        raise InputError("axes must hold row and col, or else pixel, as in axes=[row,col,bin] or axes=[pixel,bin]")
    return names


def check_scan(scan: Any) -> str:
    if scan not in SCANS:
        raise InputError(f"scan must be one of {', '.join(SCANS)}; not {scan!r}.")
    return str(scan)


def check_time_axis(time_axis: Any) -> str:
    if str(time_axis) not in TIME_AXES:
        raise InputError(f"time_axis must be first or last, not {time_axis!r}.")
    return TIME_AXES[str(time_axis)]


def check_channel(channel: Any) -> int:
    check_number("channel", channel, whole=True)
    return int(channel)


def check_sync_channel(channel: Any) -> int:
    check_number("sync_channel", channel, -math.inf, whole=True)  # some taggers number falling edges below 0
    return int(channel)


def check_markers(markers: Any) -> dict[str, int]:
    if not isinstance(markers, Mapping) or not markers or not set(markers) <= set(MARKERS):
        example = spell(markers={"line_start": 1, "line_stop": 2, "frame": 3})
        raise InputError(f"markers must number some of {', '.join(MARKERS)}; not {markers!r}. For example: {example}")
    for name, number in markers.items():
        check_number(f"markers.{name}", number, -math.inf, whole=True)
    return {str(name): int(number) for name, number in markers.items()}


def check_pad(pad: Any) -> float:
    if not isinstance(plain(pad), Real):
        raise InputError(f"pad must be one number, such as -1 or nan; not {pad!r}.")
    return float(plain(pad))


def check_frames(frames: Any) -> tuple[int, int]:
    match np.asarray(frames, dtype=object).tolist():
        case [Integral() as start, Integral() as stop] if 0 <= int(start) < int(stop):
            return int(start), int(stop)
    raise InputError(f"frames must be [start,stop], counted from 0 and without the stop, as in [0,10]; not {frames!r}.")


def check_frames_per_image(count: Any) -> int:
    check_number("frames_per_image", count, 1, whole=True)
    return int(count)


def check_reversed(value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"reversed must be true or false, not {value!r}.")
    return bool(value)


def check_duration(key: str, value: Any) -> float:
    seconds = parse_time(key, value)
    check_number(key, seconds, exclusive=True)
    return seconds

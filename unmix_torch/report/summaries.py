"""Captures, instruments and results in a few words, for the terminal, the viewer and notebooks."""

import math
from collections.abc import Collection, Mapping
from typing import Any

from unmix_torch.capture import Capture
from unmix_torch.result import Result

TIME_UNITS = {"ms": 1e-3, "us": 1e-6, "ns": 1e-9, "ps": 1e-12}
TIME_KEYS = ("bin_width", "period", "gate", "pulse_sigma", "time_offset", "dead_time")
ESTIMATED_AS = {"masked_pixels": "mask", "pulse_sigma": "pulse_shape"}


def duration(seconds: float) -> str:
    """A time as it can be typed back in."""
    unit = next((unit for unit, size in TIME_UNITS.items() if abs(seconds) >= size), "ps")
    return f"{seconds / TIME_UNITS[unit]:.7g}{unit}"


def describe_capture(capture: Capture) -> str:
    photons = capture.photons
    height, width = capture.shape
    return f"{height} rows x {width} columns, {photons:,} photons, {photons / math.prod(capture.shape):.4g} a pixel"


def describe_instrument(summary: Mapping[str, Any], estimated: Collection[str]) -> str:
    """A line for each value of `Instrument.summary`."""
    lines = []
    for key, value in summary.items():
        guessed = key in estimated or ESTIMATED_AS.get(key) in estimated
        if value is None:
            text = "unknown"
        elif key == "gate":
            text = f"[{duration(value[0])},{duration(value[1])}]"
        elif key in TIME_KEYS:
            text = duration(float(f"{value:.4g}") if guessed else value)
        else:
            text = f"{value:.4g} photons a pixel" if key == "background" else str(value)
        lines.append(f"  {key:<17}{text}{' (estimated)' * guessed}")
    return "\n".join(lines)


def describe_result(result: Result) -> str:
    text = f"{result.method['name']}: {result.seconds:.1f} s, " if "name" in result.method else ""
    text += f"{result.valid.float().mean():.1%} of the pixels valid"
    if result.valid.any():
        depths = result.depth[result.valid].sort().values
        low, median, high = (float(depths[int(share * len(depths))]) for share in (0.01, 0.5, 0.99))
        text += f", median depth {median:.3f} m (98% from {low:.3f} to {high:.3f} m)"
    return text

"""Times as people type them."""

import re
from decimal import Decimal
from numbers import Real
from typing import Any

from unmix_torch.errors import InputError

LONGEST_TIME = 0.01  # seconds, or 1,500 km; a longer time is a number typed without its unit

SECONDS = {
    spelling: seconds
    for symbols, prefix, seconds in [
        (["f"], "femto", 1e-15),
        (["p"], "pico", 1e-12),
        (["n"], "nano", 1e-9),
        (["u", "\N{GREEK SMALL LETTER MU}"], "micro", 1e-6),
        (["m"], "milli", 1e-3),
        ([""], "", 1.0),
    ]
    for spelling in [symbol + end for symbol in symbols for end in ("s", "sec")]
    + [f"{prefix}second", f"{prefix}seconds"]
}


def parse_time(name: str, value: Any) -> float:
    """Seconds from a number of seconds, or from text such as `8ps` or `1.5 us`."""
    if getattr(value, "shape", None) == ():
        value = value.item()
    if isinstance(value, Real) and not isinstance(value, bool):
        return float(value)
    match = re.fullmatch(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d{1,3})?)\s*(\w*)", str(value).strip().casefold())
    if match is None or (match[2] or "s") not in SECONDS:
        raise InputError(f"{name} must be a time, in seconds or with a unit (8ps, 100ns, 10us), not {value!r}.")
    # Decimal makes `100ns` the very same float as 100e-9.
    return float(Decimal(match[1]) * Decimal(str(SECONDS[match[2] or "s"])))


def instrument_time(key: str, value: Any) -> float:
    """Seconds of the time `instrument.key`. One that no lidar has was typed without its unit."""
    seconds = parse_time(f"instrument.{key}", value)
    if abs(seconds) > LONGEST_TIME:
        raise InputError(f"instrument.{key} is {seconds:g} seconds. Give it with its unit, as in 135ps or 100ns.")
    return seconds

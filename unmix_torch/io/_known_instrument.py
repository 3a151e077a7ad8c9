"""What is known of the instrument before calibration: the keys, and the file's values that those leave true."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from unmix_torch.errors import warn
from unmix_torch.io.options import INSTRUMENT_KEYS, instrument_fields
from unmix_torch.io.recording import Recording, Request
from unmix_torch.physics import Instrument, MeasuredPulse


def known_instrument(
    recording: Recording, request: Request, keys: Mapping[str, Any], tick: float
) -> tuple[Instrument, tuple[str, ...]]:
    """The instrument, and which of its values the file calls estimated.

    Args:
        keys: the keywords of `load`.
        tick: seconds of the capture's tick, which is finer than the stated one where times have fractions.
    """
    stated_tick = request.bin_width or recording.header.get("bin_width") or tick
    told: dict[str, Any] = {key: keys.get(key) for key in INSTRUMENT_KEYS} | {"bin_width": stated_tick}
    given = instrument_fields(**told)
    kept = _still_true(recording.header, given)
    if "mask" in given and recording.bins and (dead := recording.header.get("mask")) is not None:
        given["mask"] = given["mask"] | dead if dead.shape == given["mask"].shape else given["mask"]
    if request.reversed:
        _warn_of_mirrored_pulse(given.get("pulse"))
    estimated = tuple(key for key in recording.estimated if ("pulse" if key.startswith("pulse_") else key) in kept)
    return Instrument(**{**kept, **given, "bin_width": tick}), estimated


def _warn_of_mirrored_pulse(pulse: Any) -> None:
    if isinstance(pulse, MeasuredPulse) and -pulse.reach[0] > 2 * pulse.reach[1]:
        warn("instrument.pulse_shape has its tail before its peak. reversed=true does not turn it; save it forwards.")


def _still_true(header: dict[str, Any], given: dict[str, Any]) -> dict[str, Any]:
    """The file's values that the given ones neither replace nor make stale."""
    stale = set(given)
    if not np.isclose(header.get("bin_width", given["bin_width"]), given["bin_width"], rtol=1e-6, atol=0):
        stale |= {"gate", "pulse", "time_offset", "background_shape", "tick_widths"}
    if "gate" in given and given["gate"] != header.get("gate"):
        stale.add("background")  # it counts the photons within the file's gate
    if "background" in stale or "background_shape" in stale:
        stale.add("flat_share")
    if "mask" in stale:
        stale.add("estimate_hot_pixels")
    if "detector" in stale:
        stale.add("dead_time")
    return {name: value for name, value in header.items() if name not in stale}

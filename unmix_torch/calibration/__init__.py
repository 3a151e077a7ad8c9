"""Estimates what is unknown about the instrument from the photons themselves."""

import torch

from unmix_torch.calibration._checks import check_count_rate, check_flatness
from unmix_torch.calibration._timing import FALLBACK_WIDTHS_IN_GATE as FALLBACK_WIDTHS_IN_GATE
from unmix_torch.calibration._timing import with_fields, with_timing
from unmix_torch.calibration.background import estimate_background, estimate_parts, split_off_signal, unevenness
from unmix_torch.calibration.gate import estimate_gate
from unmix_torch.calibration.hot_pixels import find_hot_pixels
from unmix_torch.capture import Capture
from unmix_torch.errors import warn
from unmix_torch.physics import TimeProfile
from unmix_torch.physics.pulse import GaussianPulse

__all__ = ["calibrate"]

ESTIMABLE = ("pulse", "background", "mask", "background_shape", "tick_widths")  # beside the gate
RESTS_ON_SHAPE = {"pulse_sigma": "pulse"} | {key: key for key in ("background", "background_shape", "tick_widths")}


def calibrate(capture: Capture, *, surfaces: int = 1) -> Capture:
    """Fill in what is unknown of the gate, the hot pixels, the pulse, the timer's ticks and the background.

    Photons outside the gate and in hot pixels are dropped, and `estimated` names what was estimated. Data that do
    not fit the model raise an `UnmixWarning`. A capture with nothing unknown is returned as it is; `reconstruct`
    checks that one too.

    Args:
        surfaces: the most returns a pixel. With several, a peak that all pixels share is a layer, not an echo.
    """
    if is_calibrated(capture, surfaces):
        return capture
    if _mistook_a_layer(capture, surfaces):
        capture = _without_estimates(capture)
    given = capture.instrument
    device, capture = capture.device, capture.to("cpu")
    gate, hot = given.gate or estimate_gate(capture), torch.zeros_like(capture.live)
    if given.mask is None or given.estimate_hot_pixels:
        hot = torch.from_numpy(find_hot_pixels(capture, given.changed(gate=gate).gate_ticks))
    capture = capture.with_instrument(gate=gate, mask=hot | ~capture.live)
    check_count_rate(capture)
    capture = with_timing(capture, echoes=surfaces == 1, may_widen_gate=given.gate is None)
    if given.background is None:
        capture = _with_background(capture, check=given.background_shape is not None and not capture.footprint_keys)
    if given.pulse is None and given.estimate_pulse_shape:
        capture = _with_pulse_shape(capture)
    found = capture.instrument
    unknown = {
        "gate": given.gate is None,
        "mask": bool(hot.any()),
        "pulse_sigma": given.pulse is None,
        "pulse_shape": given.pulse is None and not isinstance(found.pulse, GaussianPulse),
        "background": given.background is None,
        "background_shape": given.background_shape is None and isinstance(found.background_shape, TimeProfile),
        "tick_widths": given.tick_widths is None and isinstance(found.tick_widths, TimeProfile),
    }
    estimated = dict.fromkeys([*capture.estimated, *(key for key in unknown if unknown[key])])
    return capture.changed(estimated=tuple(estimated)).to(device)


def is_calibrated(capture: Capture, surfaces: int = 1) -> bool:
    """Whether `calibrate` has nothing left to estimate."""
    given = capture.instrument
    is_known = all(getattr(given, key) is not None for key in ("gate", *ESTIMABLE))
    return is_known and not given.estimate_hot_pixels and not _mistook_a_layer(capture, surfaces)


def _mistook_a_layer(capture: Capture, surfaces: int) -> bool:
    return surfaces > 1 and "echo" in capture.estimated


def _without_estimates(capture: Capture) -> Capture:
    """Forget what may have taken a layer for an echo."""
    forgotten = {field: None for key, field in RESTS_ON_SHAPE.items() if key in capture.estimated}
    kept = tuple(key for key in capture.estimated if key in ("gate", "mask"))
    return with_fields(capture, **forgotten).changed(estimated=kept)


def _with_background(capture: Capture, check: bool) -> Capture:
    if parts := estimate_parts(capture):
        return with_fields(capture, background=parts[0], flat_share=parts[1])
    ambient = split_off_signal(capture)
    if check:
        check_flatness(unevenness(ambient, capture.photons))
    return with_fields(capture, background=estimate_background(ambient, capture.instrument.dark_rate))


def _with_pulse_shape(capture: Capture) -> Capture:
    from unmix_torch.calibration._pulse_shape import estimate_pulse_shape

    pulse = estimate_pulse_shape(capture)
    if pulse is None:
        warn(
            "Too few pixels have a clear return to show the pulse's shape, so it is taken as Gaussian. "
            "Record a bright, flat target, and run `unmix calibrate` on it."
        )
    return with_fields(capture, pulse=pulse) if pulse else capture

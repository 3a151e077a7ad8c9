"""The pulse's width, the background's shape and the ticks' widths: a first fit, and then the contest of its rivals."""

from typing import Any

from unmix_torch.calibration import _comb
from unmix_torch.calibration._contest import contest_background, contest_hump, search_pulse
from unmix_torch.calibration._doubts import shared_peaks
from unmix_torch.calibration._profiles import estimate_profiles
from unmix_torch.calibration.gate import widened_gate
from unmix_torch.calibration.pulse_width import estimate_pulse_width, refine_pulse_width
from unmix_torch.capture import Capture
from unmix_torch.errors import warn
from unmix_torch.physics import TimeProfile
from unmix_torch.physics.pulse import GaussianPulse

FALLBACK_WIDTHS_IN_GATE = 1000


def with_timing(capture: Capture, *, echoes: bool, may_widen_gate: bool) -> Capture:
    """The capture with all three known. Its gate and its mask must be known already.

    Args:
        echoes: whether a peak that all pixels share may be an echo of the optics.
    """
    given = capture.instrument
    teeth = None if isinstance(given.tick_widths, TimeProfile) else _comb.find_teeth(capture)
    blank = capture if teeth is None else _comb.dithered(capture, teeth)
    width = None if given.pulse else estimate_pulse_width(blank)
    if may_widen_gate and teeth is None and (gate := widened_gate(capture, width)):
        capture = blank = capture.with_instrument(gate=gate)

    probe = _first_fit(blank, width)
    if not given.pulse and given.tick_widths is None and isinstance(probe.instrument.tick_widths, TimeProfile):
        width = estimate_pulse_width(probe)  # uneven ticks make a narrow bump of their own
        probe = _with(probe, pulse=_gaussian(probe, width))
    may_shape, verdict = given.background_shape is None, None
    peaks = shared_peaks(probe) if may_shape or width else []
    if not given.pulse:
        verdict = search_pulse(probe) if width is None else contest_hump(probe, peaks, may_shape)
    if verdict:
        width = verdict.width
        if isinstance(widths := probe.instrument.tick_widths, TimeProfile):  # under a wider pulse they would not show
            blank = _with(blank, tick_widths=widths)
        probe = _first_fit(blank, width)
        peaks = shared_peaks(probe)
    if may_shape and (given.pulse or width):
        is_doubtful = bool(verdict and verdict.shape)
        verdict = contest_background(probe, peaks if echoes else [], is_doubtful, fits_width=not given.pulse)
    if may_shape and verdict:
        probe, width = _with(probe, background_shape=verdict.shape or "flat"), verdict.width or width
    if width and not given.pulse:
        if isinstance(probe.instrument.background_shape, TimeProfile):  # it had a part in the first estimate
            width = refine_pulse_width(probe, width)
        probe = _with(probe, pulse=_gaussian(probe, width))
    elif not given.pulse:
        warn(
            f"The photons show no pulse, so its width is a guess ({_gaussian(probe, None).sigma * 1e12:.4g} ps). "
            "Give instrument.pulse_sigma, and check that the gate holds the scene."
        )

    has_echo = bool(verdict and verdict.has_echo)
    capture = capture.changed(instrument=probe.instrument, estimated=capture.estimated + ("echo",) * has_echo)
    # Under a pulse that spans several steps, the comb averages out.
    if teeth is not None and given.tick_widths is None and _comb.step_of(teeth) > capture.pulse.sigma / 2:
        capture = _with(capture, tick_widths=_comb.as_widths(capture, teeth))
    return capture


def _first_fit(capture: Capture, width: float | None) -> Capture:
    """With a pulse of `width` ticks unless one is given, and with the profiles that tiles of pixels then show."""
    given = capture.instrument
    capture = _with(capture, pulse=given.pulse or _gaussian(capture, width))
    if given.background_shape is not None and given.tick_widths is not None:
        return capture
    found = estimate_profiles(capture)
    shape, widths = given.background_shape or found.shape or "flat", given.tick_widths or found.widths or "even"
    return _with(capture, background_shape=shape, tick_widths=widths)


def _gaussian(capture: Capture, width: float | None) -> GaussianPulse:
    return GaussianPulse((width or max(capture.span / FALLBACK_WIDTHS_IN_GATE, 0.5)) * capture.instrument.bin_width)


def _with(capture: Capture, **fields: Any) -> Capture:
    return capture.changed(instrument=capture.instrument.changed(**fields))

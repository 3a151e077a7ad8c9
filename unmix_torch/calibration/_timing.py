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
        probe = with_fields(probe, pulse=_gaussian(probe, width))
    has_echo = False
    if capture.photons:
        probe, width, has_echo = _after_contest(blank, probe, width, echoes)

    if not given.pulse:
        if width and isinstance(probe.instrument.background_shape, TimeProfile):  # it had a part in the estimate
            width = refine_pulse_width(probe, width)
        probe = with_fields(probe, pulse=(pulse := _gaussian(probe, width)))
        if width is None:
            warn(
                f"The photons show no pulse, so its width is a guess ({pulse.sigma * 1e12:.4g} ps). "
                "Give instrument.pulse_sigma, and check that the gate holds the scene."
            )
    capture = capture.changed(instrument=probe.instrument, estimated=capture.estimated + ("echo",) * has_echo)
    # Under a pulse that spans several steps, the comb averages out.
    if teeth is not None and given.tick_widths is None and _comb.step_of(teeth) > capture.pulse.sigma / 2:
        capture = with_fields(capture, tick_widths=_comb.as_widths(capture, teeth))
    return capture


def _after_contest(
    blank: Capture, first: Capture, width: float | None, echoes: bool
) -> tuple[Capture, float | None, bool]:
    """Question the pulse of the `first` fit, and then its background. `blank` holds only what was given.

    Returns:
        The capture with the winner's profiles, the winner's width in ticks if it has one, and whether it has an echo.
    """
    fits_width, may_shape = blank.instrument.pulse is None, blank.instrument.background_shape is None
    peaks = shared_peaks(first) if may_shape or width else []
    verdict = None
    if fits_width:
        verdict = search_pulse(first) if width is None else contest_hump(first, peaks, may_shape)
    if verdict:  # the first fit again, under the winning pulse
        if isinstance(first.instrument.tick_widths, TimeProfile):  # a wider pulse would hide them
            blank = with_fields(blank, tick_widths=first.instrument.tick_widths)
        first, width = _first_fit(blank, verdict.width), verdict.width
        peaks = shared_peaks(first)
    if may_shape and (width or not fits_width):
        verdict = contest_background(first, peaks if echoes else [], bool(verdict and verdict.shape), fits_width)
    if not (may_shape and verdict):
        return first, width, False
    return with_fields(first, background_shape=verdict.shape or "flat"), verdict.width or width, verdict.has_echo


def _first_fit(capture: Capture, width: float | None) -> Capture:
    """With a pulse of `width` ticks unless one is given, and with the profiles that tiles of pixels then show."""
    given = capture.instrument
    capture = with_fields(capture, pulse=given.pulse or _gaussian(capture, width))
    if given.background_shape is not None and given.tick_widths is not None:
        return capture
    found = estimate_profiles(capture)
    shape, widths = given.background_shape or found.shape or "flat", given.tick_widths or found.widths or "even"
    return with_fields(capture, background_shape=shape, tick_widths=widths)


def _gaussian(capture: Capture, width: float | None) -> GaussianPulse:
    return GaussianPulse((width or max(capture.span / FALLBACK_WIDTHS_IN_GATE, 0.5)) * capture.instrument.bin_width)


def with_fields(capture: Capture, **fields: Any) -> Capture:
    """With these fields of its instrument changed. Unlike `Capture.with_instrument`, it goes through no photons."""
    return capture.changed(instrument=capture.instrument.changed(**fields))

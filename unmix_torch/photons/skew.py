"""Puts the photons of all pixels on one clock, so that neighbours can pool them."""

from torch import Tensor

from unmix_torch.capture import Capture


def without_skew(capture: Capture) -> tuple[Capture, Tensor | int]:
    """The capture with each pixel's photons moved earlier by its skew, and those (H, W) whole ticks.

    Photons that leave the gate are dropped. Its ticks are even, as the timer's widths no longer line up.
    """
    model = capture.model
    if not isinstance(model.skew, Tensor):
        return capture, 0
    shift = model.skew.round().int()
    moved = capture.tally.moved_earlier(shift, capture.span, model.axis.cyclic)
    shift_of_a_frame = shift.view(-1, *capture.shape)[0]
    offset = capture.instrument.time_offset - shift_of_a_frame * capture.instrument.bin_width
    instrument = capture.instrument.changed(time_offset=offset, tick_widths="even")
    return capture.changed(tally=moved, instrument=instrument, is_signal=None), shift

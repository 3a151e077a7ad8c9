"""Puts the photons of all pixels on one clock, so that neighbours can pool them."""

from torch import Tensor

from unmix_torch._kernels.photon_store import SparseHistograms
from unmix_torch.capture import Capture


def without_skew(capture: Capture) -> tuple[Capture, Tensor | int]:
    """The capture with each pixel's photons moved earlier by its skew, and those (H, W) whole ticks.

    Photons that leave the gate are dropped. Its ticks are even, as the timer's widths no longer line up.
    """
    model, tally = capture.model, capture.tally
    if not isinstance(model.skew, Tensor):
        return capture, 0
    shift = model.skew.round().int()
    ticks = model.axis.fold(tally.ticks - tally.per_photon(shift))
    order = ((tally.per_photon(model.pixels) << 32) + ticks).argsort()
    moved = SparseHistograms(ticks[order], tally.lengths, None if tally.repeats is None else tally.repeats[order])
    offset = capture.instrument.time_offset - shift * capture.instrument.bin_width
    instrument = capture.instrument.changed(time_offset=offset, tick_widths="even")
    inside = moved.select((moved.ticks >= 0) & (moved.ticks < capture.span))
    return capture.changed(tally=inside, instrument=instrument, is_signal=None), shift

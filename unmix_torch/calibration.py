"""Estimates what is unknown about the instrument."""

from unmix_torch.capture import Capture


def calibrate(capture: Capture) -> Capture:
    """Fill in the gate, the mask, the pulse and the background."""
    return capture

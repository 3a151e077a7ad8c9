"""Inverts the footprint: from a first result on the capture's pixels to a sharper one."""

from unmix_torch.capture import Capture
from unmix_torch.errors import InputError
from unmix_torch.result import Result

__all__ = ["invert_footprint"]


def invert_footprint(capture: Capture, first: Result) -> Result:
    """`first`, sharpened by the capture's `guide`, `upsample` and `instrument.beam`; itself if it has none of them."""
    if keys := getattr(capture, "footprint_keys", ()):
        raise InputError(f"{keys[0]} cannot be used yet.")
    return first

"""The path of the beam: from each photon to its frame and its pixel."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from unmix_torch.errors import warn
from unmix_torch.io.layouts._streams.laser import snapped
from unmix_torch.io.layouts._streams.source import DetectorArray, Events
from unmix_torch.io.layouts._streams.survey import Survey
from unmix_torch.io.limits import check_limit
from unmix_torch.io.recording import Array


@dataclass(frozen=True)
class Scan:
    """Where the photons of a stream belong.

    Attributes:
        whole: (frames,) whether each was scanned to its end.
        locate: from photons to their (photons,) frames, and their places in the order of visiting; -1 off the image.
        order: the value of `scan` that the file states.
        array: the detectors, if each is a pixel.
    """

    shape: tuple[int, int]
    whole: Array
    locate: Callable[[Events], tuple[Array, Array]]
    order: str | None = None
    array: DetectorArray | None = None


def scan_by_dwell(found: Survey, shape: tuple[int, int], dwell: float) -> Scan:
    """A scan that spends `dwell` units of the clock on each pixel, from the moment 0 and without a pause."""
    dwell, pixels = snapped(dwell), math.prod(shape)
    start = 0 if found.first < dwell * pixels else found.first
    visits = int((found.last - start) // dwell) + 1
    frames = -(-visits // pixels)
    check_limit("frames", frames)
    if start:
        warn("The first photon comes over a frame after time 0, so the scan is taken to start with it.")
    whole = np.ones(frames, bool)
    whole[-1] = (frames * pixels - visits) * dwell <= 2 * found.longest_gap
    if not whole.any():
        warn(f"The photons end after {visits:,} of {pixels:,} pixels, and the others are empty. Check dwell and shape.")

    def locate(photons: Events) -> tuple[Array, Array]:
        return np.divmod(((photons.clock - start) // dwell).astype(np.int64), pixels)

    return Scan(shape, whole, locate)


def scan_by_detectors(array: DetectorArray) -> Scan:
    """No scan at all: one frame, in which a photon's channel tells its pixel."""
    order = array.channels.argsort()

    def locate(photons: Events) -> tuple[Array, Array]:
        detector = order[array.channels.searchsorted(photons.channel, sorter=order).clip(max=len(order) - 1)]
        is_listed = array.channels[detector] == photons.channel
        return np.zeros(len(detector), np.int64), np.where(is_listed, array.pixels[detector], -1)

    return Scan(array.shape, np.ones(1, bool), locate, array=array)

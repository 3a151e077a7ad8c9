"""Calibrates a movie on its first images, laid one below the other.

In their sum, a surface that moves would pass for a wide pulse or for background. Side by side they keep one image's
exposure, too. Every other one is upside down, so that their edges meet as neighbours do.
"""

from dataclasses import replace

import torch
from torch import Tensor

from unmix_torch.calibration import calibrate, is_calibrated
from unmix_torch.capture import Capture
from unmix_torch.errors import InputError, holding_warnings, warn
from unmix_torch.io.frames import FrameSource, blank_capture
from unmix_torch.io.layouts.frame_streams import summed
from unmix_torch.io.recording import Recording
from unmix_torch.physics import Instrument
from unmix_torch.physics.instrument import MAX_SPAN

ENOUGH_PHOTONS = 2_000_000
FAINT_BACKGROUND = 0.02  # of the photons; a fainter one does not show where the gate ends


def calibrate_on_opening(footage: FrameSource, most: int, surfaces: int) -> tuple[Capture, list[Recording]]:
    """A calibrated capture without photons, and the images that were read for it."""
    given, estimated = footage.blank.instrument, footage.blank.estimated
    if is_calibrated(footage.blank, surfaces):
        return footage.blank, []
    opening, lit = list[Recording](), list[Recording]()
    for image in footage.images:
        opening.append(image)
        if image.photons():
            lit.append(image)
            if len(lit) == most or sum(each.photons() for each in lit) >= ENOUGH_PHOTONS:
                break
    if not lit:
        raise InputError("The frames hold no photons; check the file, its variable and its channel.")
    mosaic = _calibrated(_mosaic(lit, given).changed(estimated=estimated), surfaces, footage.bins)
    found = mosaic.instrument
    maps = {name: _tiles(image, len(lit)).float().mean(0) for name, image in found.maps.items()}
    maps |= {"mask": maps["mask"] >= 0.5} | {name: given.maps[name] for name in given.maps.keys() - mosaic.estimated}
    estimated = tuple(key for key in mosaic.estimated if key != "mask" or maps["mask"].any())
    return blank_capture(footage.blank.shape, replace(found, **maps), estimated), opening  # type: ignore[arg-type]


def _mosaic(images: list[Recording], instrument: Instrument) -> Capture:
    height, width = images[0].shape
    places = _tiles(torch.arange(len(images) * height * width).view(-1, width), len(images)).flatten(1)
    whole = summed([replace(image, pixel=at.numpy()[image.pixel]) for image, at in zip(images, places, strict=True)])
    maps = {
        name: torch.cat([image.flip(0) if index % 2 else image for index in range(len(images))])
        for name, image in instrument.maps.items()
    }
    shape, instrument = (len(images) * height, width), replace(instrument, **maps)  # type: ignore[arg-type]
    return Capture.from_pixels(whole.pixel, whole.time, shape, instrument, repeats=whole.repeats)


def _tiles(mosaic: Tensor, count: int) -> Tensor:
    """(count, H, W) the images of a mosaic, upright."""
    return torch.stack([tile.flip(0) if index % 2 else tile for index, tile in enumerate(mosaic.chunk(count))])


def _calibrated(mosaic: Capture, surfaces: int, bins: int | None) -> Capture:
    """Without background, an estimated gate fits closely round the scene, which may move. So it is opened wide."""
    with holding_warnings() as held:
        capture = calibrate(mosaic, surfaces=surfaces)
    given, found = mosaic.instrument, capture.instrument
    if given.gate is None and found.gate and capture.background.sum() < FAINT_BACKGROUND * capture.photons:
        stop = given.period or (bins * given.bin_width if bins else 2 * found.gate[1])
        if found.gate[1] - given.bin_width < stop <= MAX_SPAN * given.bin_width:
            wide = mosaic.with_instrument(gate=(0.0, stop)).changed(estimated=("gate", *mosaic.estimated))
            return calibrate(wide, surfaces=surfaces)
    for message in held:
        warn(message)
    return capture

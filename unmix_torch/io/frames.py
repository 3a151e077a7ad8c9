"""From the photons that a reader found to captures. Images and movies share this path: an image is a movie of one.

The steps are: whole ticks, the scan's order and the crop, the period, reversed timing, and the mask and the gate.
Every photon that one of them leaves out is counted.
"""

import math
from collections import Counter
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np
from torch import Tensor

from unmix_torch._kernels.photon_store import SparseHistograms, order_bins, order_events
from unmix_torch.capture import Capture
from unmix_torch.errors import InputError
from unmix_torch.io._account import MASKED, OUTSIDE_CROP, OUTSIDE_GATE, account, warn_of_losses
from unmix_torch.io._keys import request_of
from unmix_torch.io._known_instrument import known_instrument
from unmix_torch.io._scene import SceneKeys
from unmix_torch.io.layouts._raster import cropped_pixel_table
from unmix_torch.io.layouts.frame_streams import look_ahead
from unmix_torch.io.options import INSTRUMENT_KEYS
from unmix_torch.io.recording import Recording
from unmix_torch.io.sources import file_of, open_source
from unmix_torch.io.ticks import before_period_stop, forward_ticks, period_stop, whole_ticks
from unmix_torch.physics import Instrument
from unmix_torch.physics.instrument import MAX_SPAN


def blank_capture(shape: tuple[int, int], instrument: Instrument, estimated: tuple[str, ...] = ()) -> Capture:
    """A capture without photons."""
    nothing = np.zeros(0, np.int32)
    return Capture.from_pixels(nothing, nothing, shape, instrument).changed(estimated=estimated)


class FrameSource:
    """An open source of images. What it leaves open, such as the tick, is settled once, on its first photons.

    Args:
        frames_per_image: the frames that are summed for an image; None sums all into one.
        keys: the keywords of `load`.
        known: an instrument in place of the one that the keys and the file describe.

    Attributes:
        blank: a capture without photons that has the cropped shape, and what is known of the instrument.
        images: an iterator of the photons of each image, cropped and in whole ticks. `capture` completes them.
        starts: the first frame of each image of a movie; None where the source hands out its frames one by one.
        file: the source, if it is one.
        bins: the length of the source's time axis, where it has one.
    """

    def __init__(
        self, source: Any, frames_per_image: int | None, keys: Mapping[str, Any], known: Instrument | None = None
    ) -> None:
        given: dict[str, Any] = {key: value for key, value in keys.items() if value is not None}
        if known is not None:
            if clashing := given.keys() & set(INSTRUMENT_KEYS) - {"bin_width"}:
                raise InputError(f"instrument and {min(clashing)} are both given. Use instrument.changed(...).")
            given = {"bin_width": known.bin_width, "period": known.period} | given
        request, scene = request_of(given | {"frames_per_image": frames_per_image}), SceneKeys(source, given)
        self._request = scene.informing(request)
        self._photons, self._left_out = 0, Counter[str]()
        self.file, self.frames_per_image = file_of(source), frames_per_image or 1
        with ExitStack() as files:
            self._settle(open_source(source, self._request, files), given, scene, known)
            self._files = files.pop_all()

    def _settle(self, first: Recording, keys: Mapping[str, Any], scene: SceneKeys, known: Instrument | None) -> None:
        """Fix the tick, the instrument and the period's end on the first photons, and line up the `images`."""
        request = self._request
        sample, first = look_ahead(first)
        self.starts, self.bins, self._frames = first.starts, first.bins, first.frames
        self.first_frame = self.starts.start if self.starts else (request.frames or (0,))[0]

        self._time_unit, self._given_tick = first.time_unit, request.bin_width or first.header.get("bin_width")
        ticks, self._tick = whole_ticks(sample.time, self._given_tick, self._time_unit)
        self._instrument, estimated = known_instrument(first, request, keys, self._tick)

        whole = blank_capture(first.shape, self._instrument, estimated)
        whole = whole.changed(truth=first.truth, guide=first.guide, upsample=first.upsample, notes=first.notes)
        whole = scene.attached_to(whole)
        self.blank = whole if request.crop is None else whole.crop(*request.choose_crop(whole.shape))
        if known is not None:
            if not math.isclose(known.bin_width, self._tick, rel_tol=1e-6):
                raise InputError(f"The ticks last {self._tick:g} s, and those of instrument {known.bin_width:g} s.")
            self.blank = self.blank.changed(instrument=known, estimated=()).with_instrument()

        self._pixel_table = cropped_pixel_table(first, request)
        placed_sample = self._placed(replace(sample, time=ticks))
        self._period_stop = period_stop(placed_sample.time, self._instrument, placed_sample.repeats)

        placed_first = placed_sample if sample is first else self._placed(self._in_ticks(first))
        placed_later = (self._placed(self._in_ticks(image)) for image in first.later)
        self.images = scene.guided(map(self._timed, chain([placed_first], placed_later)), first, whole, request)

    def close(self) -> None:
        self._files.close()

    def capture(self, image: Recording, like: Capture) -> Capture:
        """One of the `images`, without the photons that the mask and the gate of `like` leave out."""
        instrument = like.instrument
        kept = _within_gate(_unmasked(image, instrument), instrument)
        self._photons += kept.photons()
        self._left_out.update(kept.left_out)
        origin = _earliest(kept) if instrument.gate is None else instrument.gate_ticks[0]
        tally, labels = _ordered(kept, origin)
        # Photons that are left out still blind a detector that misses some, so the capture keeps those too.
        blinding = None
        if instrument.detector != "linear" and (detected := self._all_detections(image)) is not kept:
            blinding, _ = _ordered(detected, earliest := _earliest(detected))
            blinding = replace(blinding, ticks=blinding.ticks + (earliest - origin))
        return like.changed(
            tally=tally,
            origin=origin,
            is_signal=labels,
            blinding=blinding,
            guide=image.guide,
            upsample=self.blank.upsample,
        )

    @property
    def outside_gate(self) -> int:
        """Photons that the captures so far have left out for that reason."""
        return self._left_out[OUTSIDE_GATE]

    def account(self) -> str:
        """The note on the photons of the captures so far. It warns of those that were lost."""
        request = self._request
        is_part = any(key is not None for key in (request.crop, request.frames, request.channel))
        if request.frames_per_image:
            is_part |= self.starts is None or len(self.starts) * request.frames_per_image < self._frames
        warn_of_losses(self._photons, self._left_out)
        return account(self._photons, self._left_out, of_part=is_part)

    def _in_ticks(self, image: Recording) -> Recording:
        ticks, length = whole_ticks(image.time, self._given_tick or self._tick, self._time_unit)
        if length != self._tick:  # only some images have fractions of a tick
            ticks = (ticks * (length / self._tick) + 1e-6).astype(np.int64)  # the slack forgives rounding
        return replace(image, time=ticks)

    def _placed(self, image: Recording) -> Recording:
        """The photons within the crop, with their pixels in the cropped image."""
        if self._pixel_table is None:
            return image
        pixel = self._pixel_table[image.pixel]
        return replace(image, pixel=pixel, shape=self.blank.shape).keeping(pixel >= 0, OUTSIDE_CROP)

    def _timed(self, image: Recording) -> Recording:
        """The photons within the period, with their ticks counted from the last pulse."""
        image = before_period_stop(image, self._period_stop)
        if self._request.reversed:
            return replace(image, time=forward_ticks(image.time, self._instrument, self.bins))
        return image

    def _all_detections(self, image: Recording) -> Recording:
        if image.all_detections is None:
            return image
        return self._timed(self._placed(self._in_ticks(image.all_detections)))


def _earliest(image: Recording) -> int:
    """The first tick. The others must lie near enough to be counted from it in 32 bits."""
    if not len(image.time):
        return 0
    if int(image.time.max()) - (earliest := int(image.time.min())) >= MAX_SPAN:
        raise InputError(f"The times span over {MAX_SPAN:,} ticks; give times since the last laser pulse.")
    return earliest


def _ordered(image: Recording, origin: int) -> tuple[SparseHistograms, Tensor | None]:
    """The photons as a capture stores them, with their ticks counted from `origin`; and their labels."""
    pixel, time, repeats = image.pixel, image.time, image.repeats
    if repeats is None:
        return order_events(pixel, time, origin, image.shape, image.is_signal)
    if image.photons() <= 2 * len(time):  # they will be stored one by one, and are written out quickest here
        return order_events(pixel.repeat(repeats), time.repeat(repeats), origin, image.shape, None)
    return order_bins(pixel, time, origin, image.shape, repeats), None


def _unmasked(image: Recording, instrument: Instrument) -> Recording:
    if instrument.mask is None or not (mask := instrument.mask.cpu().numpy().ravel()).any():
        return image
    return image.keeping(~mask[image.pixel], MASKED)


def _within_gate(image: Recording, instrument: Instrument) -> Recording:
    if instrument.gate is None or not len(image.time):
        return image
    first, stop = instrument.gate_ticks
    if first <= image.time.min() and image.time.max() < stop:
        return image
    return image.keeping((image.time >= first) & (image.time < stop), OUTSIDE_GATE)

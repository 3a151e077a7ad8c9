"""What is known of the scene beside its photons: a camera's guides, the factor `upsample`, and the true depths."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import count, repeat
from typing import Any

from unmix_torch.capture import Capture
from unmix_torch.errors import InputError
from unmix_torch.io.guides import read_guides, with_guide
from unmix_torch.io.recording import Recording, Request, image_shape
from unmix_torch.io.sources import file_of, variables_in
from unmix_torch.io.truth import fit_truth, read_truth


class SceneKeys:
    """The keys `guide`, `upsample` and `truth`, read before the photons. They describe the image before its crop."""

    def __init__(self, source: Any, keys: Mapping[str, Any]) -> None:
        self._upsample, self._items = keys.get("upsample"), len(source) if isinstance(source, Sequence) else None
        self._guides = read_guides(keys["guide"]) if "guide" in keys else ()
        self._truth = read_truth(keys["truth"], file_of(source)) if "truth" in keys else None
        self._variables = variables_in(source, keys.values())
        if isinstance(keys.get("truth"), str):  # it may name a variable alone
            self._variables += (keys["truth"],)

    def informing(self, request: Request) -> Request:
        """The request, with what these keys tell of where the photons are and of the image's shape."""
        shape = image_shape(self._truth.depth.shape) if self._truth and self._upsample is None else None
        return replace(request, not_photons=self._variables, likely_shape=shape)

    def attached_to(self, whole: Capture) -> Capture:
        """The uncropped capture with the first guide, the factor and the truth, where the keys give them."""
        whole = with_guide(whole, self._guides[0] if self._guides else None, self._upsample)
        return whole.changed(truth=fit_truth(self._truth, whole.footprint.fine_shape)) if self._truth else whole

    def guided(
        self, images: Iterator[Recording], first: Recording, whole: Capture, request: Request
    ) -> Iterator[Recording]:
        """The images, each with its cropped guide: one of those that the key gives, or else its own.

        Args:
            first: the first image as it was read, which knows the source's frames.
            whole: what `attached_to` gave.
        """
        crop = request.choose_crop(whole.shape)

        def with_number(image: Recording, number: int) -> Recording:
            if self._guides:
                guided = with_guide(whole, self._guides[number]) if number else whole
            elif image.guide is not None:
                guided = whole.changed(guide=image.guide)
            else:
                return image
            return replace(image, guide=(guided if request.crop is None else guided.crop(*crop)).guide)

        return map(with_number, images, _guide_numbers(len(self._guides) or 1, first, request, self._items))


def _guide_numbers(guides: int, first: Recording, request: Request, items: int | None) -> Iterator[int]:
    """For each image, the number of its guide among so many `guides`.

    There may be one for all, one for each image, or one for each frame. An image then takes its middle frame's.
    `items` is the length of a source that is a list of frames.
    """
    if guides == 1:
        return repeat(0)
    if request.frames_per_image is None:
        if request.frames is None or guides != first.frames:
            raise InputError(f"guide holds {guides:,} images, and the capture is one. Give one, or make a movie.")
        return iter([sum(request.frames) // 2])
    size = request.frames_per_image
    starts: Sequence[int] | None = first.starts
    frames = first.frames
    if starts is None and items is not None:
        frames = items
        start, stop = request.frames or (0, frames)
        starts = range(start, min(stop, frames) - size + 1, size)
    if starts is None:  # a live source, whose length is not known
        return _while_below(guides, count((request.frames or (0,))[0] + size // 2, size))
    if guides == frames:
        return (start + size // 2 for start in starts)
    if guides == len(starts):
        return count()
    raise InputError(
        f"guide holds {guides:,} images, for {frames:,} frames that make {len(starts):,} images. "
        "Give one for each frame, one for each image, or one for all."
    )


def _while_below(guides: int, frames: Iterator[int]) -> Iterator[int]:
    for frame in frames:
        if frame >= guides:
            raise InputError(f"guide holds {guides:,} images, and the source has reached frame {frame:,}. Give more.")
        yield frame

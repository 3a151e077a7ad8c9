"""Movies: one calibration, and an image from each run of frames."""

import math
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import closing
from itertools import chain
from pathlib import Path
from typing import Any

import torch
from torch import nn

from unmix_torch._kernels.batching import as_they_come, in_full_batches
from unmix_torch.capture import Capture
from unmix_torch.devices import choose_device
from unmix_torch.errors import InputError, check_number, holding_warnings, warn, warning_once
from unmix_torch.io.atomic import PathName
from unmix_torch.io.frames import FrameSource
from unmix_torch.io.loading import LOAD_KEYS
from unmix_torch.io.options import Time
from unmix_torch.io.recording import Recording
from unmix_torch.io.saved_results import MovieRecord
from unmix_torch.methods import batches as batching
from unmix_torch.movie._calibration import calibrate_on_opening
from unmix_torch.physics import Instrument
from unmix_torch.result import Result

__all__ = ["Movie"]

MOST_IMAGES = 256  # in a batch, however small they are
STRAY_SHARE, FEW_STRAYS = 0.05, 20  # of an image's photons, which an estimated gate may leave out


def reconstruct_movie(
    source: Any,
    method: nn.Module | None = None,
    *,
    frames_per_image: int = 1,
    calibration_images: int = 8,
    instrument: Instrument | None = None,
    device: str | torch.device = "auto",
    variable: str | None = None,
    channel: int | None = None,
    shape: Iterable[int] | None = None,
    time_axis: str | int | None = None,
    pad: float | None = None,
    axes: Iterable[str] | None = None,
    scan: str | None = None,
    reversed: bool = False,
    dwell: Time | None = None,
    sync_channel: int | None = None,
    markers: Any = None,
    frames: Iterable[int] | None = None,
    crop: Iterable[int] | None = None,
    guide: Any = None,
    upsample: int | None = None,
    bin_width: Time | None = None,
    period: Time | None = None,
    gate: Iterable[Time] | None = None,
    pulse_sigma: Time | None = None,
    pulse_shape: Any = None,
    background: Any = None,
    mask: Any = None,
    pulses: Any = None,
    gain: Any = None,
    time_offset: Any = None,
    background_shape: Any = None,
    tick_widths: Any = None,
    detector: Any = None,
    dead_time: Time | None = None,
    dark_rate: Any = None,
    beam: Any = None,
    refractive_index: float | None = None,
) -> "Movie":
    """Open a source of frames, calibrate on its first images, and return an iterator of a result for each image.

    The keywords from `variable` on are those of `load`, less `truth`. Here `background` and `pulses` are those of one
    image, and `frames` limits the movie. `guide` may also hold a picture for each frame, or for each image: as an array
    whose first axis they are, a list of files, a folder, or a pattern such as `cam/*.png`.

    Args:
        source: a file or an array with frames, as for `load`. Or any iterable of frames, each a `Capture` or a source
            of `load`; it is read ahead in a thread, and each image is made as soon as its frames are there.
        method: by default `Unmixing()`.
        frames_per_image: the frames that are summed for an image. Any left over at the end are not used.
        calibration_images: the most images that calibration waits for; empty ones do not count.
        instrument: another movie's `instrument`, in place of the keys. A complete one needs no calibration.

    Examples:
        >>> import torch, unmix_torch as ut
        >>> walls = (ut.Scene(torch.full((8, 8), metres), torch.ones(8, 8)) for metres in (3.0, 3.5, 4.0))
        >>> movie = ut.reconstruct_movie((ut.simulate(wall, signal=20) for wall in walls), ut.Soft())
        >>> [round(float(result.depth.median()), 1) for result in movie]
        [3.0, 3.5, 4.0]
    """
    keys = {key: value for key, value in locals().items() if key in LOAD_KEYS}
    if method is None:
        from unmix_torch.methods.unmixing import Unmixing

        method = Unmixing()
    check_number("frames_per_image", frames_per_image, 1, whole=True)
    check_number("calibration_images", calibration_images, 1, whole=True)
    device, warned = choose_device(device), dict[str, str]()
    with warning_once(warned):
        footage = FrameSource(source, frames_per_image, keys, instrument)
        try:
            blank, opening = calibrate_on_opening(footage, calibration_images, getattr(method, "surfaces", 1))
        except BaseException:
            footage.close()
            raise
    blank = blank.changed(upsample=footage.blank.upsample)
    notes = list(footage.blank.notes)
    captures = _captures(footage, chain(opening, footage.images), blank, notes)
    size = min(max(batching.BATCH_PIXELS // math.prod(blank.footprint.fine_shape), 1), MOST_IMAGES)
    if footage.starts is None and not isinstance(source, Sequence):  # a live source
        batches = as_they_come(captures, size)
    else:
        batches = in_full_batches(captures, size, lambda capture: len(capture.tally.ticks))
    return Movie(_reconstructed(batches, method, device), footage, blank, notes, warned)


class Movie(Iterator[Result]):
    """The results of `reconstruct_movie`, made as they are asked for. It can be gone through once.

    Attributes:
        instrument: the calibration of every image; `background` and `pulses` are those of one.
        estimated: which of its values were estimated.
        shape: rows and columns.
        images: how many there will be; None where the source hands out its frames one by one.
        frames_per_image, first_frame: image i starts at the frame `first_frame + i * frames_per_image`.
        notes: what reading inferred; at the end, also how many photons were read.
        saved_in: the folder in which `save` left the images, also where it was interrupted.
    """

    def __init__(
        self,
        batches: Generator[list[tuple[Capture, Result]], None, None],
        footage: FrameSource,
        blank: Capture,
        notes: list[str],
        warned: dict[str, str],
    ) -> None:
        self.instrument, self.estimated, self.shape, self.notes = blank.instrument, blank.estimated, blank.shape, notes
        self.images = None if footage.starts is None else len(footage.starts)
        self.frames_per_image, self.first_frame = footage.frames_per_image, footage.first_frame
        self._batches, self._blank, self._warned, self._file = batches, blank, warned, footage.file
        self._ready, self._taken = deque[tuple[Capture, Result]](), 0
        self.saved_in: Path | None = None

    def __repr__(self) -> str:
        return f"Movie({self.images or 'live'} images of {self.shape[0]} x {self.shape[1]} pixels)"

    def __next__(self) -> Result:
        if not self._fill():
            raise StopIteration
        self._taken += 1
        return self._ready.popleft()[1]

    @property
    def warnings(self) -> tuple[str, ...]:
        """The first of each kind so far."""
        return tuple(self._warned.values())

    def close(self) -> None:
        """Stop reading, before the end."""
        self._ready.clear()
        self._batches.close()

    def save(
        self,
        folder: PathName,
        *,
        formats: Iterable[str] = (),
        field_of_view: float | None = None,
        max_depth_std: float | None = None,
        keep: Iterable[PathName] = (),
        command: str | None = None,
        on_image: Callable[[Result], object] | None = None,
        rays: Any = None,
        crop: Sequence[int] | None = None,
    ) -> None:
        """Make the remaining images, and write them with an animation and the calibration.

        If an error or Ctrl-C ends it, the images so far are written all the same. If the folder holds an earlier
        result, that stays, and they go into a folder `unfinished-*` within it. The options are those of
        `report.save_result`, except:

        Args:
            formats: more outputs, of "tiff" and "html".
            on_image: is called with each result, once that is on the disk.
        """
        from unmix_torch.report.folder import OutputFolder
        from unmix_torch.report.movie_folder import MovieWriter

        record = MovieRecord(self.frames_per_image, self.first_frame + self._taken * self.frames_per_image)
        destination = OutputFolder(
            folder,
            formats=formats,
            field_of_view=field_of_view,
            rays=rays,
            max_depth_std=max_depth_std,
            crop=crop,
            keep=[*keep, *filter(None, [self._file])],
            command=command,
            is_movie=True,
        )
        output = MovieWriter(destination, self._blank, record)
        is_finished = False
        try:
            while self._fill():
                batch = list(self._ready)
                self._ready.clear()
                output.add(batch, self.warnings)
                for _, result in batch if on_image else ():
                    on_image(result)  # type: ignore[misc]
            is_finished = True
        finally:
            self.close()
            output.finish(self.warnings, self.notes, is_finished)
            self.saved_in = output.location if output.images else None
        if not output.images:
            raise InputError("The movie has no images left to save, as it can be gone through once. Make it anew.")

    def _fill(self) -> bool:
        """Whether there is another image."""
        if not self._ready:
            with warning_once(self._warned):
                self._ready.extend(next(self._batches, ()))
        return bool(self._ready)


def _captures(
    footage: FrameSource, images: Iterator[Recording], blank: Capture, notes: list[str]
) -> Generator[Capture, None, None]:
    with closing(footage):
        for index, image in enumerate(images):
            before = footage.outside_gate
            capture = footage.capture(image, blank)
            lost = footage.outside_gate - before
            if "gate" in blank.estimated and lost > max(STRAY_SHARE * (lost + capture.photons), FEW_STRAYS):
                warn(
                    f"{lost / (lost + capture.photons):.0%} of the photons of image {index:,} lie outside the gate "
                    "that the first images showed. If the scene has moved there, give instrument.gate."
                )
            yield capture
        notes.append(footage.account())


def _reconstructed(
    batches: Generator[list[Capture], None, None], method: nn.Module, device: torch.device
) -> Generator[list[tuple[Capture, Result]], None, None]:
    """Each batch's captures with their results. The first warning of each kind is passed on, and names its image."""
    kinds, done = dict[str, str](), 0
    with closing(batches):
        for batch in batches:
            known = len(kinds)
            with holding_warnings(), warning_once(kinds):
                results = batching.reconstruct_batch(batch, method, device)
            for message in list(kinds.values())[known:]:
                images = [index for index, result in enumerate(results, done) if message in result.warnings]
                warn(f"{_named(images or range(done, done + len(batch)))}: {message}")
            done += len(batch)
            yield list(zip(batch, results, strict=True))


def _named(images: Sequence[int]) -> str:
    """Some ascending images, counted from 0, for the start of a message."""
    if len(images) == 1:
        return f"Image {images[0]:,}"
    if images[-1] - images[0] == len(images) - 1:
        return f"Images {images[0]:,} to {images[-1]:,}"
    return f"Image {images[0]:,}, and {len(images) - 1:,} more up to image {images[-1]:,}"

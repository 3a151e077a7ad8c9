"""A movie on its way into an `OutputFolder`. Its images go to the disk as they come, so that no fault loses them."""

import math
import shutil
import uuid
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from unmix_torch.capture import Capture
from unmix_torch.errors import InputError
from unmix_torch.io.atomic import Writer, locked_folder, write_together
from unmix_torch.io.captures import save_capture
from unmix_torch.io.saved_results import UNFINISHED, MovieRecord, write_run
from unmix_torch.io.writers.appending import NpyAppender
from unmix_torch.report._thinning import Thinned
from unmix_torch.report.folder import Contents, OutputFolder
from unmix_torch.result import Result

SAMPLE_IMAGES, SAMPLE_PIXELS = 256, 1 << 20  # that set the colour limits
KEPT_CAPTURES, KEPT_ENTRIES = 256, 1 << 24  # for the viewer's histograms


class MovieWriter:
    """Takes a movie's images a batch at a time. It holds the folder's lock until `finish`, which must be called.

    Args:
        output: made with `is_movie=True`.
        blank: a capture with the movie's calibration, and no photons.

    Attributes:
        images: how many it has taken.
        location: the folder in which they are.
    """

    def __init__(self, output: OutputFolder, blank: Capture, record: MovieRecord) -> None:
        self.output, self.blank, self.record = output, blank, record
        self.location = self._growing = output.path / f"{UNFINISHED}{uuid.uuid4().hex[:8]}"
        self.images, self._seconds = 0, 0.0
        self._stacks: dict[str, NpyAppender] = {}
        self._captures = Thinned[Capture](KEPT_ENTRIES)
        self._overview: Result | None = None
        self._lock = ExitStack()
        self._lock.enter_context(locked_folder(output.path))

    def add(self, batch: Sequence[tuple[Capture, Result]], warnings: tuple[str, ...]) -> None:
        """Append each capture's result. `warnings` are those of the movie so far."""
        try:
            if self._overview is None:
                self._begin(replace(batch[0][1], warnings=warnings))
            for name, stack in self._stacks.items():
                stack.put(self.images, np.stack([getattr(result, name).numpy() for _, result in batch]))
        except OSError as error:
            raise InputError(f"Cannot write into {self.output.path}: {error.strerror or error}.") from error
        for index, (capture, result) in enumerate(batch, self.images):
            self._seconds += result.seconds
            if self._overview is None or not self._overview.valid.any():
                self._overview = result
            if "html" in self.output.formats and self._captures.wants(index):
                size = max(len(capture.tally.ticks), capture.counts.numel(), KEPT_ENTRIES // KEPT_CAPTURES)
                without_caches = capture.changed(tally=replace(capture.tally))
                self._captures.add(index, without_caches, size)
        self.images += len(batch)

    def finish(self, warnings: tuple[str, ...], notes: Sequence[str], is_finished: bool) -> None:
        """Write the images so far as the folder's result. An unfinished movie stays beside an earlier result."""
        with self._lock:
            for stack in self._stacks.values():
                stack.close(self.images)
            if self.images and not is_finished and self.output.has_result:
                self.output.write(self._contents(warnings, notes, is_finished), subfolder=self._growing)
                for stack in self._stacks.values():
                    stack.path.unlink()
                return
            if self.images:
                self.output.write(self._contents(warnings, notes, is_finished))
                self.location = self.output.path
            shutil.rmtree(self._growing, ignore_errors=True)

    def _begin(self, first: Result) -> None:
        self.output.rays_of(first, self.blank)  # rays of another shape are refused now, not after the last image
        self._growing.mkdir(parents=True)
        self._stacks = {
            name: NpyAppender(self._growing / f"{name}.npy", image.numpy()) for name, image in first.images().items()
        }
        files = [*(f"{name}.npy" for name in self._stacks), *self._calibration()]
        run = partial(write_run, first, files, movie=self.record)
        write_together(self._growing, self._calibration() | {"run.json": run})

    def _calibration(self) -> dict[str, Writer]:
        is_storable = isinstance(self.blank.instrument.detector, str)
        return {"calibration.npz": partial(save_capture, self.blank)} if is_storable else {}

    def _contents(self, warnings: tuple[str, ...], notes: Sequence[str], is_finished: bool) -> Contents:
        assert self._overview is not None
        sample = replace(self._sample(self._overview), warnings=warnings, seconds=self._seconds)
        record = replace(self.record, images=self.images, finished=is_finished)
        more: dict[str, Writer] = {"movie.gif": partial(self._write_animation, sample), **self._calibration()}
        if "html" in self.output.formats:
            from unmix_torch.report._viewer import write_movie_viewer

            results = partial(self._results, sample)
            more["viewer.html"] = partial(
                write_movie_viewer, results, self._captures, record, sample, notes, self.output
            )
        return Contents(sample, self._stacks, self._overview, more=more, movie=record)

    def _write_animation(self, sample: Result, path: Path) -> None:
        from unmix_torch.report._animation import shown_images, write_animation
        from unmix_torch.report.plots import brightness_of

        shown, names = shown_images(self.images), ("depth", "valid", brightness_of(sample)[0])
        pictures = zip(*(self._stacks[name].images(shown) for name in names), strict=True)
        write_animation(pictures, shown, sample, path)

    def _results(self, like: Result, indices: range) -> Iterator[Result]:
        for images in zip(*(stack.images(indices) for stack in self._stacks.values()), strict=True):
            tensors: dict[str, Any] = dict(zip(self._stacks, map(torch.tensor, images), strict=True))
            yield replace(like, **tensors)

    def _sample(self, like: Result) -> Result:
        """Images from all over the movie, one below the other."""
        count = min(SAMPLE_IMAGES, max(SAMPLE_PIXELS // like.depth.numel(), 4))
        indices = range(0, self.images, math.ceil(self.images / count))
        images: dict[str, Any] = {
            name: torch.from_numpy(np.concatenate(list(stack.images(indices)), -2))
            for name, stack in self._stacks.items()
        }
        return replace(like, **images)

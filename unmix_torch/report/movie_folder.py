"""A movie as a folder of files. Its images go to the disk as they come, so that no fault loses them."""

import math
import shutil
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from unmix_torch.capture import Capture
from unmix_torch.errors import InputError
from unmix_torch.io.atomic import PathName, atomic_path
from unmix_torch.io.captures import save_capture
from unmix_torch.io.saved_results import UNFINISHED, MovieRecord, write_run
from unmix_torch.io.writers.appending import NpyAppender, write_npz, write_pages
from unmix_torch.report import folder as results
from unmix_torch.report._thinning import Thinned
from unmix_torch.result import Result

SAMPLE_IMAGES, SAMPLE_PIXELS = 256, 1 << 20  # that set the colour limits
KEPT_CAPTURES, KEPT_ENTRIES = 256, 1 << 24  # for the viewer's histograms


class MovieFolder:
    """Takes a movie's images a batch at a time.

    Args:
        blank: a capture with the movie's calibration, and no photons.
        viewer: the options of `write_movie_viewer`.
    """

    def __init__(
        self,
        folder: PathName,
        blank: Capture,
        record: MovieRecord,
        formats: Iterable[str],
        keep: list[PathName],
        viewer: dict[str, Any],
    ) -> None:
        self.folder, self.formats, self.keep = Path(folder).expanduser(), results._format_names(formats), keep
        cloud = {key: value for key, value in viewer.items() if key != "command"}
        results._check_movie_output(folder, formats=self.formats, keep=keep, **cloud)
        self.blank, self.record, self.viewer = blank, record, viewer
        self.unfinished = self.folder / f"{UNFINISHED}{uuid.uuid4().hex[:8]}"
        self.stacks: dict[str, NpyAppender] = {}
        self.captures = Thinned[Capture](KEPT_ENTRIES)
        self.images, self.seconds = 0, 0.0
        self.overview: Result | None = None

    def add(self, batch: Sequence[tuple[Capture, Result]], warnings: tuple[str, ...]) -> None:
        try:
            if self.overview is None:
                self._begin(replace(batch[0][1], warnings=warnings))
            for name, stack in self.stacks.items():
                stack.put(self.images, np.stack([getattr(result, name).numpy() for _, result in batch]))
        except OSError as error:
            raise InputError(f"Cannot write into {self.folder}: {error.strerror or error}.") from error
        for index, (capture, result) in enumerate(batch, self.images):
            self.seconds += result.seconds
            if self.overview is None or not self.overview.valid.any():
                self.overview = result
            if "html" in self.formats and self.captures.wants(index):
                size = max(len(capture.tally.ticks), capture.counts.numel(), KEPT_ENTRIES // KEPT_CAPTURES)
                self.captures.add(index, capture.changed(tally=replace(capture.tally)), size)  # less what it has cached
        self.images += len(batch)

    def finish(self, warnings: tuple[str, ...], notes: Sequence[str], is_finished: bool) -> None:
        """Replace the folder's result with the images so far, if there are any."""
        for stack in self.stacks.values():
            stack.close(self.images)
        if self.images:
            results._write_together(self.folder, self._writers(warnings, notes, is_finished), self.keep)
        shutil.rmtree(self.unfinished, ignore_errors=True)

    def _begin(self, first: Result) -> None:
        self.unfinished.mkdir(parents=True)
        self.stacks = {
            name: NpyAppender(self.unfinished / f"{name}.npy", im.numpy()) for name, im in first.images().items()
        }
        for write in self._calibration().values():
            write(self.unfinished / "calibration.npz")
        with atomic_path(self.unfinished / "run.json") as path:
            write_run(first, [*(f"{name}.npy" for name in self.stacks), *self._calibration()], path, self.record)

    def _calibration(self) -> dict[str, Callable[[Path], object]]:
        is_storable = isinstance(self.blank.instrument.detector, str)
        return {"calibration.npz": partial(save_capture, self.blank)} if is_storable else {}

    def _writers(
        self, warnings: tuple[str, ...], notes: Sequence[str], is_finished: bool
    ) -> dict[str, Callable[[Path], object]]:
        from unmix_torch.report._animation import shown_images, write_animation

        assert self.overview is not None
        sample = replace(self._sample(self.overview), warnings=warnings, seconds=self.seconds)
        record, shown = replace(self.record, images=self.images, finished=is_finished), shown_images(self.images)
        pictures = zip(*(self.stacks[name].images(shown) for name in ("depth", "valid", "reflectivity")), strict=True)
        writers: dict[str, Callable[[Path], object]] = {
            "result.npz": partial(write_npz, self.stacks),
            "overview.png": partial(results._write_overview, self.overview, None),
            "movie.gif": partial(write_animation, pictures, shown, sample),
            **self._calibration(),
        }
        if "tiff" in self.formats:
            writers |= {f"{name}.tif": partial(write_pages, stack, self.images) for name, stack in self.stacks.items()}
        if "html" in self.formats:
            from unmix_torch.report._viewer import write_movie_viewer

            movie = partial(self._results, sample), self.captures, record, sample, notes
            writers["viewer.html"] = partial(write_movie_viewer, *movie, **self.viewer)
        return writers | {"run.json": partial(write_run, sample, [*writers, "run.json"], movie=record)}

    def _results(self, like: Result, indices: range) -> Iterator[Result]:
        for images in zip(*(stack.images(indices) for stack in self.stacks.values()), strict=True):
            tensors: dict[str, Any] = dict(zip(self.stacks, map(torch.tensor, images), strict=True))
            yield replace(like, **tensors)

    def _sample(self, like: Result) -> Result:
        """Images from all over the movie, one below the other."""
        count = min(SAMPLE_IMAGES, max(SAMPLE_PIXELS // like.depth.numel(), 4))
        indices = range(0, self.images, math.ceil(self.images / count))
        images: dict[str, Any] = {
            name: torch.from_numpy(np.concatenate(list(stack.images(indices)), -2))
            for name, stack in self.stacks.items()
        }
        return replace(like, **images)

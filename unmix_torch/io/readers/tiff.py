"""TIFF stacks, read a few pages at a time."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cache
from pathlib import Path

import tifffile

from unmix_torch.errors import InputError
from unmix_torch.io.files import captured_log
from unmix_torch.io.layouts.variables import Variables, from_variables
from unmix_torch.io.recording import Array, Recording, Request
from unmix_torch.io.stored import Stored


def read(path: Path, request: Request) -> Recording:
    with request.holding(open_variables(path)) as variables:
        return from_variables(variables, request)


@contextmanager
def open_variables(path: Path) -> Iterator[Variables]:
    with captured_log("tifffile") as errors, tifffile.TiffFile(path) as file:
        series, pages = file.series, len(file.pages)
        if errors:  # tifffile only logs a broken chain of pages, and goes on with those before the break
            raise EOFError(errors[0])
        if file.pages.first.compression not in tifffile.TIFF.DECOMPRESSORS:
            raise InputError("Its compression needs a codec. Run pip install imagecodecs, or save it uncompressed.")
        name = "pages" if len(series) == 1 and pages == series[0].shape[0] > 1 else "series0"
        if len(series) > 1 and {part.shape for part in series} == {file.pages.first.shape}:  # appended page by page
            yield {"pages": _stack(file, (len(series), *series[0].shape))}
        elif len(series) == 1 and pages > 1 and _is_in_page_order(series[0], pages):
            yield {name: replace(_stack(file, series[0].shape), labels=_labels(series[0]))}
        else:
            names = [name, *(f"series{at}" for at in range(1, len(series)))]
            yield {name: _whole(part) for name, part in zip(names, series, strict=True)}


def _labels(series: tifffile.TiffPageSeries) -> tuple[str, ...]:
    """The axes, where a writer named them. Any TIFF calls those of its pages Y and X."""
    return () if set(series.axes) & set("QIS") else tuple(series.axes)


def _is_in_page_order(series: tifffile.TiffPageSeries, pages: int) -> bool:
    """Whether the series is just the file's pages; OME's may be reordered, missing or in other files."""
    return series.kind != "ome" and pages * series.keyframe.size == series.size


def _stack(file: tifffile.TiffFile, shape: tuple[int, ...]) -> Stored:
    size, dtype = file.pages.first.size, file.pages.first.dtype

    def run(start: int, stop: int) -> Array:
        pages = file.asarray(key=range(start // size, -(-stop // size)))
        return pages.reshape(-1)[start % size :][: stop - start]

    assert dtype is not None
    page_axes = len(file.pages.first.shape)
    return replace(Stored.of_runs(shape, dtype, run), chunks=(1,) * (len(shape) - page_axes) + shape[-page_axes:])


def _whole(series: tifffile.TiffPageSeries) -> Stored:
    """A series that is not a page a slice: mapped from the disk, or unpacked into a temporary file."""
    mapped = cache(lambda: series.asarray(out="memmap"))
    chunks = (1,) * len(series.shape)
    return Stored(series.shape, series.dtype, lambda box: mapped()[box], chunks=chunks, labels=_labels(series))

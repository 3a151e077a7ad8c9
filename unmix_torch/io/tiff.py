"""TIFF stacks, read a few pages at a time."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path

import tifffile

from unmix_torch.io.recording import Array, Recording, Request
from unmix_torch.io.stored import Stored
from unmix_torch.io.variables import Variables, from_variables


def read(path: Path, request: Request) -> Recording:
    with open_variables(path) as variables:
        return from_variables(variables, request)


@contextmanager
def open_variables(path: Path) -> Iterator[Variables]:
    with _logged_errors_raise(), tifffile.TiffFile(path) as file:
        series = file.series
        if len(series) > 1 and {part.shape for part in series} == {file.pages.first.shape}:  # appended page by page
            yield {"pages": _stack(file, (len(series), *series[0].shape))}
        elif len(series) == 1 and len(series[0].shape) > 2 and len(file.pages) == series[0].shape[0] > 1:
            yield {"pages": _stack(file, series[0].shape)}
        else:
            yield {f"series{index}": _whole(part) for index, part in enumerate(series)}


def _stack(file: tifffile.TiffFile, shape: tuple[int, ...]) -> Stored:
    def fetch(pages: slice) -> Array:
        return file.asarray(key=range(*pages.indices(shape[0]))).reshape(-1, *shape[1:])

    assert file.pages.first.dtype is not None
    return Stored(shape, file.pages.first.dtype, fetch)


def _whole(series: tifffile.TiffPageSeries) -> Stored:
    """A series that is not a page a slice: mapped from the disk, or unpacked into a temporary file."""
    mapped = cache(lambda: series.asarray(out="memmap"))
    return Stored(series.shape, series.dtype, lambda rows: mapped()[rows])


@contextmanager
def _logged_errors_raise() -> Iterator[None]:
    """tifffile only logs a broken chain of pages, and goes on with the pages before the break."""

    def refuse(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.ERROR:
            errors.append(record.getMessage())
        return False

    errors: list[str] = []
    logger = logging.getLogger("tifffile")
    logger.addFilter(refuse)
    try:
        yield
    finally:
        logger.removeFilter(refuse)
        if errors:
            raise EOFError(errors[0])

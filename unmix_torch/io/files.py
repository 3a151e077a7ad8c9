"""Finding and reading files. Whatever goes wrong becomes an `InputError` that names the file."""

import logging
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np

from unmix_torch.errors import InputError
from unmix_torch.io.atomic import PathName
from unmix_torch.io.recording import Array

BLOCK = 1 << 22  # bytes; a compressed stream copies whatever is read from it


@contextmanager
def reading(name: PathName) -> Iterator[Path]:
    """Yield the path of a file that exists and is not empty."""
    path = Path(name).expanduser()
    with naming_faults(path):
        if not path.exists():
            raise InputError("there is no such file. Check the path.")
        if not path.is_file():
            raise InputError("this is a folder or a device. Name a file.")
        if not path.stat().st_size:
            raise InputError("the file is empty. Copy or export it again.")
        yield path


@contextmanager
def naming_faults(path: Path) -> Iterator[None]:
    """Turn any error of a parser into an `InputError` that names the file."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    except PermissionError as error:
        raise InputError(f"{path}: permission denied. Make the file readable.") from error
    except MemoryError as error:
        raise InputError(f"{path}: the file does not fit the memory. Crop it, or use fewer frames.") from error
    except ImportError as error:
        raise InputError(f"{path}: reading it needs a package that is missing ({error}). Install it.") from error
    except Warning:
        raise
    except Exception as error:  # each parser has its own many ways to fail on a damaged file
        detail = " ".join(str(error).split())[:120] or type(error).__name__
        raise InputError(f"{path}: the file is truncated or damaged ({detail}). Copy or export it again.") from error


def split_variable(name: PathName) -> tuple[str, str | None]:
    """The file and the variable in `FILE:variable`. Either may hold colons, so what exists decides."""
    text = os.fspath(name)
    for end in [len(text), *(at for at in reversed(range(len(text))) if text[at] == ":")]:
        if os.access(os.path.expanduser(text[:end]), os.F_OK):  # noqa: PTH111  (Path's fails on an unknown user)
            return text[:end], text[end + 1 :] or None
    return text, None


def run_reader(open_at_start: Callable[[], IO[bytes]], dtype: np.dtype[Any]) -> Callable[[int, int], Array]:
    """A function that reads the elements [start, stop) of a stream, which need not be able to seek."""
    stream, position = None, 0

    def read(size: int) -> bytes:
        assert stream is not None
        data = stream.read(size)
        if len(data) < size:
            raise EOFError("an array is shorter than its header says")
        return data

    def run(start: int, stop: int) -> Array:
        nonlocal stream, position
        if stream is None or (start < position and not stream.seekable()):
            stream, position = open_at_start(), 0
        gap = (start - position) * dtype.itemsize
        if stream.seekable():
            stream.seek(gap, os.SEEK_CUR)
        else:
            for at in range(0, gap, BLOCK):
                read(min(BLOCK, gap - at))
        buffer = np.empty((stop - start) * dtype.itemsize, np.uint8)
        for at in range(0, len(buffer), BLOCK):
            block = buffer[at : at + BLOCK]
            block[:] = np.frombuffer(read(len(block)), np.uint8)
        position = stop
        return buffer.view(dtype).astype(dtype.newbyteorder("="), copy=False)

    return run


def first_bytes(path: Path, count: int) -> bytes:
    with path.open("rb") as file:
        return file.read(count)


@contextmanager
def captured_log(library: str) -> Iterator[list[str]]:
    """Keep a library's log off the terminal, and yield the errors in it."""
    errors: list[str] = []

    def capture(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.ERROR:
            errors.append(record.getMessage())
        return False

    logger = logging.getLogger(library)
    logger.addFilter(capture)
    try:
        yield errors
    finally:
        logger.removeFilter(capture)

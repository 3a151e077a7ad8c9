"""Turns whatever goes wrong while a file is read into an `InputError` that names the file."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from unmix_torch.errors import InputError
from unmix_torch.io.atomic import PathName


@contextmanager
def reading(name: PathName) -> Iterator[Path]:
    """Yield the path of a file that exists and is not empty."""
    path = Path(name).expanduser()
    try:
        if not path.exists():
            raise InputError("there is no such file. Check the path.")
        if not path.is_file():
            raise InputError("this is a folder or a device. Name a file.")
        if not path.stat().st_size:
            raise InputError("the file is empty. Copy or export it again.")
        yield path
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    except PermissionError as error:
        raise InputError(f"{path}: permission denied. Make the file readable.") from error
    except MemoryError as error:
        raise InputError(f"{path}: the file does not fit the memory. Crop it, or use fewer frames.") from error
    except (ImportError, Warning):
        raise
    except Exception as error:  # each parser has its own many ways to fail on a damaged file
        detail = " ".join(str(error).split())[:120] or type(error).__name__
        raise InputError(f"{path}: the file is truncated or damaged ({detail}). Copy or export it again.") from error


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

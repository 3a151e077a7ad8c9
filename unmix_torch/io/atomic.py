"""Writing that leaves either the old file or the whole new one."""

import tempfile
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from os import PathLike
from pathlib import Path

from unmix_torch.errors import InputError

PathName = str | PathLike[str]


@contextmanager
def atomic_path(path: PathName) -> Iterator[Path]:
    """Yield a temporary path, with the suffix of `path`, that becomes `path` if the block succeeds."""
    target = Path(path).expanduser()
    temporary = target.with_name(f".partial-{uuid.uuid4().hex}{target.suffix}")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        yield temporary
        temporary.replace(target)
    except OSError as error:
        raise _unwritable(target, error) from error
    finally:
        with suppress(OSError):
            temporary.unlink()


def check_writable(folder: PathName) -> None:
    """Refuse a folder that could not be made or written. It leaves nothing behind."""
    path = Path(folder).expanduser().absolute()
    try:
        nearest = next(parent for parent in (path, *path.parents) if parent.exists() or parent.is_symlink())
        if not nearest.is_dir():
            raise InputError(f"Cannot write into {folder}: {nearest} is not a folder. Choose another output.")
        tempfile.TemporaryFile(dir=nearest).close()
    except OSError as error:
        raise _unwritable(path, error) from error


def check_replaceable(path: Path, keep: Iterable[PathName] = ()) -> None:
    """Refuse to write at `path` if it is a folder, or one of the inputs `keep` under any name."""
    if path.is_dir():
        raise InputError(f"Cannot write {path}: it is a folder. Choose another output.")
    if is_among(path, keep):
        raise InputError(f"The output would overwrite the input {path}. Choose another output.")


def is_among(path: Path, others: Iterable[PathName]) -> bool:
    """Whether `path` is the same file as one of `others`."""
    files = (Path(other).expanduser() for other in others)
    return path.exists() and any(file.exists() and path.samefile(file) for file in files)


def _unwritable(path: Path, error: OSError) -> InputError:
    return InputError(f"Cannot write {path}: {error.strerror or error}. Choose another output.")

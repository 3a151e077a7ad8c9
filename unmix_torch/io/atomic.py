"""Writing that leaves either the old files or all of the new ones, and lets one run at a time into a folder."""

import errno
import os
import re
import shutil
import threading
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from itertools import takewhile
from os import PathLike
from pathlib import Path

from unmix_torch.errors import InputError

PathName = str | PathLike[str]
Writer = Callable[[Path], object]

LOCK_FILE = ".unmix.lock"
PARTIAL_NAME = re.compile(r"\.partial-[0-9a-f]+(\.\w+)?")
NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP)  # what a network drive without locks answers

_locked: set[tuple[int, Path]] = set()  # each thread's folders


@contextmanager
def atomic_path(path: PathName) -> Iterator[Path]:
    """Yield a temporary path, with the suffix of `path`, that becomes `path` if the block succeeds."""
    target = Path(path).expanduser()
    with _explaining(target), _partial_path(target.parent, target.suffix) as temporary:
        target.parent.mkdir(parents=True, exist_ok=True)
        yield temporary
        temporary.replace(target)


def write_together(folder: Path, writers: Mapping[str, Writer], remove: Iterable[str] = ()) -> None:
    """Write some files of `folder` and remove others: all of that, or after any failure none of it.

    Args:
        writers: for each file's name, a function that writes it at the path that it is given. They are put in place
            in this order, so the file that describes the others should be the last.
        remove: the names of files that would be out of date.
    """
    with ExitStack() as temporaries:
        changes: dict[Path, Path | None] = {folder / name: None for name in remove}
        for name, write in writers.items():
            target = folder / name
            changes[target] = temporary = temporaries.enter_context(_partial_path(folder, target.suffix))
            with _explaining(target):
                folder.mkdir(parents=True, exist_ok=True)
                write(temporary)
        with ExitStack() as undo:
            for target, new in changes.items():
                backup = temporaries.enter_context(_partial_path(folder))
                with _explaining(target):
                    _back_up(target, backup)
                    if new is None:
                        target.unlink(missing_ok=True)
                    else:
                        new.replace(target)
                undo.callback(_restore, target, backup)
            undo.pop_all()


@contextmanager
def locked_folder(folder: PathName) -> Iterator[None]:
    """Hold an output folder for the block, or refuse if another run holds it. The holder may ask for it again.

    The lock is the operating system's, so it ends with its process. The temporary files of a killed run are removed
    here. A folder that is made for the lock is removed again if nothing else is written into it.
    """
    path = Path(folder).expanduser()
    check_writable(path)
    holder = threading.get_ident(), path.resolve()
    if holder in _locked:
        yield
        return
    with ExitStack() as held:
        with _explaining(path):
            missing = list(takewhile(lambda parent: not parent.exists(), (holder[1], *holder[1].parents)))
            held.callback(_remove_if_empty, missing)
            path.mkdir(parents=True, exist_ok=True)
            held.enter_context(_file_lock(holder[1] / LOCK_FILE))
        _locked.add(holder)
        held.callback(_locked.discard, holder)
        for leftover in (*path.glob(".partial-*"), *path.glob(".*/.partial-*")):
            if PARTIAL_NAME.fullmatch(leftover.name):
                _remove(leftover)
        yield


def check_writable(folder: PathName) -> None:
    """Refuse a folder that could not be made or written. It leaves nothing behind."""
    path = Path(folder).expanduser().absolute()
    with _explaining(path):
        nearest = next(parent for parent in (path, *path.parents) if parent.exists() or parent.is_symlink())
        if not nearest.is_dir():
            raise InputError(f"Cannot write into {folder}: {nearest} is not a folder. Choose another output.")
        # Not `tempfile`: on Windows it takes a refusal for a name that is in use, and tries two billion others.
        with _partial_path(nearest) as probe:
            os.close(os.open(probe, os.O_WRONLY | os.O_CREAT | os.O_EXCL))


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


@contextmanager
def _file_lock(path: Path) -> Iterator[None]:
    from filelock import FileLock, Timeout

    lock = FileLock(path)
    try:
        lock.acquire(timeout=0)
    except Timeout:
        raise InputError(
            f"Another run is writing into {path.parent}. Wait for it to end, or choose another output."
        ) from None
    except OSError as error:
        if error.errno not in NO_LOCKS:
            raise
    try:
        yield
    finally:
        _remove(path)  # while it is held, or it might be the next run's. On Windows, releasing it removes it
        lock.release()


@contextmanager
def _partial_path(folder: Path, suffix: str = "") -> Iterator[Path]:
    """Yield an unused path in `folder`, and remove what is there afterwards."""
    path = folder / f".partial-{uuid.uuid4().hex}{suffix}"
    try:
        yield path
    finally:
        _remove(path)


@contextmanager
def _explaining(path: Path) -> Iterator[None]:
    """Turn the system's refusal to write `path` into an `InputError`."""
    try:
        yield
    except OSError as error:
        # Windows refuses to replace a file that is open. `Path.is_file` would raise in an unreadable folder.
        may_be_open = isinstance(error, PermissionError) and os.path.isfile(path)  # noqa: PTH113
        cure = "If another program has it open, close it there, or choose" if may_be_open else "Choose"
        raise InputError(f"Cannot write {path}: {error.strerror or error}. {cure} another output.") from error


def _back_up(path: Path, backup: Path) -> None:
    if path.exists():
        try:
            backup.hardlink_to(path)
        except OSError:  # the file system has no links
            shutil.copy2(path, backup)


def _restore(path: Path, backup: Path) -> None:
    with suppress(OSError):
        if backup.exists():
            backup.replace(path)
        else:
            path.unlink()


def _remove(path: Path) -> None:
    with suppress(OSError):
        path.unlink()


def _remove_if_empty(folders: Iterable[Path]) -> None:
    with suppress(OSError):
        for folder in folders:
            folder.rmdir()

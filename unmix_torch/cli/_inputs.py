"""The files that a job depends on: those that its keys name, and those that a user's code is seen to read."""

import glob
import hashlib
import os
import re
import sys
import sysconfig
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from importlib.util import source_from_cache
from pathlib import Path
from typing import Any

import unmix_torch
from unmix_torch.cli.arguments import files_named
from unmix_torch.cli.schemas import path_keys

PACKAGE = Path(unmix_torch.__file__).resolve().parent
NOT_THE_USERS = (PACKAGE, *map(Path, [sysconfig.get_path("stdlib"), "/proc", "/sys", "/dev"]))
INSTALLED = re.compile(r"[/\\](site|dist)-packages[/\\]")
# Compiled libraries open these without Python's knowledge.
UNSEEN_SUFFIXES = (".safetensors", ".h5", ".onnx")

Stamp = list[int] | None  # a file's size and time of change; None if it is gone


def texts_in(value: Any, key: str = "") -> Iterator[tuple[str, str]]:
    """Each text within nested settings, with its dotted key."""
    if isinstance(value, dict):
        for name, item in value.items():
            yield from texts_in(item, f"{key}.{name}" if key else str(name))
    elif isinstance(value, list):
        for item in value:
            yield from texts_in(item, key)
    elif isinstance(value, str) and value:
        yield key, value


def may_be_path(key: str) -> bool:
    """Any argument of a method may be one, since a user's own method can have any."""
    is_argument = key.startswith("method.") and not key.endswith("_target_")
    return is_argument or key == "truth" or key in path_keys() - {"scenes"}


def named_files(settings: dict[str, Any]) -> list[Path]:
    """The files that the settings name, be it as a file, as FILE:variable, as their folder or by a pattern."""
    files: list[Path] = []
    output = os.path.realpath(settings.get("output") or ".")
    for key, text in texts_in(settings):
        if not may_be_path(key):
            continue
        files += files_named(text)
        if key == "guide":
            files += sorted(map(Path, glob.glob(text)))  # noqa: PTH207  (Path.glob takes no absolute pattern)
        if os.path.isdir(text) and os.path.realpath(text) != output:  # noqa: PTH112  (Path's raises for a long text)
            files += sorted(Path(text).iterdir())
    return [file for file in dict.fromkeys(files) if file.is_file()]


def own_targets(settings: dict[str, Any]) -> list[str]:
    """The `_target_`s that name code from outside this package."""
    targets = (text for key, text in texts_in(settings) if key.endswith("_target_"))
    return [target for target in targets if not target.startswith("unmix_torch.")]


def stamp(path: str | Path) -> Stamp:
    try:
        status = Path(path).stat()
    except OSError:
        return None
    return [status.st_size, status.st_mtime_ns]


@cache
def package_digest() -> str:
    """Of this package's code and shipped weights. Researchers change them without changing the version."""
    files = sorted(path for path in PACKAGE.rglob("*") if path.suffix in (".py", ".safetensors"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in files)).hexdigest()


class FilesRead:
    """The modules that a user's code has imported in this process, and the files that it has opened.

    Each keeps the stamp that it had when first seen, since a module is read once for all later jobs.
    """

    def __init__(self) -> None:
        self.stamps: dict[str, Stamp] = {}

    @contextmanager
    def watching(self, targets: list[str], folders: Iterable[Path], ignored: Iterable[Path]) -> Iterator[None]:
        """Note what the block reads.

        Args:
            targets: the user's classes. Their modules count even if they are installed.
            folders: the user's config folders.
            ignored: files and folders that do not count.
        """
        _install_hook()
        opened: dict[str, Stamp] = {}
        _watchers.append(opened)
        try:
            yield
        finally:
            _watchers.pop()
        unseen = [str(path) for folder in folders for path in folder.glob("*") if path.suffix in UNSEEN_SUFFIXES]
        skipped = tuple(os.path.realpath(path) + os.sep for path in (*NOT_THE_USERS, *ignored))
        seen = [name for name in (*opened, *_module_files(), *unseen) if not INSTALLED.search(name)]
        own = [name for name in seen if not (os.path.realpath(name) + os.sep).startswith(skipped)]
        for name in filter(os.path.isfile, [*own, *_module_files(targets)]):
            self.stamps.setdefault(os.path.realpath(name), opened.get(name) or stamp(name))


_watchers: list[dict[str, Stamp]] = []


@cache
def _install_hook() -> None:
    """Python tells an audit hook of each file that is opened. A hook cannot be removed, so all watchers share one."""

    def note(event: str, arguments: tuple[Any, ...]) -> None:
        if event != "open" or not _watchers:
            return
        name, _, flags = arguments
        if isinstance(name, int) or flags & (os.O_WRONLY | os.O_RDWR):
            return
        path = os.path.abspath(os.fsdecode(name))  # noqa: PTH100
        if path.endswith(".pyc"):
            with suppress(ValueError):
                path = source_from_cache(path)
        _watchers[-1].setdefault(path, stamp(path))

    sys.addaudithook(note)


def _module_files(targets: list[str] | None = None) -> list[str]:
    """The files of all imported modules, or of those that hold the `targets`."""
    names = [name for name in list(sys.modules) if targets is None or any(t.startswith(f"{name}.") for t in targets)]
    files = (getattr(sys.modules[name], "__dict__", {}).get("__file__") for name in names)
    return [file for file in files if isinstance(file, str)]

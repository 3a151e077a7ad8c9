"""NumPy's `.npy` and `.npz`. Arrays are read in pieces, compressed ones too, and never unpickled."""

import math
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np

from unmix_torch.errors import InputError
from unmix_torch.io.captures import VERSION_KEY, from_saved
from unmix_torch.io.files import first_bytes, run_reader
from unmix_torch.io.layouts.variables import Variables, from_variables
from unmix_torch.io.recording import Recording, Request
from unmix_torch.io.stored import Stored


def read(path: Path, request: Request) -> Recording:
    with request.holding(open_variables(path)) as variables:
        if VERSION_KEY in variables:
            return from_saved(variables, request)
        return from_variables(variables, request)


@contextmanager
def open_variables(path: Path) -> Iterator[Variables]:
    with ExitStack() as stack:
        if first_bytes(path, 2) == b"PK":
            arrays = _members(path, stack)
        else:
            file = stack.enter_context(path.open("rb"))
            arrays = {"array": _stored(file, path.stat().st_size, lambda: file)}
        plain = {name: array for name, array in arrays.items() if not array.dtype.hasobject}
        try:
            yield plain
        except InputError as error:
            if len(plain) == len(arrays):
                raise
            raise InputError(
                f"It holds pickled arrays ({', '.join(sorted(arrays.keys() - plain.keys()))}), which are never read, "
                f"as they can run code. Save plain numbers, such as row, col and time.\nWithout them: {error}"
            ) from error


def _members(path: Path, stack: ExitStack) -> dict[str, Stored]:
    """The arrays of an archive. Each that is read opens the file for itself, until `stack` closes it.

    In some releases of Python 3.12 and 3.13, members that share one file seek from each other's positions.
    """

    def open_alone(member: zipfile.ZipInfo) -> IO[bytes]:
        return stack.enter_context(stack.enter_context(zipfile.ZipFile(path)).open(member))

    arrays = {}
    with zipfile.ZipFile(path) as archive:
        for member in archive.infolist():
            if member.filename.endswith(".npy"):
                with archive.open(member) as header:
                    arrays[member.filename[:-4]] = _stored(header, member.file_size, partial(open_alone, member))
    return arrays


def _stored(file: IO[bytes], file_size: int, open_for_values: Callable[[], IO[bytes]]) -> Stored:
    """The array whose header `file` starts with."""
    version = np.lib.format.read_magic(file)
    read_header = np.lib.format.read_array_header_1_0 if version == (1, 0) else np.lib.format.read_array_header_2_0
    shape, transposed, dtype = read_header(file)
    offset = file.tell()

    def open_at_start() -> IO[bytes]:
        if offset + math.prod(shape) * dtype.itemsize > file_size:
            raise EOFError("an array is shorter than its header says")
        stream = open_for_values()
        stream.seek(offset)
        return stream

    return replace(Stored.of_runs(shape, dtype, run_reader(open_at_start, dtype), transposed), own_stream=True)

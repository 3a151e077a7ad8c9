"""The table of formats. To add one, write a module with `read(path, request) -> Recording` and give it a row."""

from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

from unmix_torch.errors import InputError
from unmix_torch.io.files import first_bytes


class Format(NamedTuple):
    """How a format is known: by the bytes that its files start with, else by the suffix."""

    suffixes: tuple[str, ...]
    signatures: tuple[bytes, ...] = ()
    unread: tuple[str, ...] = ()  # the suffixes of related formats, for which the reader says how to convert them


# By module name, so that a format's library is imported only when such a file is opened.
READERS = {
    "npz": Format((".npz", ".npy"), (b"\x93NUMPY",)),
    "matlab": Format((".mat",), (b"MATLAB 5.0 MAT", b"MATLAB 7.3 MAT")),
    "hdf5": Format((".h5", ".hdf5", ".hdf"), (b"\x89HDF",)),
    "tiff": Format((".tif", ".tiff"), (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")),
    "text": Format((".csv", ".tsv", ".txt", ".dat")),
    "json_tree": Format((".json", ".jsonl", ".ndjson")),
    "picoquant": Format((".ptu",), (b"PQTTTR",)),
    "becker_hickl": Format((".sdt",)),
    "older_vendors": Format((".ht3", ".spc"), (b"HydraHarp", b"PicoHarp 300"), (".pt3", ".pt2", ".ht2", ".t3r")),
}


def reader_for(path: Path) -> ModuleType:
    """The module that reads the file."""
    start = first_bytes(path, 16)
    names = [name for name, known in READERS.items() if start.startswith(known.signatures)]
    is_gzipped = path.suffix.lower() == ".gz"
    suffix = (path.with_suffix("") if is_gzipped else path).suffix.lower()
    names += [name for name, known in READERS.items() if suffix in (*known.suffixes, *known.unread)]
    if is_gzipped and names and names[0] not in ("text", "json_tree"):
        raise InputError("Only text and JSON are read while gzipped. Unpack it first.")
    if not names:
        suffixes = " ".join(suffix for known in READERS.values() for suffix in known.suffixes)
        raise InputError(f"The format is unknown. Save the photons as one of: {suffixes}")
    return import_module(f"{__package__}.{names[0]}")

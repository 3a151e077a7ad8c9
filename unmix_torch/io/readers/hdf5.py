"""HDF5: datasets in any group, and numeric attributes such as `bin_width`. Photon-HDF5 has its own module."""

import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from unmix_torch.errors import InputError
from unmix_torch.io.layouts.variables import Variables, from_variables
from unmix_torch.io.readers._photon_hdf5 import photon_groups, read_photons
from unmix_torch.io.recording import Recording, Request
from unmix_torch.io.stored import Stored


def read(path: Path, request: Request) -> Recording:
    with request.holding(open_hdf5(path)) as file:
        if request.variable is None and (groups := photon_groups(file)):
            for node in (node for group in groups for node in group.values() if isinstance(node, h5py.Dataset)):
                _load_filters(node)
            return read_photons(file, request)
    with request.holding(open_variables(path)) as variables:
        return from_variables(variables, request)


@contextmanager
def open_variables(path: Path) -> Iterator[Variables]:
    variables = {}

    def visit(name: str, node: Any) -> None:
        if isinstance(node, h5py.Dataset) and node.shape is not None and not h5py.check_string_dtype(node.dtype):
            variables[name] = stored_dataset(node)
        for key in {"bin_width", "bin_size", "period", "shape"} & set(node.attrs):
            variables[f"{name}/{key}".lstrip("/")] = Stored.of(np.asarray(node.attrs[key]))

    with open_hdf5(path) as file:
        visit("", file)
        file.visititems(visit)
        yield variables


def open_hdf5(path: Path) -> h5py.File:
    """Open without a lock, which network drives refuse; with one if this process already holds the file so."""
    try:
        return h5py.File(path, "r", locking=False)
    except OSError:
        return h5py.File(path, "r")


def _load_filters(dataset: h5py.Dataset) -> None:
    """Make sure that HDF5 can unpack the dataset. Without its filter, it would seem to be damaged."""
    settings = dataset.id.get_create_plist()
    for number, _, _, name in map(settings.get_filter, range(settings.get_nfilters())):
        if h5py.h5z.filter_avail(number):
            continue
        with suppress(ImportError):
            import hdf5plugin  # noqa: F401  (it registers blosc, zstd, LZ4 and others)
        if not h5py.h5z.filter_avail(number):
            named = name.decode(errors="replace").partition(";")[0] or number
            raise InputError(
                f"{dataset.name.lstrip('/')} is compressed with the filter {named}, which HDF5 lacks. "
                "Run pip install hdf5plugin, or save it with gzip compression."
            )


def stored_dataset(dataset: h5py.Dataset, *, transposed: bool = False) -> Stored:
    if not dataset.shape:
        return Stored.of(np.asarray(dataset[()]))
    shape = dataset.shape[::-1] if transposed else dataset.shape
    chunks = dataset.chunks or (1,) * len(shape)
    load_filters = cache(partial(_load_filters, dataset))

    def fetch(box: Any) -> Any:
        load_filters()
        return dataset[box]

    return Stored(shape, dataset.dtype, fetch, transposed, chunks[0], chunks=chunks, labels=_labels(dataset))


def _labels(dataset: h5py.Dataset) -> tuple[str, ...]:
    """The dimension labels, or an attribute `axes` such as "TYX" or "row,col,bin"."""
    stated = dataset.attrs.get("DIMENSION_LABELS", dataset.attrs.get("axes", ()))
    text = " ".join(
        each.decode(errors="replace") if isinstance(each, bytes) else str(each) for each in np.ravel(stated)
    )
    labels = re.findall(r"\w+", text)
    return next((tuple(each) for each in (labels, text) if len(each) == dataset.ndim), ())

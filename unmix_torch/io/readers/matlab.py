"""MATLAB files: v5 to v7 through SciPy, and v7.3, which is HDF5 with the axes reversed."""

import inspect
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.io
import scipy.sparse

from unmix_torch.errors import InputError
from unmix_torch.io.files import first_bytes
from unmix_torch.io.layouts.variables import Variables, from_variables
from unmix_torch.io.limits import check_limit
from unmix_torch.io.readers._mat_structure import check_variable
from unmix_torch.io.readers.hdf5 import open_hdf5, stored_dataset
from unmix_torch.io.recording import Array, Recording, Request
from unmix_torch.io.stored import Stored

NUMBERS = {"double", "single", "logical"} | {f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)}
# From SciPy 1.18 on, not to choose the kind of sparse matrix is deprecated; before 1.15 there is no choice.
SPARSE_ARRAYS = {"spmatrix": False} if "spmatrix" in inspect.signature(scipy.io.loadmat).parameters else {}


def read(path: Path, request: Request) -> Recording:
    with request.holding(open_variables(path)) as variables:
        return from_variables(variables, request, maybe_from_one=True)


@contextmanager
def open_variables(path: Path) -> Iterator[Variables]:
    if first_bytes(path, 17) == b"# Created by Octa":
        raise InputError("This is Octave's text format. Save it with save -v7.")
    if h5py.is_hdf5(path):
        with open_hdf5(path) as file:
            yield dict(_hdf5_members(file))
    else:
        yield dict(member for name, shape, kind in _v5_listing(path) for member in _v5_members(path, name, shape, kind))


def _v5_listing(path: Path) -> list[tuple[str, tuple[int, ...], str]]:
    """The name, shape and class of each variable, without objects such as a string, a datetime or a table."""
    try:
        listed = scipy.io.whosmat(str(path), appendmat=False)
    except TypeError:  # an object has no shape, and SciPy then lists nothing
        listed = []
        with path.open("rb") as file:
            for _, single in scipy.io.matlab.varmats_from_mat(file):
                with suppress(TypeError):
                    listed += scipy.io.whosmat(single)
    return [entry for entry in listed if not entry[0].startswith("__")]


def _v5_members(path: Path, name: str, shape: tuple[int, ...], kind: str) -> Iterator[tuple[str, Stored]]:
    @cache
    def value() -> Any:
        check_variable(path, name)
        return scipy.io.loadmat(str(path), appendmat=False, variable_names=[name], **SPARSE_ARRAYS)[name]

    if kind == "struct":
        yield from _struct_members(name, value())
    elif kind == "sparse":
        yield name, Stored(shape, np.dtype(float), lambda _: value(), sparse=True)
    elif kind == "cell" or kind in NUMBERS:
        dtype = np.dtype(object if kind == "cell" else float)
        yield name, Stored(shape, dtype, lambda box: _real(name, value()).T[box], True, chunks=(1,) * len(shape))


def _real(name: str, value: Any) -> Array:
    if scipy.sparse.issparse(value) or value.dtype.kind == "c":
        raise InputError(f"{name} is complex or a logical sparse matrix. Save it as real doubles.")
    return value


def _struct_members(name: str, value: Any) -> Iterator[tuple[str, Stored]]:
    if isinstance(value, scipy.io.matlab.MatlabOpaque) or not hasattr(value, "dtype"):
        return
    if not value.dtype.names:
        yield name, Stored.of(value)
    elif value.size == 1:
        for field in value.dtype.names:
            yield from _struct_members(f"{name}/{field}", value[field].item())


def _hdf5_members(group: h5py.Group) -> Iterator[tuple[str, Stored]]:
    for key, node in group.items():
        if key.startswith("#") or node is None or "MATLAB_empty" in node.attrs:
            continue
        name = node.name.lstrip("/")
        if "MATLAB_sparse" in node.attrs:
            yield name, _hdf5_sparse(node)
        elif isinstance(node, h5py.Group):
            yield from _hdf5_members(node)
        elif h5py.check_ref_dtype(node.dtype):
            yield name, _hdf5_cells(node)
        elif _holds_numbers(node):
            yield name, stored_dataset(node, transposed=True)


def _holds_numbers(node: Any) -> bool:
    kind = node.attrs.get("MATLAB_class", "double")
    return isinstance(node, h5py.Dataset) and (kind.decode() if isinstance(kind, bytes) else kind) in NUMBERS


def _hdf5_sparse(group: h5py.Group) -> Stored:
    shape = int(group.attrs["MATLAB_sparse"]), len(group["jc"]) - 1

    def fetch(_: slice) -> Any:
        if "data" not in group:
            return scipy.sparse.csc_array(shape)
        check_limit("photons", group["data"].size)
        return scipy.sparse.csc_array((group["data"][()], group["ir"][()], group["jc"][()]), shape)

    return Stored(shape, np.dtype(float), fetch, sparse=True)


def _hdf5_cells(references: h5py.Dataset) -> Stored:
    def fetch(rows: slice) -> Array:
        cells, photons, file = references[rows], 0, references.file.id
        for index, reference in np.ndenumerate(cells):
            # The low-level calls are several times as fast, and an image has 10^5 cells.
            cell = h5py.h5r.dereference(reference, file)
            if h5py.h5a.exists(cell, b"MATLAB_empty"):  # it holds its own shape, which must not pass for times
                cells[index] = None
                continue
            if h5py.h5a.exists(cell, b"MATLAB_sparse"):
                cells[index] = _hdf5_sparse(h5py.Group(cell)).read()
                continue
            if not isinstance(cell, h5py.h5d.DatasetID) or (not photons and not _holds_numbers(h5py.Dataset(cell))):
                raise InputError(f"The cells of {references.name[1:]} must hold numbers: times, or counts.")
            times_shape = cell.shape
            photons += np.prod(times_shape, dtype=float)
            check_limit("photons", photons)
            values = np.empty(times_shape, cell.dtype)
            cell.read(h5py.h5s.ALL, h5py.h5s.ALL, values)
            cells[index] = values.T
        return cells

    return Stored(references.shape[::-1], np.dtype(object), fetch, transposed=True)

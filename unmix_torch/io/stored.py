"""An array in a file, known by its shape before it is read."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice, product
from typing import Any

import numpy as np

from unmix_torch.errors import InputError
from unmix_torch.io.recording import Array

PIECE = 1 << 17  # elements read at once
RECORD_AXIS = "record"  # the label of an axis along which the records of a log were stacked

Box = tuple[slice, ...]  # a start and a stop along each axis
Entries = Iterator[tuple[list[Array], Array]]  # piece by piece: the (n,) indices along each axis, and (n,) values


@dataclass(frozen=True)
class Stored:
    """An array that can be read whole or in pieces.

    Attributes:
        shape: as the array's author saw it.
        dtype: `object` for a cell array.
        fetch: reads a slice of the axis that is slowest in the file.
        transposed: whether the file has the axes in reverse order, as MATLAB's do.
        stride: the length of the file's compressed chunks along that axis.
        sparse: whether `fetch` gives a SciPy sparse matrix.
        chunks: the shape that is best read at once, in the file's order. With it, `fetch` also takes a `Box`.
        labels: what the file calls each axis, if anything.
        headings: those of a table's columns.
        own_stream: whether it can be read while another thread reads another array of the file.
        notes: what the user should know if this array is read, a sentence each.
    """

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    fetch: Callable[[Any], Any]
    transposed: bool = False
    stride: int = 1
    sparse: bool = False
    chunks: tuple[int, ...] | None = None
    labels: tuple[str, ...] = ()
    headings: tuple[str, ...] = ()
    own_stream: bool = False
    notes: tuple[str, ...] = ()

    @classmethod
    def of(cls, array: Any) -> "Stored":
        """Wrap an array, or a SciPy sparse matrix, that is in memory."""
        if hasattr(array, "tocoo"):
            return cls(array.shape, array.dtype, lambda _: array, sparse=True)
        array = np.atleast_1d(array)
        transposed = array.flags.fnc
        fetch = (array.T if transposed else array).__getitem__
        return cls(array.shape, array.dtype, fetch, transposed, chunks=(1,) * array.ndim)

    @classmethod
    def of_runs(
        cls, shape: tuple[int, ...], dtype: np.dtype[Any], run: Callable[[int, int], Array], transposed: bool = False
    ) -> "Stored":
        """An array whose elements lie one after the other; `run(start, stop)` reads some of them."""
        lengths = (shape[::-1] if transposed else shape) or (1,)

        def fetch(box: slice | Box) -> Array:
            parts = box if isinstance(box, tuple) else (box,)
            spans = [range(length)[part] for length, part in zip(lengths, parts, strict=False)]
            axis = next((axis for axis, span in enumerate(spans) if len(span) != 1), len(spans) - 1)
            start = sum(span.start * math.prod(lengths[at + 1 :]) for at, span in enumerate(spans[: axis + 1]))
            enclosing = (*map(len, spans[: axis + 1]), *lengths[axis + 1 :])
            values = run(start, start + math.prod(enclosing)).reshape(enclosing)
            return values[(slice(None),) * (axis + 1) + parts[axis + 1 :]]

        return cls(shape, dtype, fetch, transposed, chunks=(1,) * len(lengths))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def is_numeric(self) -> bool:
        return self.dtype.kind in "biuf" and not self.sparse

    @property
    def long_axes(self) -> list[int]:
        """The axes of more than one element."""
        return [axis for axis, length in enumerate(self.shape) if length > 1]

    @property
    def whole(self) -> Box:
        return tuple(slice(0, length) for length in self.shape)

    def read(self) -> Any:
        """The whole array."""
        array = self.fetch(slice(None))
        return array.T if self.transposed else array

    def run(self, start: int, stop: int) -> Array:
        """Some elements of a vector, which may be a row or a column."""
        box = tuple(slice(start, stop) if length > 1 else slice(0, 1) for length in self.shape)
        return self._fetch_box(self._in_file_order(box)).ravel()

    def pieces(self, wanted: Box | None = None) -> Iterator[tuple[tuple[int, ...], Array]]:
        """Yield the `wanted` part of a dense array, as the first index and the values of each piece."""
        if not self.size:
            return
        lengths, spans = self._in_file_order(self.shape), self._in_file_order(wanted or self.whole)
        steps = np.minimum(self.chunks or (self.stride, *lengths[1:]), lengths).tolist()
        for axis in reversed(range(len(steps))):
            steps[axis] = min(steps[axis] * max(PIECE // math.prod(steps), 1), lengths[axis])
        cuts = [
            [slice(max(at, span.start), min(at + step, span.stop)) for at in range(first, span.stop, step)]
            for span, step in zip(spans, steps, strict=True)
            for first in [span.start - span.start % step]
        ]
        for box in product(*cuts):
            corner, piece = self._in_file_order(tuple(part.start for part in box)), self._fetch_box(box)
            piece = piece.T if self.transposed else piece
            if piece.size <= PIECE:
                yield corner, piece
            else:
                yield from ((tuple(np.add(corner, at)), part) for at, part in Stored.of(piece).pieces())

    def sample(self, wanted: Box | None = None) -> Array:
        """One of the first pieces that is not all zero; empty if there is none, or the array is sparse."""
        pieces = islice(self.pieces(wanted), 64) if self.is_numeric else ()
        return next((piece for _, piece in pieces if piece.any()), np.zeros((0,) * len(self.shape)))

    def entries(self, wanted: Box | None = None, blank: float = 0) -> Entries:
        """The entries of the `wanted` part that are not `blank`."""
        if self.sparse:
            matrix = _checked(self.read()).tocoo()
            yield within([matrix.row, matrix.col], matrix.data, wanted or self.whole)
            return
        for corner, piece in self.pieces(wanted):
            order = "F" if self.transposed else "C"
            values = piece.ravel(order)  # type: ignore[arg-type]
            flat = np.flatnonzero(values == values if math.isnan(blank) else values != blank)
            indices = np.unravel_index(flat, piece.shape, order)  # type: ignore[call-overload]
            yield [index + first for index, first in zip(indices, corner, strict=True)], values[flat]

    def nonzero(self) -> Entries:
        """All the entries that are not zero."""
        return self.entries()

    def _in_file_order(self, values: tuple[Any, ...]) -> tuple[Any, ...]:
        return values[::-1] if self.transposed else values

    def _fetch_box(self, box: Box) -> Array:
        return np.asarray(self.fetch(box)) if self.chunks else np.asarray(self.fetch(box[0]))[:, *box[1:]]


def _checked(matrix: Any) -> Any:
    """A sparse matrix whose indices lie within it. SciPy's compiled code trusts them, and crashes on damaged ones."""
    if matrix.format in ("csc", "csr"):
        minor = matrix.shape[matrix.format == "csr"]
        indices = matrix.indices[: matrix.indptr[-1]]
        if (matrix.indptr[1:] < matrix.indptr[:-1]).any() or ((indices < 0) | (indices >= minor)).any():
            raise InputError("The indices of its sparse matrix are damaged. Copy or export it again.")
    return matrix


def read_indices(column: Stored) -> Array:
    """The array, in 16 bits if those hold it: fresh memory costs more than reading does."""
    if column.dtype.kind not in "iu" or column.dtype.itemsize <= 2 or len(column.shape) > 1:
        return column.read()
    values = np.empty(column.size, np.int16)
    for (start,), piece in column.pieces():
        if not 0 <= piece.min() <= piece.max() <= np.iinfo(np.int16).max:
            values = values.astype(column.dtype, copy=False)
        values[start : start + len(piece)] = piece
    return values


def within(indices: list[Array], values: Array, box: Box) -> tuple[list[Array], Array]:
    """The entries that lie in `box`."""
    keep = inside(indices, box)
    return [index[keep] for index in indices], values[keep]


def inside(indices: list[Array], box: Box) -> Array:
    """(n,) whether each of the (n,) `indices` along the axes lies in `box`."""
    return np.logical_and.reduce([(at >= span.start) & (at < span.stop) for at, span in zip(indices, box, strict=True)])

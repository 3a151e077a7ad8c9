"""An array in a file, known by its shape before it is read."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from unmix_torch.io.recording import Array

PIECE = 1 << 23  # elements read at once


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
    """

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    fetch: Callable[[slice], Any]
    transposed: bool = False
    stride: int = 1
    sparse: bool = False

    @classmethod
    def of(cls, array: Array) -> "Stored":
        """Wrap an array that is in memory."""
        array = np.atleast_1d(array)
        return cls(array.shape, array.dtype, array.__getitem__)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def is_numeric(self) -> bool:
        return self.dtype.kind in "biuf" and not self.sparse

    def read(self) -> Any:
        """The whole array."""
        array = self.fetch(slice(None))
        return array.T if self.transposed else array

    def nonzero(self) -> Iterator[tuple[list[Array], Array]]:
        """Yield, piece by piece, the indices along each axis and the values of the entries that are not zero."""
        length = self.shape[-1 if self.transposed else 0]
        step = max(PIECE * length // max(self.size, 1), 1)
        if self.stride <= 16 * step:  # whole chunks are unpacked only once
            step = max(step // self.stride, 1) * self.stride
        for start in range(0, length, step):
            piece = np.asarray(self.fetch(slice(start, min(start + step, length))))
            flat = np.flatnonzero(piece != 0)
            indices = list(np.unravel_index(flat, piece.shape))
            indices[0] = indices[0] + start
            yield indices[::-1] if self.transposed else indices, piece.reshape(-1)[flat]

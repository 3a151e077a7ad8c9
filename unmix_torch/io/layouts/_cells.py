"""Cell arrays and nested lists, as arrays for the layout step: a list of times, or an array, in each cell."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from unmix_torch.errors import InputError
from unmix_torch.io.layouts._arrays import from_array
from unmix_torch.io.layouts.events import from_cells
from unmix_torch.io.recording import Array, Recording, Request, real_array
from unmix_torch.io.stored import Box, Entries, Stored, within


def from_cell_array(cells: Array, request: Request) -> Recording:
    """Read an array of objects. Its axes come first in the request's, and then those of the arrays in its cells."""
    request.check_no_stream_keys()
    first: Any = next((cell for cell in cells.flat if cell is not None and math.prod(np.shape(cell))), None)
    if "bin" in (request.axes or ()) or sum(length > 1 for length in np.shape(first)) > 1:
        if first is None:
            raise InputError("Its cells are all empty, so it holds no photons.")
        cells = np.atleast_1d(cells.squeeze())
        if request.axes is None and cells.ndim > 1:
            raise InputError("Its cells hold arrays, not lists of times. Give axes: those of the cells, then theirs.")
        if request.axes is None and hasattr(first, "tocoo"):
            request = replace(request, scan=request.scan or "columns")  # as MATLAB's reshape orders pixels
        inner = _content(first)
        stack = _Stack(cells.shape + inner.shape, inner.dtype, lambda _: cells, sparse=True)
        return from_array(stack, request, frame_axes=1)
    if request.axes is None:
        is_image = cells.ndim > 1 and (1 not in cells.shape or request.shape in (None, cells.shape))
        if is_image and cells.ndim == 2 and request.pad is None:
            return from_cells(cells)
        if cells.ndim > 2:
            raise InputError(f"Its cells have {cells.ndim} axes. Name them, as in axes=[row,col,frame]")
        request = replace(request, axes=("row", "col") if is_image else ("pixel",))
    return from_array(_Lists(cells.shape, np.dtype(float), lambda _: cells, sparse=True), request)


def _content(cell: Any) -> Stored:
    return Stored.of(cell if hasattr(cell, "tocoo") else real_array("Each cell", cell).squeeze())


@dataclass(frozen=True)
class _Lists(Stored):
    """Cells with any number of times each."""

    def entries(self, wanted: Box | None = None, blank: float = 0) -> Entries:
        listed = from_cells(self.read().reshape(1, -1))
        used = listed.time != blank
        indices = list(np.unravel_index(listed.pixel[used], self.shape))
        yield within(indices, listed.time[used], wanted or self.whole)


@dataclass(frozen=True)
class _Stack(Stored):
    """Cells that hold arrays of one shape, dense or sparse, or nothing."""

    def entries(self, wanted: Box | None = None, blank: float = 0) -> Entries:
        cells, box = self.read(), wanted or self.whole
        outer, inner = box[: cells.ndim], box[cells.ndim :]
        for at, cell in np.ndenumerate(cells[outer]):
            if cell is None or not math.prod(np.shape(cell)):
                continue
            content = _content(cell)
            if content.shape != self.shape[cells.ndim :]:
                raise InputError(f"Its cells differ in shape: {self.shape[cells.ndim :]} and {content.shape}.")
            for indices, values in content.entries(inner, blank):
                cell_index = [np.full(len(values), i + span.start) for i, span in zip(at, outer, strict=True)]
                yield cell_index + indices, values

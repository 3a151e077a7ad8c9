"""Sources that are no file: arrays, tensors, lists, dicts and data frames."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from unmix_torch.io.layouts._arrays import from_array
from unmix_torch.io.layouts._cells import from_cell_array
from unmix_torch.io.layouts._streams import from_time_tags
from unmix_torch.io.layouts.events import from_cells, from_columns
from unmix_torch.io.layouts.variables import from_variables
from unmix_torch.io.recording import Recording, Request, real_array
from unmix_torch.io.stored import Stored


def from_memory(source: Any, request: Request) -> Recording:
    if isinstance(source, Mapping) or hasattr(source, "columns"):
        arrays = {str(name): source[name] for name in source}
        return from_variables({name: Stored.of(_numpy(name, value)) for name, value in arrays.items()}, request)
    if isinstance(source, tuple | list) and request.pad is None and request.dwell is None:
        if request.axes is not None or any(hasattr(item, "tocoo") for item in source):
            source = _stacked(source)
        elif len(source) == 3 and all(map(_is_column, source)):
            return from_columns(source[0], source[1], source[2], request.shape)
        else:
            return from_cells(source)
    if isinstance(source, np.ndarray) and source.dtype.names:
        return from_variables({"array": Stored.of(source)}, request)
    if isinstance(source, np.ndarray) and source.dtype == object:
        return from_cell_array(source, request)
    array = Stored.of(source if hasattr(source, "tocoo") else real_array("The source", source))
    if request.dwell is not None and len(array.long_axes) <= 1:
        return from_time_tags(array, request)
    return from_array(array, request)


def _stacked(items: Any) -> Any:
    """Nested lists as an array: of numbers, or else of the lists or sparse matrices at their ends."""
    try:
        return np.asarray(items)
    except ValueError:  # they differ in length
        return np.array(items, dtype=object)


def _is_column(values: Any) -> bool:
    """Whether `values` is a vector of numbers, and not one row of the times of each pixel."""
    if isinstance(values, tuple | list):
        return not values or isinstance(values[0], Real)
    return np.shape(values).count(1) >= np.ndim(values) - 1 and getattr(values, "dtype", None) != np.dtype(object)


def _numpy(name: str, value: Any) -> Any:
    """A column as an array; one of text is let through, as it may be one that is never read."""
    if hasattr(value, "tocoo") or (isinstance(value, np.ndarray) and value.dtype.kind in "OVUS"):
        return value
    return np.asarray(value) if hasattr(value, "to_numpy") or isinstance(value, str) else real_array(name, value)

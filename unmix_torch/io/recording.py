"""What a reader is asked for, and what it hands back."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from unmix_torch.capture import Truth
from unmix_torch.errors import InputError
from unmix_torch.io.limits import check_limit

Array = NDArray[Any]


@dataclass(frozen=True)
class Request:
    """The user's choices of what to read; see `load`."""

    variable: str | None = None
    channel: int | None = None
    shape: tuple[int, int] | None = None
    time_axis: str | None = None
    pad: float | None = None

    def choose_channel(self, channels: Iterable[int]) -> int:
        """The requested one of the `channels` that hold photons, or the only one."""
        present = sorted(int(channel) for channel in channels)
        if not present:
            raise InputError("It holds no photons. Check that the right file was exported.")
        if self.channel is None and len(present) == 1:
            return present[0]
        if self.channel is None or self.channel not in present:
            raise InputError(f"The channels with photons are {present}; choose one, as in channel={present[0]}.")
        return self.channel


@dataclass(frozen=True, eq=False)
class Recording:
    """Photons as a file holds them. `load` checks the times and makes a `Capture`.

    Attributes:
        pixel: (photons,) row-major indices, in any order.
        time: (photons,) ticks from tick 0, of any real dtype.
        shape: rows and columns.
        header: the fields of `Instrument` that the file gives.
        time_unit: seconds, where `time` is in a stated unit and not in ticks.
        is_signal, truth, estimated: as in `Capture`.
    """

    pixel: Array
    time: Array
    shape: tuple[int, int]
    header: dict[str, Any] = field(default_factory=dict)
    time_unit: float | None = None
    is_signal: Array | None = None
    truth: Truth | None = None
    estimated: tuple[str, ...] = ()


def image_shape(value: Any) -> tuple[int, int]:
    """Check that `value` is the rows and columns of an image within the limit."""
    sides = np.asarray(value, dtype=object).ravel().tolist()
    if len(sides) != 2 or not all(isinstance(side, Real) and float(side) >= 1 and side % 1 == 0 for side in sides):
        raise InputError(f"shape must be [rows,columns], two whole numbers above 0, not {sides[:4]}.")
    check_limit("pixels", int(sides[0]) * int(sides[1]))
    return int(sides[0]), int(sides[1])


def real_array(name: str, values: Any) -> Array:
    """An array of real numbers from an array, a list or a tensor on any device."""
    if isinstance(values, Tensor):
        values = values.detach().cpu()
        values = values.double() if values.is_floating_point() and values.element_size() < 4 else values
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise InputError(f"{name} must be an array of numbers, but its rows differ in length.") from error
    if array.dtype.kind not in "biuf":
        raise InputError(f"{name} must hold real numbers, not {array.dtype.name}. Save it as numbers.")
    return array

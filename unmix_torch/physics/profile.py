"""A quantity that varies over the ticks and is alike in all pixels."""

from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from unmix_torch._kernels.ragged import interpolate, pick
from unmix_torch.errors import InputError, check_number
from unmix_torch.physics.time_axis import TimeAxis


@dataclass(frozen=True, eq=False)
class TimeProfile:
    """The shape of the background, or the widths of the timer's ticks. Its scale means nothing.

    Attributes:
        values: (samples,) not negative; each holds for `stride` ticks.
        first: the tick, from tick 0, at which the first sample starts.
    """

    values: Tensor
    first: int = 0
    stride: int = 1

    def __post_init__(self) -> None:
        check_number("the stride of a profile", self.stride, 1, whole=True)
        if self.values.ndim != 1 or not (self.values.isfinite() & (self.values >= 0)).all() or not self.values.any():
            raise InputError("A profile over time must be one row of finite, non-negative numbers, not all zero.")

    def sampled(self, key: str, gate_ticks: tuple[int, int], stride: int) -> Tensor:
        """Its values in the middle of each run of `stride` ticks of a gate. `key` names it in a refusal."""
        first, stop = gate_ticks
        last = self.first + len(self.values) * self.stride
        # An estimated gate ends at the outermost photons, so another capture's may be a little longer.
        if max(self.first - first, stop - last) > 0.02 * (stop - first):
            raise InputError(
                f"instrument.{key} covers the ticks {self.first:,} to {last:,}, and the gate {first:,} to {stop:,}. "
                "Give a value for every tick from tick 0, or two columns of tick and value; or narrow instrument.gate."
            )
        ticks = torch.arange(first, stop, stride, device=self.values.device) + (stride // 2 - self.first)
        values = self.values.float()[(ticks // self.stride).clamp(0, len(self.values) - 1)]
        if not values.any():
            raise InputError(f"instrument.{key} is zero all over the gate; check it, and instrument.gate.")
        return values


class Table:
    """A value for each tick of an axis, with its running sum: (cells,) `values` of `stride` ticks each; else 1."""

    def __init__(self, axis: TimeAxis, values: Tensor | None = None, stride: int = 1) -> None:
        self.axis, self.values, self.stride = axis, values, stride
        self.total: Tensor | float = float(axis.span)
        if values is not None:
            self._sums = torch.nn.functional.pad(values.cumsum(0) * stride, (1, 0))
            self.total = self._sums[-1] - values[-1] * (len(values) * stride - axis.span)

    def at(self, time: Tensor) -> Tensor | float:
        """The value in the tick of each `time`; outside the gate, that of the nearest."""
        if self.values is None:
            return 1.0
        tick = self.axis.fold((time.detach() + 0.5).floor().int() if time.is_floating_point() else time)
        return pick(self.values, (tick // self.stride).clamp(0, len(self.values) - 1))

    def between(self, start: Tensor, stop: Tensor) -> Tensor:
        """The sum over the ticks from `start` to before `stop` that are recorded."""
        if self.values is None:
            return (stop - start if self.axis.cyclic else self.axis.laps(stop)[1] - self.axis.laps(start)[1]).float()
        (laps_before, start), (laps, stop) = self.axis.laps(start), self.axis.laps(stop)
        within = interpolate(self._sums, stop / self.stride) - interpolate(self._sums, start / self.stride)
        return within + (laps - laps_before) * self.total

    def sample(self, count: int, rng: np.random.Generator) -> NDArray[np.int64]:
        """Draw `count` ticks, each as often as its value says."""
        if self.values is None:
            return rng.integers(0, self.axis.span, count)
        sums = self._sums.detach().cpu().double().numpy()
        edges = np.interp(rng.random(count) * float(self.total), sums, np.arange(len(sums)) * self.stride)
        return edges.astype(np.int64).clip(max=self.axis.span - 1)

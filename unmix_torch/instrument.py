"""What is known of the lidar that made a capture."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from unmix_torch.errors import InputError, check_number
from unmix_torch.pulse import Pulse

SPEED_OF_LIGHT = 299_792_458.0
MAX_SPAN = 1_000_000_000  # ticks in the gate: two spans must fit an int32


@dataclass(frozen=True, eq=False)
class Instrument:
    """Times are in seconds. `None` means unknown: calibration estimates it.

    Attributes:
        bin_width: the length of a tick.
        period: the pulse repetition period.
        gate: the times [start, stop) that were recorded.
        pulse: the pulse's shape.
        background: mean background photons a pixel within the gate; a number or (H, W).
        mask: (H, W), true for the pixels to ignore, such as hot ones.
        pulses: laser pulses a pixel (the paper's Nr).
        gain: signal photons a pulse from a perfect reflector (the paper's eta * S).
        time_offset: the time at which a surface at depth 0 would appear.
    """

    bin_width: float
    period: float | None = None
    gate: tuple[float, float] | None = None
    pulse: Pulse | None = None
    background: float | Tensor | None = None
    mask: Tensor | None = None
    pulses: int | None = None
    gain: float = 1.0
    time_offset: float = 0.0

    def __post_init__(self) -> None:
        check_number("instrument.bin_width", self.bin_width, exclusive=True)
        check_number("instrument.gain", self.gain, exclusive=True)
        check_number("instrument.time_offset", self.time_offset, -math.inf)
        if self.period is not None:
            check_number("instrument.period", self.period, self.bin_width, exclusive=True)
        if self.pulses is not None:
            check_number("instrument.pulses", self.pulses, 1, whole=True)
        if isinstance(self.background, Tensor):
            if not (self.background.isfinite() & (self.background >= 0)).all():
                raise InputError("instrument.background holds negative or missing values; give mean photon counts.")
        elif self.background is not None:
            check_number("instrument.background", self.background)
        if self.gate is not None:
            self._check_gate(self.gate)

    def _check_gate(self, gate: tuple[float, float]) -> None:
        if len(gate) != 2:
            raise InputError(f"instrument.gate must be [start,stop], not {list(gate)}.")
        check_number("the start of instrument.gate", gate[0])
        check_number("the stop of instrument.gate", gate[1], gate[0], exclusive=True)
        if self.period is not None and gate[1] - gate[0] > self.period + 1.001 * self.bin_width:
            raise InputError("instrument.gate is longer than instrument.period; check the unit of each (8ns, 100ns).")
        if (gate[1] - gate[0]) / self.bin_width > MAX_SPAN * (1 + 1e-9):
            raise InputError(f"instrument.gate spans over {MAX_SPAN:,} ticks; check its unit (8ns), or narrow it.")

    @property
    def gate_ticks(self) -> tuple[int, int]:
        """The ticks [first, stop) that the gate touches."""
        if self.gate is None:
            raise InputError("instrument.gate is unknown; give it, or calibrate the capture.")
        start, stop = (time / self.bin_width for time in self.gate)
        first = math.floor(start + 1e-3)  # the slack forgives the rounding of seconds
        return first, max(math.ceil(stop - 1e-3), first + 1)

    @property
    def cyclic(self) -> bool:
        """Whether the gate is the whole period, so that its end joins its start."""
        if self.gate is None or self.period is None:
            return False
        return self.gate[1] - self.gate[0] > self.period - 0.999 * self.bin_width

    def summary(self) -> dict[str, Any]:
        """The values by their config keys, in SI units; the mean for a background map."""
        background = self.background
        return {
            "bin_width": self.bin_width,
            "period": self.period,
            "gate": None if self.gate is None else list(self.gate),
            "pulse_sigma": None if self.pulse is None else self.pulse.sigma,
            "background": float(background.mean()) if isinstance(background, Tensor) else background,
            "masked_pixels": 0 if self.mask is None else int(torch.count_nonzero(self.mask)),
            "pulses": self.pulses or 1,
            "gain": self.gain,
            "time_offset": self.time_offset,
        }

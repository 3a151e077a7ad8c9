"""The protocols of simulation: each is an instrument, and rules by which a scene gives it light."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

from unmix_torch.errors import InputError
from unmix_torch.physics.instrument import SPEED_OF_LIGHT, Instrument
from unmix_torch.physics.pulse import GaussianPulse
from unmix_torch.simulation import _lindell
from unmix_torch.simulation.scenes import Scene

PULSE_SIGMA = 135e-12
BINS, BIN_WIDTH = 1024, 80e-12


@dataclass(frozen=True)
class Protocol:
    """A way to turn a scene into photons.

    Attributes:
        falls_off: whether the signal follows intensity / depth^2, and the background follows intensity. Otherwise
            the signal follows intensity, and the background is uniform.
        rounds_depth: whether each return is moved to the middle of its bin. The truth is not.
        prepare: what is done to the scene first.
    """

    instrument: Instrument
    falls_off: bool
    rounds_depth: bool = False
    prepare: Callable[[Scene], Scene] = lambda scene: scene


_HISTOGRAM = Instrument(bin_width=BIN_WIDTH, period=BINS * BIN_WIDTH, pulse=GaussianPulse(PULSE_SIGMA))
_LINDELL = replace(
    _HISTOGRAM,
    # The published pulse is sampled at points. Ours is integrated over the bin, which adds the variance width^2 / 12;
    # with that taken off, the shares of the bins agree to 1e-4.
    pulse=GaussianPulse(math.sqrt(PULSE_SIGMA**2 - BIN_WIDTH**2 / 12)),
    time_offset=-BIN_WIDTH / 2,  # the published bin k, counted from 1, has its middle at the time k * width
    refractive_index=SPEED_OF_LIGHT / 3e8,  # the published light travels at 3e8 m/s
)
_PROTOCOLS = {
    "paper": Protocol(Instrument(bin_width=1e-12, period=100e-9, pulse=GaussianPulse(PULSE_SIGMA)), falls_off=False),
    "histogram": Protocol(_HISTOGRAM, falls_off=True),
    "lindell": Protocol(_LINDELL, falls_off=True, rounds_depth=True, prepare=_lindell.full_size),
    "lindell_small": Protocol(_LINDELL, falls_off=True, rounds_depth=True, prepare=_lindell.small),
}
PROTOCOLS = {name: protocol.instrument for name, protocol in _PROTOCOLS.items()}


def choose_protocol(name: str) -> Protocol:
    if name not in _PROTOCOLS:
        raise InputError(f"protocol must be one of {', '.join(_PROTOCOLS)}, not {name!r}.")
    return _PROTOCOLS[name]


def parse_level(level: Any) -> tuple[float, float]:
    """The mean signal and background photons a pixel of a level such as "2:50", or of a pair of numbers."""
    text = ":".join(map(str, level)) if isinstance(level, tuple | list) else str(level)
    number = r"\s*((?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d{1,2})?)\s*"
    if match := re.fullmatch(f"{number}:{number}", text):
        return float(match[1]), float(match[2])
    problem = f"level must be signal:background in photons a pixel, such as 2:50, not {level!r}."
    if isinstance(level, Real) and float(level) >= 60:
        signal, background = divmod(float(level), 60)
        problem += f" YAML reads {signal:g}:{background:g} as that number, so in a config put the level in quotes."
    raise InputError(problem)

"""When a detector is ready for a photon.

No detector is inverted. Whether it was ready follows from the photons that it recorded earlier, and given that, the
likelihood keeps its Poisson form (Coates 1968; Rapp, Ma, Dawson and Goyal 2019).
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from unmix_torch.errors import InputError

__all__ = ["Timing"]

Before = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class Timing:
    """In ticks: the `period`, the `dead_time` if it is known, and the `lead` of the period's start on the gate's."""

    period: float
    dead_time: float | Tensor | None
    lead: float = 0.0


class Detector:
    """A detector that misses photons. A subclass writes `blind` and `detect`.

    Attributes:
        needs: the instrument's keys without which it cannot work.
    """

    name = "custom"
    needs: tuple[str, ...] = ("pulses",)

    def blind(self, before: Before, edge: Tensor, timing: Timing) -> Tensor:
        """In how many of its pulses a pixel is blind at `edge` ticks after the gate opens.

        Args:
            before: gives the photons that the pixel recorded before such times. The answer must be linear in it.
        """
        raise NotImplementedError

    def detect(self, pixel: NDArray, pulse: NDArray, edge: NDArray, timing: Timing) -> NDArray[np.intp]:
        """The indices of the photons that are recorded, of those that arrive at `edge` ticks in that `pulse`."""
        raise NotImplementedError

    def most_photons(self, pulses: Tensor, timing: Timing) -> Tensor:
        """The most that a pixel can record in `pulses`."""
        return pulses * float("inf")


class FirstPhoton(Detector):
    """Records the first photon of each pulse: blind(t) = photons before t."""

    name = "first_photon"

    def blind(self, before: Before, edge: Tensor, timing: Timing) -> Tensor:
        return before(edge)

    def detect(self, pixel: NDArray, pulse: NDArray, edge: NDArray, timing: Timing) -> NDArray[np.intp]:
        order = np.lexsort((edge, pulse, pixel))
        return order[(np.diff(pixel[order], prepend=-1) != 0) | (np.diff(pulse[order], prepend=-1) != 0)]

    def most_photons(self, pulses: Tensor, timing: Timing) -> Tensor:
        return pulses


class FreeRunning(Detector):
    """Is blind for the dead time after each photon, across pulses: blind(t) = photons from t - dead_time to t."""

    name = "free_running"
    needs = ("pulses", "dead_time", "period")

    def blind(self, before: Before, edge: Tensor, timing: Timing) -> Tensor:
        assert timing.dead_time is not None
        since = edge - timing.dead_time
        laps = ((since.detach() + timing.lead) / timing.period).floor()
        every = before(edge.new_full((1,), timing.period - timing.lead))
        return before(edge) - before(since - laps * timing.period) - laps * every

    def detect(self, pixel: NDArray, pulse: NDArray, edge: NDArray, timing: Timing) -> NDArray[np.intp]:
        assert timing.dead_time is not None
        dead_time = float(timing.dead_time)
        # All pixels on one clock, so far apart that none blinds the next.
        clock = pixel * ((pulse.max(initial=0) + 2) * timing.period + dead_time) + pulse * timing.period + edge
        order = clock.argsort()
        clock, pixel = clock[order], np.append(pixel[order], -1)
        following = np.maximum(clock.searchsorted(clock + dead_time), np.arange(1, len(clock) + 1))
        recorded = np.zeros(len(clock), bool)
        current = np.flatnonzero(np.diff(pixel[:-1], prepend=-1))
        while len(current):
            recorded[current] = True
            current = following[current][pixel[following[current]] == pixel[current]]
        return order[recorded]

    def most_photons(self, pulses: Tensor, timing: Timing) -> Tensor:
        assert timing.dead_time is not None
        return pulses * (timing.period / timing.dead_time) + 1


DETECTORS: dict[str, Detector | None] = {"linear": None, "first_photon": FirstPhoton(), "free_running": FreeRunning()}


def choose_detector(value: str | Detector) -> Detector | None:
    """The detector of that name; None for `linear`, which is always ready."""
    if isinstance(value, Detector):
        return value
    if not isinstance(value, str) or value not in DETECTORS:
        raise InputError(f"instrument.detector must be one of {', '.join(DETECTORS)}, not {value!r}.")
    return DETECTORS[value]

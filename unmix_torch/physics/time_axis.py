"""The recorded ticks, and the one place that knows how time wraps round at the period."""

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class TimeAxis:
    """The ticks 0 to `span` - 1. A time is a fractional tick, and a whole tick stands for its centre.

    Attributes:
        cyclic: whether the gate is the whole period, so that its end joins its start.
    """

    span: int
    cyclic: bool = False

    @property
    def period(self) -> int | None:
        return self.span if self.cyclic else None

    def lag(self, difference: Tensor) -> Tensor:
        """A difference of times, taken the shorter way round."""
        return shortest_lag(difference, self.period)

    def fold(self, time: Tensor) -> Tensor:
        """The same instant within the first period. Where the gate is not cyclic, the time itself."""
        if not self.cyclic:
            return time
        return (time + 0.5) % self.span - 0.5 if time.is_floating_point() else time % self.span

    def into_gate(self, time: Tensor) -> Tensor:
        """Fold times into a cyclic gate, or clamp them into another."""
        return self.fold(time).clamp(-0.5, self.span - 0.5)

    def laps(self, tick: Tensor) -> tuple[Tensor, Tensor]:
        """How many whole gates lie before each tick (or edge of one), and what is left, from 0 to `span`."""
        if not self.cyclic:
            return torch.zeros_like(tick), tick.clamp(0, self.span)
        laps = torch.div(tick, self.span, rounding_mode="floor")
        return laps, tick - laps * self.span

    def within_a_period(self, start: Tensor, stop: Tensor) -> tuple[Tensor, Tensor]:
        """The ticks from `start` to before `stop`, less those at both ends that cyclic time would count twice."""
        if not self.cyclic:
            return start, stop
        start = start + (stop - start - self.span).clamp(min=0) // 2
        return start, torch.minimum(stop, start + self.span)

    def from_cut(self, tick: Tensor, cut: int) -> Tensor:
        """Cyclic ticks counted on through the period's end, so that they run from `cut`."""
        return self.fold(tick - cut) + cut if cut else self.fold(tick)

    def unwrap(self, time: Tensor) -> Tensor:
        """An image of times in which a surface across the period's end is continuous."""
        return unwrap(time, self.span) if self.cyclic else time

    def quietest_tick(self, ticks: Tensor, margin: int) -> int:
        """Where to cut time so that no return is cut: at 0, unless the (n,) `ticks` gather within `margin` of it."""
        if not self.cyclic:
            return 0
        sectors = min(max(self.span // (2 * margin), 4), 1024)
        crowd = _crowd(ticks, self.span, sectors)
        usual = float(crowd.sort().values[sectors // 4])
        floor = usual * sectors * margin / self.span
        if ((ticks < margin) | (ticks >= self.span - margin)).sum() <= floor + 4 * floor**0.5 + 2:
            return 0
        # Not the very quietest sector, which noise picks: like frames must get one cut, to go as one stack.
        quiet = (crowd <= usual + 3 * usual**0.5).nonzero()[:, 0]
        return int(quiet[(quiet - sectors // 2).abs().argmin()]) * self.span // sectors


def shortest_lag(lag: Tensor, period: int | None) -> Tensor:
    """A difference of ticks, taken the shorter way round where time is cyclic with `period`."""
    return lag if period is None else lag - period * (lag / period).round()


def unwrap(time: Tensor, span: int, sectors: int = 64) -> Tensor:
    """Cut cyclic ticks where they are rarest, so that a surface across the period's end is continuous."""
    cut = _crowd(time.detach().flatten(), span, sectors).argmin() * (span / sectors)
    return (time - cut) % span + cut


def _crowd(times: Tensor, span: int, sectors: int) -> Tensor:
    """(sectors,) how many times lie in the two sectors about the start of each."""
    sector = (times * (sectors / span)).floor_()
    counts = torch.bincount(sector.sub_((sector / sectors).floor_(), alpha=sectors).int(), minlength=sectors)
    return counts + counts.roll(1)

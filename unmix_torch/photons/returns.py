"""Weighs the photons about supposed returns: the likelihood of each, its gradient, and its maximum."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from unmix_torch._kernels.ragged import chunk_budget, merge_runs, pick
from unmix_torch._kernels.threads import even_slices, map_batches
from unmix_torch.capture import Capture
from unmix_torch.physics import PhotonModel

SIGNAL_STEPS = 12


class ReturnStatistics(NamedTuple):
    """What the photons say of returns, with w a photon's probability of being signal.

    Attributes:
        photons: sum w. Its mean is kept * (true signal) + (detectable - kept) * (supposed signal).
        kept, detectable: as in `Moments`.
        score: the log-likelihood's derivative by the time, with the signal at its best.
        information: its curvature, in 1 / ticks^2.
        signal_time_coupling: how much of the signal's score that takes out of the time's.
    """

    photons: Tensor
    kept: Tensor
    detectable: Tensor
    score: Tensor
    information: Tensor
    signal_time_coupling: Tensor


@dataclass(frozen=True)
class Returns:
    """The photons near each of n supposed returns. The methods take (n,) times in ticks and (n,) signal photons.

    Attributes:
        pixel: (n,) the flat pixel of each return.
        owner: (entries,) the return of each entry.
        tick, count, rate: (entries,) its tick, counted on through the period's end; its photons; `background.rate`.
    """

    model: PhotonModel
    pixel: Tensor
    owner: Tensor
    tick: Tensor
    count: Tensor
    rate: Tensor

    def total(self, terms: Tensor) -> Tensor:
        """(..., n) sums over photons of (..., entries) terms."""
        sums = terms.new_zeros(*terms.shape[:-1], len(self.pixel))
        return sums.scatter_add_(-1, self.owner.expand_as(terms), terms * self.count)

    def each(self, values: Tensor) -> Tensor:
        """(..., entries) from (..., n) values."""
        return values.index_select(-1, self.owner)

    def odds(self, time: Tensor, signal: Tensor) -> tuple[Tensor, Tensor]:
        """(..., entries) offsets from the returns, and the odds of being signal."""
        offset = self.tick - self.each(time)
        return offset, self.model.odds(offset, self.each(signal), self.rate)

    def log_odds(self, time: Tensor, signal: Tensor) -> Tensor:
        """As `PhotonModel.log_odds`."""
        return self.total(self.odds(time, signal)[1].log1p()) - signal * self.model.detectable(self.pixel, time)

    def statistics(self, time: Tensor, signal: Tensor) -> ReturnStatistics:
        offset, odds = self.odds(time, signal)
        share = odds / (1 + odds)
        photons, score = self.total(torch.stack([share, share * self.model.pulse.score(offset)]))
        mean = self.model.moments(self.pixel, time, signal)
        kept, detectable = mean.kept.clamp(min=1e-9), mean.detectable.clamp(min=1e-6)
        # Where a return is cut short, by the gate or by a blind detector, a brighter one looks like an earlier one.
        signal_time_coupling = mean.coupling / kept
        score = score - signal * mean.slope - signal_time_coupling * (photons - signal * detectable)
        information = (mean.information - signal_time_coupling * mean.coupling).clamp(min=0) * photons / detectable
        return ReturnStatistics(photons, kept, detectable, score, information, signal_time_coupling)

    def fisher_scoring(
        self, time: Tensor, signal: Tensor, steps: int, time_variance: float, signal_spread: float
    ) -> tuple[Tensor, Tensor]:
        """Fisher scoring for the time and the signal, under Gaussian priors about their first values.

        Args:
            time_variance: of its prior, in ticks squared.
            signal_spread: the relative standard deviation of its prior; 0 holds the signal.
        """
        first_time, first_signal, longest = time, signal, self.model.pulse.sigma
        for _ in range(steps):
            seen = self.statistics(time, signal)
            step = (seen.score - (time - first_time) / time_variance) / (seen.information + 1 / time_variance)
            time = time + step.clamp(-longest, longest)
            own = signal + (seen.photons - signal * seen.detectable) / seen.kept
            certainty = signal_spread**2 * first_signal * seen.kept
            signal = torch.lerp(first_signal, own, certainty / (1 + certainty)).clamp(signal / 4, signal * 4)
        return time, signal

    def likeliest_signal(self, time: Tensor) -> Tensor:
        """The root s of sum(pulse / (s * pulse + background)) = detectable, or 0 where there is none."""
        signal, detectable = torch.zeros_like(time), self.model.detectable(self.pixel, time).clamp(min=1e-6)
        contrast = self.odds(time, torch.ones_like(time))[1]
        for _ in range(SIGNAL_STEPS):
            # The reciprocal of the sum is concave and nearly straight, so Newton's method rises to the root fast.
            terms = contrast / (1 + self.each(signal) * contrast)
            total, bend = self.total(torch.stack([terms, terms.square()]))
            signal = signal + total * (total / detectable - 1).clamp(min=0) / bend.clamp(min=1e-30)
        return signal


def map_returns(
    work: Callable[..., Tensor],
    capture: Capture,
    pixel: Tensor,
    time: Tensor,
    *more: Tensor,
    slack: float = 0,
    merge: int = 1,
) -> Tensor:
    """Call `work(returns, time, *more)` on batches that fit the cache, and join its (..., batch) outcomes.

    Args:
        pixel: (n,) flat pixels.
        time: (n,) ticks, or (k, n) of which each return may take any.
        more: (..., n) further values of the returns.
        slack: pulse widths by which `work` may move a time.
        merge: ticks within which a pixel's photons count as simultaneous.
    """

    def weigh_run(run: slice) -> list[Tensor]:
        times, others = time[..., run], [values[..., run] for values in more]
        batches = _gathered(capture, pixel[run], torch.atleast_2d(times.detach()), slack, merge)
        return [work(returns, *(values[..., rows] for values in (times, *others))) for rows, returns in batches]

    runs = even_slices(len(pixel), chunk_budget(capture.device) // 24)
    return torch.cat([outcome for run in map_batches(weigh_run, runs, capture.device) for outcome in run], -1)


def _gathered(
    capture: Capture, pixel: Tensor, times: Tensor, slack: float, merge: int
) -> Iterator[tuple[slice, Returns]]:
    """Runs of the (n,) pixels, with the photons near any of their (k, n) times."""
    model, tally = capture.model, capture.tally
    early, late = (end + side * slack * model.pulse.sigma for end, side in zip(model.pulse.reach, (-1, 1), strict=True))
    start, stop = (times.amin(0) + early).floor().int(), (times.amax(0) + late).ceil().int() + 1
    start, stop = model.axis.within_a_period(start, stop)
    laps, edges = model.axis.laps(torch.stack([start, stop]))
    own, length = pick(tally.starts, pixel), pick(tally.lengths, pixel)
    first, last = tally.search(pixel, edges) - own + laps * length
    sizes, wraps = last - first, bool(laps.any())
    budget = max(chunk_budget(capture.device) // (2 * len(times)), 1)
    load = (sizes + 1).cumsum(0)
    marks = torch.arange(1, math.ceil(int(load[-1:].sum()) / budget) + 1, device=capture.device) * budget
    for low, high in pairwise([0, *(torch.searchsorted(load, marks, right=True).unique().tolist() or [0])]):
        rows = slice(low, high)
        owner = torch.repeat_interleave(sizes[rows])
        shift = own[rows] + first[rows] + sizes[rows] - sizes[rows].cumsum(0)
        entry = pick(shift, owner) + torch.arange(len(owner), device=capture.device)
        later: Tensor | int = 0
        if wraps:
            photons = pick(length[rows], owner)
            lap = torch.div(entry - pick(own[rows], owner), photons, rounding_mode="floor")
            entry, later = entry - lap * photons, lap * capture.span
        tick, count = pick(tally.ticks, entry) + later, tally.weights(entry)
        # Joining photons of one tick changes nothing, so that is done wherever it pays.
        if merge > 1 or (tally.repeats is None and len(tick) > (high - low) * (late - early)):
            owner, tick, count = merge_runs(owner, tick, count, merge)
        rate = model.background.rate(pick(pixel[rows], owner), tick)
        yield rows, Returns(model, pixel[rows], owner, tick.float(), count, rate)


def map_image_returns(
    work: Callable[..., Tensor], capture: Capture, time: Tensor, *more: Tensor, slack: float = 0, merge: int = 1
) -> Tensor:
    """`map_returns` with a return in every pixel: (..., H, W) in and out."""
    pixels = capture.model.pixels
    flat = (image.flatten(-pixels.ndim) for image in (time, *more))
    return map_returns(work, capture, pixels.flatten(), *flat, slack=slack, merge=merge).unflatten(-1, pixels.shape)


def signed_poisson_llr(count: Tensor, expected: Tensor) -> Tensor:
    """The log-likelihood ratio of the best Poisson mean for `count` against `expected`; negative for a shortfall."""
    expected = expected + 1e-9
    return (count * (count / expected + 1e-30).log() - count + expected) * (count - expected).sign()

"""The likelihood of a supposed return, its gradient and its maximum, from the photons near it.

A return has a `time` in ticks and a `signal` in photons. The odds that photon i is signal, and the log-likelihood ratio
of the return against background alone, are

    r_i = signal * pulse(t_i - time) / background(t_i)
    L(time, signal) = sum_i log(1 + r_i) - signal * detectable(time)

and w_i = r_i / (1 + r_i) is the photon's probability of being signal.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from unmix_torch._kernels.bands import Images
from unmix_torch._kernels.nearby import NearbyPhotons, map_photons_between
from unmix_torch._kernels.ragged import pick
from unmix_torch.capture import Capture
from unmix_torch.physics import PhotonModel

SIGNAL_STEPS = 12  # of Newton's method for the likeliest signal
MOST_SIGNAL_CHANGE = 4  # the factor by which one step of Fisher scoring may change the signal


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
        """L(time, signal), as in `PhotonModel.log_odds`."""
        return self.total(self.odds(time, signal)[1].log1p()) - signal * self.model.detectable(self.pixel, time)

    def statistics(self, time: Tensor, signal: Tensor) -> ReturnStatistics:
        """The sums from which a step of Fisher scoring follows.

        dL/dtime = sum_i w_i * pulse.score(t_i - time) - signal * slope
        signal * dL/dsignal = sum_i w_i - signal * detectable
        """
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
        self, time: Tensor, signal: Tensor, steps: int, time_variance: float | Tensor, signal_spread: float
    ) -> tuple[Tensor, Tensor]:
        """Fisher scoring for the time and the signal, under Gaussian priors about their first values.

            time += (score - (time - first time) / time_variance) / (information + 1 / time_variance)

        No step is longer than the pulse's width. The signal becomes the mean of its first value and of the pixel's
        own estimate, each weighed by its precision.

        Args:
            time_variance: of its prior, in ticks squared.
            signal_spread: the relative standard deviation of its prior; 0 holds the signal.
        """
        first_time, first_signal, longest = time, signal, self.model.pulse.differentiable_sigma
        for _ in range(steps):
            seen = self.statistics(time, signal)
            step = (seen.score - (time - first_time) / time_variance) / (seen.information + 1 / time_variance)
            time = time + (step / longest).clamp(-1, 1) * longest
            own = signal + (seen.photons - signal * seen.detectable) / seen.kept
            certainty = signal_spread**2 * first_signal * seen.kept
            proposed = torch.lerp(first_signal, own, certainty / (1 + certainty))
            signal = proposed.clamp(signal / MOST_SIGNAL_CHANGE, signal * MOST_SIGNAL_CHANGE)
        return time, signal

    def likeliest_signal(self, time: Tensor) -> Tensor:
        """The root s of sum(pulse / (s * pulse + background)) = detectable, or 0 where there is none: equation (16)."""
        signal, detectable = torch.zeros_like(time), self.model.detectable(self.pixel, time).clamp(min=1e-6)
        contrast = self.odds(time, torch.ones_like(time))[1]
        for _ in range(SIGNAL_STEPS):
            # The reciprocal of the sum is concave and nearly straight, so Newton's method rises to the root fast.
            terms = contrast / (1 + self.each(signal) * contrast)
            total, bend = self.total(torch.stack([terms, terms.square()]))
            signal = signal + total * (total / detectable - 1).clamp(min=0) / bend.clamp(min=1e-30)
        return signal


def map_returns(
    work: Callable[..., Images],
    capture: Capture,
    pixel: Tensor,
    time: Tensor,
    *more: Tensor,
    slack: float = 0,
    merge: int = 1,
) -> Images:
    """`work(returns, time, *more)`, where `returns` holds the photons within the pulse's reach of each time.

    Args:
        work: gives an (..., n) tensor, or a named tuple of them. It may be called on a part of the returns at a time.
        pixel: (n,) flat pixels.
        time: (n,) ticks, or (k, n) of which each return may take any.
        more: (..., n) further values of the returns.
        slack: pulse widths by which `work` may move a time.
        merge: ticks within which a pixel's photons count as simultaneous.
    """
    model, times = capture.model, torch.atleast_2d(time.detach())
    early, late = model.pulse.reach
    early, late = early - slack * model.pulse.sigma, late + slack * model.pulse.sigma
    start, stop = (times.amin(0) + early).floor().int(), (times.amax(0) + late).ceil().int() + 1

    def work_on(run: slice, nearby: NearbyPhotons) -> Images:
        rate = model.background.rate(pick(pixel[run], nearby.owner), nearby.tick)
        returns = Returns(model, pixel[run], nearby.owner, nearby.tick.float(), nearby.photons, rate)
        return work(returns, *(values[..., run] for values in (time, *more)))

    return map_photons_between(
        work_on,
        capture.tally,
        pixel,
        *model.axis.within_a_period(start, stop),
        period=model.axis.period,
        cost=2 * len(times),
        merge=merge,
        crowded=late - early,
    )


def map_image_returns(
    work: Callable[..., Images], capture: Capture, time: Tensor, *more: Tensor, slack: float = 0, merge: int = 1
) -> Images:
    """`map_returns` with a return in every pixel: (..., H, W) in and out."""
    pixels = capture.model.pixels
    flat = (image.flatten(-pixels.ndim) for image in (time, *more))
    outcome: Any = map_returns(work, capture, pixels.flatten(), *flat, slack=slack, merge=merge)
    if isinstance(outcome, Tensor):
        return cast(Images, outcome.unflatten(-1, pixels.shape))
    return outcome._make(part.unflatten(-1, pixels.shape) for part in outcome)


def signed_poisson_llr(count: Tensor, expected: Tensor) -> Tensor:
    """The log-likelihood ratio of the best Poisson mean for `count` against `expected`; negative for a shortfall."""
    expected = expected + 1e-9
    excess = count - expected  # in these terms, float32 keeps its precision at billions of photons
    return (count * (excess / expected).clamp(min=-1 + 1e-7).log1p() - excess) * excess.sign()

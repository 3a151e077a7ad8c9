"""Where the first fit is doubtful, rival explanations compete for photons that they were not fitted to.

Each rival is refined on one half of the photons and scored by the Poisson log-likelihood of the other, both ways
round. One that leads the best so far, clearly and materially, takes its place.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch

from unmix_torch.calibration._background_shape import PEAK_BASE, narrow_peaks
from unmix_torch.calibration._doubts import SharedPeak
from unmix_torch.calibration._histograms import Floats, sample_histograms
from unmix_torch.calibration._rivals import Fit, Rival, refine
from unmix_torch.calibration._scene import expected_returns
from unmix_torch.capture import Capture
from unmix_torch.errors import warn
from unmix_torch.physics import TimeProfile
from unmix_torch.physics.pulse import GaussianPulse

CLEAR = 2.0  # standard errors, by which a rival must lead
MATERIAL_LEAD = 0.1  # of what its returns gain; among millions of photons, a smaller lead is the pulse's fine shape
SURE_PIXEL = 10.0  # nats; in judging that, no pixel counts for more, or one retroreflector would decide
SURE_RETURNS = (
    8.0  # nats; of some thirty widths and pools that are tried, noise gives one so many in 1% of the captures
)
# Pulse widths, as shares of the time from the laser's firing to the gate's end.
SUSPECT_PULSE, USUAL_PULSE, WIDE_PULSE = 1 / 100, 1 / 50, 1 / 25
NEAR_HUMP = 6  # pulse widths after the firing; a hump that peaks earlier starts at the lidar, as backscatter does
RESOLVED = 1.5  # ticks; no narrower hump can be told from a pulse
SEARCH_BINS, MOST_BINS = 1024, 4096  # in the gate: where the pulse is sought, and where it is known to be short
MOST_ECHOES = 3


@dataclass(frozen=True)
class Verdict:
    """The winner: the pulse's `width` in ticks (None without returns), and the background's `shape` (None if flat)."""

    width: float | None
    shape: TimeProfile | None
    has_echo: bool = False


@dataclass(frozen=True)
class Forecast:
    """What a rival expects of each half of the photons, having seen the other. The counts are (2, pixels, bins)."""

    rival: Rival
    fits: list[Fit]
    background: Floats
    total: Floats

    @property
    def sigma(self) -> float:
        return float(np.mean([fit.sigma for fit in self.fits]))

    @property
    def times(self) -> Floats:
        """Of all its returns."""
        return np.concatenate([fit.scene.time[fit.scene.signal > 0] for fit in self.fits])


class Contest:
    """A sample of a capture, in bins of `stride` ticks, split into two halves."""

    def __init__(self, capture: Capture, stride: int) -> None:
        self.capture, self.stride, self.data = capture, stride, sample_histograms(capture, stride)
        self.halves = self.data.halves()
        self.held_out = np.stack([half.counts for half in reversed(self.halves)])

    def first_fit(self) -> Rival:
        """The capture's own pulse and background shape."""
        instrument, shape = self.capture.instrument, np.ones(self.data.bins)
        if isinstance(profile := instrument.background_shape, TimeProfile):
            shape = profile.sampled("background_shape", instrument.gate_ticks, self.stride).double().numpy() + 1e-12
        return Rival(_width(self.capture) / self.stride, shape=shape, zero=-self.capture.origin / self.stride)

    def forecast(self, rival: Rival) -> Forecast:
        fits = [refine(rival, half) for half in self.halves]
        background = np.stack([fit.background for fit in fits])
        return Forecast(rival, fits, background, background + np.stack([fit.returns for fit in fits]))

    def lead(self, expected: Floats, other: Floats) -> tuple[Floats, float]:
        """(pixels,) by how many nats `expected` predicts better than `other`, and the standard error of their sum.

        lead = sum over the bins of count * log(expected / other) - (expected - other)
        """
        ratio = np.log(expected / other)
        terms = self.held_out * ratio
        return (terms - expected + other).sum((0, 2)), math.sqrt((terms * ratio).sum())

    def is_better(self, expected: Floats, other: Floats) -> bool:
        nats, error = self.lead(expected, other)
        return bool(nats.sum() > CLEAR * error + 1)

    def has_returns(self, forecast: Forecast) -> bool:
        """Whether its scene adds anything to its background."""
        return self.is_better(forecast.total, forecast.background)

    def beats(self, challenger: Forecast, holder: Forecast) -> bool:
        """Whether it explains returns that the holder does not."""
        nats, gain = (self.lead(challenger.total, other)[0] for other in (holder.total, challenger.background))
        weight = 1 / (abs(nats) + abs(gain) + SURE_PIXEL)
        return self.is_better(challenger.total, holder.total) and weight @ nats > MATERIAL_LEAD * (weight @ gain)

    def as_gaussian(self, forecast: Forecast) -> Floats:
        """Its expected counts if the pulse had no shape of its own."""
        pairs = zip(self.halves, forecast.fits, strict=True)
        return np.stack(
            [fit.background + expected_returns(half, fit.background, fit.scene, fit.sigma) for half, fit in pairs]
        )

    def verdict(self, rival: Rival) -> Verdict:
        """The rival, refined on all photons."""
        fit, shape = refine(rival, self.data), None
        if fit.shape is not None and np.ptp(fit.shape):
            shape = TimeProfile(
                torch.from_numpy(fit.shape / fit.shape.mean()).float(), self.capture.origin, self.stride
            )
        return Verdict(fit.sigma * self.stride if fit.evidence > SURE_RETURNS else None, shape, rival.echo is not None)

    def depth(self, time: float) -> str:
        """Of a time in bins, for a message."""
        return f"{float(self.capture.depth_at(torch.tensor((time + 0.5) * self.stride - 0.5)).mean()):.3g} m"


def search_pulse(capture: Capture) -> Verdict:
    """Where the photons' lags show no pulse: returns of any usual width, or none at all."""
    contest = Contest(capture, math.ceil(capture.span / SEARCH_BINS))
    usual = USUAL_PULSE * min(capture.origin + capture.span, 8 * capture.span) / contest.stride
    return contest.verdict(
        replace(contest.first_fit(), sigma=max(usual, 0.5), fits_width=True, shape=None, widest=usual)
    )


def contest_hump(capture: Capture, peaks: list[SharedPeak], may_shape: bool) -> Verdict | None:
    """Is the hump that was taken for the pulse a background, with a shorter pulse or no return? None if it is not.

    Args:
        may_shape: whether the background may be given a shape. If not, this only warns.
    """
    width, reach = _width(capture), capture.origin + capture.span
    is_wide = width > WIDE_PULSE * reach or any(capture.origin + peak.tick < NEAR_HUMP * width for peak in peaks)
    is_suspect = width > SUSPECT_PULSE * reach and (
        any(peak.has_light_behind for peak in peaks) or isinstance(capture.instrument.background_shape, TimeProfile)
    )
    if width < RESOLVED or not (is_wide or is_suspect):
        return None
    contest = Contest(capture, max(math.ceil(capture.span / SEARCH_BINS), int(width / 32)))
    first = contest.first_fit()
    widest = min(USUAL_PULSE * reach / contest.stride, first.sigma / 3)
    challenger = contest.forecast(replace(first, sigma=widest, fits_width=True, shape=None, widest=widest))
    has_returns = contest.has_returns(challenger)
    if challenger.sigma > first.sigma / 1.5 if has_returns else not is_wide:
        return None
    holder = contest.forecast(first)
    if has_returns and contest.beats(challenger, holder) and may_shape:
        return contest.verdict(challenger.rival)
    if (
        contest.beats(holder, challenger)
        or not is_wide
        or any(peak.has_light_behind for peak in peaks[1:])
        or len(peaks) > 1
    ):
        return None
    # A tie. A pulse is far more often a Gaussian than a background is.
    place = contest.depth(np.median(holder.times)) if len(holder.times) else "one depth"
    hump = (
        f"All pixels share a wide hump near {place}, which may be fog or pile-up, or a flat surface under a wide pulse"
    )
    if may_shape and (
        contest.is_better(challenger.total, contest.as_gaussian(holder)) or not contest.has_returns(holder)
    ):
        warn(f"{hump}. It is taken for background. If it is a surface, give instrument.background_shape=flat.")
        verdict = contest.verdict(challenger.rival)
        return verdict if has_returns else replace(verdict, width=None)
    key = "instrument.pulse_sigma" + ("" if may_shape else " and instrument.background_shape=estimate")
    warn(f"{hump}. It is taken for a surface. If it is background, give the true {key}.")
    return None


def contest_background(
    capture: Capture, peaks: list[SharedPeak], is_doubtful: bool, fits_width: bool
) -> Verdict | None:
    """Is the background's shape better with the scene fitted, and is a shared peak an echo? None if neither.

    Args:
        peaks: those that may be echoes.
        is_doubtful: whether to question the shape even if it is flat.
    """
    is_shaped = isinstance(capture.instrument.background_shape, TimeProfile)
    suspects = [peak.tick for peak in peaks if peak.has_light_behind][:MOST_ECHOES]
    if not (suspects or is_shaped or is_doubtful):
        return None
    contest = Contest(capture, max(int(_width(capture) / 2), math.ceil(capture.span / MOST_BINS), 1))
    data, first = contest.data, contest.first_fit()
    holder = contest.forecast(first)
    is_narrow = narrow_peaks(
        data.counts.sum(0), data.exposure.sum(0), first.sigma, data.mode if data.cyclic else "constant"
    )
    tops = [int((tick + 0.5) / contest.stride) for tick in suspects]
    if is_shaped or is_doubtful or not is_narrow[tops].all():
        challenger = contest.forecast(replace(first, shape=None))
        if contest.is_better(challenger.total, holder.total):
            holder = challenger
    for echo in (top for top in tops if is_narrow[top]):
        challenger = contest.forecast(replace(first, shape=None, echo=echo))
        if not len(challenger.times) or np.median(challenger.times) < echo:
            continue
        if contest.has_returns(challenger) and contest.beats(challenger, holder):
            holder = challenger
        elif holder.rival.echo is None and _warns_of_lobes(contest, holder, challenger):
            break
    if holder.rival is first:
        return None
    if holder.rival.echo is not None:
        warn(
            f"Every pixel has a peak at {contest.depth(holder.rival.echo)}, and the scene lies behind it, so it is "
            "taken for an echo of the optics and left out. If it is a surface, give instrument.background_shape=flat, "
            "or method=soft method.surfaces=2."
        )
        return contest.verdict(replace(holder.rival, fits_width=fits_width))  # the first width was the echo's
    return contest.verdict(holder.rival)


def _warns_of_lobes(contest: Contest, surface: Forecast, echo: Forecast) -> bool:
    """Warn, and return True, if a shared peak does as well as an echo as it does as a surface, with another image."""
    peak, apart = echo.rival.echo, PEAK_BASE * max(surface.sigma, 0.5) / 2
    assert peak is not None
    is_measured = not isinstance(contest.capture.instrument.pulse, GaussianPulse)
    if is_measured or np.mean(abs(surface.times - peak) < apart) < 0.5 or contest.beats(surface, echo):
        return False
    fit = refine(echo.rival, contest.data)
    behind = fit.scene.time[(fit.scene.signal > 0) & (fit.scene.time > peak + apart)]
    if fit.evidence < SURE_RETURNS or len(behind) < len(fit.scene.time) / 2:
        return False
    warn(
        f"Every pixel has a peak at {contest.depth(peak)} and another near {contest.depth(np.median(behind))}. The "
        "photons cannot tell a surface, under a pulse with lobes, from an echo of the optics before the scene. It is "
        "taken for a surface. If it is an echo, start instrument.gate behind it."
    )
    return True


def _width(capture: Capture) -> float:
    """The pulse's, in ticks, before the rounding to a tick."""
    assert capture.instrument.pulse is not None
    return float(capture.instrument.pulse.sigma) / capture.instrument.bin_width

"""Where the first fit is doubtful, rival explanations compete for photons that they were not fitted to.

Each rival is refined on one half of the photons and scored by the Poisson log-likelihood of the other, both ways
round. One that leads the best so far, clearly and materially, takes its place.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch

from unmix_torch.calibration._background_shape import PEAK_BASE, afterpulse_shape, narrow_peaks
from unmix_torch.calibration._doubts import SharedPeak
from unmix_torch.calibration._histograms import Floats, sample_histograms
from unmix_torch.calibration._rivals import Fit, Rival, refine
from unmix_torch.calibration._scene import detect, expect_faint_scene, expected_returns, fit_scene, fit_width
from unmix_torch.capture import Capture
from unmix_torch.errors import plain, warn
from unmix_torch.physics import TimeProfile
from unmix_torch.physics.pulse import GaussianPulse

# The score.
CLEAR = 2.0  # standard errors, by which a rival must lead
MATERIAL_LEAD = 0.25  # of what its returns gain; among millions of photons, a smaller lead is the pulse's fine shape
SURE_PIXEL = 10.0  # nats; in judging that, no pixel counts for more, or one retroreflector would decide
SURE_RETURNS = 8.0  # nats; noise reaches that in 1% of the captures, as some thirty widths and pools are tried
FEW_RETURNS = 0.25  # of the pixels

# Pulse or background. These widths are shares of the `_reach`: from the first, a pulse is doubted if there is other
# light; up to the second, a shared peak is always a return; and from the third, a pulse is doubted in any case.
SUSPECT_PULSE, USUAL_PULSE, WIDE_PULSE = 1 / 100, 1 / 50, 1 / 25
NEAR_HUMP = 6  # pulse widths after the firing; a hump that peaks earlier starts at the lidar, as backscatter does
RESOLVED = 1.5  # ticks; no narrower hump can be told from a pulse
SEARCH_BINS, MOST_BINS = 1024, 4096  # in the gate: where the pulse is sought, and where it is known to be short
WIDE_HUMP, SUSPECT_HUMP = 5, 3  # times the width of the widest pulse that the search under such a hump starts from
HUMP_BINS = 32  # in a hump's width, which is enough
MOST_SKEW = 0.02  # of a hump's power, which a Gaussian may leave unexplained

# Surface or echo.
BEHIND = 4  # pulse widths, by which the middle of a scene lies behind an echo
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
    def lit(self) -> float:
        """The share of the pixels that have a return."""
        return float(np.mean([fit.scene.signal > 0 for fit in self.fits]))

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
            shape = (
                profile.sampled("background_shape", instrument.gate_ticks, self.stride).detach().cpu().double().numpy()
                + 1e-12
            )
        return Rival(_width(self.capture) / self.stride, shape=shape, zero=-self.capture.origin / self.stride)

    def forecast(self, rival: Rival) -> Forecast:
        fits = [refine(rival, half) for half in self.halves]
        background = np.stack([fit.background for fit in fits])
        return Forecast(rival, fits, background, background + np.stack([fit.returns for fit in fits]))

    def lead(self, expected: Floats, other: Floats) -> tuple[Floats, Floats]:
        """(2, pixels) by how many nats `expected` predicts better than `other`, and the variance of that.

        lead = sum over the bins of count * log(expected / other) - (expected - other)
        """
        ratio = np.log(expected / other)
        terms = self.held_out * ratio
        return (terms - expected + other).sum(2), (terms * ratio).sum(2)

    def is_better(self, expected: Floats, other: Floats) -> bool:
        return _is_clear(*self.lead(expected, other))

    def has_returns(self, forecast: Forecast) -> bool:
        """Whether its scene adds anything to its background."""
        return self.is_better(forecast.total, forecast.background)

    def beats(self, challenger: Forecast, holder: Forecast) -> bool:
        """Whether it leads clearly and materially, in the pixels in which it has a return.

        Elsewhere it would lead merely by calling a flat wall a background, which spares it two noisy values a pixel.
        A few pooled returns do not count either, as a pool on an edge holds two surfaces under any rival.
        """
        is_pooled = challenger.lit > FEW_RETURNS
        counted = np.stack([fit.scene.signal > 0 if is_pooled else fit.scene.is_own for fit in challenger.fits])
        nats, variance = (each[counted] for each in self.lead(challenger.total, holder.total))
        gain = self.lead(challenger.total, challenger.background)[0][counted]
        weight = 1 / (abs(nats) + abs(gain) + SURE_PIXEL)
        return _is_clear(nats, variance) and bool(weight @ nats > MATERIAL_LEAD * (weight @ gain))

    def is_gaussian(self, sigma: float) -> bool:
        """Whether the histogram of all pixels is a whole Gaussian of about that width, on a flat floor."""
        counts, exposure = (each.sum(0, keepdims=True) for each in (self.data.counts, self.data.exposure))
        pooled = replace(self.data, counts=counts, exposure=exposure, place=np.zeros(1, np.int64))
        fit = refine(Rival(sigma, shape=np.ones(pooled.bins)), pooled)
        found = detect(pooled, fit.background, sigma)
        sigma = fit_width(found, sigma)
        scene = fit_scene(found, sigma)
        if scene.time[0] < 2 * sigma and not pooled.cyclic:  # cut by the gate's start, it fits any decay
            return False
        hump = expected_returns(pooled, fit.background, scene, sigma)
        starts = np.arange(0, pooled.bins, math.ceil(sigma / 2))
        counts, hump, floor = (np.add.reduceat(each[0], starts) for each in (counts, hump, fit.background))
        variance = (counts + hump + floor) / 2 + 1
        excess = ((counts - hump - floor) ** 2 / variance).sum() - len(starts)  # of chi-square
        return excess < max(CLEAR * 2 * math.sqrt(len(starts)), MOST_SKEW * (hump**2 / variance).sum())

    def as_faint_scene(self, sigma: float) -> Floats:
        """The expected counts if all that is not flat is a scene, with too few photons a pixel to fit it."""
        return np.stack([expect_faint_scene(half, sigma) for half in self.halves])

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
    usual = USUAL_PULSE * _reach(capture) / contest.stride
    return contest.verdict(
        replace(contest.first_fit(), sigma=max(usual, 0.5), fits_width=True, shape=None, widest=usual)
    )


def contest_hump(capture: Capture, peaks: list[SharedPeak], may_shape: bool) -> Verdict | None:
    """Is the hump that was taken for the pulse a background, with a shorter pulse or no return? None if it is not.

    Args:
        may_shape: whether the background may be given a shape. If not, this only warns.
    """
    width, reach = _width(capture), _reach(capture)
    is_wide = width > WIDE_PULSE * reach or any(capture.origin + peak.tick < NEAR_HUMP * width for peak in peaks)
    is_alone = not _is_shaped(capture) and not any(peak.has_light_behind for peak in peaks)
    if width < RESOLVED or not (is_wide or (width > SUSPECT_PULSE * reach and not is_alone)):
        return None
    contest = Contest(capture, max(math.ceil(capture.span / SEARCH_BINS), int(width / HUMP_BINS)))
    first = contest.first_fit()
    widest = min(USUAL_PULSE * reach / contest.stride, first.sigma / (WIDE_HUMP if is_wide else SUSPECT_HUMP))
    background = contest.forecast(replace(first, sigma=widest, fits_width=True, shape=None, widest=widest))
    has_returns = contest.has_returns(background)
    is_another_image = background.sigma < first.sigma / 1.5 if has_returns else is_wide
    if not is_another_image:
        return None
    surface = contest.forecast(first)
    if contest.beats(surface, background):
        return None
    if has_returns and may_shape and (contest.beats(background, surface) or (is_wide and background.lit > 0.5)):
        return contest.verdict(replace(background.rival, sigma=background.sigma))  # from there, it may still widen
    if not is_wide or len(peaks) > 1:  # an echo and a wall tie with a background too, and have their own contest
        return None

    # A tie. A pulse is far more often a Gaussian than a background is.
    place = contest.depth(np.median(surface.times) if len(surface.times) else contest.data.counts.sum(0).argmax())
    tie = f"All pixels share a wide hump near {place}, which may be fog or pile-up, or a surface under a wide pulse."
    if not may_shape or contest.is_gaussian(first.sigma):
        keys = "the true instrument.pulse_sigma" + ("" if may_shape else ", and instrument.background_shape=estimate")
        warn(f"{tie} It is taken for a surface. If it is background, give {keys}.")
        return None
    warn(f"{tie} It is taken for background. If it is a surface, give instrument.background_shape=flat.")
    verdict = contest.verdict(background.rival)
    return verdict if has_returns else replace(verdict, width=None)


def contest_background(
    capture: Capture, peaks: list[SharedPeak], is_doubtful: bool, fits_width: bool
) -> Verdict | None:
    """Is the background's shape better with the scene fitted, and is a shared peak an echo? None if neither.

    Args:
        peaks: those that may be echoes.
        is_doubtful: whether to question the shape even if it is flat.
        fits_width: whether the pulse's width is unknown. Beside an echo it is fitted anew, as the echo's may differ.
    """
    suspects = [peak.tick for peak in peaks if peak.has_light_behind][:MOST_ECHOES]
    if not (suspects or is_doubtful or _is_shaped(capture)):
        return None
    contest = Contest(capture, max(int(_width(capture) / 2), math.ceil(capture.span / MOST_BINS), 1))
    data, first = contest.data, contest.first_fit()
    is_narrow = narrow_peaks(data.counts.sum(0), data.exposure.sum(0), first.sigma, data.padding)
    tops = [int((tick + 0.5) / contest.stride) for tick in suspects]

    holder = contest.forecast(first)
    if is_doubtful or _is_shaped(capture) or not is_narrow[tops].all():
        refined = contest.forecast(replace(first, shape=None))
        holder = refined if contest.is_better(refined.total, holder.total) else holder
    for top in (top for top in tops if is_narrow[top]):
        echo = contest.forecast(replace(first, shape=None, echo=top))
        if not len(echo.times) or np.median(echo.times) < top + BEHIND * first.sigma:
            continue  # nothing lies before the optics
        if contest.has_returns(echo) and contest.beats(echo, holder):
            if not _has_afterpulses(contest, echo):
                holder = echo
        elif holder.rival.echo is None and _warns_of_lobes(contest, holder, echo):
            break

    if holder.rival.echo is not None:
        warn(
            f"Every pixel has a peak at {contest.depth(holder.rival.echo)}, and the scene lies behind it, so it is "
            "taken for an echo of the optics and left out. If it is a surface, give instrument.background_shape=flat, "
            "or method=soft method.surfaces=2."
        )
        return contest.verdict(replace(holder.rival, fits_width=fits_width))
    if holder.rival is first and not _is_shaped(capture):
        return None
    if contest.is_better(contest.as_faint_scene(first.sigma), holder.total):
        return Verdict(_width(capture), None)
    return None if holder.rival is first else contest.verdict(holder.rival)


def _has_afterpulses(contest: Contest, echo: Forecast) -> bool:
    """Whether a flat wall and its afterpulses predict the light behind the peak as well as an echo and a scene do."""
    data, peak, apart = contest.data, echo.rival.echo, PEAK_BASE * max(echo.sigma, 0.5)
    assert peak is not None
    shape = afterpulse_shape(data.counts.sum(0) / data.exposure.sum(0), peak, echo.sigma)
    if shape is None:
        return False
    wall = contest.forecast(replace(echo.rival, shape=shape, echo=None))
    # At the peak itself the echo would lead on any flat wall, as it has no time to fit in each pixel.
    is_behind = np.arange(data.bins) > peak + apart
    return not contest.is_better(np.where(is_behind, echo.total, wall.total), wall.total)


def _warns_of_lobes(contest: Contest, surface: Forecast, echo: Forecast) -> bool:
    """Warn, and return True, if a shared peak does as well as an echo as it does as a surface, with another image."""
    peak, apart = echo.rival.echo, PEAK_BASE * max(surface.sigma, 0.5) / 2
    assert peak is not None
    is_measured = not isinstance(contest.capture.instrument.pulse, GaussianPulse)
    if is_measured or np.mean(abs(surface.times - peak) < apart) < 0.9 or contest.beats(surface, echo):
        return False
    fit = refine(echo.rival, contest.data)
    behind = fit.scene.time[(fit.scene.signal > 0) & (fit.scene.time > peak + apart)]
    if not fit.evidence or len(behind) < len(fit.scene.time) / 2:
        return False
    warn(
        f"Every pixel has a peak at {contest.depth(peak)} and another near {contest.depth(np.median(behind))}. The "
        "photons cannot tell a surface, under a pulse with lobes, from an echo of the optics before the scene. It is "
        "taken for a surface. If it is an echo, start instrument.gate behind it."
    )
    return True


def _is_clear(nats: Floats, variance: Floats) -> bool:
    return bool(nats.sum() > CLEAR * math.sqrt(variance.sum()) + 1)


def _is_shaped(capture: Capture) -> bool:
    return isinstance(capture.instrument.background_shape, TimeProfile)


def _reach(capture: Capture) -> int:
    """Ticks from the laser's firing to the gate's end; but a far gate says no more of the pulse than a near one."""
    return capture.span + min(capture.origin, capture.span)


def _width(capture: Capture) -> float:
    """The pulse's, in ticks, before the rounding to a tick."""
    assert capture.instrument.pulse is not None
    return plain(capture.instrument.pulse.sigma) / capture.instrument.bin_width

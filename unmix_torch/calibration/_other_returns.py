"""Returns that a fit has missed: how many pixels hold one, where they lie, and how that adds to the depth's error."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import rel_entr
from torch import Tensor

from unmix_torch.calibration._checks import MAX_UNEVENNESS, ODDS
from unmix_torch.calibration._histograms import Flags, Floats
from unmix_torch.calibration._scene import MODEL_ERROR

# Of a missed return, over the fitted signal. The last is for foliage too faint to be seen leaf by leaf: the fit then
# spreads the light of the few pixels that see the ground over all of them.
STRENGTHS = np.array([0.15, 1.0, 2.5], np.float32)
SHARES = np.array([0.02, 0.05, 0.1, 0.15, 0.25, 0.4, 0.6, 0.9])  # of the valid pixels that may have one
LEAST_SHARE, FEWEST_PIXELS = 0.1, 2.5  # from which that matters
LEVEL_TRUST = 50  # photons' worth; a pixel's background is known to about 15%
BUMP_WIDTHS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32)  # bins
LEAST_LIGHT, NEGLIGIBLE = 0.15, 0.01  # a bump matters from these shares of the signal and of all photons
UNSEARCHED_SHARE = 0.2  # of the valid pixels; in random captures too faint to be searched, about so many are wrong


class OtherReturns(NamedTuple):
    """The `share` of the valid pixels that hold one, and the mean `time` and the `spread` of those returns in ticks."""

    share: float
    time: float
    spread: float

    def variance(self, time: Tensor, evidence: Tensor) -> Tensor:
        """In ticks squared, the error of a pixel whose surface is such a return, times the probability of that.

            probability = share / (share + (1 - share) * exp(evidence))

        Args:
            time, evidence: (H, W) of the fitted return: its tick, and its log-likelihood ratio against background.
        """
        if not self.share:
            return time.new_zeros(())
        probability = (math.log(self.share / (1 - self.share)) - evidence).sigmoid()
        return probability * ((time - self.time).square() + self.spread**2)


NONE_FOUND = OtherReturns(0.0, 0.0, 0.0)


def unsearched(span: int) -> OtherReturns:
    """What must be allowed for where the search has no power: returns anywhere in a gate of `span` ticks."""
    return OtherReturns(UNSEARCHED_SHARE, span / 2, span / math.sqrt(12))


def find_other_returns(edges: Floats, seen: Floats, background: Floats, is_free: Flags, signal: Floats) -> OtherReturns:
    """The returns that some pixels hold apart from the fitted ones; none unless they are certain and matter.

    For each strength and share, the Bayes factor against the fit is

        product over the pixels of (1 - share + share * mean over the times of exp(L(time, strength * signal)))

    Args:
        edges: (bins + 1,) in ticks.
        seen, background, is_free: (bins, pixels) photons, the fitted background, and the bins without a fitted return.
            Two bins hold a return.
        signal: (pixels,) the fitted signal.
    """
    level = ((seen * is_free).sum(0) + LEVEL_TRUST) / ((background * is_free).sum(0) + LEVEL_TRUST)
    seen, is_free = (seen[1:] + seen[:-1]).astype(np.float32), is_free[1:] & is_free[:-1]
    background = ((background[1:] + background[:-1]) * np.maximum(level, 1 + MODEL_ERROR) + 1e-4).astype(np.float32)
    other = STRENGTHS[:, None, None] * signal.astype(np.float32)
    log_ratio = (seen * np.log1p(other / background) - other) * is_free  # (strengths, times, pixels)
    highest = log_ratio.max(1, keepdims=True)
    posterior = np.exp((log_ratio - highest).clip(min=-60))  # of the time, not normalised
    log_factor = highest[:, 0] + np.log(posterior.mean(1))

    share = SHARES[:, None, None]
    by_pixel = np.logaddexp(np.log(1 - share), np.log(share) + log_factor)  # (shares, strengths, pixels)
    likelihood = by_pixel.sum(2)
    index, strength = np.unravel_index(likelihood.argmax(), likelihood.shape)
    best = float(SHARES[index])
    matters = best >= LEAST_SHARE and best * len(signal) >= FEWEST_PIXELS
    if not (matters and likelihood.max() > math.log(ODDS * likelihood.size)):
        return NONE_FOUND

    has_one = np.exp(math.log(best) + log_factor[strength] - by_pixel[index, strength])
    weights = posterior[strength] / posterior[strength].sum(0) @ has_one
    time = np.average(edges[1:-1], weights=weights)
    return OtherReturns(best, float(time), math.sqrt(np.average((edges[1:-1] - time) ** 2, weights=weights)))


def find_unexplained_light(seen: Floats, expected: Floats, signal: float, edges: Floats) -> OtherReturns:
    """Returns too faint to be found in single pixels, by their bump in the histogram of all; none unless that matters.

    A bump is a run of bins whose rate, relative to the fit, is certainly above that of the time before it and of the
    time after it (a scan statistic). A background that merely slopes has none.

    Args:
        seen, expected: (bins,) photons away from the fitted returns, summed over the pixels.
        signal: the fitted signal of those pixels.
        edges: (bins + 1,) in ticks.
    """
    start = np.concatenate([np.arange(len(seen) - width + 1) for width in BUMP_WIDTHS])
    stop = np.concatenate([np.arange(width, len(seen) + 1) for width in BUMP_WIDTHS])
    totals = np.pad(np.stack([seen, expected.clip(min=0)]).cumsum(1, np.float64), ((0, 0), (1, 0)))
    photons, exposure = totals[:, stop] - totals[:, start] + 1e-9
    flanks = np.stack([totals[:, start], totals[:, -1:] - totals[:, stop]], 1)  # (seen or expected, side, runs)
    # At an end of the gate a slope is a bump too, so there the rate must exceed what a flat background may stray.
    beyond_gate = 1e6 * (totals.max() + 1) * np.array([1 + MAX_UNEVENNESS, 1])[:, None, None]
    flank_photons, flank_exposure = np.where(flanks[1] > 0, flanks, beyond_gate)

    common_rate = (photons + flank_photons) / (exposure + flank_exposure)
    llr = rel_entr(photons, common_rate * exposure) + rel_entr(flank_photons, common_rate * flank_exposure)
    excess = photons - exposure * (flank_photons / flank_exposure).max(0)
    excess = excess * (llr.min(0) > math.log(ODDS * len(start)))
    best = excess.argmax()
    if excess[best] <= max(LEAST_LIGHT * signal, NEGLIGIBLE * (seen.sum() + signal)):
        return NONE_FOUND
    first, last = float(edges[start[best]]), float(edges[stop[best]])
    share = min(excess[best] / (excess[best] + signal), SHARES[-1])
    return OtherReturns(float(share), (first + last) / 2, (last - first) / math.sqrt(12))

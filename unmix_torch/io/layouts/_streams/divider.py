"""Counts the laser's pulses between two syncs, from the photons.

Let p in [0, 1) be a photon's phase: its place between two syncs. With n pulses between them, the returns repeat n
times, so of the harmonics

    c_k = sum over the photons of exp(2 pi i k p)

only those are strong whose k is a multiple of n. For N photons that do not follow the syncs, the power |c_k|^2 / N is
exponentially distributed with a mean of 1.
"""

import math
from dataclasses import dataclass

import numpy as np

from unmix_torch.io.layouts._streams.laser import Sync, since_sync
from unmix_torch.io.layouts._streams.source import Stream
from unmix_torch.io.layouts._streams.survey import SAMPLE, Survey
from unmix_torch.io.recording import Array

SHORTEST_PERIOD = 1e-9  # seconds. Finer structure is the timer's own
FEWEST_BINS, MOST_BINS = 64, 1 << 22  # of the phases' histogram; a quarter as many harmonics are used
NOISE_LOG_ODDS = 12  # noise passes for a harmonic once in e^12 streams
SHARE_OF_POWER = 0.98  # the rest may be crosstalk from the sync's cable
LOCAL_PHOTONS = 16  # so few successive photons come from about one spot of the scene
RATE_ERROR = 0.02  # of a nominal period
SHARP_RETURN = 100e-9  # seconds. Slower changes of the count rate may be the scene's brightness along the scan


@dataclass(frozen=True)
class Harmonics:
    """Those of the photons of one detector, over the interval of one periodic channel.

    Attributes:
        orders, power: (strong harmonics,) each k whose power is beyond noise, and that power.
        phase: (photons,) p.
        spot: (photons,) numbers the runs of successive photons, each of whole sync intervals.
        seconds: the interval.
    """

    orders: Array
    power: Array
    phase: Array
    spot: Array
    seconds: float

    @classmethod
    def of(cls, stream: Stream, found: Survey, sync: Sync, detector: int, clock_unit: float) -> "Harmonics":
        seconds = sync.interval * clock_unit
        bins = int(np.clip(2 ** math.ceil(math.log2(4 * seconds / SHORTEST_PERIOD)), FEWEST_BINS, MOST_BINS))
        phase, last_sync = _phases(stream, found, sync, detector)
        # Whole ticks would beat against the bins. Blurring the phases by either's width removes that comb.
        tick = 1 / sync.interval if last_sync.dtype.kind != "f" else 0
        phase = (phase + np.random.default_rng(0).normal(0, 0.7 * max(1 / bins, tick), len(phase))) % 1
        histogram = np.bincount((phase * bins).astype(np.int64) % bins, minlength=bins)
        power = abs(np.fft.rfft(histogram)[1 : bins // 4 + 1]) ** 2 / max(len(phase), 1)
        strong = np.flatnonzero(power > math.log(len(power)) + NOISE_LOG_ODDS)
        return cls(strong + 1, power[strong], phase, last_sync.searchsorted(last_sync) // LOCAL_PHOTONS, seconds)

    def divider(self) -> int | None:
        """The largest n whose multiples hold the power; None if the photons show no returns."""
        if not (self.orders * SHARP_RETURN > self.seconds).any():
            return None
        strongest = int(self.orders[self.power.argmax()])
        divisors = np.flatnonzero(strongest % np.arange(1, strongest + 1) == 0) + 1
        needed = SHARE_OF_POWER * self.power.sum()
        divider = int(max(n for n in divisors if self.power[self.orders % n == 0].sum() >= needed))
        # Two surfaces half a period apart also repeat, but only over the whole image, not within a spot.
        return next((divider // m for m in (4, 3, 2) if divider % m == 0 and self._is_local(divider // m)), divider)

    def divider_near(self, nominal: float) -> int | None:
        """The n that the photons show, if it is near the `nominal` ratio of the interval to the period."""
        for multiple in (1, 2, 3):  # the scene's depths may cancel the first harmonic
            n = self.orders / multiple
            fits = (n % 1 == 0) & (abs(n / nominal - 1) < RATE_ERROR)
            if fits.any():
                return int(n[fits][self.power[fits].argmax()])
        return None

    def _is_local(self, order: int) -> bool:
        """Whether the harmonic is beyond noise within the spots. The sum is over their pairs of photons."""
        angle, photons = 2 * np.pi * order * self.phase, np.bincount(self.spot)
        power = np.bincount(self.spot, np.cos(angle)) ** 2 + np.bincount(self.spot, np.sin(angle)) ** 2
        variance = (photons * (photons - 1)).sum()
        return bool((power - photons).sum() > math.sqrt(2 * NOISE_LOG_ODDS * variance))


def _phases(stream: Stream, found: Survey, sync: Sync, detector: int) -> tuple[Array, Array]:
    """Of the first photons: (photons,) phases, and the moments of their syncs."""
    phases, syncs, count = [], [], 0
    for events, lag, interval, is_known in since_sync(stream, found, sync):
        chosen = events.is_of(detector) & (lag >= 0) & is_known
        phases.append(lag[chosen] / interval[chosen] % 1)
        syncs.append(events.clock[chosen] - lag[chosen])
        if (count := count + len(phases[-1])) >= SAMPLE:
            break
    return np.concatenate(phases), np.maximum.accumulate(np.concatenate(syncs))

"""Finds the times that were recorded: where the background's floor stands, less stray photons outside it."""

import numpy as np
from numpy.typing import NDArray

from unmix_torch.calibration._histograms import thinned
from unmix_torch.capture import Capture
from unmix_torch.errors import InputError
from unmix_torch.physics import TimeProfile
from unmix_torch.physics.instrument import MAX_SPAN

SAMPLE = 1 << 18
BINS = 64
STRAY_DENSITY = 0.05  # of the floor's
LONGEST_GAP = 12  # in mean gaps between background photons; a longer one has a chance of 6e-6
LONE_STRAYS = 5  # at each end
MAX_PAST_PERIOD = 0.02  # share of the photons
TIGHT_GATE = 30  # pulse widths
EMPTY_END = 0.5  # of the mean rate; a gate with less at both ends has no floor of background


def estimate_gate(capture: Capture) -> tuple[float, float]:
    """The gate [start, stop) in seconds: the period if that is known and the photons fill it."""
    bin_width, period = capture.instrument.bin_width, capture.instrument.period
    ticks = capture.tally.ticks.numpy()
    if capture.tally.repeats is not None:  # bright, so some of its pixels have photons enough
        capture = capture.of_pixels(capture.random_pixels(4 * SAMPLE))
        capture = capture.changed(tally=thinned(capture.tally, 4 * SAMPLE))
    if not len(ticks):
        if period is None:
            raise InputError("The capture holds no photons; check the file, its variable and its channel.")
        return 0.0, period
    rng = np.random.default_rng(0)
    drawn = rng.integers(capture.photons, size=SAMPLE) if capture.photons > 4 * SAMPLE else np.arange(capture.photons)
    sample = np.sort(capture.ticks.numpy()[drawn]).astype(np.int64)
    floor = _floor_density(sample) if _has_background(capture, drawn[:: len(drawn) // 20_000 + 1], rng) else 0.0
    gap = LONGEST_GAP / floor if floor else 0.0
    low, high = _edges_of_floor(sample, floor) if floor else _edges_without_lone_strays(ticks)
    first, last = int(ticks.min()), int(ticks.max())
    if first < low - gap or last > high + gap:
        inside = ticks[(ticks >= int(low - gap)) & (ticks <= int(high + gap))]
        first, last = int(inside.min()), int(inside.max())
    start, stop = (capture.origin + first) * bin_width, (capture.origin + last + 1) * bin_width
    if period is None:
        return start, stop
    # Without a floor, the few photons at the ends tell how long a gap is to be expected.
    ends = sample[:LONE_STRAYS], sample[-LONE_STRAYS:]
    slack = (1 + (gap or LONGEST_GAP * max(np.ptp(end) for end in ends) / LONE_STRAYS)) * bin_width
    past = np.mean((capture.origin + sample) * bin_width >= period)
    if past <= MAX_PAST_PERIOD:
        return (0.0 if start <= slack else start), (period if stop >= period - slack else stop)
    if np.mean((sample - first) * bin_width >= period) > MAX_PAST_PERIOD:
        raise InputError(
            f"The times span {stop - start:.3g} s, more than instrument.period ({period:.3g} s); "
            "check the unit of instrument.bin_width and of the period (8ps, 100ns)."
        )
    return start, min(stop, start + period)


def widened_gate(capture: Capture, width: float | None) -> tuple[float, float] | None:
    """An estimated gate with room about it, if it fits closely round the returns; else None.

    Without background the photons end where the scene does. Only the empty ticks beyond show that there is none.

    Args:
        width: the pulse's, in ticks, if the lags show it.
    """
    instrument, span = capture.instrument, capture.span
    sigma = capture.pulse.sigma if instrument.pulse else max(width or span / 8, 0.5)
    is_profiled = any(isinstance(each, TimeProfile) for each in (instrument.background_shape, instrument.tick_widths))
    if span > TIGHT_GATE * sigma or instrument.background is not None or is_profiled or instrument.cyclic:
        return None
    ticks, end = capture.tally.sample(SAMPLE)[1], max(int(sigma), 1)
    if max((ticks < end).sum(), (ticks >= span - end).sum()) > EMPTY_END * len(ticks) * end / span:
        return None
    room = min(round(TIGHT_GATE / 2 * sigma), capture.origin, (MAX_SPAN - span) // 2)
    start, stop = ((capture.origin + tick) * instrument.bin_width for tick in (-room, span + room))
    return (start, stop) if room and (instrument.period is None or stop < instrument.period) else None


def _has_background(capture: Capture, drawn: NDArray[np.int64], rng: np.random.Generator) -> bool:
    """Whether nearby photons are often as far apart in time as any two. A slope alone also makes a flat histogram."""
    ticks = capture.ticks.numpy()
    reach = 2 + 2 * len(ticks) // capture.counts.numel()
    nearby = (drawn + rng.integers(1, reach + 1, len(drawn))) % len(ticks)
    near, far = (np.quantile(abs(ticks[drawn] - ticks[other]), 0.95) for other in (nearby, rng.permutation(drawn)))
    return bool(near >= far / 2)


def _floor_density(sample: NDArray[np.int64]) -> float:
    """Photons a tick on the plateau of the histogram of the ascending `sample`; 0 if it has none."""
    low, high = sample[len(sample) // 200], sample[-1 - len(sample) // 200] + 1
    width = -(-(high - low) // min(BINS, len(sample) // 20 + 1))
    histogram = np.diff(sample.searchsorted(np.arange(low, high + 1, width)))
    floor = np.quantile(histogram, 0.25)
    on_plateau = abs(histogram - floor) <= 0.2 * floor + np.sqrt(floor)
    return float(floor / width) if on_plateau.mean() >= 0.25 else 0.0


def _edges_of_floor(sample: NDArray[np.int64], floor: float) -> tuple[int, int]:
    """The interval that holds most photons beyond what strays would put there."""
    surplus = np.arange(len(sample)) - STRAY_DENSITY * floor * sample
    middle = len(sample) // 2
    return int(sample[surplus[: middle + 1].argmin()]), int(sample[middle + surplus[middle:].argmax()])


def _edges_without_lone_strays(ticks: NDArray[np.int32]) -> tuple[int, int]:
    """Without a floor any group of photons may be a surface, so only a handful far from all others is left out."""
    lone = min(LONE_STRAYS, len(ticks) // 100)
    low, high = (int(tick) for tick in np.partition(ticks, [lone, -1 - lone])[[lone, -1 - lone]])
    margin = (high - low) // 2 + 2
    return low - margin, high + margin

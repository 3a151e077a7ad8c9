"""From a measured pulse as it was stored (wrapped, with a floor, beside its times) to one that can be used."""

import math
import re

import numpy as np

from unmix_torch.errors import InputError
from unmix_torch.io.limits import LIMITS
from unmix_torch.io.recording import Array
from unmix_torch.io.stored import Stored
from unmix_torch.io.ticks import LONGEST_TICK
from unmix_torch.io.units import SECONDS
from unmix_torch.physics.pulse import MeasuredPulse, lobe_width

FEW_SAMPLES = 20  # fewer are all pulse, with no floor and no wrapping
QUIET = 0.002  # of the peak
SURE = 4  # standard deviations
TRIMMED_VARIANCE = 0.37  # the mean square of the smaller three quarters of a standard normal's magnitudes


def decay_variables(curves: dict[int, Array], bin_width: float | None) -> dict[str, Stored]:
    """The (bins,) histograms of a vendor file's channels. One that far outweighs the others is the pulse."""
    variables = {f"channel{channel}": Stored.of(curve) for channel, curve in curves.items() if curve.any()}
    peaks = sorted(curves.values(), key=np.max, reverse=True)
    if len(variables) > 1 and peaks[0].max() > 10 * peaks[1].max():
        variables["pulse_shape"] = Stored.of(peaks[0])
    return variables | ({} if bin_width is None else {"bin_width": Stored.of(np.array(bin_width))})


def measured_pulse(array: Array, headings: tuple[str, ...], bin_width: float) -> MeasuredPulse:
    """The pulse in (samples,) counts that are `bin_width` seconds apart, or in two columns of time and count."""
    samples, spacing = array.squeeze().astype(np.float64), bin_width
    if not np.isfinite(samples).all():
        raise InputError("instrument.pulse_shape holds missing or infinite values. Remove or correct them.")
    if samples.ndim == 2 and min(samples.shape) == 2:
        samples, spacing = _from_table(samples if samples.shape[1] == 2 else samples.T, headings, bin_width)
    if samples.ndim != 1 or samples.max(initial=0) <= 0:
        raise InputError(
            f"instrument.pulse_shape must be one row of counts, not all zero, or two columns of time and count; "
            f"it is {'x'.join(map(str, array.shape))}."
        )
    if len(samples) >= FEW_SAMPLES and (np.diff(samples) > 0).all():
        raise InputError("instrument.pulse_shape only rises, like a time axis. Give the counts.")
    if len(samples) >= FEW_SAMPLES and samples.min() > -samples.max() / 2:
        samples = _without_floor(_unwrapped(samples))
    return MeasuredPulse(samples, spacing)


def _from_table(table: Array, headings: tuple[str, ...], bin_width: float) -> tuple[Array, float]:
    """Evenly spaced counts, and their spacing in seconds."""
    steps = np.diff(table, axis=0)
    column = next((at for at in (0, 1) if (steps[:, at] > 0).all() or (steps[:, at] < 0).all()), None)
    if column is None:
        raise InputError("instrument.pulse_shape has two columns, but neither holds times that rise. Sort it by time.")
    time, counts = table[table[:, column].argsort()].T[[column, 1 - column]]
    step = float(np.median(np.diff(time)))
    places = (time - time[0]) / (time[-1] - time[0]) * (len(time) - 1)
    if abs(places - np.arange(len(time))).max() < 0.5:  # even, but for the printed decimals
        step = (time[-1] - time[0]) / (len(time) - 1)
    elif (time[-1] - time[0]) / step < LIMITS["time bins"]:
        counts = np.interp(np.arange(time[0], time[-1] + step / 2, step), time, counts)
    else:
        raise InputError("The times of instrument.pulse_shape are far from evenly spaced. Resample it.")
    spacing = step * _time_unit(headings[column] if headings else "", step, bin_width)
    return counts, bin_width if math.isclose(spacing, bin_width, rel_tol=1e-4) else spacing


def _time_unit(heading: str, step: float, bin_width: float) -> float:
    """Seconds of the unit that the heading names, or in which the `step` is a tick."""
    words = re.findall(r"[^\W\d_]+", heading.casefold())
    unit = next((SECONDS[word] for word in reversed(words) if word in SECONDS), None)
    if unit and step * unit < LONGEST_TICK:
        return unit
    if step == 1 or {"bin", "bins", "tick", "ticks", "channel", "index"} & set(words):
        return bin_width
    if step < 1e-7:  # so small a step is in seconds
        return 1
    if unit := next((unit for unit in (1e-12, 1e-9, 1e-6) if math.isclose(step * unit, bin_width, rel_tol=0.01)), None):
        return unit
    raise InputError(
        f"The times of instrument.pulse_shape step by {step:g}, in no known unit. "
        "Name it in the column's heading, as in time (ns), or give the times in seconds."
    )


def _smoothed(samples: Array, width: float, mode: str = "constant") -> Array:
    from scipy.ndimage import gaussian_filter1d

    return gaussian_filter1d(samples, width, mode=mode)


def _noise(samples: Array) -> float:
    """The standard deviation of the floor, from neighbours' differences; the largest belong to the pulse."""
    steps = np.sort(abs(np.diff(samples)))
    return float(np.sqrt(np.mean(steps[: max(len(steps) * 3 // 4, 1)] ** 2) / (2 * TRIMMED_VARIANCE)))


def _unwrapped(samples: Array) -> Array:
    """A histogram over a period may begin within the pulse. It is then cut anew, in its longest quiet stretch."""
    # Where most samples are above 0, the others lie outside the timer's range, and say nothing of the floor.
    recorded = samples[samples > 0] if np.mean(samples > 0) > 0.5 else samples
    floor = float(np.quantile(recorded, 0.25))
    quiet = _smoothed(samples, 1, "wrap") - floor < max(QUIET * (samples.max() - floor), SURE * _noise(samples))
    top = int(samples.argmax())
    edges = np.flatnonzero(np.diff(np.roll(quiet, -top), prepend=False, append=False)).reshape(-1, 2) + top
    if not len(edges):
        return samples
    start, stop = edges[np.diff(edges).argmax()].tolist()
    at_the_ends = start <= len(samples) <= stop
    follows_peak = stop < len(samples) and quiet[-1]  # the gap before a late echo
    if at_the_ends or follows_peak or stop - start < len(samples) / 10:
        return samples
    return np.roll(samples, -((start + stop) // 2))


def _without_floor(samples: Array) -> Array:
    """Take off the flat floor that shows at the quieter end, and the noise that it leaves far from the pulse."""
    recorded = np.flatnonzero(samples)
    inner = samples[recorded[0] : recorded[-1] + 1]  # a timer's range may end before the histogram does
    if len(inner) < len(samples) / 2 or np.median(inner) > samples.max() / 2:
        inner = samples
    end = max(len(inner) // 10, 1)
    ends = min(inner[:end], inner[-end:], key=np.mean)
    excess = samples - ends.mean()
    noise = min(_noise(inner), float(ends.std()))
    width = max(lobe_width(samples), 1)
    # Smoothing by a Gaussian of `width` divides the noise by the root of 2 sqrt(pi) width.
    sure = _smoothed(excess, width) > SURE * noise / math.sqrt(2 * math.sqrt(math.pi) * width)
    return np.maximum(excess, 0) * (sure | (excess == excess.max()))

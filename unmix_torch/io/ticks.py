"""From the times in a file to checked, whole ticks."""

import math

import numpy as np

from unmix_torch.errors import InputError, check_number, warn
from unmix_torch.io._account import PAST_GIVEN_PERIOD
from unmix_torch.io.recording import Array, Recording
from unmix_torch.physics.instrument import Instrument

FINE_TICK = 10e-12  # seconds; rounding to it adds under half a millimetre to a photon's spread
LONGEST_TICK = 1e-4  # seconds; a longer one is a number typed without its unit
FEMTOSECOND = 1e-15
FAR_PAST, FEW_STRAYS = 1.1, 0.01  # times the period; and the share of the photons that may lie beyond that
NO_TICK = "The tick length is not in the file. Give it, as in instrument.bin_width=8ps"


def whole_ticks(time: Array, bin_width: float | None, time_unit: float | None) -> tuple[Array, float]:
    """Give (photons,) integer ticks, and the seconds of one.

    Args:
        time: (photons,) in ticks of `bin_width`, or in units of `time_unit` seconds where the file states one.
    """
    earliest, latest = (float(time.min()), float(time.max())) if len(time) else (0, 0)
    if not math.isfinite(earliest + latest):
        raise InputError("Some times are NaN or infinite. Remove those photons.")
    if earliest < 0:
        raise InputError(f"Some times are negative ({earliest:g}). Remove them, or count from the laser pulse.")
    if bin_width is None:
        if time_unit is None:
            raise InputError(NO_TICK)
        bin_width = _grid_of(time, time_unit)
    check_number("instrument.bin_width", bin_width, exclusive=True)
    if time_unit is not None and time_unit != bin_width:
        time = time.astype(np.float64) * (time_unit / bin_width) + 1e-3  # the slack forgives printed decimals
    elif time.dtype.kind == "f" and len(time):
        time, bin_width = _keep_fractions(time, bin_width, latest)
    if bin_width > LONGEST_TICK:
        raise InputError(f"instrument.bin_width is {bin_width:g} seconds. Give it with its unit, as in 8ps.")
    if time.dtype.kind in "iu" and latest < 2**53:
        return time, bin_width
    if len(time) and float(time.max()) >= 2**53:
        raise InputError(f"The times reach {latest:g}. Check their unit, and count from the last laser pulse.")
    return time.astype(np.int64), bin_width


def before_period_stop(recording: Recording, stop: int | None) -> Recording:
    """The photons before the tick `stop`. Those in that very tick, which the period's end may cut, go unremarked."""
    if stop is None or (latest := int(recording.time.max(initial=0))) < stop:
        return recording
    keep = recording.time < stop
    if latest > stop:
        warn(f"Dropped {recording.photons(~keep):,} photons that lie past instrument.period.")
    return recording.keeping(keep, PAST_GIVEN_PERIOD)


def period_stop(tick: Array, instrument: Instrument, repeats: Array | None) -> int | None:
    """The first tick past the period, if that is known. More than a few photons far past it mean a wrong unit."""
    if instrument.period is None:
        return None
    end = max(instrument.period, instrument.gate[1] if instrument.gate else 0) / instrument.bin_width
    stop, latest = math.ceil(end - 1e-3), int(tick.max(initial=0))
    if latest >= stop and _photons(tick > FAR_PAST * end + 1, repeats) > FEW_STRAYS * _photons(tick >= 0, repeats):
        raise InputError(
            f"The times reach {latest * instrument.bin_width:.3g} s, far past the period of {instrument.period:.3g} s: "
            "a wrong unit? Check instrument.bin_width and instrument.period, and count from the last laser pulse "
            "or give dwell."
        )
    return stop


def _photons(among: Array, repeats: Array | None) -> int:
    return int(np.count_nonzero(among) if repeats is None else repeats.sum(where=among))


def forward_ticks(tick: Array, instrument: Instrument, bins: int | None) -> Array:
    """Ticks since the pulse, from ticks until the next one. Without a period, the histogram's `bins` stand for it."""
    period = bins if instrument.period is None else instrument.period / instrument.bin_width
    if period is None:
        raise InputError("reversed=true counts back from the next pulse. Give its time, as in instrument.period=100ns")
    return (round(period) - 1 - tick.astype(np.int32 if period < 2**30 else np.int64)) % math.ceil(period - 1e-3)


def _keep_fractions(time: Array, bin_width: float, latest: float) -> tuple[Array, float]:
    """Divide a coarse tick by a power of ten, if the times are finer than it."""
    fraction = time - np.floor(time)
    if 0 < latest < 1 and bin_width < 1e-7:
        raise InputError("All times are under one tick: a wrong unit? For seconds give instrument.bin_width=1s.")
    if fraction.min() == fraction.max() and (fraction[0] == 0 or bin_width <= LONGEST_TICK):
        return time, bin_width
    parts = 10 ** max(math.ceil(math.log10(bin_width / FINE_TICK) - 1e-9), 0)
    return time.astype(np.float64) * parts, bin_width / parts


def _grid_of(time: Array, time_unit: float) -> float:
    """The timer's tick, where times in a stated unit are all multiples of one; else a picosecond."""
    femtoseconds = np.unique(time).astype(np.float64) * (time_unit / FEMTOSECOND)
    if len(femtoseconds) < 16 or femtoseconds[-1] >= 2**53:  # a few times share a divisor by chance
        return 1e-12
    times = np.rint(femtoseconds).astype(np.int64)
    step = int(np.gcd.reduce(times))
    if (times // step % 2).all():  # the centres of ticks
        step *= 2
    return float(f"{max(step, 1000)}e-15")

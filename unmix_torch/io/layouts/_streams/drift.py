"""Without a sync, checks the laser's nominal period against the photons.

If that period is off by a share e, the phase p of the returns drifts by D = e * (pulses in the stream) periods from the
stream's start, u = 0, to its end, u = 1. The check finds the D that makes the histogram of p - D u sharpest, where

    sharpness = sum over the harmonics k of (|sum over the N photons of exp(2 pi i k (p - D u))|^2 / N - 1)
"""

import math

import numpy as np

from unmix_torch.errors import warn
from unmix_torch.io._keys import spell
from unmix_torch.io.layouts._streams.divider import RATE_ERROR
from unmix_torch.io.layouts._streams.scans import Scan
from unmix_torch.io.layouts._streams.source import Events
from unmix_torch.io.recording import Array

COARSE_STEPS = 1 << 16  # of u, for a first search over drifts of up to half as many periods
ZOOMS = (8, 64, 512)  # the harmonics of each finer search
FINE_STEPS, TRIALS = 64, 65  # of u, and of D, in a finer search
BINS_IN_WAVELENGTH = 8  # of the highest harmonic
SHARPER = 2  # times, for a drift to be reported
BETTER_BY_LINE = 2.5  # standard errors, for it to be put down to the scene
BEYOND_NOISE = 10  # standard deviations of the sharpness of random phases


def warn_of_drift(photons: Events, period: float, scan: Scan, clock_unit: float) -> None:
    """`photons` are a sample of the whole stream, timed by the nominal `period`, which is in units of the clock."""
    assert photons.time is not None
    duration = float(np.ptp(photons.clock))
    if duration * RATE_ERROR < period:  # too few pulses for the searches below
        return
    phase, progress = photons.time / period, (photons.clock - photons.clock.min()) / duration
    harmonics = int(min(ZOOMS[-1], period // 2)) if photons.time.dtype.kind != "f" else ZOOMS[-1]
    if harmonics < ZOOMS[0]:
        return
    drift = _coarse_drift(phase, progress, RATE_ERROR * duration / period)
    for zoom in ZOOMS:
        drift += _finer_drift(phase - drift * progress, progress, min(zoom, harmonics))
    sharpest = _sharpness(phase - drift * progress, harmonics)
    if sharpest < max(SHARPER * _sharpness(phase, harmonics), BEYOND_NOISE * math.sqrt(harmonics)):
        return
    # A floor or a tilted wall moves the returns too, but from line to line, and not along each line.
    frame, visit = scan.locate(photons)
    line = np.unique(frame * scan.shape[0] + visit // scan.shape[1], return_inverse=True)[1]
    by_line = (np.bincount(line, progress) / np.bincount(line))[line]
    if _lead(phase - drift * by_line, phase - drift * progress, harmonics) > BETTER_BY_LINE:
        return
    error, seconds = drift * period / duration, period * clock_unit
    better = spell(**{"instrument.period": f"{seconds / (1 - error) * 1e9:.12g}ns"})
    warn(
        f"The returns drift steadily along the stream, by {drift * seconds * 1e9:.3g} ns in all. Unless the scene is "
        f"tilted or moves so, the period is off by {abs(error) * 1e6:.3g} ppm, and the depths are wrong. "
        f"If a channel has the laser's pulses, give sync_channel. If not, try {better}"
    )


def _coarse_drift(phase: Array, progress: Array, most: float) -> float:
    """In periods, up to `most`, from the spectrum of the first harmonic along the stream."""
    step, angle = (progress * (COARSE_STEPS - 1)).astype(np.int64), 2 * np.pi * phase
    harmonic = np.bincount(step, np.cos(angle), COARSE_STEPS) + 1j * np.bincount(step, np.sin(angle), COARSE_STEPS)
    power = abs(np.fft.fft(harmonic, 2 * COARSE_STEPS)) ** 2 / len(phase)
    drifts = np.fft.fftfreq(2 * COARSE_STEPS, 1 / COARSE_STEPS)
    power[abs(drifts) > most] = 0
    return float(drifts[power.argmax()]) if power.max() > math.log(len(power)) + BEYOND_NOISE else 0.0


def _finer_drift(phase: Array, progress: Array, harmonics: int) -> float:
    """The best of some drifts about 0, which lie a quarter of the highest harmonic's wavelength apart."""
    bins = 2 * harmonics
    cell = np.minimum(progress * FINE_STEPS, FINE_STEPS - 1).astype(np.int64) * bins + _bin_of(phase, bins)
    spectra = np.fft.rfft(np.bincount(cell, minlength=FINE_STEPS * bins).reshape(FINE_STEPS, bins))[:, 1:]
    turns = 2j * np.pi * np.outer(np.linspace(0, 1, FINE_STEPS), np.arange(1, harmonics + 1))
    spacing = 1 / (4 * harmonics)
    first, step, sharpness = -(TRIALS // 2) * spacing, np.exp(turns * spacing), []
    spectra = spectra * np.exp(turns * first)
    for _ in range(TRIALS):
        sharpness.append((abs(spectra.sum(0)) ** 2).sum())
        spectra *= step
    return first + int(np.argmax(sharpness)) * spacing


def _sharpness(phase: Array, harmonics: int) -> float:
    return float((abs(_spectrum(phase, harmonics)[1:]) ** 2 / len(phase) - 1).sum())


def _lead(one: Array, other: Array, harmonics: int) -> float:
    """By how many standard errors the photons lie nearer to the peaks with `one` phase than with the `other`."""
    spectrum = (_spectrum(one, harmonics) + _spectrum(other, harmonics)) / 2
    spectrum[abs(spectrum) ** 2 < BEYOND_NOISE * len(one)] = 0
    density = np.fft.irfft(spectrum, bins := BINS_IN_WAVELENGTH * harmonics)
    gain = density[_bin_of(one, bins)] - density[_bin_of(other, bins)]
    return float(gain.sum() / (np.linalg.norm(gain) or 1))


def _spectrum(phase: Array, harmonics: int) -> Array:
    bins = BINS_IN_WAVELENGTH * harmonics
    return np.fft.rfft(np.bincount(_bin_of(phase, bins), minlength=bins))[: harmonics + 1]


def _bin_of(phase: Array, bins: int) -> Array:
    return np.floor(phase * bins).astype(np.int64) % bins

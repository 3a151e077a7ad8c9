"""Draws photons from a photon model: signal and background as the two Poisson processes of equations (9) to (12)."""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from unmix_torch.physics.model import PhotonModel


def draw(
    model: PhotonModel, rows: slice, depth: Tensor, signal: Tensor, rng: np.random.Generator
) -> tuple[NDArray[np.int64], NDArray[np.int64], NDArray[np.bool_]]:
    """The photons that some `rows` record of surfaces with (surfaces, rows, W) `depth` in metres and `signal`.

    Returns:
        Each photon's pixel, counted from the first of `rows`; its tick; and whether it is signal.
    """
    echo_pixel, echo_edge = _returned(model, rows, depth, signal, rng)
    stray_pixel, stray_tick = model.background.draw(rows, rng)
    pixel = np.concatenate([echo_pixel, stray_pixel])
    tick = np.concatenate([echo_edge.astype(np.int64), stray_tick])
    is_signal = np.arange(len(pixel)) < len(echo_pixel)
    if model.detector is None:
        return pixel, tick, is_signal
    edge = np.concatenate([echo_edge, stray_tick + rng.random(len(stray_tick))])
    pulse = rng.integers(model.pulses[rows].round().long().numpy().ravel()[pixel])
    recorded = model.detector.detect(pixel, pulse, edge, model.timing)
    return pixel[recorded], tick[recorded], is_signal[recorded]


def _returned(
    model: PhotonModel, rows: slice, depth: Tensor, signal: Tensor, rng: np.random.Generator
) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
    """The pixel of each signal photon that arrives within the gate, and how many ticks after the gate opens."""
    instrument, widths = model.instrument, model.widths
    assert instrument.pulse is not None
    offset = torch.as_tensor(instrument.time_offset, dtype=torch.float64).expand(model.shape)[rows]
    delay = (depth.double() * 2 / instrument.speed_of_light + offset).numpy().ravel()
    widest = 1.0 if widths.values is None else float(widths.values.max())
    source = np.arange(len(delay)).repeat(rng.poisson(signal.numpy().ravel() * widest))
    arrival = delay[source] + instrument.pulse.sample(len(source), rng)
    first = instrument.gate_ticks[0]
    if instrument.period is not None:
        start = first * instrument.bin_width
        arrival = (arrival - start) % instrument.period + start
    edge = arrival / instrument.bin_width - first
    kept = (edge >= 0) & (edge < model.axis.span)
    if widths.values is not None:
        kept &= rng.random(len(edge)) * widest < np.asarray(widths.at(torch.from_numpy(edge - 0.5)))
    return source[kept] % depth[0].numel(), edge[kept]

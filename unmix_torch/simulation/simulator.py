"""Turns a scene and an instrument into a capture."""

import os
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unmix_torch._kernels.photon_store import order_events
from unmix_torch.capture import Capture, Truth
from unmix_torch.errors import InputError, check_number
from unmix_torch.physics import PhotonModel
from unmix_torch.physics.instrument import PLAIN_PROFILES, Instrument
from unmix_torch.physics.pulse import GaussianPulse
from unmix_torch.physics.sampling import draw
from unmix_torch.simulation.scenes import EMBEDDED, Scene, load_scene

PROTOCOLS = {
    "paper": Instrument(bin_width=1e-12, period=100e-9, pulse=GaussianPulse(135e-12)),
    "histogram": Instrument(bin_width=80e-12, period=1024 * 80e-12, pulse=GaussianPulse(135e-12)),
}
PULSES_PER_SIGNAL_PHOTON = 500
MAX_PHOTONS = 1_000_000_000
PHOTONS_AT_ONCE = 1 << 20


def simulate(
    scene: Scene | str | os.PathLike[str] = EMBEDDED,
    *,
    signal: float = 2.0,
    background: float = 50.0,
    protocol: str = "paper",
    veil: float | None = None,
    veil_share: float = 0.5,
    seed: int = 0,
    **instrument: Any,
) -> Capture:
    """Simulate a capture, with its truth, its labels and its true calibration.

    Args:
        scene: a `Scene`, or what `load_scene` takes.
        signal, background: mean photons that arrive at a pixel.
        protocol: `paper` (signal follows intensity, background is uniform) or `histogram` (signal follows
            intensity / depth^2, background follows intensity, 1,024 bins).
        veil: depth in metres of a partly transparent sheet, which adds a second return to every pixel.
        veil_share: the share of the signal that the sheet returns.
        instrument: fields of `Instrument` that replace the protocol's.
    """
    check_number("signal", signal)
    check_number("background", background)
    if protocol not in PROTOCOLS:
        raise InputError(f"protocol must be one of {', '.join(PROTOCOLS)}, not {protocol!r}.")
    if not isinstance(scene, Scene):
        scene = load_scene(scene)
    ambient: float | Tensor = background
    brightness = scene.intensity
    if protocol == "histogram":
        ambient = _with_mean(scene.intensity, background)
        brightness = scene.intensity / scene.depth.clamp(min=1e-3) ** 2
    truth = Truth(scene.depth[None], _with_mean(brightness, signal)[None])
    if veil is not None:
        check_number("veil", veil, exclusive=True)
        check_number("veil_share", veil_share, 0, 1)
        sheet = torch.ones_like(truth.layer_depth)
        depth, order = torch.cat([veil * sheet, truth.layer_depth]).sort(0)
        returns = torch.cat([veil_share * signal * sheet, (1 - veil_share) * truth.layer_signal])
        truth = Truth(depth, returns.gather(0, order))
    pulses = max(1000, round(PULSES_PER_SIGNAL_PHOTON * signal))
    lidar = replace(PROTOCOLS[protocol], **{"background": ambient, "pulses": pulses, **instrument})
    response = PhotonModel(_gated(lidar), (len(scene.depth), scene.depth.shape[1])).response.detach()
    return draw_photons(Truth(truth.layer_depth, truth.layer_signal * response), lidar, seed)


@torch.no_grad()
def draw_photons(truth: Truth, instrument: Instrument, seed: int = 0) -> Capture:
    """Draw a capture. The instrument needs a pulse, a background, and a period or a gate."""
    check_number("seed", seed, whole=True)
    if instrument.pulse is None or instrument.background is None:
        raise InputError("To draw photons, the instrument needs a pulse and a background.")
    height, width = truth.depth.shape
    mask = torch.zeros(height, width, dtype=torch.bool) if instrument.mask is None else instrument.mask
    plain: dict[str, Any] = {key: word for key, word in PLAIN_PROFILES.items() if getattr(instrument, key) is None}
    model = PhotonModel(replace(_gated(instrument), mask=mask, **plain), (height, width))
    expected = float(truth.layer_signal.sum(dtype=torch.float64) + model.background.photons.sum(dtype=torch.float64))
    if expected > MAX_PHOTONS:
        raise InputError(
            f"That is {expected:.2g} photons, over the limit of {MAX_PHOTONS:,}; lower signal or background."
        )
    rng = np.random.default_rng(seed)
    step = max(1, int(PHOTONS_AT_ONCE * height / (expected + 1)))
    bands = []
    for top in range(0, height, step):
        rows = slice(top, min(top + step, height))
        pixel, tick, is_signal = draw(model, rows, truth.layer_depth[:, rows], truth.layer_signal[:, rows], rng)
        bands.append(order_events(pixel, tick, 0, (rows.stop - top, width), is_signal))
    ticks, counts, labels = map(
        torch.cat, zip(*((tally.ticks, tally.lengths, label) for tally, label in bands), strict=True)
    )
    return Capture(ticks, counts, model.instrument, model.instrument.gate_ticks[0], labels, truth).with_instrument()


def _gated(instrument: Instrument) -> Instrument:
    if instrument.gate is None and instrument.period is not None:
        return replace(instrument, gate=(0.0, instrument.period))
    return instrument


def _with_mean(image: Tensor, mean: float) -> Tensor:
    return image * (mean / float(image.mean())) if image.any() else image

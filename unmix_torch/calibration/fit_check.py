"""Compares the photons with what a fitted model expects, over the image and over time."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from unmix_torch._kernels.ragged import chunk_budget
from unmix_torch._kernels.threads import even_slices, map_batches
from unmix_torch.calibration._checks import DETECTOR_CURE, check_count_rate, check_scatter, check_skew
from unmix_torch.capture import Capture
from unmix_torch.errors import warn
from unmix_torch.photons.returns import signed_poisson_llr
from unmix_torch.result import Result

ZONES = (-1.5, 0.0, 1.5)  # pulse widths from the return that bound the two halves of its core
SAMPLE_PHOTONS, SAMPLE_PIXELS = 1 << 19, 1 << 11
GATE_BINS = 64
OFFSETS = torch.arange(-12, 12.1, 0.5, device="cpu")  # pulse widths
SIGMAS = 6  # standard errors that a departure must reach
MOST_TAIL = 0.06  # of the signal
MOST_UNEXPLAINED, MOST_UNEVENNESS = 0.3, 0.15  # of the signal, and of the background
MOST_DEPLETION = 0.25  # of the background after a return


@torch.no_grad()
def check_fit(capture: Capture, result: Result) -> Result:
    """The result with its `misfit` and `residual`. Where the model fails, this warns of the likely cause."""
    depth, signal = result.surfaces()
    fitted = capture.time_at(result.depth), capture.time_at(depth), signal * capture.live
    misfit, residual = _misfit(capture, *fitted), _check_sample(capture, *fitted, result.valid)
    return replace(result, misfit=misfit * capture.live, residual=residual)


def _check_sample(capture: Capture, *images: Tensor) -> dict[str, dict[str, list[float]]]:
    """Warn of what some of the pixels show, and give their `Result.residual`."""
    counts = capture.counts
    pixels = capture.random_pixels(min(SAMPLE_PHOTONS, SAMPLE_PIXELS * math.ceil(capture.photons / counts.numel())))
    sample = capture.of_pixels(pixels)
    strongest, time, signal, valid = (image.flatten(-counts.ndim)[..., pixels] for image in images)
    width = math.ceil(capture.span / GATE_BINS)  # whole ticks, or the bins make a comb
    gate = torch.arange(0, capture.span + width, width, dtype=torch.int32, device="cpu").clamp(max=capture.span)
    over_gate = _between(sample, gate[:, None, None].expand(-1, *sample.shape), time, signal).sum((2, 3))
    offsets = OFFSETS * max(capture.pulse.sigma, 1)
    about_return = (_between(sample, _edges(sample, strongest, offsets[:, None, None]), time, signal) * valid).sum(
        (2, 3)
    )

    is_saturated = check_count_rate(capture) or check_scatter(capture) or _check_depletion(capture, about_return)
    if not is_saturated and len(time) == 1:  # among layers, what trails a return may be the next one
        _check_tail(about_return)
    _check_unexplained(over_gate)
    check_skew(capture)
    tick = capture.instrument.bin_width
    return {
        "gate": _curves((gate + capture.origin) * tick, over_gate),
        "return": _curves(offsets * tick, about_return),
    }


def _edges(capture: Capture, time: Tensor, offsets: Tensor) -> Tensor:
    """The first whole ticks from these `offsets` after each time, within the gate."""
    return (time + offsets).ceil().int().clamp(0, capture.span)


def _misfit(capture: Capture, strongest: Tensor, time: Tensor, signal: Tensor) -> Tensor:
    """(H, W) the reduced deviance of three counts: of the two halves of the return's core, and of all the rest."""
    model, (height, width) = capture.model, capture.shape
    zones = torch.tensor(ZONES, device="cpu").view(-1, *[1] * strongest.ndim) * capture.pulse.sigma
    edges = _edges(capture, strongest, zones)
    background = model.background_before(torch.cat([edges, torch.full_like(edges[:1], capture.span)]))
    images = model.pixels, edges, background * capture.live, time, signal, capture.counts

    def deviance(rows: slice) -> Tensor:
        pixels, edges, background, time, signal, counts = (image[..., rows, :] for image in images)
        seen, expected, _ = _counts(capture, pixels, edges, background[:-1], time, signal)
        everything = background[-1] + (signal * model.detectable(pixels, time)).sum(0)
        rest = signed_poisson_llr(counts - seen.sum(0), (everything - expected.sum(0)).clamp(min=1e-3))
        return 2 * (signed_poisson_llr(seen, expected).abs().sum(0) + rest.abs()) / len(ZONES)

    bands = even_slices(height, max(chunk_budget(capture.device) // (16 * width), 1))
    return torch.cat(map_batches(deviance, bands, capture.device), -2)


def _between(capture: Capture, edges: Tensor, time: Tensor, signal: Tensor) -> Tensor:
    """(3, bins, H, W) between (bins + 1, H, W) edges: the photons seen, those expected, and the background in those."""
    model = capture.model
    return _counts(capture, model.pixels, edges, model.background_before(edges) * capture.live, time, signal)


def _counts(capture: Capture, pixels: Tensor, edges: Tensor, background: Tensor, *surfaces: Tensor) -> Tensor:
    """`_between` of some `pixels`, given their `background` before the edges, and their times and signals."""
    returned = sum(capture.model.signal_before(pixels, edges, *surface) for surface in zip(*surfaces, strict=True))
    return torch.stack([capture.tally.photons_before_tick(pixels, edges), background + returned, background]).diff(
        dim=1
    )


def _curves(edges: Tensor, counts: Tensor) -> dict[str, list[float]]:
    return dict(zip(("edges", "seen", "expected", "background"), (edges.tolist(), *counts.tolist()), strict=True))


def _flanks(counts: Tensor, near: float, far: float) -> tuple[Tensor, Tensor]:
    """(3,) sums of a histogram over `OFFSETS`, from `near` to `far` pulse widths before the return, and after it."""
    middles = (OFFSETS[1:] + OFFSETS[:-1]) / 2
    early, late = (counts[:, (side * middles > near) & (side * middles < far)].sum(1) for side in (-1, 1))
    return early, late


def _check_depletion(capture: Capture, about_return: Tensor) -> bool:
    early, late = _flanks(about_return, 4, 12)
    expected = late[2] * early[0] / early[1]
    noise = (expected * (1 + expected / early[0])).sqrt()
    if not expected - late[0] > torch.maximum(SIGMAS * noise, MOST_DEPLETION * expected):
        return False
    cure = DETECTOR_CURE if capture.model.detector is None else "Check instrument.pulses and instrument.dead_time."
    warn(
        f"The background falls by {1 - late[0] / expected:.0%} after each return, so the detector is blind for a while "
        f"(pile-up or dead time): depths come out too near, and the signal too low. {cure}"
    )
    return True


def _check_tail(about_return: Tensor) -> None:
    early, late = _flanks(about_return, 2, 12)
    signal, lopsided = (about_return[1] - about_return[2]).sum(), (late[0] - late[1]) - (early[0] - early[1])
    if lopsided > torch.maximum(SIGMAS * (early[0] + late[0] + 1).sqrt(), MOST_TAIL * signal):
        warn(
            f"The returns trail off: {lopsided / (signal + lopsided):.0%} of their photons come later than the pulse "
            "allows, so depths come out too far. Give instrument.pulse_shape=estimate, or a file of the pulse."
        )


def _check_unexplained(over_gate: Tensor) -> None:
    seen, expected, background = over_gate
    # Photons in the bin beside their return's are not unexplained.
    shortfall = torch.nn.functional.pad((expected - seen).clamp(min=0), (1, 1))
    excess = seen - expected - shortfall[2:] - shortfall[:-2]
    clear = excess > torch.maximum(SIGMAS * (expected + 1).sqrt(), MOST_UNEVENNESS * background)
    if excess[clear].sum() > MOST_UNEXPLAINED * (expected - background).sum().clamp(min=0.02 * float(seen.sum())):
        warn(
            f"The fit leaves {excess[clear].sum() / seen.sum():.0%} of the photons unexplained. If pixels see a second "
            "surface, give method=soft method.surfaces=2. If the background is not flat in time, give "
            "instrument.background_shape=estimate, and no instrument.background."
        )

"""What the network sees of a capture and a first result: images in pulse widths and photons."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from unmix_torch._kernels.ragged import chunk_budget, large_empty
from unmix_torch._kernels.threads import even_slices, map_batches, with_margin
from unmix_torch.capture import Capture
from unmix_torch.methods.learned._proposals import (
    CANDIDATES,
    NEARBY,
    RADII,
    CandidateScores,
    nearby_depths,
    score_candidates,
)
from unmix_torch.optim.filters import box_mean, image_mean, image_sum
from unmix_torch.result import Result

__all__ = ["CANDIDATES", "CHANNELS", "FEATURES", "RADII", "Inputs", "network_inputs", "pulse_width", "recorded_share"]

FEATURES = 3 * CANDIDATES + 19
OWN = 16  # features that describe the first depth; those of the other candidates follow
LIMIT = 8.0  # no feature leaves the range that training covers by much
DARK = 0.02  # photons; keeps ratios finite


class Inputs(NamedTuple):
    """Each is (..., channels, H, W). None depends on the depth's offset or on a direction in the image.

    Attributes:
        features: `FEATURES` images of about unit size.
        offsets: from the first depth to each of the `CANDIDATES` depths, in pulse widths.
        signals: the first signal; the signal if it had the background's texture; the size of its error; in photons.
        spread: the first depth's standard deviation, in pulse widths.
    """

    features: Tensor
    offsets: Tensor
    signals: Tensor
    spread: Tensor


CHANNELS = (FEATURES, CANDIDATES, 3, 1)


def has_log_odds(inputs: Inputs, least: float) -> Tensor:
    """(B, CANDIDATES, H, W) where the pixel's own photons give a return at a candidate more than `least` log-odds."""
    nearby, proposed = inputs.features[:, OWN:].split([3 * (NEARBY - 1), FEATURES - OWN - 3 * (NEARBY - 1)], 1)
    gains = torch.cat([nearby.chunk(3, 1)[1], proposed.split(CANDIDATES - NEARBY, 1)[1]], 1)
    lacking = _asinh(least - (2 * inputs.features[:, :1]).sinh())
    return torch.cat([lacking < 0, gains > lacking], 1)


def pulse_width(capture: Capture) -> float:
    """The pulse's standard deviation, in metres of depth."""
    return capture.pulse.sigma * capture.metres_per_tick


def recorded_share(capture: Capture, first: Result) -> Tensor | float:
    """(H, W) the share of the signal that the detector is ready for. The network works in recorded photons."""
    model = capture.model
    return (
        1.0 if model.detector is None else model.detectable(model.pixels, capture.time_at(first.depth)).clamp(min=0.01)
    )


def network_inputs(capture: Capture, first: Result, rivals: Tensor | None = None) -> Inputs:
    """Describe a calibrated capture and its `first` result. `rivals` are those of `Soft`'s surface, if known."""
    model, sigma, live = capture.model, capture.pulse.sigma, capture.live.float()
    frames = (capture.time_at(first.depth) - model.skew).view(-1, *capture.shape)
    time = torch.stack([model.axis.unwrap(frame) for frame in frames]).view_as(live)
    depth = (time - image_mean(time)) / sigma
    spread = torch.ones_like(depth) if first.depth_std is None else first.depth_std / pulse_width(capture)
    spread, detectable = spread.clamp(1e-2, 1e3), recorded_share(capture, first)
    rivals = torch.stack([time, time, 0 * live, 0 * live]) if rivals is None else rivals
    offsets = torch.cat([nearby_depths(depth, spread) - depth, model.axis.lag(rivals[:2] - time) / sigma])
    time, signal, reach = time + model.skew, first.signal * detectable, min(2 * sigma, capture.span / 2)
    local = box_mean(signal, 3)
    # In the dark, a candidate is judged as if it were a little brighter: it may be the surface that was missed.
    assumed = torch.maximum(signal, local / 2) + DARK
    heard = score_candidates(capture, time, offsets, assumed / detectable)
    stray = model.expected_background(model.pixels, time - reach, time + reach)
    level = box_mean(capture.background, 3) + DARK
    texture, noise = (capture.background + DARK) / level, (local + stray + DARK).sqrt()
    surplus = (heard.close - stray - signal * capture.pulse.share(4 * sigma)) * live
    # A beam wider than the pixel puts the edges' photons between the surfaces. Only the whole image shows that.
    between = heard.in_gap * heard.at_rim
    blending = image_sum(between) / (image_sum(assumed * heard.at_rim) + 2 * image_sum(between.square()).sqrt() + 1)
    whole = [8 * blending - 0.5, (image_mean(heard.has_gap) + 0.01).log() + 2]
    images = _Images(
        *(depth, spread, signal, local, assumed, surplus, stray, noise, level, texture),
        *(capture.counts.float(), first.valid.float(), live, rivals[2:]),
    )

    features = large_empty((FEATURES, *depth.shape), depth)

    def describe(band: slice) -> None:
        rows, inner = with_margin(band, 4)
        for index, image in enumerate(_features(_of_rows(images, rows), _of_rows(heard, rows), whole)):
            features[index, ..., band, :] = image[..., inner, :].clamp(-LIMIT, LIMIT)

    most = max(chunk_budget(capture.device) // (16 * capture.shape[1]), 64)
    has_graph = heard.log_odds.requires_grad  # which two threads must not extend at once
    map_batches(describe, even_slices(capture.shape[0], capture.shape[0] if has_graph else most), capture.device)
    return Inputs(features, heard.offsets, torch.stack([signal, texture * local, noise / 4]), spread[None])


@dataclass(frozen=True)
class _Images:
    """What `network_inputs` has worked out, in pulse widths and photons."""

    depth: Tensor
    spread: Tensor
    signal: Tensor
    local: Tensor
    assumed: Tensor
    surplus: Tensor
    stray: Tensor
    noise: Tensor
    level: Tensor
    texture: Tensor
    counts: Tensor
    valid: Tensor
    live: Tensor
    rival_chances: Tensor


def _of_rows(images: Any, rows: slice) -> Any:
    return replace(images, **{name: image[..., rows, :] for name, image in vars(images).items()})


def _features(seen: _Images, heard: CandidateScores, whole: list[Tensor]) -> list[Tensor]:
    """`FEATURES` images, in the order that stored weights expect. `whole` are numbers that describe all the image."""
    depth, signal, noise, live = seen.depth, seen.signal, seen.noise, seen.live
    expected = box_mean(seen.counts, 3) / box_mean(live, 3).clamp(min=1e-3)
    own = [
        _asinh(heard.log_odds[0]) / 2,
        _asinh((heard.claimed[0] - signal * live) / noise),
        _asinh(heard.slope / (seen.assumed + 1).sqrt()),
        _asinh(seen.surplus / noise),
        _asinh(3 * box_mean(seen.surplus, 1) / noise),
        _asinh(3 * (signal - seen.local) / noise),
        _asinh((seen.counts - expected) * live / (expected + 1).sqrt()) / 2,
        _asinh(5 * seen.texture.log()),
        _asinh(3 * (seen.texture * seen.local - signal) / noise),
        (signal + DARK).log().clamp(max=4) / 2,
        (seen.stray + DARK).log().clamp(max=2) / 2 + 1,
        seen.level.log().clamp(max=5) / 3,
        seen.spread.log() / 2 + 0.5,
        _asinh(3 * (depth - box_mean(depth, 4))) / 2,
        seen.valid - 1,
        live - 1,
    ]
    others = (
        _asinh(4 * heard.offsets) / 2,
        _asinh(heard.log_odds - heard.log_odds[0]),
        (heard.claimed - heard.claimed[0]) / noise,
    )
    nearby, proposed = (
        [image for kind in others for image in kind[run]] for run in (slice(1, NEARBY), slice(NEARBY, None))
    )
    context = [
        *((seen.rival_chances + 1e-9).log() / 4 + 3),
        _asinh(heard.in_gap / noise),
        *(number.expand_as(depth) for number in whole),
        _asinh(3 * (depth - box_mean(depth, 1))) / 2,
    ]
    return [*own, *nearby, *proposed, *context]


def _asinh(image: Tensor) -> Tensor:
    """Eight times as fast as torch's own on a CPU."""
    return ((image * image + 1).sqrt() + image.abs()).log().copysign(image)

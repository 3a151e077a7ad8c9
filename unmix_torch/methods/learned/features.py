"""What the network sees of a capture and of `Soft`'s result: images in pulse widths and photons."""

from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from unmix_torch._kernels.bands import in_bands
from unmix_torch.capture import Capture
from unmix_torch.methods.learned._proposals import (
    CANDIDATE_NAMES,
    CANDIDATES,
    NEARBY,
    CandidateScores,
    nearby_depths,
    score_candidates,
)
from unmix_torch.optim.filters import box_mean, image_mean, image_sum
from unmix_torch.result import Result

LIMIT = 8.0  # no feature leaves the range that training covers by much
DARK = 0.02  # photons; keeps ratios finite
SMOOTHING = 4  # about how many times smaller the error of `Soft`'s signal is than a pixel's noise
REACH = 4  # pixels; the radius of the widest box that a feature averages over
Images = TypeVar("Images", "_Images", CandidateScores)

_COMPARISONS = ("offset", "log_odds", "photons")
# In the order that stored weights expect. `_features` has the formulas, and docs/learned.md the meanings.
FEATURE_NAMES = (
    *("log_odds", "photons", "slope", "surplus", "local_surplus", "signal_contrast", "count_contrast"),
    *("texture", "texture_gain", "signal", "background_in_pulse", "background", "depth_std", "relief"),
    *("invalid", "masked"),
    *(f"{name}.{comparison}" for comparison in _COMPARISONS for name in CANDIDATE_NAMES[1:NEARBY]),
    *(f"{name}.{comparison}" for comparison in _COMPARISONS for name in CANDIDATE_NAMES[NEARBY:]),
    *("nearer_rival.probability", "farther_rival.probability", "photons_in_gap", "blending", "edge_share"),
    "fine_relief",
)
FEATURES = len(FEATURE_NAMES)


class FirstEstimate(NamedTuple):
    """`Soft`'s result, as the network sees it and as its output changes it. Each is (B, channels, H, W).

    None depends on the range, or on a direction in the image.

    Attributes:
        features: the network's input: an image of about unit size for each of `FEATURE_NAMES`.
        offsets: from the first depth to each candidate depth, in pulse widths.
        log_odds: the log-likelihood ratio that the pixel's own photons give a return at each candidate.
        signal: the recorded signal photons.
        textured_signal: the same, if the signal had the background's texture.
        signal_error: about the error of `signal`: the root of the photons in a pulse nearby, over `SMOOTHING`.
        depth_std: in pulse widths.
    """

    features: Tensor
    offsets: Tensor
    log_odds: Tensor
    signal: Tensor
    textured_signal: Tensor
    signal_error: Tensor
    depth_std: Tensor


FIELD_CHANNELS = (FEATURES, CANDIDATES, CANDIDATES, 1, 1, 1, 1)  # of each field of a `FirstEstimate`


class _Images(NamedTuple):
    """What the features are made of, in pulse widths and photons.

    Attributes:
        local_signal, local_background: means over 7 x 7 pixels.
        assumed_signal: the signal for which the candidates were scored.
        background_in_pulse: the background photons within two pulse widths of the depth.
        surplus: the photons there, less those that the first estimate expects.
        noise: the standard deviation of that count.
        texture: the background over its local mean.
        blending: the share of the signal at depth edges that lies between the two surfaces; one value an image.
        edge_share: the share of the pixels that lie at a depth edge; likewise.
    """

    depth: Tensor
    depth_std: Tensor
    signal: Tensor
    local_signal: Tensor
    assumed_signal: Tensor
    background_in_pulse: Tensor
    surplus: Tensor
    noise: Tensor
    local_background: Tensor
    texture: Tensor
    counts: Tensor
    valid: Tensor
    live: Tensor
    rival_probabilities: Tensor
    blending: Tensor
    edge_share: Tensor


def pulse_width(capture: Capture) -> float:
    """The pulse's standard deviation, in metres of depth."""
    return capture.pulse.sigma * capture.metres_per_tick


def recorded_share(capture: Capture, first: Result) -> Tensor | float:
    """(H, W) the share of the signal that the detector is ready for. The network works in recorded photons."""
    model = capture.model
    return (
        1.0 if model.detector is None else model.detectable(model.pixels, capture.time_at(first.depth)).clamp(min=0.01)
    )


def first_estimate(capture: Capture, first: Result, rivals: Tensor | None = None) -> FirstEstimate:
    """Describe a calibrated capture and its `first` result. `rivals` are those of `Soft`'s surface, if known."""
    model, sigma, live = capture.model, capture.pulse.sigma, capture.live.float()
    frames = (capture.time_at(first.depth) - model.skew).view(-1, *capture.shape)
    time = torch.stack([model.axis.unwrap(frame) for frame in frames]).view_as(live)
    depth = (time - image_mean(time)) / sigma
    depth_std = torch.ones_like(depth) if first.depth_std is None else first.depth_std / pulse_width(capture)
    depth_std = depth_std.clamp(1e-2, 1e3)
    if rivals is None:
        rivals = torch.stack([time, time, 0 * live, 0 * live])
    rival_times, rival_probabilities = rivals.chunk(2)  # as in `soft.Rivals`
    offsets = torch.cat([nearby_depths(depth, depth_std) - depth, model.axis.lag(rival_times - time) / sigma])

    time, detectable = time + model.skew, recorded_share(capture, first)
    signal = first.signal * detectable
    local_signal = box_mean(signal, 3)
    # In the dark, a candidate is judged as if it were a little brighter: it may be the surface that was missed.
    assumed_signal = torch.maximum(signal, local_signal / 2) + DARK
    scores = score_candidates(capture, time, offsets, assumed_signal / detectable)

    reach = min(2 * sigma, capture.span / 2)
    background_in_pulse = model.expected_background(model.pixels, time - reach, time + reach)
    local_background = box_mean(capture.background, 3) + DARK
    # A beam wider than the pixel puts the edges' photons between the surfaces. Only the whole image shows that.
    between = scores.in_gap * scores.at_rim
    at_edges = image_sum(assumed_signal * scores.at_rim) + 2 * image_sum(between.square()).sqrt() + 1
    images = _Images(
        depth=depth,
        depth_std=depth_std,
        signal=signal,
        local_signal=local_signal,
        assumed_signal=assumed_signal,
        background_in_pulse=background_in_pulse,
        surplus=(scores.close - background_in_pulse - signal * capture.pulse.share(4 * sigma)) * live,
        noise=(local_signal + background_in_pulse + DARK).sqrt(),
        local_background=local_background,
        texture=(capture.background + DARK) / local_background,
        counts=capture.counts.float(),
        valid=first.valid.float(),
        live=live,
        rival_probabilities=rival_probabilities,
        blending=(image_sum(between) / at_edges).expand_as(depth),
        edge_share=image_mean(scores.has_gap).expand_as(depth),
    )

    def features(rows: slice) -> Tensor:
        named = _features(_of_rows(images, rows), _of_rows(scores, rows))
        return torch.stack([named[name] for name in FEATURE_NAMES]).clamp(-LIMIT, LIMIT)

    height, width = capture.shape
    channels = (
        in_bands(features, height, cost=16 * width, device=capture.device, margin=REACH, least=16 * REACH),
        scores.offsets,
        scores.log_odds,
        signal[None],
        (images.texture * local_signal)[None],
        images.noise[None] / SMOOTHING,
        depth_std[None],
    )
    return FirstEstimate(*(each.view(len(each), -1, height, width).transpose(0, 1) for each in channels))


def _of_rows(images: Images, rows: slice) -> Images:
    return type(images)(*(image[..., rows, :] for image in images))


def _features(images: _Images, scores: CandidateScores) -> dict[str, Tensor]:
    """Each of `FEATURE_NAMES`. The factors and offsets only bring them to about unit size; weights depend on them."""
    depth, signal, noise, live = images.depth, images.signal, images.noise, images.live
    own_log_odds, own_photons = scores.log_odds[0], scores.claimed[0]  # the first candidate is the pixel's own depth
    local_counts = box_mean(images.counts, 3) / box_mean(live, 3).clamp(min=1e-3)
    nearer_rival, farther_rival = (images.rival_probabilities + 1e-9).log() / 4 + 3
    features = {
        "log_odds": _asinh(own_log_odds) / 2,
        "photons": _asinh((own_photons - signal * live) / noise),
        "slope": _asinh(scores.slope / (images.assumed_signal + 1).sqrt()),
        "surplus": _asinh(images.surplus / noise),
        "local_surplus": _asinh(3 * box_mean(images.surplus, 1) / noise),
        "signal_contrast": _asinh(3 * (signal - images.local_signal) / noise),
        "count_contrast": _asinh((images.counts - local_counts) * live / (local_counts + 1).sqrt()) / 2,
        "texture": _asinh(5 * images.texture.log()),
        "texture_gain": _asinh(3 * (images.texture * images.local_signal - signal) / noise),
        "signal": (signal + DARK).log().clamp(max=4) / 2,
        "background_in_pulse": (images.background_in_pulse + DARK).log().clamp(max=2) / 2 + 1,
        "background": images.local_background.log().clamp(max=5) / 3,
        "depth_std": images.depth_std.log() / 2 + 0.5,
        "relief": _asinh(3 * (depth - box_mean(depth, REACH))) / 2,
        "invalid": images.valid - 1,
        "masked": live - 1,
        "nearer_rival.probability": nearer_rival,
        "farther_rival.probability": farther_rival,
        "photons_in_gap": _asinh(scores.in_gap / noise),
        "blending": 8 * images.blending - 0.5,
        "edge_share": (images.edge_share + 0.01).log() + 2,
        "fine_relief": _asinh(3 * (depth - box_mean(depth, 1))) / 2,
    }
    comparisons = {
        "offset": _asinh(4 * scores.offsets) / 2,
        "log_odds": _asinh(scores.log_odds - own_log_odds),
        "photons": (scores.claimed - own_photons) / noise,
    }
    for comparison, values in comparisons.items():
        features |= {f"{name}.{comparison}": value for name, value in zip(CANDIDATE_NAMES, values, strict=True)}
    return features


def _asinh(image: Tensor) -> Tensor:
    """Eight times as fast as torch's own on a CPU."""
    return ((image * image + 1).sqrt() + image.abs()).log().copysign(image)

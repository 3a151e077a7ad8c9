"""What training minimises: the errors against a truth, or minus the likelihood of held-out photons."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from unmix_torch.capture import Capture
from unmix_torch.errors import InputError, check_number
from unmix_torch.learning.held_out import held_out_likelihood
from unmix_torch.methods.learned.features import pulse_width
from unmix_torch.photons.likelihood import log_likelihood_ratio
from unmix_torch.result import Result

__all__ = ["LossWeights", "held_out_loss", "supervised_loss"]

COVERAGE = 0.954  # of two standard deviations
DEPTH_FLOOR, SIGNAL_FLOOR = 0.03, 0.02  # pulse widths and photons: smaller errors are not worth a tile's attention
FINE_ERROR = 1.5  # pulse widths; a larger error is taken for another surface
QUADRATURE_NODES = 7


@dataclass(frozen=True)
class LossWeights:
    """The weights of the supervised loss's terms. With e a pixel's absolute depth error in pulse widths, they are

        fine: log mean(min(e, 1.5)), which is about the pixels on the right surface
        mean: log mean(e)
        rms: log sqrt(mean(e^2) + rms_floor^2)
        signal: log rms(signal error)
        std: a pinball loss, which is least where 2 `depth_std` covers 95.4% of the errors
        votes: for `Learned`, the `vote_loss`

    In logarithms, a per cent counts alike in a dim and in a bright tile. The defaults suit a run of minutes: the few
    pixels on a wrong surface rule `mean` and `rms`, and make their gradients noisy. For the least RMSE after a long
    run, let `rms` lead. A higher `rms_floor` then gives the tiles with large errors the weight that they have in an
    image's RMSE.
    """

    fine: float = 0.8
    mean: float = 0.12
    rms: float = 0.08
    rms_floor: float = DEPTH_FLOOR
    signal: float = 0.08
    std: float = 0.05
    votes: float = 2.0

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            check_number(f"loss_weights.{name}", value, exclusive=name == "rms_floor")


DEFAULT_WEIGHTS = LossWeights()


class Errors(NamedTuple):
    """A result less the truth. Each is (..., H, W).

    Attributes:
        depth: pulse widths.
        signal: photons.
        depth_std: what the result claims of its depth error, in pulse widths; None if it makes no claim.
        has_depth, has_signal: where the truth is known. Elsewhere the errors are 0.
        votes: for `Learned`, the `vote_loss` of each image.
    """

    depth: Tensor
    signal: Tensor
    depth_std: Tensor | None
    has_depth: Tensor
    has_signal: Tensor
    votes: Tensor | float = 0.0

    @classmethod
    def between(
        cls, depth: Tensor, signal: Tensor, depth_std: Tensor | None, true_depth: Tensor, true_signal: Tensor
    ) -> "Errors":
        """From images in pulse widths and photons. The true ones are NaN where they are not known."""
        has_depth, has_signal = true_depth.isfinite(), true_signal.isfinite()
        errors = (depth - true_depth).where(has_depth, 0), (signal - true_signal).where(has_signal, 0)
        return cls(*errors, depth_std, has_depth, has_signal)

    @classmethod
    def of(cls, result: Result, capture: Capture) -> "Errors":
        depth, signal = true_images(capture)
        unit = pulse_width(capture)
        signal = signal if result.has_reflectivity else signal * torch.nan
        depth_std = None if result.depth_std is None else result.depth_std / unit
        return cls.between(result.depth / unit, result.signal, depth_std, depth / unit, signal)

    def loss(self, weights: LossWeights = DEFAULT_WEIGHTS) -> Tensor:
        """(...) the supervised loss of each image; `LossWeights` gives its terms."""
        error, has_depth = self.depth.abs(), self.has_depth
        fine = (_mean(error.clamp(max=FINE_ERROR), has_depth) + DEPTH_FLOOR).log()
        mean = (_mean(error, has_depth) + DEPTH_FLOOR).log()
        rms = (_mean(error.square(), has_depth) + weights.rms_floor**2).log() / 2
        signal_rms = (_mean(self.signal.square(), self.has_signal) + SIGNAL_FLOOR**2).log() / 2
        loss = weights.fine * fine + weights.mean * mean + weights.rms * rms
        loss = loss + weights.signal * signal_rms + weights.votes * self.votes
        if self.depth_std is None:
            return loss
        excess = (error.detach().clamp(min=1e-3) / (2 * self.depth_std.clamp(min=1e-6))).log()
        return loss + weights.std * _mean(torch.maximum(COVERAGE * excess, (COVERAGE - 1) * excess), has_depth)

    def summary(self) -> dict[str, Tensor]:
        """For the log: means over the images, with depth errors in pulse widths."""
        error, counted = self.depth.detach().abs(), self.has_depth
        values = {"depth_rmse": _mean(error.square(), counted).sqrt(), "depth_mae": _mean(error, counted)}
        if self.depth_std is not None:
            values["coverage"] = _mean((error <= 2 * self.depth_std).float(), counted)
        return {name: value.mean() for name, value in values.items()}


def true_images(capture: Capture) -> tuple[Tensor, Tensor]:
    """(H, W) the true depth and signal; NaN where they are not known. Empty sky has no depth."""
    truth = capture.truth
    if truth is None:
        raise InputError("loss=supervised needs the truth, which this capture lacks; give loss=held_out.")
    depth, signal = truth.depth.masked_fill(truth.signal == 0, torch.nan), truth.signal
    if truth.known is None:
        return depth, signal
    return depth.where(truth.known, torch.nan), signal.where(truth.known, torch.nan)


def supervised_loss(result: Result, capture: Capture, weights: LossWeights = DEFAULT_WEIGHTS) -> Tensor:
    """The loss of `result` against the truth of `capture`; `LossWeights` gives its terms."""
    return Errors.of(result, capture).loss(weights)


def vote_loss(probabilities: Tensor, candidate_errors: Tensor, has_depth: Tensor) -> Tensor:
    """(B, 1) the cross-entropy of the votes of `Learned`, where a candidate counts as right as far as it is near.

        -mean log sum_k p_k / (1 + e_k^2 / 2)

    Unlike that of the depth's error, its gradient is bounded however far the candidates are, so it teaches faster.

    Args:
        probabilities, candidate_errors: (B, candidates, H, W) p_k, and e_k in pulse widths.
    """
    rightness = (probabilities / (1 + candidate_errors.square() / 2)).sum(1, keepdim=True)
    return -_mean((rightness + 1e-4).log(), has_depth)  # the floor is for pixels with no right candidate


def held_out_loss(result: Result, held_out: Capture) -> Tensor:
    """Minus the log-likelihood ratio of `held_out` under `result`, whose signal is at their level, in nats a pixel.

    To that is added `depth_std_loss`, so that `depth_std` is trained too.
    """
    return depth_std_loss(result, held_out) - held_out_likelihood(result, held_out)


def depth_std_loss(result: Result, held_out: Capture) -> Tensor | float:
    """Minus what the held-out likelihood gains when it is averaged over the error that `depth_std` claims.

        -mean over pixels of log E[exp(ratio(depth + error) - ratio(depth))]

    The error follows Student's t with two degrees of freedom, with 95.4% of it within 2 `depth_std`. A normal one would
    fit the core of the errors, and shrink `depth_std` until it covered far fewer. Only `depth_std` gets a gradient, and
    only where it is under the pulse's width: beyond that, the nodes of the average would miss the photons.
    """
    if result.depth_std is None or result.layer_depth is not None or held_out.footprint_keys:
        return 0.0

    def quantile(share: float) -> float:
        return (2 * share - 1) / math.sqrt(2 * share * (1 - share))

    def ratio(error: Tensor | float) -> Tensor:
        time = held_out.time_at(result.depth.detach() + error)
        return log_likelihood_ratio(held_out, time[None], result.signal.detach()[None])

    scale = 2 * result.depth_std / quantile((1 + COVERAGE) / 2)
    nodes, weights = np.polynomial.legendre.leggauss(QUADRATURE_NODES)  # from -1 to 1, with weights that add up to 2
    terms = [
        ratio(scale * quantile((node + 1) / 2)) + math.log(weight / 2)
        for node, weight in zip(nodes.tolist(), weights.tolist(), strict=True)
    ]
    gain = torch.stack(terms).logsumexp(0) - ratio(0.0)
    return -(gain * (result.depth_std < pulse_width(held_out))).mean()


def at_level(result: Result, factor: float) -> Result:
    """`result` for a capture with `factor` times the photons."""
    layer_signal = None if result.layer_signal is None else result.layer_signal * factor
    return replace(result, signal=result.signal * factor, layer_signal=layer_signal)


def _mean(values: Tensor, counted: Tensor) -> Tensor:
    return (values * counted).sum((-2, -1)) / counted.sum((-2, -1)).clamp(min=1)

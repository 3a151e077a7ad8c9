"""Soft unmixing, refined by a network: the shipped one, or any other."""

import os
from collections.abc import Sequence
from typing import NamedTuple, Self

import torch
from torch import Tensor, nn

from unmix_torch import stages
from unmix_torch._kernels.bands import in_bands
from unmix_torch.capture import Capture
from unmix_torch.errors import InputError
from unmix_torch.io.atomic import PathName
from unmix_torch.methods.arguments import EstimateArgument, check_estimate
from unmix_torch.methods.base import Method, make_result, moved
from unmix_torch.methods.footprint import invert_footprint
from unmix_torch.methods.learned.features import FEATURE_NAMES, FirstEstimate, first_estimate, recorded_share
from unmix_torch.methods.learned.network import FORMAT, READABLE_VERSIONS, SHIPPED_WEIGHTS, UNet, from_version_1
from unmix_torch.methods.learned.outputs import OUTPUT_NAMES, Refined, apply_outputs
from unmix_torch.methods.scheduling import Scheduling, full_precision, in_batches
from unmix_torch.methods.soft import Soft
from unmix_torch.methods.weights import check_format, fill, read_tensors
from unmix_torch.result import Result


class NetworkEvidence(NamedTuple):
    """All that comes before the network. Images are (1, channels, H, W), or have a row for each frame of a batch.

    Attributes:
        first: `Soft`'s estimate, with the network's input.
        time: `Soft`'s depth, in ticks.
        valid: `Soft`'s validity.
        recorded_share: the share of the signal that the detector was ready for.
        least_std: in ticks, the standard deviation of `Soft` where a pixel may be lone and have returned no photon;
            elsewhere 0. That doubt rests on the share of lone pixels in the whole image, which a network does not see.
    """

    first: FirstEstimate
    time: Tensor
    valid: Tensor
    recorded_share: Tensor
    least_std: Tensor

    def to(self, device: torch.device | str) -> "NetworkEvidence":
        return moved(self, device)

    def frame(self, index: int) -> "NetworkEvidence":
        """The evidence of one capture of a batch."""
        part = slice(index, index + 1)
        first = FirstEstimate(*(images[part] for images in self.first))
        return NetworkEvidence(first, *(images[part] for images in self[1:]))


class Learned(Method):
    """`Soft` with its defaults, then a network that chooses among each pixel's candidate depths. One surface a pixel.

    Args:
        weights: a file that `unmix train` or `save` wrote. Without it and without `network`, the shipped model.
        estimate: `mean` or `mode`, as in `Soft`.
        network: any module from (B, `IN_CHANNELS`, H, W) to (B, `OUT_CHANNELS`, H, W). An output of zeros gives nearly
            the result of `Soft`. By default it is the shipped U-Net, frozen until `requires_grad_()`.

    Attributes:
        INPUTS, OUTPUTS: the names of the channels, in order.
        std_scale: a factor on `depth_std`, which `unmix train fit_depth_std=true` sets.
    """

    INPUTS, OUTPUTS = FEATURE_NAMES, OUTPUT_NAMES
    IN_CHANNELS, OUT_CHANNELS = len(INPUTS), len(OUTPUTS)
    fit_parameters = ("weights", "network", "std_scale")
    inverts_footprint = True
    estimate = EstimateArgument()

    def __init__(self, *, weights: str | None = None, estimate: str = "mean", network: nn.Module | None = None) -> None:
        super().__init__()
        if not isinstance(weights, str | os.PathLike | None):
            raise InputError(f"method.weights must be the path of a .safetensors file, not {weights!r}.")
        if not isinstance(network, nn.Module | None):
            raise InputError(f"method.network must be a torch module, or {{_target_: its class}}, not {network!r}.")
        self.weights = None if weights is None else os.fspath(weights)
        self.soft = Soft(estimate=estimate)
        self.estimate_ = check_estimate(estimate)
        self.std_scale = torch.tensor(1.0)
        with torch.random.fork_rng(devices=[]):  # this leaves the caller's random numbers alone
            self.network = UNet().eval().requires_grad_(False) if network is None else network
        if weights is not None or network is None:
            self.load(SHIPPED_WEIGHTS if weights is None else weights)

    @property
    def estimate_(self) -> str:
        return self.soft.estimate_

    @estimate_.setter
    def estimate_(self, choice: str) -> None:
        self.soft.estimate_ = choice

    def scheduling(self) -> Scheduling:
        # Another network's convolutions need torch's threads. The U-Net shares its tiles among the cores.
        return Scheduling(own_threads=isinstance(self.network, UNet), batches=True)

    def gather(self, capture: Capture) -> NetworkEvidence:
        """Run `Soft`, and work out the network's input."""
        capture = capture.without_footprint()
        with full_precision(capture.device):
            evidence = self.soft.gather(capture, rivals=True)
            first = self.soft.fit(capture, evidence)
            stages.begin("network", 0.95)
            share = recorded_share(capture, first) * torch.ones_like(first.signal)
            (surface,) = evidence.surfaces
            assert first.depth_std is not None
            least_std = first.depth_std * (surface.unseen_variance > 0) / capture.metres_per_tick
            images = capture.time_at(first.depth), first.valid, share, least_std
            stacks = (image.view(-1, 1, *capture.shape) for image in images)
            return NetworkEvidence(first_estimate(capture, first, surface.rivals), *stacks)

    def fit(self, capture: Capture, evidence: NetworkEvidence) -> Result:
        """Run the network, and apply its output."""
        return _result(capture, evidence, self.refine(evidence.first))

    def fit_batch(self, captures: Sequence[Capture], evidence: Sequence[NetworkEvidence]) -> list[Result]:
        """The network takes all captures of one shape at once, whatever their instruments."""
        results: dict[int, Result] = {}
        for shape in dict.fromkeys(capture.shape for capture in captures):
            group = [index for index, capture in enumerate(captures) if capture.shape == shape]
            fields = zip(*(evidence[index].first for index in group), strict=True)
            refined = self.refine(FirstEstimate(*map(torch.cat, fields)))
            for index, *images in zip(group, *refined, strict=True):
                results[index] = _result(captures[index], evidence[index], Refined(*images))
        return [results[index] for index in range(len(captures))]

    def estimate_batch(self, captures: Sequence[Capture]) -> list[Result]:
        return self.fit_batch(captures, in_batches(self.gather, captures, NetworkEvidence.frame))

    def refine(self, first: FirstEstimate) -> Refined:
        """The network's changes to a batch of first estimates."""
        batch, _, height, width = first.features.shape
        outputs, expected = self.network(first.features), (batch, self.OUT_CHANNELS, height, width)
        if not isinstance(outputs, Tensor) or outputs.shape != expected:
            found = tuple(outputs.shape) if isinstance(outputs, Tensor) else f"a {type(outputs).__name__}"
            raise InputError(
                f"method.network must map (B, Learned.IN_CHANNELS, H, W) to (B, Learned.OUT_CHANNELS, H, W), here "
                f"{expected}, but it gave {found}. Pad its convolutions, so that they keep the image's size."
            )

        def apply(rows: slice) -> Refined:
            part = FirstEstimate(*(images[..., rows, :] for images in first))
            mode, training = self.estimate_ == "mode", self.network.training
            return apply_outputs(outputs[..., rows, :], part, mode=mode, training=training)

        refined = in_bands(apply, height, cost=batch * self.OUT_CHANNELS * width, device=outputs.device)
        return refined._replace(depth_std=refined.depth_std * self.std_scale)

    def load(self, path: PathName) -> Self:
        """As for any method. It also reads the files of earlier releases, which hold only the U-Net."""
        tensors, header = read_tensors(path)
        if header.get("format") != FORMAT["format"]:
            return super().load(path)
        check_format(path, header, FORMAT["format"], READABLE_VERSIONS)
        if header["format_version"] == "1":
            tensors = {name: from_version_1(name, tensor) for name, tensor in tensors.items()}
        fill(self.network, tensors, path)
        self.std_scale = torch.ones_like(self.std_scale)
        return self


def _result(capture: Capture, evidence: NetworkEvidence, refined: Refined) -> Result:
    before = evidence.time, evidence.valid, evidence.recorded_share, evidence.least_std
    first_time, valid, share, least_std = (image.reshape(capture.counts.shape) for image in before)
    after = refined.shift, refined.signal, refined.depth_std
    shift, signal, depth_std = (image.reshape(capture.counts.shape) for image in after)
    sigma = capture.pulse.sigma
    time = capture.model.axis.into_gate(first_time + shift * sigma)
    time_std = torch.maximum(depth_std * sigma, least_std)
    result = make_result(capture.without_footprint(), time, signal / share, valid, time_std=time_std)
    return invert_footprint(capture, result)

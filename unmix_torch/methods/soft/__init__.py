"""Soft unmixing: keep every photon, weighed by its probability of being signal."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor, nn

from unmix_torch import stages
from unmix_torch.calibration import calibrate
from unmix_torch.capture import Capture
from unmix_torch.errors import check_number
from unmix_torch.methods.arguments import EstimateArgument, check_estimate
from unmix_torch.methods.base import Method, as_weight, make_result, moved
from unmix_torch.methods.footprint import invert_footprint
from unmix_torch.methods.pml import are_plain, choose_penalty, guided
from unmix_torch.methods.scheduling import Scheduling
from unmix_torch.methods.soft import _constants as c
from unmix_torch.methods.soft._inference import Rivals
from unmix_torch.methods.soft._layers import find_layers
from unmix_torch.methods.soft._posterior import Surface, find_surface
from unmix_torch.methods.soft._prior import Prior
from unmix_torch.methods.soft._refinement import refine_signal, refine_time
from unmix_torch.photons.footprint import as_seen
from unmix_torch.result import Result

__all__ = ["Evidence", "Rivals", "Soft", "Surface"]


class Evidence(NamedTuple):
    """The surfaces that the pixels see. Their times run on from the tick `cut`."""

    surfaces: list[Surface]
    cut: int

    def to(self, device: torch.device | str) -> "Evidence":
        """The same on `device`."""
        return moved(self, device)


class Soft(Method):
    """Infers depth jointly over the image from the full Poisson likelihood, and says how sure it is.

    Args:
        beta_alpha: weight of the reflectivity penalty. It is scaled to the noise, so it suits any light level.
        beta_z: weight of the depth penalty within a surface; scaled likewise.
        roughness: the usual change of depth from a pixel to the next, in pulse widths.
        jump: the prior weight of a depth edge between two pixels.
        candidates: depths that each tile of 16 x 16 pixels considers; by default from 32, as the scene needs.
        surfaces: the most returns a pixel.
        reflectivity_penalty, depth_penalty: `tv`, `joint` (depth only) or a module.
        estimate: where a pixel may lie on either of two surfaces, `mean` takes a depth between them, for the least
            squared error, and `mode` takes the likelier, for a point cloud.
    """

    fit_parameters = ("beta_alpha", "beta_z", "reflectivity_penalty", "depth_penalty", "estimate")
    inverts_footprint = True
    estimate = EstimateArgument()

    def __init__(
        self,
        *,
        beta_alpha: float | Tensor = c.BETA_ALPHA,
        beta_z: float | Tensor = c.BETA_Z,
        roughness: float | Tensor = 0.33,
        jump: float | Tensor = 0.03,
        candidates: int | None = None,
        surfaces: int = 1,
        reflectivity_penalty: str | nn.Module = "tv",
        depth_penalty: str | nn.Module = "tv",
        estimate: str = "mean",
    ) -> None:
        super().__init__()
        if candidates is not None:
            check_number("method.candidates", candidates, 8, 256, whole=True)
        check_number("method.surfaces", surfaces, 1, 16, whole=True)
        self.beta_alpha, self.beta_z = as_weight("beta_alpha", beta_alpha), as_weight("beta_z", beta_z)
        self.roughness = as_weight("roughness", roughness, 0.01, 100)
        self.jump = as_weight("jump", jump, 1e-4, 1)
        self.estimate_ = check_estimate(estimate)
        self.candidates, self.surfaces = candidates, surfaces
        self.reflectivity_penalty = choose_penalty("reflectivity_penalty", reflectivity_penalty)
        self.depth_penalty = choose_penalty("depth_penalty", depth_penalty)

    def scheduling(self) -> Scheduling:
        is_plain = are_plain(self.reflectivity_penalty, self.depth_penalty)
        return Scheduling(own_threads=is_plain, batches=is_plain and self.surfaces == 1)

    def gather(self, capture: Capture, rivals: bool = False) -> Evidence:
        """Decide which surfaces each pixel sees. This does not depend on the weights or the penalties.

        Args:
            rivals: whether each `Surface` also holds its `Rivals`, among which a network can choose.
        """
        cut = capture.quietest_tick()
        prior = Prior(self.roughness, self.jump)
        find = partial(find_surface, cut=cut, count=self.candidates, prior=prior, rivals=rivals)
        return Evidence([find(capture, None)] if self.surfaces == 1 else find_layers(capture, self.surfaces, find), cut)

    def fit(self, capture: Capture, evidence: Evidence) -> Result:
        """Estimate each surface's reflectivity and continuous depth."""
        return invert_footprint(capture, self._fit_pixels(capture, evidence))

    def _fit_pixels(self, capture: Capture, evidence: Evidence) -> Result:
        """The result as the pixels see it. With several layers, its plain images are those of the strongest."""
        layers = [self._fit_surface(capture, surface) for surface in evidence.surfaces]
        if len(layers) == 1:
            return make_result(capture, *layers[0])
        time, signal, valid, time_std = (torch.stack(images) for images in zip(*layers, strict=True))
        strongest = (signal * valid).max(0, keepdim=True).indices
        result = make_result(capture, *(images.gather(0, strongest)[0] for images in (time, signal, valid, time_std)))
        depth = capture.depth_at(time).masked_fill(~valid, torch.nan)
        order = depth.nan_to_num(torch.inf).argsort(0)
        return replace(result, layer_depth=depth.gather(0, order), layer_signal=(signal * valid).gather(0, order))

    @staticmethod
    def signal_probability(capture: Capture, result: Result) -> Tensor:
        """(photons,) the probability that each is signal, in the order of `calibrate(capture).events()`."""
        capture = calibrate(capture, surfaces=len(result.surfaces()[0])).to(result.depth.device)
        model, tally = capture.model, capture.tally
        rate = model.background.rate(tally.per_photon(model.pixels), tally.ticks)
        odds = torch.zeros_like(rate)
        for depth, signal in zip(*as_seen(capture, result).surfaces(), strict=True):
            offset = model.axis.lag(tally.ticks - tally.per_photon(capture.time_at(depth)))
            odds = odds + model.odds(offset, tally.per_photon(signal), rate)
        probability = odds / (1 + odds)
        return probability if tally.repeats is None else probability.repeat_interleave(tally.repeats)

    def _fit_surface(self, capture: Capture, surface: Surface) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """(H, W) ticks, signal photons, validity, and the standard deviation of the ticks."""
        model = capture.model
        stages.begin("reflectivity", 0.75)
        depth = capture.depth_at(model.axis.into_gate(surface.time + model.skew))
        signal = refine_signal(capture, surface, depth, self.beta_alpha, self.reflectivity_penalty)
        stages.begin("depth", 0.9)
        time, variance = refine_time(capture, surface, signal, self.beta_z, guided(self.depth_penalty, signal))
        # Between layers that are both there, the mean would be a surface that is not.
        if self.surfaces == 1 and self.estimate_ == "mean":
            time = time + surface.shift_to_mean
        else:
            variance = variance + surface.shift_to_mean.square()
        return model.axis.into_gate(time + model.skew), signal, surface.valid, variance.sqrt()

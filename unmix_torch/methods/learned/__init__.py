"""Soft unmixing, refined by a small network."""

import os

from unmix_torch import stages
from unmix_torch.capture import Capture
from unmix_torch.errors import InputError
from unmix_torch.methods.arguments import EstimateArgument
from unmix_torch.methods.base import Method, make_result
from unmix_torch.methods.learned.features import Inputs, network_inputs, recorded_share
from unmix_torch.methods.learned.network import SHIPPED_WEIGHTS, load_weights
from unmix_torch.methods.pml import into_gate
from unmix_torch.methods.scheduling import Scheduling
from unmix_torch.methods.soft import Evidence, Soft
from unmix_torch.result import Result


class Learned(Method):
    """`Soft` with the defaults that the network was trained on, then the network. It finds one surface a pixel.

    Args:
        weights: a file that `unmix train` wrote; by default the shipped model.
        estimate: `mean` or `mode`, as in `Soft`.
    """

    fit_parameters = ("weights", "estimate")
    estimate = EstimateArgument()

    def __init__(self, *, weights: str | None = None, estimate: str = "mean") -> None:
        super().__init__()
        if not isinstance(weights, str | os.PathLike | None):
            raise InputError(f"method.weights must be the path of a .safetensors file, not {weights!r}.")
        self.weights = None if weights is None else os.fspath(weights)
        self.estimate_ = estimate
        self.soft = Soft(estimate=estimate)
        self.network = load_weights(SHIPPED_WEIGHTS if weights is None else weights)

    def scheduling(self) -> Scheduling:
        return Scheduling(own_threads=True, batches=True)

    def gather(self, capture: Capture) -> Evidence:
        return self.soft.gather(capture, rivals=True)

    def fit(self, capture: Capture, evidence: Evidence) -> Result:
        first = self.soft.fit(capture, evidence)
        stages.begin("network", 0.95)
        inputs = network_inputs(capture, first, evidence.surfaces[0].rivals)
        inputs = Inputs(*(images.view(len(images), -1, *capture.shape).transpose(0, 1) for images in inputs))
        outputs = self.network.in_tiles(inputs, mode=self.estimate_ == "mode")
        shift, signal, spread = (images.view_as(first.depth) for images in outputs)
        sigma = capture.pulse.sigma
        time = into_gate(capture, capture.time_at(first.depth) + shift * sigma)
        return make_result(capture, time, signal / recorded_share(capture, first), first.valid, spread * sigma)

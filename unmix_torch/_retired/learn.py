"""The flags of `Method`, and the network of `Learned` with its own inputs, outputs and file."""

import os
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from unmix_torch.capture import Capture
from unmix_torch.io.atomic import atomic_path
from unmix_torch.methods.learned import Learned
from unmix_torch.methods.learned._proposals import CANDIDATE_NAMES, CANDIDATES
from unmix_torch.methods.learned.features import FEATURE_NAMES, FEATURES, FirstEstimate, first_estimate
from unmix_torch.methods.learned.network import FORMAT, SHIPPED_WEIGHTS, UNet
from unmix_torch.methods.learned.outputs import apply_outputs
from unmix_torch.methods.scheduling import scheduling_of
from unmix_torch.result import Result

takes_stacks = property(lambda method: scheduling_of(method).batches)
threads_by_batch = property(lambda method: scheduling_of(method).own_threads)

OWN = FEATURE_NAMES.index("smoothed.offset")
CHANNELS = (FEATURES, CANDIDATES, 3, 1)


class Inputs(NamedTuple):
    """A `FirstEstimate` without its log-odds, and with its three signals as one field."""

    features: Tensor
    offsets: Tensor
    signals: Tensor
    spread: Tensor


class Outputs(NamedTuple):
    """`Refined`, with the old name of `depth_std`."""

    shift: Tensor
    signal: Tensor
    spread: Tensor


def network_inputs(capture: Capture, first: Result, rivals: Tensor | None = None) -> Inputs:
    """`first_estimate`, with the channels as the first axis."""
    new = first_estimate(capture, first, rivals)
    fields = new.features, new.offsets, torch.cat([new.signal, new.textured_signal, new.signal_error], 1), new.depth_std
    return Inputs(*(images.transpose(0, 1).reshape(-1, *first.depth.shape) for images in fields))


def has_log_odds(inputs: Inputs, least: float) -> Tensor:
    """(B, CANDIDATES, H, W) where the pixel's own photons give a return at a candidate more than `least` log-odds."""
    return _log_odds(inputs) > least


def _log_odds(inputs: Inputs) -> Tensor:
    own = (2 * inputs.features[:, :1]).sinh()
    gains = inputs.features[:, [FEATURE_NAMES.index(f"{name}.log_odds") for name in CANDIDATE_NAMES[1:]]].sinh()
    return torch.cat([own, own + gains], 1)


class Refiner(UNet):
    """The U-Net together with `apply_outputs`. Given a tensor, it is the U-Net, so `Learned` can still hold it."""

    def forward(self, inputs: Any, mode: bool = False) -> Any:
        if isinstance(inputs, Tensor):
            return super().forward(inputs)
        features, offsets, signals, spread = inputs
        signal, textured, error = signals.split(1, 1)
        first = FirstEstimate(features, offsets, _log_odds(inputs), signal, textured, error, spread)
        refined = apply_outputs(super().forward(features), first, mode=mode, training=self.training)
        return Outputs(refined.shift, refined.signal, refined.depth_std)

    def in_tiles(self, inputs: Inputs, side: int = 384, mode: bool = False) -> Outputs:
        """A call, which now makes its own tiles."""
        return self(inputs, mode)


def save_weights(network: UNet, path: str | os.PathLike[str]) -> None:
    """Write the U-Net alone, in the format of version 2."""
    from safetensors.torch import save

    tensors = {name: tensor.detach().cpu().float().contiguous() for name, tensor in network.state_dict().items()}
    with atomic_path(Path(path)) as temporary:
        temporary.write_bytes(save(tensors, FORMAT))


def load_weights(path: str | os.PathLike[str] = SHIPPED_WEIGHTS) -> Refiner:
    """The frozen U-Net of any file that `Learned` reads."""
    with torch.random.fork_rng(devices=[]):
        network = Refiner()
    Learned(network=network).load(path)
    return network.eval().requires_grad_(False)

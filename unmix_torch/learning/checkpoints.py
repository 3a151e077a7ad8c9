"""The checkpoints of `train`. They carry a version, and only tensors and plain values are read from them."""

import os
import pickle
from typing import Any

import torch
from lightning.pytorch.plugins.io import TorchCheckpointIO
from torch import nn

from unmix_torch.errors import InputError
from unmix_torch.methods.learned.network import from_version_1

# Versions 1 and 2 hold only the U-Net of `Learned`. Version 3 holds any method's state dict.
FORMAT = {"format": "unmix_torch.refiner", "format_version": "3"}
READABLE_VERSIONS = ("1", "2", "3")
CURE = "give the last.ckpt that `unmix train` wrote"


def read_checkpoint(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Read a checkpoint, whose `state_dict` is the method's. One that would run code is refused."""
    try:
        checkpoint = torch.load(path, map_location="cpu", weights_only=True)
    except OSError as error:
        raise InputError(f"resume: cannot read {path} ({error.strerror}); {CURE}.") from error
    except (pickle.UnpicklingError, RuntimeError, EOFError, LookupError, ValueError) as error:
        raise InputError(f"resume: {path} is damaged, or holds more than tensors; {CURE}.") from error
    if (
        not isinstance(checkpoint, dict)
        or checkpoint.get("format") != FORMAT["format"]
        or checkpoint.get("format_version") not in READABLE_VERSIONS
    ):
        raise InputError(f"resume: {path} is from another program or format version; {CURE}.")
    return _from_version_1(checkpoint) if checkpoint["format_version"] == "1" else checkpoint


def check_resumable(path: str | os.PathLike[str], method: nn.Module) -> None:
    """Refuse a checkpoint that is not of a run with this method."""
    stored, own = read_checkpoint(path)["state_dict"], method.state_dict()
    names = {*stored, *(name for name, _ in method.named_parameters())}
    for name in sorted(names):
        if name not in stored or name not in own or stored[name].shape != own[name].shape:
            raise InputError(f"resume: {path} is of another method, which differs in {name}; give that run's keys.")


def _from_version_1(checkpoint: dict[str, Any]) -> dict[str, Any]:
    """Grow the weights, and the optimizer's momenta with them."""
    weights = checkpoint["state_dict"]
    for index, (key, weight) in enumerate(weights.items()):
        name = key.removeprefix("network.")
        weights[key] = from_version_1(name, weight)
        for optimizer in checkpoint["optimizer_states"]:
            state = optimizer["state"][index]
            momentum = from_version_1(name, state["momentum"].view(weight.shape), no_vote=0)
            state["momentum"] = momentum.reshape(len(momentum), -1)
    return checkpoint | {"format_version": "2"}


class TensorsOnly(TorchCheckpointIO):
    """Writes checkpoints with the format's version, and loads them through `read_checkpoint`."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        super().save_checkpoint(checkpoint | FORMAT, path, storage_options)

    def load_checkpoint(self, path: Any, map_location: Any = None, weights_only: bool | None = None) -> dict[str, Any]:
        return read_checkpoint(path)

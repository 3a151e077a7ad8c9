"""`learning.data` and `RefinerModule`, which could train only the shipped network."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import torch
from lightning import LightningDataModule, LightningModule
from safetensors.torch import load_file, save_file
from torch import Tensor
from torch.utils.data import DataLoader

from unmix_torch._retired.learn import CHANNELS, Inputs, Outputs, Refiner, has_log_odds, network_inputs
from unmix_torch.capture import Capture
from unmix_torch.errors import InputError
from unmix_torch.io.atomic import atomic_path
from unmix_torch.learning.conditions import *  # noqa: F403  (the ranges, `random_view` and `random_capture`)
from unmix_torch.learning.datasets import SimulatedCaptures
from unmix_torch.learning.losses import COVERAGE, DEPTH_FLOOR, SIGNAL_FLOOR
from unmix_torch.learning.module import WARM_UP
from unmix_torch.learning.optimizer import Muon
from unmix_torch.learning.pool import PASSES as PASSES
from unmix_torch.learning.pool import Crops
from unmix_torch.methods.base import prepare_capture
from unmix_torch.methods.learned.features import pulse_width, recorded_share
from unmix_torch.methods.learned.outputs import CERTAIN_LOG_ODDS, SAME_SURFACE
from unmix_torch.methods.soft import Soft
from unmix_torch.methods.weights import read_tensors
from unmix_torch.physics import Instrument

EXAMPLE_CHANNELS = sum(CHANNELS) + 2


class Batch(NamedTuple):
    """The network's inputs, and the true `shift` and `signal`, each (B, 1, H, W)."""

    inputs: Inputs
    shift: Tensor
    signal: Tensor

    @classmethod
    def unpack(cls, examples: Tensor) -> "Batch":
        """Split a stack of what `make_example` returns."""
        *inputs, shift, signal = examples.split([*CHANNELS, 1, 1], 1)
        return cls(Inputs(*(images.float() for images in inputs)), shift.float(), signal.float())


@dataclass(frozen=True)
class Pool:
    """The recipe for `tiles` examples of `side` pixels, from the `scenes` folders or, with none, procedural scenes."""

    scenes: tuple[str, ...]
    tiles: int
    side: int
    seed: tuple[int, int]
    instrument: Instrument | None = None

    def simulate(self) -> Tensor:
        """(tiles, EXAMPLE_CHANNELS, side, side) examples, in half precision."""
        keys: dict[str, Any] = {"instrument": self.instrument, "bins": None, "seed": self.seed}
        captures = SimulatedCaptures(self.scenes, size=self.side, length=self.tiles, **keys)
        return torch.stack([make_example(captures[index]).half() for index in range(self.tiles)])


@torch.no_grad()
def make_example(capture: Capture) -> Tensor:
    """(EXAMPLE_CHANNELS, H, W): the network's inputs, the true shift of `Soft`'s depth, and the true signal."""
    assert capture.truth is not None
    soft, seen = Soft(), prepare_capture(Soft(), capture)
    evidence = soft.gather(seen, rivals=True)
    first = soft.fit(seen, evidence)
    shift = (capture.truth.depth - first.depth) / pulse_width(capture)
    signal = capture.truth.signal * recorded_share(capture, first)
    return torch.cat([*network_inputs(seen, first, evidence.surfaces[0].rivals), shift[None], signal[None]])


class PhotonData(LightningDataModule):
    """Simulates a training and a validation pool once, keeps them in `folder`, and serves batches of them."""

    def __init__(self, folder: Path, training: Pool, validation: Pool, *, crop: int, batch_size: int) -> None:
        super().__init__()
        self.training_path, self.validation_path = folder / "training.safetensors", folder / "validation.safetensors"
        self.pools = {self.training_path: training, self.validation_path: validation}
        self.crop, self.batch_size = crop, batch_size

    def prepare_data(self) -> None:
        for path, pool in self.pools.items():
            recipe = json.dumps(vars(pool), default=Instrument.summary)
            if _stored_recipe(path) != recipe:
                with atomic_path(path) as temporary:
                    save_file({"examples": pool.simulate()}, temporary, {"recipe": recipe})

    def train_dataloader(self) -> DataLoader:
        return DataLoader(Crops(load_file(self.training_path)["examples"], self.crop), self.batch_size, shuffle=True)

    def val_dataloader(self) -> DataLoader:
        return DataLoader(load_file(self.validation_path)["examples"], self.batch_size)  # type: ignore[arg-type]


def _stored_recipe(path: Path) -> str | None:
    try:
        return read_tensors(path)[1].get("recipe")
    except InputError:
        return None


def scores(outputs: Outputs, batch: Batch) -> dict[str, Tensor]:
    """Errors relative to the first result's, so that easy and hard conditions count alike; means over the batch."""
    lit = batch.signal > 0  # empty sky has no depth
    miss = (outputs.shift - batch.shift).abs()
    depth_ratio = _rms(miss * lit, DEPTH_FLOOR) / _rms(batch.shift * lit, DEPTH_FLOOR)
    mean_ratio = ((miss * lit).mean((1, 2, 3)) + DEPTH_FLOOR) / (
        (batch.shift.abs() * lit).mean((1, 2, 3)) + DEPTH_FLOOR
    )
    # A few wrong surfaces outweigh all else in those, so the pixels that were right are judged apart.
    is_right = has_log_odds(batch.inputs, CERTAIN_LOG_ODDS)[:, :1] & (batch.shift.abs() < SAME_SURFACE)
    fine_ratio = _rms(miss * is_right, DEPTH_FLOOR) / _rms(batch.shift * is_right, DEPTH_FLOOR)
    first_error = _rms(batch.inputs.signals[:, :1] - batch.signal, SIGNAL_FLOOR)
    signal_ratio = _rms(outputs.signal - batch.signal, SIGNAL_FLOOR) / first_error
    # The pinball loss is least where twice the spread is the error's quantile, however heavy its tail.
    excess = (miss.detach().clamp(min=1e-3) / (2 * outputs.spread)).log()
    pinball = torch.maximum(COVERAGE * excess, (COVERAGE - 1) * excess).mean()
    return {
        "loss": (0.7 * depth_ratio + 0.3 * mean_ratio + fine_ratio + 0.2 * signal_ratio).mean() + 0.25 * pinball,
        "depth_ratio": depth_ratio.mean(),
        "reflectivity_db": 20 * signal_ratio.log10().mean(),
        "coverage": (excess <= 0).float().mean(),
    }


class RefinerModule(LightningModule):
    """Trains a `Refiner` on batches from `PhotonData`. The learning rate warms up, then falls linearly to zero."""

    def __init__(self, learning_rate: float) -> None:
        super().__init__()
        self.network = Refiner().to(memory_format=torch.channels_last)  # type: ignore[call-overload]
        self.learning_rate = learning_rate

    def training_step(self, examples: Tensor) -> Tensor:
        return self._judge(examples, "training")

    def validation_step(self, examples: Tensor) -> Tensor:
        return self._judge(examples, "validation")

    def _judge(self, examples: Tensor, stage: str) -> Tensor:
        batch = Batch.unpack(examples)
        values = scores(self.network(batch.inputs), batch)
        named = {f"{stage}_{name}": value for name, value in values.items()}
        self.log_dict(named, on_step=False, on_epoch=True, sync_dist=True, batch_size=len(examples))
        return values["loss"]

    def configure_optimizers(self) -> Any:
        return Muon(self.parameters(), self.learning_rate)

    def on_train_batch_start(self, batch: Any, batch_idx: int) -> None:
        # By the epochs done and not the steps, so that a run may resume with another batch size, rate or devices.
        done = (self.current_epoch + (batch_idx + 0.5) / self.trainer.num_training_batches) / (
            self.trainer.max_epochs or 1
        )
        for group in self.trainer.optimizers[0].param_groups:
            group["lr"] = self.learning_rate * max(min(done / WARM_UP, 1 - done), 0)


def _rms(error: Tensor, floor: float) -> Tensor:
    return (error.square().mean((1, 2, 3)) + floor**2).sqrt()

"""The Lightning module: the network with its loss and its optimizer."""

from typing import Any

import torch
from lightning import LightningModule
from torch import Tensor

from unmix_torch.learning.data import Batch
from unmix_torch.learning.optimizer import Muon
from unmix_torch.methods.learned.features import has_log_odds
from unmix_torch.methods.learned.network import CERTAIN_LOG_ODDS, SAME_SURFACE, Outputs, Refiner

COVERAGE = 0.954  # of two standard deviations
DEPTH_FLOOR, SIGNAL_FLOOR = 0.03, 0.02  # pulse widths and photons: smaller errors are not worth a crop's attention
WARM_UP = 0.02  # the share of the steps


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

"""What `train` does beside the steps: it judges the run, keeps the best weights, averages, and fits `depth_std`."""

import math
from typing import Any

import torch
from lightning import Callback, Trainer
from torch import Tensor, nn

from unmix_torch.errors import warn
from unmix_torch.learning.losses import COVERAGE
from unmix_torch.learning.module import Diverged
from unmix_torch.learning.pool import NetworkExamples

STANDARD_ERRORS = 2.0  # by which the validation loss must fall, so that noise seldom passes for a gain
# Nats a pixel. The likelihood rises a little when an uncertain pixel is put on its likelier surface, though that raises
# the depth's error. So a small gain is no evidence of a better image, however sure it is.
LEAST_GAIN = 0.01
MOST_GROWTH = 2.0  # of the validation errors over a run that has not diverged


class FailIfWorse(Callback):
    """Fails a supervised run whose validation errors end far above those of its start, which the sanity check gives."""

    def __init__(self) -> None:
        self.start: float | None = None
        self.latest: float | None = None

    def on_validation_end(self, trainer: Trainer, module: Any) -> None:
        self.latest = float(_validation_losses(module).mean())
        if trainer.sanity_checking:
            self.start = self.latest

    def on_train_end(self, trainer: Trainer, module: Any) -> None:
        if self.start is None or self.latest is None:
            return
        # The supervised loss is a logarithm of the errors.
        if not self.latest <= self.start + math.log(MOST_GROWTH):
            raise Diverged(
                f"Training diverged: the validation loss rose from {self.start:.3g} to {self.latest:.3g}, so no "
                "weights were written. Lower learning_rate."
            )
        if self.latest > self.start:
            warn(f"The validation loss rose from {self.start:.3g} to {self.latest:.3g}: the new weights are no better.")

    def state_dict(self) -> dict[str, Any]:
        return {"start": self.start}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.start = state["start"]


class KeepBest(Callback):
    """Ends a run with the weights that validated best, and stops it after `patience` validations without a gain.

    The starting weights, which the sanity check validates, stay unless others beat them clearly.
    """

    def __init__(self, patience: int) -> None:
        self.patience = patience
        self.start: Tensor | None = None
        self.best: dict[str, Tensor] = {}
        self.gain = self.highest_gain = 0.0  # of the best weights; of any, even if it may be noise
        self.waited = 0

    def on_validation_end(self, trainer: Trainer, module: Any) -> None:
        losses = _validation_losses(module)
        if self.start is None or self.start.shape != losses.shape:
            self.start, self.best = losses, _copy_of(module.method)
            return
        gains = self.start - losses  # the same tiles and photons each time, so most of their noise cancels
        gain, error = float(gains.mean()), float(gains.std() / len(gains) ** 0.5) if len(gains) > 1 else math.inf
        if gain > max(self.gain, LEAST_GAIN, STANDARD_ERRORS * error):
            self.gain, self.best = gain, _copy_of(module.method)
        self.waited = 0 if gain > self.highest_gain else self.waited + 1
        self.highest_gain = max(self.highest_gain, gain)
        trainer.should_stop |= self.waited >= self.patience

    def on_train_end(self, trainer: Trainer, module: Any) -> None:
        self._restore(module)
        if self.best and not self.gain and trainer.is_global_zero:
            warn("Training did not improve on the starting weights in validation, so they are kept.")

    def on_exception(self, trainer: Trainer, module: Any, exception: BaseException) -> None:
        self._restore(module)

    def _restore(self, module: Any) -> None:
        if self.best:
            module.method.load_state_dict(self.best)

    def state_dict(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("start", "best", "gain", "highest_gain", "waited")}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        vars(self).update(state)


class AverageWeights(Callback):
    """Ends a run with the mean of each parameter over the steps of its last `epochs` epochs."""

    def __init__(self, epochs: int) -> None:
        self.epochs, self.steps = epochs, 0
        self.means: dict[str, Tensor] = {}

    @torch.no_grad()
    def on_train_batch_end(self, trainer: Trainer, module: Any, *others: Any) -> None:
        if trainer.current_epoch >= (trainer.max_epochs or 0) - self.epochs:
            self.steps += 1
            for name, parameter in module.method.named_parameters():
                self.means[name] = self.means.get(name, parameter).to(parameter).lerp(parameter, 1 / self.steps)

    def on_train_end(self, trainer: Trainer, module: Any) -> None:
        module.method.load_state_dict(self.means, strict=False)

    def state_dict(self) -> dict[str, Any]:
        return {"steps": self.steps, "means": self.means}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        vars(self).update(state)


@torch.no_grad()
def fit_std_scale(method: Any, tiles: Tensor) -> None:
    """Scale the `depth_std` of a `Learned` so that twice it covers 95.4% of the errors of a pool's `tiles`."""
    was_training = method.network.training
    method.network.eval()
    errors = [NetworkExamples.unpack(tile[None]).errors_of(method) for tile in tiles]
    method.network.train(was_training)
    ratios = torch.cat(
        [(each.depth.abs() / each.depth_std)[each.has_depth] for each in errors if each.depth_std is not None]
    )
    method.std_scale = method.std_scale * ratios.kthvalue(math.ceil(COVERAGE * len(ratios))).values / 2


def _validation_losses(module: Any) -> Tensor:
    """(tiles,) on the CPU, from all processes."""
    return module.all_gather(torch.cat(module.validation_losses)).flatten().cpu().clone()


def _copy_of(method: nn.Module) -> dict[str, Tensor]:
    return {name: tensor.cpu().clone() for name, tensor in method.state_dict().items()}

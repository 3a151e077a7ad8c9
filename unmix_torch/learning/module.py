"""The Lightning module that trains any method."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from lightning import LightningModule
from lightning.pytorch.callbacks import Timer
from torch import Tensor, nn

from unmix_torch.calibration import calibrate
from unmix_torch.capture import Capture
from unmix_torch.errors import InputError, check_number
from unmix_torch.learning.datasets import Example
from unmix_torch.learning.held_out import Split, held_out_likelihood, split_photons
from unmix_torch.learning.losses import DEFAULT_WEIGHTS, Errors, LossWeights, at_level, held_out_loss
from unmix_torch.learning.optimizer import Muon
from unmix_torch.learning.pool import NetworkExamples, can_pool
from unmix_torch.methods.base import Method, prepare_capture
from unmix_torch.methods.scheduling import full_precision, scheduling_of, threads_for
from unmix_torch.result import Result

__all__ = ["TrainingModule"]

Loss = Callable[[Result, Capture], Tensor]
LEARNING_RATE = 2.5e-3
WARM_UP, MOST_WARM_UP_STEPS = 0.02, 200  # the share of the run, and its limit
FITTING_SHARE = 0.8
BETAS = ("beta_alpha", "beta_z")
POSITIVE = (*BETAS, "roughness", "jump")


class Diverged(InputError):
    """Training has made the method useless."""


class TrainingModule(LightningModule):
    """Trains a method on batches from `collate`. It logs `training_loss` and `validation_loss`.

    It trains the parameters that require a gradient. If there is none, it frees the method's frozen parameters, or
    without those, makes parameters of its `beta_alpha` and `beta_z`.

    Args:
        method: any module that turns a capture into a result. It is trained in place.
        loss: `supervised`, `held_out`, or a function `loss(result, capture)` that gives a number. Its capture is the
            tile with its truth. For a split tile, it is the held-out photons, to whose level the signal is scaled.
        loss_weights: of the terms of the `supervised` loss.
        learning_rate: of the default optimizer, Muon. It warms up, and falls linearly to zero at the run's end.
        optimizer: in place of that, a function from the parameters to what `configure_optimizers` may return.
        autocast: run the network of cached `NetworkExamples` in bfloat16, where the hardware computes in it.

    Attributes:
        validation_losses: the loss of each tile of this process in the last validation.
    """

    def __init__(
        self,
        method: nn.Module,
        loss: str | Loss = "supervised",
        *,
        loss_weights: LossWeights = DEFAULT_WEIGHTS,
        learning_rate: float = LEARNING_RATE,
        optimizer: Callable[[Iterable[nn.Parameter]], Any] | None = None,
        autocast: bool = False,
    ) -> None:
        super().__init__()
        if not callable(loss) and loss not in ("supervised", "held_out"):
            raise InputError(
                f"loss must be supervised, held_out or a function of a result and a capture, not {loss!r}."
            )
        check_number("learning_rate", learning_rate, exclusive=True)
        if not any(parameter.requires_grad for parameter in method.parameters()):
            method.requires_grad_(True)
        if not list(method.parameters()):
            free_betas(method)
        if not list(method.parameters()):
            raise InputError(
                f"method {type(method).__name__.lower()} has no parameter to train; choose learned, soft or unmixing."
            )
        self.method: Any = method
        self.loss, self.learning_rate, self.make_optimizer, self.autocast = loss, learning_rate, optimizer, autocast
        self.loss_weights = loss_weights
        self.validation_losses: list[Tensor] = []
        self._has_had_gradient = False

    def forward(self, batch: Sequence[Any]) -> list[Result]:
        """The method's result for each tile of a batch."""
        # The solvers need all digits of float32, so mixed precision is only for methods that have none.
        with full_precision(self.device) if hasattr(self.method, "depth_penalty") else nullcontext():
            return self._results([Example.of(item) for item in batch])

    def _results(self, examples: list[Example]) -> list[Result]:
        method = self.method
        captures = [example.capture for example in examples]
        if any(example.evidence is None for example in examples):
            if type(method).forward is Method.forward:
                return method(captures)
            return [method(prepare_capture(method, capture)) for capture in captures]
        captures = [prepare_capture(method, capture) for capture in captures]
        evidence = [example.evidence for example in examples]
        with threads_for(method):
            if scheduling_of(method).batches:
                return method.fit_batch(captures, evidence)
            return [method.fit(*each) for each in zip(captures, evidence, strict=True)]

    def training_step(self, batch: Any) -> Tensor | None:
        loss = self._losses(batch, "training").mean()
        if not loss.isfinite():
            raise Diverged(
                f"Training diverged: the loss of step {self.global_step} is not finite. Lower learning_rate."
            )
        self._has_had_gradient |= loss.requires_grad
        return loss if loss.requires_grad else None  # a batch of empty tiles depends on no parameter

    def validation_step(self, batch: Any) -> Tensor:
        self.validation_losses.append(self._losses(batch, "validation").detach())
        return self.validation_losses[-1].mean()

    def _losses(self, batch: Any, stage: str) -> Tensor:
        """(B,) the loss of each tile. It also logs their mean."""
        if self.loss == "supervised":
            errors = self._errors(batch)
            losses, summaries = [each.loss(self.loss_weights) for each in errors], [each.summary() for each in errors]
            values = {name: torch.stack([summary[name] for summary in summaries]) for name in summaries[0]}
        else:
            examples = [self._example(item, stage) for item in batch]
            results = self(examples)
            with full_precision(self.device):
                losses, values = [self._loss_of(*pair, stage) for pair in zip(results, examples, strict=True)], {}
        values["loss"] = torch.cat([loss.flatten() for loss in losses])
        if self._trainer is not None:
            named = {f"{stage}_{name}": value.detach().mean() for name, value in values.items()}
            self.log_dict(named, on_step=False, on_epoch=True, sync_dist=True, batch_size=len(batch))
        return values["loss"]

    def _errors(self, batch: Any) -> list[Errors]:
        """Against the truth. The network of `Learned` is judged on its votes too, which no result shows."""
        method = self.method
        if isinstance(batch, Tensor):
            with self._fast_precision():
                return [NetworkExamples.unpack(batch).errors_of(method)]
        examples = [Example.of(item) for item in batch]
        if not can_pool(method) or any(example.capture.footprint_keys for example in examples):
            return [Errors.of(result, each.capture) for result, each in zip(self(examples), examples, strict=True)]
        errors = []
        for shape in dict.fromkeys(example.capture.shape for example in examples):
            group = [example for example in examples if example.capture.shape == shape]
            captures = [calibrate(example.capture) for example in group]
            with threads_for(method):
                evidence = [
                    example.evidence or method.gather(prepare_capture(method, capture))
                    for example, capture in zip(group, captures, strict=True)
                ]
            errors.append(NetworkExamples.of(captures, evidence).errors_of(method))
        return errors

    def _example(self, item: Any, stage: str) -> Example:
        example = Example.of(item)
        if self.loss != "held_out" or example.held_out is not None:
            return example
        seed = int(torch.randint(1 << 31, ())) if stage == "training" else 0
        return Example(*split_photons(prepare_capture(self.method, example.capture), FITTING_SHARE, seed))

    def _loss_of(self, result: Result, example: Example, stage: str) -> Tensor:
        # Validation judges the images alone. A gain that is only in `depth_std` must not pass for a better depth.
        loss = self.loss if callable(self.loss) else held_out_loss if stage == "training" else _minus_likelihood
        if example.held_out is None:
            return loss(result, example.capture).mean()
        share = Split(example.capture, example.held_out).share
        return loss(at_level(result, (1 - share) / share), example.held_out).mean()

    def _fast_precision(self) -> AbstractContextManager[Any]:
        """Asked only during a step: to ask CUDA earlier would start it before Lightning forks."""
        if self.device.type == "cuda":
            is_native = self.autocast and torch.cuda.is_bf16_supported(including_emulation=False)
        else:
            has_instructions = getattr(torch.cpu, "_is_avx512_bf16_supported", bool)
            is_native = self.autocast and self.device.type == "cpu" and has_instructions()
        return torch.autocast(self.device.type, torch.bfloat16) if is_native else nullcontext()

    def configure_optimizers(self) -> Any:
        parameters = {name: each for name, each in self.named_parameters() if each.requires_grad}
        if self.make_optimizer is not None:
            return self.make_optimizer(parameters.values())
        weights = [
            getattr(part, name, None) for part in self.modules() if isinstance(part, Method) for name in POSITIVE
        ]
        groups: dict[bool, list[nn.Parameter]] = {}
        for each in parameters.values():
            is_weight = any(each is weight for weight in weights) and bool((each > 0).all())
            groups.setdefault(is_weight, []).append(each)
        return Muon([{"params": group, "relative": key} for key, group in groups.items()], self.learning_rate)

    def on_fit_start(self) -> None:
        if not any(part.training for part in self.method.modules() if list(part.parameters(recurse=False))):
            self.method.train()  # all of it is in eval mode, as the shipped network is when it is loaded

    def on_validation_epoch_start(self) -> None:
        self.validation_losses = []

    def on_train_batch_start(self, batch: Any, batch_idx: int) -> None:
        if self.make_optimizer is None:
            done = self._share_done(batch_idx)
            warmth = max(done / WARM_UP, self.global_step / MOST_WARM_UP_STEPS)
            for group in self.trainer.optimizers[0].param_groups:
                group["lr"] = self.learning_rate * max(min(warmth, 1 - done), 0)

    def on_train_batch_end(self, outputs: Any, batch: Any, batch_idx: int) -> None:
        if not torch.stack([parameter.isfinite().all() for parameter in self.parameters()]).all():
            raise Diverged(
                f"Training diverged: after step {self.global_step}, a parameter is not finite. Lower learning_rate, or "
                "look for an operation with no gradient at 0, such as a square root."
            )

    def on_train_epoch_end(self) -> None:
        if not self._has_had_gradient and self.trainer.is_last_batch:
            raise InputError(
                "The loss depends on none of the method's parameters. If only `gather` reads them, give cache=false."
            )

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """A checkpoint names the tensors as the method does, so `method.load_state_dict` takes its `state_dict`."""
        checkpoint["state_dict"] = {name.removeprefix("method."): each for name, each in self.state_dict().items()}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        own = self.state_dict()
        state = checkpoint["state_dict"]
        checkpoint["state_dict"] = {
            f"method.{name}" if f"method.{name}" in own else name: state[name] for name in state
        }

    def _share_done(self, batch_index: int) -> float:
        """Of the run, by whichever of its limits is nearest.

        Epochs are counted rather than steps, so that a run may resume with another batch size or other devices.
        """
        trainer = self.trainer
        shares = [0.0]
        if (trainer.max_epochs or 0) > 0:
            epochs = self.current_epoch + (batch_index + 0.5) / trainer.num_training_batches
            shares.append(epochs / (trainer.max_epochs or 1))
        if trainer.max_steps > 0:
            shares.append((self.global_step + 0.5) / trainer.max_steps)
        for timer in trainer.callbacks:  # type: ignore[attr-defined]
            if isinstance(timer, Timer) and (remaining := timer.time_remaining()) is not None:
                share = timer.time_elapsed() / (timer.time_elapsed() + remaining)
                shares.append(trainer.strategy.broadcast(share))  # all processes must take the same step
        return max(shares)


def _minus_likelihood(result: Result, held_out: Capture) -> Tensor:
    return -held_out_likelihood(result, held_out)


def free_betas(method: nn.Module) -> None:
    """Make parameters of the method's own regularisation weights, so that they are trained with the others."""
    for name, weight in list(method.named_buffers(recurse=False)):
        if name in BETAS and weight > 0:
            setattr(method, name, nn.Parameter(weight.detach().clone()))

"""`unmix train` as a function: from settings to datasets and a `Trainer`, and from the run to a file of weights."""

import logging
import os
import signal
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from lightning import Callback, Trainer, seed_everything
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.plugins.environments import ClusterEnvironment, LightningEnvironment
from torch import nn

from unmix_torch.capture import Capture
from unmix_torch.devices import explaining_out_of_memory
from unmix_torch.errors import InputError, check_number
from unmix_torch.io.atomic import check_writable
from unmix_torch.learning.callbacks import AverageWeights, FailIfWorse, KeepBest, fit_std_scale
from unmix_torch.learning.checkpoints import TensorsOnly, check_resumable
from unmix_torch.learning.data_modules import PooledData, Sizes, TileData, recorded, simulated, sizes_for
from unmix_torch.learning.losses import DEFAULT_WEIGHTS, LossWeights
from unmix_torch.learning.module import Loss, TrainingModule
from unmix_torch.learning.pool import can_pool
from unmix_torch.methods.base import Method
from unmix_torch.methods.learned import Learned
from unmix_torch.methods.learned.network import SHIPPED_WEIGHTS, UNet
from unmix_torch.methods.weights import load_method, save_method
from unmix_torch.physics.instrument import Instrument

__all__ = ["train"]

WEIGHTS_FILE = "weights.safetensors"
# A method's own tensors stay in float32.
PRECISIONS = {
    "auto": "32-true",
    "64-true": "32-true",
    "64": "32-true",
    "bf16-true": "bf16-mixed",
    "16-true": "16-mixed",
}


def train(
    output: str | os.PathLike[str],
    *,
    method: nn.Module | None = None,
    captures: Sequence[Capture] = (),
    loss: str | Loss | None = None,
    loss_weights: LossWeights = DEFAULT_WEIGHTS,
    start: str | None = None,
    scenes: Any = None,
    levels: Any = None,
    protocol: str | None = None,
    instrument: Instrument | None = None,
    hard_share: float = 0.0,
    tiles: int | None = None,
    validation_tiles: int | None = None,
    tile_size: int | None = None,
    crop_size: int | None = None,
    cache: bool = True,
    num_workers: int = 0,
    batch_size: int = 8,
    epochs: int | None = None,
    learning_rate: float | None = None,
    patience: int = 3,
    average_epochs: int = 0,
    fit_depth_std: bool = False,
    seed: int = 0,
    precision: str = "auto",
    accelerator: str = "auto",
    devices: int | str | list[int] = 1,
    strategy: str = "auto",
    trainer: dict[str, Any] | None = None,
    resume: bool | str | None = None,
) -> Path:
    """Train the parameters of a method in place, and return the path of its weights.

    Sizes that are None take a value that suits the method; see `data_modules.sizes_for`.

    Args:
        output: the folder for `weights.safetensors`, `last.ckpt`, `logs/` and the simulated `pool/`.
        method: by default `Learned`, with an untrained U-Net for simulated scenes and the shipped one for `captures`.
        captures: real captures to adapt to, in place of simulated ones. A quarter of each is set aside to validate.
        loss: as in `TrainingModule`; by default `held_out` for `captures`, and else `supervised`.
        loss_weights: of the terms of the `supervised` loss.
        start: weights to begin with: `shipped`, or a file.
        scenes, levels, protocol, instrument, hard_share: as in `SimulatedCaptures`. Some scenes are set aside.
        tiles, validation_tiles: how many captures of `tile_size` pixels square an epoch has.
        crop_size: the side of the squares that the network of `Learned` is shown of cached tiles.
        cache: simulate the tiles and run the method's `gather` once. Otherwise each epoch has new tiles.
        num_workers: processes that prepare tiles.
        batch_size: the tiles of a step on each device.
        patience: with `held_out`, how many epochs without a gain end the run.
        average_epochs: end with the mean of the weights over so many last epochs.
        fit_depth_std: afterwards, scale the `depth_std` of `Learned` to cover 95% of the validation errors.
        precision, accelerator, devices, strategy: as in Lightning's `Trainer`. With the `auto` precision, the network
            of `Learned` is trained on cached tiles in bfloat16 where the hardware has it, and all else in float32.
        trainer: any arguments of the `Trainer`. Its callbacks and plugins are added to ours.
        resume: a checkpoint to go on from; true for `last.ckpt` in `output`.

    Raises:
        InputError: also if the run diverges. It then writes no weights.
    """
    for name, count, least in ("batch_size", batch_size, 1), ("num_workers", num_workers, 0), ("patience", patience, 1):
        check_number(name, count, least, whole=True)
    check_number("average_epochs", average_epochs, whole=True)
    check_number("seed", seed, 0, 2**32 - 1, whole=True)
    seed_everything(seed, verbose=False)
    method = _starting_method(method, start, is_adapting=bool(captures))
    loss = loss or ("held_out" if captures else "supervised")
    is_pooled = cache and not captures and loss == "supervised" and can_pool(method)
    if fit_depth_std and not is_pooled:
        raise InputError("fit_depth_std is for the network of method=learned, on simulated tiles with cache=true.")
    given = Sizes(tiles, validation_tiles, tile_size, crop_size, epochs, learning_rate)
    sizes = sizes_for(method, given, is_pooled=is_pooled, is_adapting=bool(captures))
    options = {"accelerator": accelerator, "devices": devices, "strategy": strategy, "precision": precision}
    options |= {"max_epochs": sizes.epochs, **(trainer or {})}
    autocast = options["precision"] == "auto"
    module = TrainingModule(
        method, loss, loss_weights=loss_weights, learning_rate=sizes.learning_rate, autocast=autocast
    )

    folder = Path(output).expanduser()
    checkpoint = folder / "last.ckpt" if resume is True else Path(str(resume)).expanduser() if resume else None
    if checkpoint:
        check_resumable(checkpoint, method)  # before minutes of simulation
    data: TileData | PooledData
    if captures:
        if scenes is not None or levels is not None or protocol is not None:
            raise InputError("Give either files to train on, or scenes, levels and protocol to simulate.")
        data = TileData(*recorded(captures, method, sizes, loss != "supervised", seed), batch_size, num_workers)
    else:
        light = {"levels": levels, "protocol": protocol, "instrument": instrument, "hard_share": hard_share}
        datasets = simulated(scenes, method, sizes, light, is_fixed=cache, seed=seed)
        if is_pooled:
            data = PooledData(*datasets, method, folder / "pool", sizes.crop_size, batch_size, num_workers)  # type: ignore[arg-type]
        else:
            data = TileData(*datasets, batch_size, num_workers, method if cache and loss != "held_out" else None)
    check_writable(folder)

    callbacks: list[Callback] = [AverageWeights(average_epochs)] if average_epochs else []
    callbacks += [KeepBest(patience)] if loss == "held_out" else [FailIfWorse()] if loss == "supervised" else []
    weights = folder / WEIGHTS_FILE
    with _without_lightnings_hints(), explaining_out_of_memory():
        runner = _make_trainer(folder, options, callbacks)
        with _saving_if_stopped(runner, method, weights):
            runner.fit(module, data, ckpt_path=checkpoint)
    if runner.is_global_zero:
        if fit_depth_std and isinstance(data, PooledData):
            fit_std_scale(method, data.validation.read())
        save_method(method, weights)
    return weights


def _starting_method(method: nn.Module | None, start: str | None, is_adapting: bool) -> nn.Module:
    if method is None:
        method = Learned() if is_adapting else Learned(network=UNet())
    if start is not None:
        path = SHIPPED_WEIGHTS if start == "shipped" else start
        if isinstance(method, Method):
            method.load(path)
        else:
            load_method(method, path)
    return method


def _make_trainer(folder: Path, given: dict[str, Any], callbacks: list[Callback]) -> Trainer:
    options = {
        "gradient_clip_val": 1.0,
        "logger": CSVLogger(folder, "logs"),
        "default_root_dir": folder,
        "log_every_n_steps": 1,
        "enable_model_summary": False,
        "enable_progress_bar": os.isatty(1),
        **given,
        "num_sanity_val_steps": -1 if callbacks else 0,  # they need the starting weights' loss on all validation tiles
        "precision": PRECISIONS.get(str(given["precision"]), given["precision"]),
    }
    if options.get("enable_checkpointing", True):
        callbacks = [*callbacks, ModelCheckpoint(folder, "last", enable_version_counter=False)]
    own_plugins = _as_list(given.get("plugins"))
    has_cluster = any(isinstance(plugin, ClusterEnvironment) for plugin in own_plugins)
    options["callbacks"] = [*callbacks, *_as_list(given.get("callbacks"))]
    options["plugins"] = [TensorsOnly(), *([] if has_cluster else _cluster(options["devices"])), *own_plugins]
    try:
        return Trainer(**options)
    except (MisconfigurationException, ValueError, TypeError, RuntimeError) as error:
        cause = str(error).splitlines()[0]
        raise InputError(f"Lightning refuses accelerator, devices, strategy, precision or trainer: {cause}") from error


def _as_list(value: Any) -> list[Any]:
    if isinstance(value, dict):  # as Hydra's users list their callbacks, by name
        return list(value.values())
    return [] if value is None else list(value) if isinstance(value, list | tuple) else [value]


def _cluster(devices: int | str | list[int]) -> list[LightningEnvironment]:
    """Lightning's Slurm support is for a task a device, started by `srun`. Any other job starts its own processes."""
    tasks = os.environ.get("SLURM_STEP_NUM_TASKS")
    is_a_task_each = tasks == str(len(devices) if isinstance(devices, list) else devices)
    return [] if is_a_task_each or "SLURM_NTASKS" not in os.environ else [LightningEnvironment()]


@contextmanager
def _without_lightnings_hints() -> Iterator[None]:
    """Its banners and hints are about choices that `train` makes on purpose."""
    loggers = [logging.getLogger(f"lightning.{part}.utilities.rank_zero") for part in ("pytorch", "fabric")]
    levels = [logger.level for logger in loggers]
    try:
        for logger in loggers:
            logger.setLevel(logging.WARNING)
        with warnings.catch_warnings():
            hints = "does not have many workers|exists and is not empty|LeafSpec|`srun`|persistent_workers|in eval mode"
            warnings.filterwarnings("ignore", f".*({hints})")
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


@contextmanager
def _saving_if_stopped(trainer: Trainer, method: nn.Module, weights: Path) -> Iterator[None]:
    """On SIGTERM or Ctrl-C, keep the weights so far, and end as other programs do."""
    on_interrupt = signal.getsignal(signal.SIGINT)
    try:
        yield
    except SystemExit:  # Lightning's answer to both signals, with the statuses 0 and 1
        if trainer.is_global_zero and trainer.global_step:
            save_method(method, weights)
        if trainer.received_sigterm:
            raise SystemExit(128 + signal.SIGTERM) from None
        signal.signal(signal.SIGINT, on_interrupt)  # Lightning leaves it ignored
        raise KeyboardInterrupt from None

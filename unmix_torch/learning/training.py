"""Trains the network of `method=learned`."""

import logging
import os
import pickle
import signal
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from lightning import Trainer, seed_everything
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.plugins.io import TorchCheckpointIO

from unmix_torch.errors import InputError, check_number
from unmix_torch.io.atomic import check_writable
from unmix_torch.learning.data import EXAMPLE_CHANNELS, PhotonData, Pool
from unmix_torch.learning.module import RefinerModule
from unmix_torch.methods.learned.network import (
    FORMAT,
    READABLE_VERSIONS,
    SHIPPED_WEIGHTS,
    from_version_1,
    load_weights,
    save_weights,
)
from unmix_torch.physics.instrument import Instrument
from unmix_torch.simulation.scenes import scene_folders

VALIDATE_ONE_IN = 7  # scenes
MAX_POOL_BYTES = 32 << 30


def train(
    output: str | os.PathLike[str],
    *,
    scenes: str | None = None,
    tiles: int = 4000,
    validation_tiles: int = 120,
    tile_size: int = 64,
    crop_size: int = 48,
    batch_size: int = 8,
    epochs: int = 26,
    learning_rate: float = 2.5e-3,
    precision: str = "auto",
    seed: int = 0,
    accelerator: str = "auto",
    devices: int | str | list[int] = 1,
    strategy: str = "auto",
    resume: bool | str | None = None,
    start: str | None = None,
    instrument: Instrument | None = None,
) -> Path:
    """Simulate examples, train on them, and return the path of the weights.

    Args:
        output: the folder for `weights.safetensors`, `last.ckpt`, `logs/` and the simulated `pool/`.
        scenes: a folder of Middlebury scenes, or `procedural`. By default `$UNMIX_DATA/scenes/training`, if it exists.
        tiles, validation_tiles: how many captures of `tile_size` pixels square to simulate.
        crop_size, batch_size: a step sees `batch_size` squares of `crop_size` pixels on each device.
        precision, accelerator, devices, strategy: as in Lightning's `Trainer`. The `auto` precision is `bf16-mixed`
            where the hardware computes in bfloat16, and else `32-true`.
        start: weights to begin with: `shipped`, or a file.
        instrument: simulate only this one, with its pulse and its period or gate, to adapt the model to it.
        resume: a checkpoint to go on from; true for `last.ckpt` in `output`.
    """
    counts = {"tiles": tiles, "validation_tiles": validation_tiles, "batch_size": batch_size, "epochs": epochs}
    for name, count in counts.items():
        check_number(name, count, 1, whole=True)
    check_number("tile_size", tile_size, 16, 1024, whole=True)
    check_number("crop_size", crop_size, 8, tile_size, whole=True)
    check_number("learning_rate", learning_rate, exclusive=True)
    check_number("seed", seed, 0, 2**32 - 1, whole=True)
    if 2 * EXAMPLE_CHANNELS * (tiles + validation_tiles) * tile_size**2 > MAX_POOL_BYTES:
        raise InputError(f"The examples would take over {MAX_POOL_BYTES >> 30} GB; lower tiles or tile_size.")
    folder = Path(output).expanduser()
    checkpoint = folder / "last.ckpt" if resume is True else Path(str(resume)).expanduser() if resume else None
    if checkpoint:
        read_checkpoint(checkpoint)  # a bad one is refused before minutes of simulation
    training, validation = split_scenes(scenes)
    check_writable(folder)
    logging.getLogger("lightning.pytorch.utilities.rank_zero").setLevel(logging.WARNING)  # banners and tips
    try:
        trainer = Trainer(
            accelerator=accelerator,
            devices=devices,
            strategy=strategy,
            precision=_fastest_precision(accelerator) if precision == "auto" else precision,  # type: ignore[arg-type]
            max_epochs=epochs,
            gradient_clip_val=1.0,
            logger=CSVLogger(folder, "logs"),
            callbacks=[ModelCheckpoint(folder, "last", enable_version_counter=False)],
            plugins=[TensorsOnly(), *_cluster(devices)],
            log_every_n_steps=1,
            num_sanity_val_steps=0,
            enable_model_summary=False,
            enable_progress_bar=os.isatty(1),
        )
    except (MisconfigurationException, ValueError, TypeError) as error:
        cause = str(error).splitlines()[0]
        raise InputError(f"Lightning refuses accelerator, devices, strategy or precision: {cause}") from error
    seed_everything(seed, verbose=False)
    module = RefinerModule(learning_rate)
    if start is not None:
        module.network.load_state_dict(load_weights(SHIPPED_WEIGHTS if start == "shipped" else start).state_dict())
    lidar = instrument and _for_any_tile(instrument)
    pools = (
        Pool(training, tiles, tile_size, (seed, 0), lidar),
        Pool(validation, validation_tiles, tile_size, (seed, 1), lidar),
    )
    data = PhotonData(folder / "pool", *pools, crop=crop_size, batch_size=batch_size)
    weights = folder / "weights.safetensors"
    on_interrupt = signal.getsignal(signal.SIGINT)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*(does not have many workers|exists and is not empty|LeafSpec|`srun`)")
            trainer.fit(module, data, ckpt_path=checkpoint)
    except SystemExit:  # Lightning's answer to both signals, with the statuses 0 and 1
        if trainer.is_global_zero and trainer.global_step:
            save_weights(module.network, weights)
        if trainer.received_sigterm:
            raise SystemExit(128 + signal.SIGTERM) from None
        signal.signal(signal.SIGINT, on_interrupt)  # Lightning leaves it ignored
        raise KeyboardInterrupt from None
    if trainer.is_global_zero:
        save_weights(module.network, weights)
    return weights


def _fastest_precision(accelerator: str) -> str:
    if accelerator != "cpu" and torch.cuda.is_available():
        is_native = torch.cuda.is_bf16_supported(including_emulation=False)
    else:
        on_mps = accelerator != "cpu" and torch.backends.mps.is_available()
        is_native = not on_mps and getattr(torch.cpu, "_is_avx512_bf16_supported", bool)()
    return "bf16-mixed" if is_native else "32-true"


def _cluster(devices: int | str | list[int]) -> list[LightningEnvironment]:
    """Lightning's Slurm support is for a task a device, started by `srun`. Any other job starts its own processes."""
    tasks = os.environ.get("SLURM_STEP_NUM_TASKS")
    is_a_task_each = tasks == str(len(devices) if isinstance(devices, list) else devices)
    return [] if is_a_task_each or "SLURM_NTASKS" not in os.environ else [LightningEnvironment()]


def _for_any_tile(instrument: Instrument) -> Instrument:
    """The instrument with a gate, and without the maps that tie it to one image."""
    if instrument.pulse is None or (instrument.gate is None and instrument.period is None):
        raise InputError("To train for an instrument, give its pulse_sigma or pulse_shape, and its period or gate.")
    means = instrument.summary()
    plain: dict[str, Any] = dict.fromkeys(instrument.maps) | {key: means[key] for key in ("gain", "time_offset")}
    return replace(
        instrument, **plain | {"pulses": round(means["pulses"])}, gate=instrument.gate or (0.0, means["period"])
    )


def split_scenes(scenes: str | None) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The folders to train on and those to validate on. Both are empty for procedural scenes."""
    if scenes == "procedural":
        return (), ()
    folders = scene_folders("training") if scenes is None else sorted(p for p in Path(scenes).glob("*") if p.is_dir())
    if len(folders) == 1 or (scenes is not None and not folders):
        raise InputError(f"scenes must be a folder of at least two scene folders, or procedural, not {scenes!r}.")
    # Scenes such as Baby1 and Baby2 show the same objects, so they stay on one side.
    families = [folder.name.rstrip("0123456789") for folder in folders]
    if len(set(families)) < 2:
        families = [folder.name for folder in folders]
    apart = sorted(set(families))[-2::-VALIDATE_ONE_IN]
    validation = tuple(str(folder) for folder, family in zip(folders, families, strict=True) if family in apart)
    return tuple(str(folder) for folder in folders if str(folder) not in validation), validation


def read_checkpoint(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Read a checkpoint's tensors and plain values. One that would run code is refused."""
    cure = "give the last.ckpt that `unmix train` wrote"
    try:
        checkpoint = torch.load(path, map_location="cpu", weights_only=True)
    except OSError as error:
        raise InputError(f"resume: cannot read {path} ({error.strerror}); {cure}.") from error
    except (pickle.UnpicklingError, RuntimeError, EOFError, LookupError, ValueError) as error:
        raise InputError(f"resume: {path} is damaged, or holds more than tensors; {cure}.") from error
    if (
        not isinstance(checkpoint, dict)
        or checkpoint.get("format") != FORMAT["format"]
        or checkpoint.get("format_version") not in READABLE_VERSIONS
    ):
        raise InputError(f"resume: {path} is from another program or format version; {cure}.")
    return _from_version_1(checkpoint) if checkpoint["format_version"] == "1" else checkpoint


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
    return checkpoint | FORMAT


class TensorsOnly(TorchCheckpointIO):
    """Checkpoints that carry the format's version, and load through `read_checkpoint`."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        super().save_checkpoint(checkpoint | FORMAT, path, storage_options)

    def load_checkpoint(self, path: Any, map_location: Any = None, weights_only: bool | None = None) -> dict[str, Any]:
        return read_checkpoint(path)

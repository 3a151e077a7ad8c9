"""`unmix train`: its keys, and how they reach `learning.train`."""

import inspect
from dataclasses import make_dataclass
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.errors import InstantiationException
from hydra.utils import instantiate
from lightning import Trainer
from torch import nn

from unmix_torch.cli import schemas
from unmix_torch.cli.job import Job, Metrics, is_first_process
from unmix_torch.cli.reading import read
from unmix_torch.errors import InputError
from unmix_torch.io import shell
from unmix_torch.io.atomic import check_replaceable
from unmix_torch.io.options import instrument_fields
from unmix_torch.learning import training
from unmix_torch.learning.losses import DEFAULT_WEIGHTS, LossWeights
from unmix_torch.learning.module import free_betas
from unmix_torch.methods.learned import Learned
from unmix_torch.methods.learned.network import UNet
from unmix_torch.physics import Instrument

BUILT_HERE = ("output", "method", "captures", "instrument", "trainer", "loss", "loss_weights")


def train_keys() -> schemas.Fields:
    """Each argument of the `Trainer` is a key under `trainer`, and null leaves it to `train`."""
    trainer = make_dataclass("trainer", [(name, Any, None) for name in inspect.signature(Trainer).parameters])
    fields = schemas.reader_keywords() | schemas.method_keys() | schemas.keywords(training.train, omit=BUILT_HERE)
    weights = make_dataclass("loss_weights", [(name, float, value) for name, value in vars(DEFAULT_WEIGHTS).items()])
    fields |= {"loss_weights": (weights, weights())}
    return fields | {"crop": (Any, None), "loss": (Any, None), "trainer": (trainer, trainer())}


def train(job: Job) -> Metrics:
    method, loss = job.method(), _built(job, "loss")
    trainer = {key: value for key, value in _built(job, "trainer").items() if value is not None}
    if job.quiet and trainer.get("devices", job.settings["devices"]) not in (1, "1"):
        raise InputError("A sweep trains each job on one device, since DDP would restart the sweep; give devices=1.")
    if not job.files and loss != "held_out" and _is_shipped(job, method):
        method.network = UNet()
    free_betas(method)
    inputs = [job.settings["weights"], job.settings["method"].get("weights"), *job.files]
    check_replaceable(job.folder / training.WEIGHTS_FILE, [path for path in inputs if isinstance(path, str | Path)])
    weights = training.train(
        job.folder,
        method=method,
        captures=[read(job, file) for file in job.files],
        instrument=None if job.files else _instrument(job),
        loss=loss,
        loss_weights=LossWeights(**job.settings["loss_weights"]),
        trainer=trainer,
        **job.options_of(training.train, *BUILT_HERE),
    )
    if is_first_process():
        job.say(f"Wrote {weights}\nUse it with: {shell.join([*_method_words(job), f'weights={weights}'])}")
    return {}


def _built(job: Job, key: str) -> Any:
    """A key's value, with an object for each `_target_` in it."""
    if not isinstance(job.settings[key], dict):
        return job.settings[key]
    try:
        return instantiate(job.config[key], _convert_="all")
    except InstantiationException as error:
        raise InputError(f"Cannot build {key}: {error.__cause__ or error}") from error


def _is_shipped(job: Job, method: nn.Module) -> bool:
    """Whether the method is `learned` with no network or weights named. Its U-Net is then trained from nothing."""
    named = [job.settings["weights"], *(job.settings["method"].get(key) for key in ("weights", "network"))]
    return type(method) is Learned and not any(named)


def _instrument(job: Job) -> Instrument | None:
    fields = instrument_fields(**job.settings["instrument"])
    if fields and "bin_width" not in fields:
        raise InputError("To train for an instrument, give instrument.bin_width too.")
    return Instrument(**fields) if fields else None


def _method_words(job: Job) -> list[str]:
    """The words of this command that build its method, for use with another command."""
    hydra = HydraConfig.get()
    words = [word for word in hydra.overrides.task if word.lstrip("+~").partition("=")[0].split(".")[0] == "method"]
    if choice := hydra.runtime.choices.get("method"):
        words = [f"method={choice}", *(word for word in words if not word.startswith("method="))]
    for source in hydra.runtime.config_sources:
        words += ["--config-dir", source.path] if source.provider == "command-line" else []
    return words

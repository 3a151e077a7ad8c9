"""`unmix train`."""

import shlex
from typing import Any

from unmix_torch.cli import schemas
from unmix_torch.cli.job import Job, Metrics, is_first_process
from unmix_torch.errors import InputError
from unmix_torch.io.options import instrument_fields
from unmix_torch.learning import training
from unmix_torch.physics import Instrument


def train_keys() -> schemas.Fields:
    return schemas.keywords(training.train, omit=["output", "instrument"])


def train(job: Job) -> Metrics:
    if job.quiet and job.settings["devices"] not in (1, "1"):
        raise InputError("A sweep trains each job on one device, since DDP would restart the sweep; give devices=1.")
    fields = instrument_fields(**job.settings["instrument"])
    if fields and "bin_width" not in fields:
        raise InputError("To train for an instrument, give instrument.bin_width too.")
    options: dict[str, Any] = job.options_of(training.train, "output")
    options |= {"instrument": Instrument(**fields) if fields else None}
    weights = training.train(job.folder, **options)
    if is_first_process():
        job.say(f"Wrote {weights}\nUse it with: method=learned {shlex.quote(f'method.weights={weights}')}")
    return {}

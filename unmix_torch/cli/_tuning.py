"""`unmix tune`."""

from dataclasses import replace
from typing import Any, cast

from hydra.core.hydra_config import HydraConfig
from omegaconf import OmegaConf

from unmix_torch.cli import console, schemas
from unmix_torch.cli._reconstructing import run_and_save
from unmix_torch.cli._simulating import simulated
from unmix_torch.cli._steps import calibrated_for
from unmix_torch.cli.job import Job, Metrics
from unmix_torch.cli.reading import read
from unmix_torch.io import shell
from unmix_torch.learning import tuning
from unmix_torch.methods.weights import save_method
from unmix_torch.report import plots

TUNED_WEIGHTS = "tuned.safetensors"


def tune_keys() -> schemas.Fields:
    fields = schemas.reader_keywords() | schemas.scene_keys(calibration="estimated")
    fields |= schemas.method_keys() | schemas.result_keys()
    return fields | schemas.keywords(tuning.tune, omit=[*fields, "seed", "supervised"]) | {"scenes": (Any, None)}


def tune(job: Job) -> Metrics:
    method = job.method()
    captures = [read(job)] if job.file else [simulated(job, index) for index in range(len(job.scenes))]
    captures = [calibrated_for(method, capture) for capture in captures]
    is_supervised = job.file is None or job.settings["truth"] is not None
    with console.progress(job.quiet):
        tuned = tuning.tune(captures, method, supervised=is_supervised, **job.options_of(tuning.tune))
    values = {name: float(f"{value:.4g}") for name, value in tuned.weights.items()}
    job.write("tuned.yaml", _tuned_config(job, values))
    job.draw("tuning.png", plots.tuning_progress(tuned.history))
    method = job.method(**values)
    if job.settings["weights"] is not None:  # the given file would bring the old values back
        save_method(method, job.path(TUNED_WEIGHTS))
    _, metrics = run_and_save(replace(job, shared=None), captures[0], method)
    job.say("Tuned: " + " ".join(f"method.{name}={value:g}" for name, value in values.items()))
    job.say(f"Pass it back in with:\n  {_command_for_tuned(job)}")
    return metrics | {f"tuned_{name}": value for name, value in values.items()}


def _tuned_config(job: Job, values: dict[str, float]) -> str:
    """A primary config for any command that has a method. It needs no other config of the user's."""
    choice = HydraConfig.get().runtime.choices.get("method")
    built_in = choice in schemas.built_in_methods()
    method = cast(dict[str, Any], OmegaConf.to_container(job.config.method)) | values
    config = {"defaults": ["command", "_self_", {"override method": choice if built_in else None}], "method": method}
    return "# Use with: --config-dir THIS_FOLDER --config-name tuned\n" + OmegaConf.to_yaml(config)


def _command_for_tuned(job: Job) -> str:
    """The command that repeats the job's last reconstruction."""
    source = schemas.reader_keywords() if job.file else schemas.scene_keys().keys() - {"scene"}
    kept = (*source, "instrument", "crop", "seed", "align")
    given = {key: value for key, value in job.typed_values().items() if key.split(".")[0] in kept}
    words = ["unmix", "reconstruct", str(job.file)] if job.file else ["unmix", "evaluate", f"scene={job.scenes[0]}"]
    words += [f"{key}={value}" for key, value in given.items() if value is not None]
    words += [f"weights={job.folder / TUNED_WEIGHTS}"] if job.settings["weights"] is not None else []
    return shell.join([*words, "--config-dir", str(job.folder), "--config-name", "tuned"])

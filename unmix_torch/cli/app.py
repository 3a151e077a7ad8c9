"""Runs a command as a Hydra application.

It drives the `Hydra` object itself, because `hydra.main` prints tracebacks and drops what a sweep's jobs return.
"""

from argparse import Namespace
from functools import partial
from pathlib import Path

from hydra._internal.hydra import Hydra
from hydra._internal.utils import create_config_search_path
from hydra.core.config_search_path import SearchPathQuery
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig

from unmix_torch.cli import arguments, schemas, sweeps
from unmix_torch.cli.commands import execute
from unmix_torch.cli.job import Job
from unmix_torch.cli.refusals import as_refusals
from unmix_torch.errors import InputError
from unmix_torch.io.atomic import check_writable

CONFIGS = "pkg://unmix_torch.configs"


def run(command: str, words: list[str]) -> int:
    """Run `command` with the rest of its command line, and return the exit status."""
    file, options = arguments.parse(command, words)
    if options.shell_completion or options.experimental_rerun:
        raise InputError(
            f"unmix has neither --shell-completion nor --experimental-rerun; see `unmix {command} --help`."
        )
    schemas.register(command)
    search_path = create_config_search_path(CONFIGS)
    # As in Hydra, --config-path comes before the packaged configs, and --config-dir after them.
    for folder, before in ((options.config_path, "main"), (options.config_dir, "schema")):
        if folder is None:
            continue
        if not Path(folder).is_dir():
            raise InputError(f"The config folder {folder!r} does not exist; check --config-dir.")
        search_path.prepend("command-line", f"file://{Path(folder).resolve()}", SearchPathQuery(provider=before))
    try:
        with as_refusals():
            return _launch(Hydra.create_main_hydra2(command, search_path), command, file, options)
    finally:
        GlobalHydra.instance().clear()
        HydraConfig.instance().cfg = None


def _launch(hydra: Hydra, command: str, file: Path | None, options: Namespace) -> int:
    name, overrides = options.config_name or command, options.overrides
    if options.config_name and "output" not in hydra.compose_config(name, [], RunMode.RUN):
        raise InputError(f"The config {name!r} lacks the command's keys; start it with `defaults: [command, _self_]`.")
    if options.hydra_help:
        hydra.hydra_help(name, overrides, options)
    elif options.cfg:
        hydra.show_cfg(name, overrides, options.cfg, options.package, options.resolve)
    elif options.info:
        hydra.show_info(options.info, name, overrides)
    elif options.multirun or hydra.get_mode(name, overrides) == RunMode.MULTIRUN:
        root = Path(hydra.compose_config(name, overrides, RunMode.MULTIRUN).hydra.sweep.dir)
        check_writable(root)
        batches = hydra.multirun(name, partial(sweeps.run_job, command, file, root), overrides)
        return sweeps.conclude([job.return_value for batch in batches for job in batch], root)
    elif refusal := hydra.run(name, partial(_run_alone, command, file), overrides).return_value:
        raise refusal
    return 0


def _run_alone(command: str, file: Path | None, config: DictConfig) -> InputError | None:
    """Returns a refusal, since Hydra adds its own lines to one that is raised."""
    try:
        with as_refusals():
            folder = HydraConfig.get().run.dir
            execute(Job(command, config, file, Path(config.output if folder == "." else folder)))
    except InputError as refusal:
        return refusal
    return None

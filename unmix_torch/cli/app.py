"""Runs a command as a Hydra application.

It drives the `Hydra` object itself, because `hydra.main` prints tracebacks and loses a sweep to one dead job.
"""

from argparse import Namespace
from functools import partial
from pathlib import Path

from hydra.core.config_search_path import SearchPathQuery
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig

from unmix_torch.cli import arguments, schemas, sweeps
from unmix_torch.cli._hydra import Hydra, create_config_search_path, get_args_parser, run_composed
from unmix_torch.cli.commands import execute, where_typed
from unmix_torch.cli.console import interruptible
from unmix_torch.cli.job import Job
from unmix_torch.cli.refusals import as_refusals
from unmix_torch.cli.usage import COMMANDS
from unmix_torch.errors import InputError

CONFIGS = "pkg://unmix_torch.configs"


def run(command: str, words: list[str]) -> int:
    """Run `command` with the rest of its command line, and return the exit status."""
    files, options = arguments.parse(command, words)
    if options.shell_completion or options.experimental_rerun:
        raise InputError(
            f"unmix has neither --shell-completion nor --experimental-rerun; see `unmix {command} --help`."
        )
    schemas.register(command, bool(files))
    sweeps.register()
    search_path = create_config_search_path(CONFIGS)
    # As in Hydra, --config-path comes before the packaged configs, and --config-dir after them.
    for folder, before in ((options.config_path, "main"), (options.config_dir, "schema")):
        if folder is None:
            continue
        if not Path(folder).is_dir():
            raise InputError(f"The config folder {folder!r} does not exist; check --config-dir.")
        search_path.prepend("command-line", f"file://{Path(folder).resolve()}", SearchPathQuery(provider=before))
    try:
        with as_refusals(), interruptible():
            return _launch(Hydra.create_main_hydra2(command, search_path), command, files, options, words)
    finally:
        GlobalHydra.instance().clear()
        HydraConfig.instance().cfg = None


def _launch(hydra: Hydra, command: str, files: list[Path], options: Namespace, words: list[str]) -> int:
    name = options.config_name or command
    if options.config_name and "output" not in hydra.compose_config(name, [], RunMode.RUN):
        raise InputError(f"The config {name!r} lacks the command's keys; start it with `defaults: [command, _self_]`.")
    overrides, swept = ([arguments.protect(word, split) for word in options.overrides] for split in (False, True))
    has_many_jobs = len(files) > 1 and not COMMANDS[command].pools_files
    if options.hydra_help:
        hydra.hydra_help(name, get_args_parser(), Namespace(overrides=overrides))
    elif options.cfg:
        hydra.show_cfg(name, overrides, options.cfg, options.package, options.resolve)
    elif options.info:
        hydra.show_info(options.info, name, overrides)
    elif options.multirun or has_many_jobs or (config := _of_one_run(hydra, name, overrides, swept)) is None:
        return sweeps.run(hydra, command, files, sweeps.compose(hydra, name, swept))
    elif not files and sweeps.names_many_scenes(config):
        return sweeps.run(hydra, command, files, sweeps.compose(hydra, name, overrides))
    elif refusal := run_composed(hydra, name, config, partial(_run_alone, command, files, words)):
        raise refusal
    return 0


def _of_one_run(hydra: Hydra, name: str, overrides: list[str], swept: list[str]) -> DictConfig | None:
    """The config, unless it asks for a sweep. Composing is slow, so the usual case does it once."""
    try:
        config = hydra.compose_config(name, overrides, RunMode.RUN, with_log_configuration=True)
    except HydraException:  # such as for key=a,b
        if sweeps.is_asked_for(sweeps.compose(hydra, name, swept)):
            return None
        raise
    return None if sweeps.is_asked_for(config) else config


def _run_alone(command: str, files: list[Path], words: list[str], config: DictConfig) -> InputError | None:
    """Returns a refusal, since Hydra adds its own lines to one that is raised."""
    try:
        with as_refusals(), where_typed():
            folder = HydraConfig.get().run.dir
            output = Path(config.output if folder == "." else folder)
            execute(Job(command, config, tuple(files), output, words=tuple(words)))
    except InputError as refusal:
        return refusal
    return None

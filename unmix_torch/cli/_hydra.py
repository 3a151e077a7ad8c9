"""The only module that reaches into `hydra._internal`. pyproject.toml bounds Hydra to the versions tested with it."""

import inspect
import sys
from collections.abc import Callable
from typing import Any

from hydra._internal.callbacks import Callbacks
from hydra._internal.hydra import Hydra
from hydra._internal.utils import create_config_search_path, get_args_parser
from hydra.core.override_parser import overrides_parser, overrides_visitor
from hydra.core.utils import run_job
from hydra.types import HydraContext, RunMode
from omegaconf import DictConfig

__all__ = ["Callbacks", "Hydra", "create_config_search_path", "get_args_parser", "run_composed"]

if sys.flags.optimize:
    # Hydra's parser steps over brackets inside assert statements, so it cannot read range(2) without them.
    _source, _file = inspect.getsource(overrides_visitor), inspect.getfile(overrides_visitor)
    exec(compile(_source, _file, "exec", optimize=0), vars(overrides_visitor))
    vars(overrides_parser)["HydraOverrideVisitor"] = overrides_visitor.HydraOverrideVisitor


def run_composed(hydra: Hydra, name: str, config: DictConfig, task: Callable[[DictConfig], Any]) -> Any:
    """What `task` returns as a Hydra job. `Hydra.run` would compose the config anew."""
    config.hydra.mode = RunMode.RUN
    callbacks = Callbacks(config)
    callbacks.on_run_start(config=config, config_name=name)
    outcome = run_job(task, config, "hydra.run.dir", None, HydraContext(hydra.config_loader, callbacks))
    callbacks.on_run_end(config=config, config_name=name, job_return=outcome)
    return outcome.return_value

"""One run of a command: turns its config into captures and a method, and writes into its folder."""

import hashlib
import inspect
import json
import os
import sys
from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import torch
from hydra.core.config_store import ConfigStore
from hydra.core.hydra_config import HydraConfig
from hydra.utils import get_object, instantiate
from omegaconf import DictConfig, OmegaConf
from torch import nn

from unmix_torch.cli._inputs import may_be_path, named_files, package_digest, stamp
from unmix_torch.cli._shared import SharedWork
from unmix_torch.cli.arguments import as_literal, exists, files_named
from unmix_torch.cli.refusals import unknown_key
from unmix_torch.cli.schemas import TIME_ARGUMENTS, keywords
from unmix_torch.cli.usage import suggest
from unmix_torch.errors import InputError, check_number, warn
from unmix_torch.io import shell
from unmix_torch.io.atomic import atomic_path, check_replaceable
from unmix_torch.io.units import parse_time
from unmix_torch.methods.base import Method
from unmix_torch.methods.weights import load_method
from unmix_torch.report.metrics import check_align
from unmix_torch.report.ranking import OBJECTIVES
from unmix_torch.simulation import find_scenes
from unmix_torch.simulation.scene_files import files_of_scene, locate

if TYPE_CHECKING:
    from matplotlib.figure import Figure

HELD_OUT_SHARE = 0.5
NOT_OF_THE_CAPTURE = (
    "method",
    "device",
    "formats",
    "field_of_view",
    "max_depth_std",
    "save",
    "held_out",
    "weights",
    "rays",
    "align",
)

Metrics = dict[str, Any]


def is_first_process() -> bool:
    """Distributed training runs the whole command once for each device."""
    return all(os.environ.get(name, "0") == "0" for name in ("RANK", "LOCAL_RANK", "NODE_RANK", "SLURM_PROCID"))


def config_folders() -> list[Path]:
    """The folders of --config-dir and --config-path."""
    return [
        Path(source.path) for source in HydraConfig.get().runtime.config_sources if source.provider == "command-line"
    ]


@dataclass(frozen=True)
class Job:
    """`command` with its composed `config`, reading `files` and writing into `folder`.

    A job of a sweep is `quiet`, and takes what it can from the work that is `shared` with the jobs before it.
    """

    command: str
    config: DictConfig
    files: tuple[Path, ...]
    folder: Path
    quiet: bool = False
    shared: SharedWork | None = None
    words: tuple[str, ...] = ()  # as typed after the command; a job of a sweep has none of its own

    @cached_property
    def settings(self) -> dict[str, Any]:
        """The resolved config, as plain values."""
        return cast(dict[str, Any], OmegaConf.to_container(self.config, resolve=True, throw_on_missing=True))

    @property
    def file(self) -> Path | None:
        """The file of a job that has at most one."""
        return self.files[0] if self.files else None

    @cached_property
    def inputs(self) -> list[Path]:
        """The files that the job reads, as far as its command line and its config name them."""
        return self._inputs_of(self.settings)

    def _inputs_of(self, settings: dict[str, Any]) -> list[Path]:
        paths = [path for name in self.files for path in files_named(name)] + named_files(settings)
        for scene in self.scenes:
            with suppress(InputError):  # a scene that is not there is refused when it is loaded
                paths += files_of_scene(scene)
        return paths

    @cached_property
    def scenes(self) -> list[str]:
        """The scenes to simulate; none for a job with a file."""
        names = self.settings.get("scenes") or self.settings.get("scene")
        return [] if self.files or not names else find_scenes(names if isinstance(names, list) else str(names))

    @property
    def held_out(self) -> float:
        """The share of the photons that scores the method; 0 for no score."""
        if (share := self.settings.get("held_out")) is not None:
            return share
        wanted = self.settings.get("objective") == "held_out_score" or (self.quiet and self.command == "reconstruct")
        return HELD_OUT_SHARE if wanted and not self.is_movie else 0.0

    @property
    def makes_images(self) -> bool:
        return "formats" in self.settings

    @property
    def is_movie(self) -> bool:
        return self.settings.get("frames_per_image") is not None

    @property
    def has_viewer(self) -> bool:
        return "html" in str(self.settings.get("formats")).lower()

    @property
    def digest(self) -> str:
        """Of all that decides the job's results."""
        return self._digest(held_out=self.held_out)

    @property
    def capture_digest(self) -> str:
        """Of all that decides the job's photons and their calibration."""
        return self._digest(**dict.fromkeys(NOT_OF_THE_CAPTURE))

    def evidence_digest(self, fit_parameters: Collection[str]) -> str:
        """Of all that decides what the job's method gathers."""
        method = {key: value for key, value in self.settings.get("method", {}).items() if key not in fit_parameters}
        return self._digest(method=method)

    def _digest(self, **changes: Any) -> str:
        settings = self.settings | changes
        inputs = [(str(path.resolve()), stamp(path)) for path in self._inputs_of(settings)]
        settings |= {"output": None, "objective": None}
        identity = [package_digest(), self.command, [*map(os.path.realpath, self.files)], settings, inputs]
        return hashlib.sha256(json.dumps(identity, sort_keys=True).encode()).hexdigest()[:10]

    def with_absolute_paths(self) -> "Job":
        """The same job, for a process that is about to change its working directory."""

        def absolute(value: Any, key: str) -> Any:
            if isinstance(value, dict):
                return {name: absolute(item, f"{key}.{name}".lstrip(".")) for name, item in value.items()}
            if isinstance(value, list):
                return [absolute(item, key) for item in value]
            if isinstance(value, str) and key in ("scene", "scenes"):
                with suppress(InputError):
                    found = [str(path.absolute()) if (path := locate(each)) else each for each in find_scenes(value)]
                    return found[0] if len(found) == 1 else found
            is_path = isinstance(value, str) and value and may_be_path(key) and exists(value)
            return str(Path(value).expanduser().absolute()) if is_path else value

        config = OmegaConf.create(as_literal(absolute(self.settings, "")))
        files = tuple(file.absolute() for file in self.files)
        return replace(self, config=config, files=files, folder=self.folder.absolute())

    def typed_values(self) -> dict[str, Any]:
        """The value of each key on the command line, `output` aside; lists and dictionaries as text."""
        hydra = HydraConfig.get()
        values = {}
        for override in hydra.overrides.task:
            key = override.lstrip("+~").partition("=")[0]
            value = hydra.runtime.choices[key] if key in hydra.runtime.choices else OmegaConf.select(self.config, key)
            values[key] = str(value) if OmegaConf.is_config(value) else value
        values.pop("output", None)
        return values

    def command_line(self) -> str:
        """What was typed; for a job of a sweep, its own file and keys."""
        if not self.quiet:
            return shell.join(["unmix", self.command, *self.words])
        hydra = HydraConfig.get()
        words = [*map(str, self.files), *hydra.overrides.task]
        words += [word for folder in config_folders() for word in ("--config-dir", str(folder))]
        words += ["--config-name", hydra.job.config_name] if hydra.job.config_name not in (None, self.command) else []
        return shell.join(["unmix", self.command, *words])

    def check_keys(self) -> None:
        """Refuse a key that nothing would read: Hydra lets any through that is typed with a plus sign."""
        schema = cast(dict[str, Any], OmegaConf.to_container(ConfigStore.instance().load("unmix_schema.yaml").node))
        extra = [key for key in self.settings if key not in schema]
        extra += [f"instrument.{key}" for key in self.settings.get("instrument", ()) if key not in schema["instrument"]]
        if extra:
            raise InputError(unknown_key(extra[0], schema | {"method": self.settings.get("method")}))
        check_number("seed", self.settings.get("seed", 0), 0, 2**32 - 1, whole=True)
        if self.is_movie and (self.held_out or self.settings["objective"] not in (None, "seconds", "valid_share")):
            raise InputError(
                "A movie has no score to rank settings by. Find them on one of its images, with frames=[start,stop] "
                "in place of frames_per_image."
            )
        check_align(self.settings.get("align"))
        if self.held_out:
            check_number("held_out", self.held_out, 0, 1, exclusive=True)
        if (objective := self.settings.get("objective")) not in (None, *OBJECTIVES):
            raise InputError(f"There is no objective {objective!r}. {suggest(str(objective), OBJECTIVES)}")

    def options_of(self, function: Callable[..., Any], *omit: str) -> dict[str, Any]:
        """The settings that are keyword arguments of `function`."""
        return {key: self.settings[key] for key in keywords(function, omit) if key in self.settings}

    def method(self, **changes: Any) -> nn.Module:
        """The configured method, with `changes` to its arguments."""
        # A user's modules lie beside their configs.
        sys.path += [str(folder) for folder in config_folders() if str(folder) not in sys.path]
        torch.manual_seed(self.settings["seed"])  # their constructors may draw weights
        arguments = dict(self.settings["method"])
        target = str(arguments.pop("_target_", None))
        try:
            build = get_object(target)
            signature = inspect.signature(build)
        except (ImportError, TypeError, ValueError) as error:
            cause = error.__cause__ or error
            raise InputError(
                f"Cannot import method._target_={target}: {cause}\nPut its module in --config-dir."
            ) from error
        for key, value in arguments.items():
            if isinstance(value, dict | list):
                arguments[key] = instantiate(self.config.method[key], _convert_="all")
            elif key in TIME_ARGUMENTS and isinstance(value, str) and target.startswith("unmix_torch."):
                arguments[key] = parse_time(f"method.{key}", value)
        arguments = {key: value for key, value in arguments.items() if not key.startswith("_")} | changes
        try:
            signature.bind(**arguments)
        except TypeError as error:
            raise InputError(f"method {target}: {error}. It takes {', '.join(signature.parameters)}.") from error
        method = build(**arguments)
        if not isinstance(method, nn.Module):
            raise InputError(
                f"method._target_={target} must make a torch.nn.Module that turns a capture into a result."
            )
        if self.settings.get("weights") is not None:
            self._load_weights(method, changes)
        return method

    def _load_weights(self, method: nn.Module, changes: Collection[str]) -> None:
        """The file replaces the tensors that the keys have set, but not the `changes`."""
        before = {name: value.clone() for name, value in method.state_dict().items() if name in self.settings["method"]}
        if isinstance(method, Method):
            method.load(self.settings["weights"])
        else:
            load_method(method, self.settings["weights"])
        method.load_state_dict({name: value for name, value in before.items() if name in changes}, strict=False)
        after, typed = method.state_dict(), self.typed_values()
        for name in (name for name in before if f"method.{name}" in typed and not after[name].equal(before[name])):
            warn(f"method.{name} has no effect, since weights={self.settings['weights']} holds a value for it.")

    def path(self, name: str) -> Path:
        """Where to write the output `name`; refused if that is an input."""
        path = self.folder / name
        check_replaceable(path, self.inputs)
        return path

    def write(self, name: str, text: str) -> None:
        with atomic_path(self.path(name)) as temporary:
            temporary.write_text(text, encoding="utf-8", errors="backslashreplace")

    def draw(self, name: str, figure: "Figure") -> None:
        with atomic_path(self.path(name)) as temporary:
            figure.savefig(temporary, format="png")

    def say(self, text: str) -> None:
        if not self.quiet:
            print(text, flush=True)

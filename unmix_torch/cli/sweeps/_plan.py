"""From the swept keys and the files to tasks: jobs with their config composed and their folder named."""

import copy
import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple, cast

from hydra.core.config_loader import ConfigLoader
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override
from omegaconf import DictConfig, OmegaConf, open_dict

from unmix_torch.cli.arguments import quoted
from unmix_torch.cli.job import Job
from unmix_torch.cli.schemas import reader_keywords, scene_keys
from unmix_torch.cli.usage import COMMANDS
from unmix_torch.errors import InputError
from unmix_torch.simulation import find_scenes
from unmix_torch.simulation.scene_files import locate

NAME_LENGTH = 100
PLAIN_TEXT = ("scene", "level")  # text that chooses no config
UNNAMED = {"experiment", "objective"}  # changing these alone must not repeat a job
# Only the order of the jobs rests on this guess. What they may share, the method itself says.
USUAL_FIT_PARAMETERS = ("beta_alpha", "beta_z", "reflectivity_penalty", "depth_penalty")


class Shares(NamedTuple):
    """Digests of a job's capture and of its evidence. Jobs with equal ones can share that work."""

    capture: str
    evidence: str


@dataclass(frozen=True, eq=False)
class Task:
    """A job that is ready to be sent to a worker.

    Attributes:
        config: with its `hydra` node.
        typed: the value of each key that was typed, and the `file`.
    """

    config: DictConfig
    files: tuple[Path, ...]
    folder: str
    typed: dict[str, Any]
    inputs: list[Path]
    shares: Shares

    @property
    def device(self) -> str | None:
        """The key `device`, for a command that has it."""
        return self.config.get("device")


class Plan:
    """The keys of a sweep, from `hydra.sweeper.params` and then from the command line."""

    def __init__(self, loader: ConfigLoader, command: str, files: list[Path], config: DictConfig, root: Path) -> None:
        self._command, self._files, self._config, self._root = command, files, config, root
        self._parse = cache(OverridesParser.create(config_loader=loader).parse_override)
        self._compose = cache(lambda words: loader.load_sweep_config(config, list(words)))
        self._method_names = loader.get_group_options("method")
        self._count = 0
        self.objective: str | None = config.get("objective")
        self.overrides: dict[str, Override] = {}
        unread = scene_keys().keys() - reader_keywords().keys() - {"seed"} if files else set()
        for key, values in (config.hydra.sweeper.params or {}).items():
            if key not in unread:
                self._add(f"{key}={values}")
        for word in cast(list[str], OmegaConf.to_container(config.hydra.overrides.task)):
            self._add(word)
        if not files and "scene" in config and not config.get("scenes"):
            self._list_scenes()

    def tasks(self, chosen: Mapping[str, str] | None = None) -> list[Task]:
        """A task for each file and each combination of the swept values, except that some keys have a `chosen` one."""
        axes = [
            [f"{override.get_key_element()}={chosen[key]}"] if chosen and key in chosen else _words_of(override)
            for key, override in self.overrides.items()
        ]
        combinations = [self._for_its_method(list(words)) for words in product(*axes)]
        is_pooled = COMMANDS[self._command].pools_files or not self._files
        groups = [tuple(self._files)] if is_pooled else [(file,) for file in self._files]
        tasks = (self._task(files, words) for files in groups for words in combinations)
        return list({task.folder: task for task in tasks}.values())

    def _add(self, word: str) -> None:
        """A key replaces the one before it, except that +method adds to a list of methods."""
        override = self._parse(word)
        if override.get_key_element() == "+method" and "method" in self.overrides:
            listed = [
                each.partition("=")[2] for some in (self.overrides["method"], override) for each in _words_of(some)
            ]
            override = self._parse("method=" + ",".join(dict.fromkeys(listed)))
        self.overrides[override.get_key_element().lstrip("+~")] = override

    def _list_scenes(self) -> None:
        """Replace each folder of scenes by its scenes."""
        if "scene" in self.overrides:
            words = _words_of(self.overrides["scene"])
            names = [
                self._config_with(word).scene if "${" in word else str(self._parse(word).value()) for word in words
            ]
        else:
            names = [self._config.scene]
        scenes = find_scenes(names)
        if len(scenes) == 1:
            locate(scenes[0])  # if it is missing, one refusal serves for all jobs
        if scenes != names:
            self._add("scene=" + ",".join(map(quoted, scenes)))

    def _for_its_method(self, words: list[str]) -> list[str]:
        """Give a job those keys of the methods that are meant for its own.

        method.KEY is for each method that has KEY, and method.NAME.KEY for the method NAME alone.
        """
        choices = _words_of(self.overrides["method"]) if "method" in self.overrides else []
        choice = next((word for word in words if word in choices), None)
        name = choice.partition("=")[2] if choice else self._config.hydra.runtime.choices.get("method")
        kept, own = [], []
        for word in words:
            match = re.match(r"(?P<plus>\+*)method\.(?P<key>[^.=]+)(?P<rest>.*)", word, re.DOTALL)
            if match and match["key"] in self._method_names and match["rest"].startswith("."):
                own += [f"{match['plus']}method{match['rest']}"] if match["key"] == name else []
            elif match and not match["plus"] and len(choices) > 1:
                takers = [each for each in choices if match["key"] in self._config_with(each).method]
                kept += [word] if choice in takers or not takers else []  # Hydra refuses a key that none has
            else:
                kept.append(word)
        if any(word.startswith("method.weights=") for word in own):
            config = self._config_with(choice) if choice else self._config
            if "weights" not in config.method:  # the command's key serves a method that has none of its own
                own = [word.removeprefix("method.") if word.startswith("method.weights=") else word for word in own]
        replaced = {word.partition("=")[0] for word in own}
        return [word for word in kept if word.partition("=")[0] not in replaced] + own

    def _task(self, files: tuple[Path, ...], words: list[str]) -> Task:
        config = self._config_of(words)
        HydraConfig.instance().set_config(config)
        job = Job(
            self._command,
            OmegaConf.masked_copy(config, [str(key) for key in config if key != "hydra"]),
            files,
            self._root,
            quiet=True,
        )
        job.check_keys()
        typed = ({"file": " ".join(map(str, files))} if files else {}) | job.typed_values()
        shares = Shares(job.capture_digest, job.evidence_digest(USUAL_FIT_PARAMETERS))
        return Task(config, files, f"{_label(typed)}-{job.digest}", typed, job.inputs, shares)

    def _config_of(self, words: list[str]) -> DictConfig:
        """Composing takes longer than a small job, so plain swept values are set in a copy of a composed config."""
        plain = [word for word in words if self._is_plain_and_swept(self._parse(word))]
        config = copy.deepcopy(self._compose(tuple(word for word in words if word not in plain)))
        for override in map(self._parse, plain):
            OmegaConf.update(config, override.key_or_group, override.value())
        with open_dict(config):
            config.hydra.overrides.task = words
            config.hydra.job.id = config.hydra.job.num = self._count
        self._count += 1
        return config

    def _config_with(self, word: str) -> DictConfig:
        """The sweep's config with one value of one key, and with none of the keys of its methods."""
        others = {
            key: override for key, override in self.overrides.items() if key != word.partition("=")[0].lstrip("+")
        }
        words = [
            _words_of(each)[0] for key, each in others.items() if "method" not in key and not each.is_sweep_override()
        ]
        return self._compose((*words, word))

    def _is_plain_and_swept(self, override: Override) -> bool:
        key = override.get_key_element()
        is_swept = key in self.overrides and self.overrides[key].is_sweep_override()
        is_plain = isinstance(override.value(), int | float) or key in PLAIN_TEXT
        return is_swept and is_plain and key not in self._config.hydra.runtime.choices


def _label(typed: dict[str, Any]) -> str:
    """The part of a folder's name that is for people. The keys that most often tell jobs apart come first."""
    keys = sorted(typed.keys() - UNNAMED, key=lambda key: (key != "file", not key.startswith("method"), key))
    label = ",".join(f"{key.rpartition('.')[2]}={Path(str(typed[key])).name}" for key in keys)
    label = re.sub(r"[\[\]]|(?<=,) ", "", label)
    return re.sub(r"[^\w.=,+-]+", "_", label, flags=re.ASCII)[:NAME_LENGTH] or "defaults"


def _words_of(override: Override) -> list[str]:
    """An override for each value of a key, swept or not."""
    if not override.is_sweep_override():
        return [str(override.input_line)]
    return [f"{override.get_key_element()}={value}" for value in values_of(override)]


def values_of(override: Override) -> list[str]:
    """The values of a swept key, as they would be typed."""
    key = override.get_key_element()
    if not override.is_discrete_sweep():
        raise InputError(f"A grid cannot cover an interval: list the values of {key}, or add hydra/sweeper=optuna.")
    values = list(override.sweep_string_iterator())
    if not values:
        raise InputError(f"{override.input_line} holds no value; a range stops before its second number.")
    return values

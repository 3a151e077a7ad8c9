"""Typed configs, made from the signatures of the functions that they feed, so that each default has one source."""

import inspect
from collections.abc import Callable, Collection
from dataclasses import field, make_dataclass
from functools import cache
from os import PathLike
from types import UnionType
from typing import Any, Union, get_args, get_origin, get_type_hints

from hydra.core.config_store import ConfigStore
from omegaconf import MISSING, OmegaConf
from torch import Tensor

import unmix_torch
from unmix_torch.cli.usage import COMMANDS
from unmix_torch.io.options import instrument_fields
from unmix_torch.physics import Instrument
from unmix_torch.report.folder import save_result

METHODS = ("Unmixing", "Soft", "Learned", "Shin", "Pixelwise", "Oracle", "Reference")
TIME_ARGUMENTS = ("window",)  # of the methods: seconds in Python, but typed with or without a unit
# Beside those of the instrument, these keys may name a file, or hold a plain value or a list.
PATH_KEYS = ("weights", "method.weights", "resume", "start", "scenes", "guide", "rays")
TEXT_KEYS = ("output", "scene", "variable", "truth")  # always text, even if it looks like a number

Fields = dict[str, tuple[Any, Any]]  # name -> type, default


def register(command: str, has_files: bool = False) -> None:
    """Store the schemas of `command` and of the methods, and the config "command", which a user's can extend."""
    store = ConfigStore.instance()
    instrument = _dataclass("instrument", keywords(instrument_fields))
    fields: Fields = {"output": (str, f"outputs/{command}"), "instrument": (instrument, instrument()), "seed": (int, 0)}
    fields |= COMMANDS[command].load("schema")()
    store.store(name="unmix_schema", node=_dataclass(command, fields))
    store.store(name="command", node={"defaults": [command]})
    # ${simulated:A,B} lets one experiment serve a simulation, with A, and a file, with B.
    OmegaConf.register_new_resolver("simulated", lambda yes, no: no if has_files else yes, replace=True)
    if "method" in fields:
        for name, class_name in built_in_methods().items():
            arguments = keywords(getattr(unmix_torch, class_name).__init__)
            arguments |= {key: (Any, arguments[key][1]) for key in TIME_ARGUMENTS if key in arguments}
            if "seed" in arguments:
                arguments["seed"] = (int, "${seed}")
            target: Fields = {"_target_": (str, f"unmix_torch.{class_name}")}
            store.store(group="method", name=name, node=_dataclass(class_name, target | arguments))


def built_in_methods() -> dict[str, str]:
    """The name of each method's class, by the value of the key `method`."""
    return {name.lower(): name for name in METHODS}


def keywords(function: Callable[..., Any], omit: Collection[str] = ()) -> Fields:
    """The arguments of `function` that have a default."""
    hints = get_type_hints(function)
    return {
        name: (_config_type(hints.get(name)), parameter.default)
        for name, parameter in inspect.signature(function).parameters.items()
        if parameter.default is not parameter.empty and name not in omit
    }


def reader_keywords() -> Fields:
    """The arguments of `load` that are about the file, not about the instrument."""
    return keywords(unmix_torch.load, omit=keywords(instrument_fields))


def scene_keys(calibration: str = "true") -> Fields:
    """The arguments of `simulate` that are about the scene and the light, with this default of `calibration`."""
    of_instrument = {*keywords(instrument_fields), *get_type_hints(Instrument), "seed"}
    fields = keywords(unmix_torch.simulate, omit=of_instrument - {"background"})
    return fields | {"background": (float, fields["background"][1]), "calibration": (str, calibration)}


def method_keys() -> Fields:
    """What `Job.method` reads."""
    return {"method": (Any, MISSING), "weights": (str | None, None)}


def result_keys() -> Fields:
    """Where a method runs, and how its result is judged and written."""
    fields = keywords(unmix_torch.reconstruct, omit=["method", "evidence", "guide", "upsample"])
    fields |= keywords(unmix_torch.score, omit=["truth"]) | {"objective": (str | None, None)}
    return fields | keywords(save_result, omit=["keep", "truth", "capture", "command"])


def check_keys() -> Fields:
    return {"device": (str, "all")}


def calibrate_keys() -> Fields:
    return reader_keywords() | {"distance": (float | None, None)}


@cache
def path_keys() -> frozenset[str]:
    """The keys that may name a file. Of the instrument's, they are those that take more than numbers and times."""
    hints = get_type_hints(instrument_fields)
    maps = [key for key in keywords(instrument_fields) if _takes_a_path(hints[key])]
    return frozenset([*PATH_KEYS, *(f"instrument.{key}" for key in maps)])


def _takes_a_path(hint: Any) -> bool:
    return any(kind is Any or PathLike in (kind, get_origin(kind)) for kind in (hint, *get_args(hint)))


def _config_type(hint: Any) -> Any:
    """A plain type where the hint names one; else Any, which leaves the check to the function."""
    kinds = set(get_args(hint)) if get_origin(hint) in (Union, UnionType) else {hint}
    plain = kinds - {Tensor, type(None)}
    if len(plain) == 1 and (kind := plain.pop()) in (bool, int, float, str):
        return kind | None if type(None) in kinds else kind
    return Any


def _dataclass(name: str, fields: Fields) -> type:
    def factory(default: Any) -> Any:
        return field(default_factory=lambda: list(default) if isinstance(default, tuple) else default)

    return make_dataclass(name, [(key, kind, factory(default)) for key, (kind, default) in fields.items()])

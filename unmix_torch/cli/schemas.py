"""Typed configs, made from the signatures of the functions that they feed, so that each default has one source."""

import inspect
from collections.abc import Callable, Collection
from dataclasses import field, make_dataclass
from types import UnionType
from typing import Any, Union, get_args, get_origin, get_type_hints

from hydra.core.config_store import ConfigStore
from omegaconf import MISSING, OmegaConf
from torch import Tensor

import unmix_torch
from unmix_torch.io.options import instrument_fields
from unmix_torch.report.folder import save_result

METHODS = ("Unmixing", "Soft", "Learned", "Shin", "Pixelwise", "Oracle")
TIME_ARGUMENTS = ("window",)  # of the methods: seconds in Python, but typed with or without a unit

Fields = dict[str, tuple[Any, Any]]  # name -> type, default


def register(command: str) -> None:
    """Store the schemas of `command` and of the methods, and the config "command", which a user's can extend."""
    store = ConfigStore.instance()
    fields = _command_fields(command)
    store.store(name="unmix_schema", node=_dataclass(command, fields))
    store.store(name="command", node={"defaults": [command]})
    # ${simulated:A,B} lets one experiment serve the commands that simulate, with A, and those that read a file.
    OmegaConf.register_new_resolver("simulated", lambda yes, no: yes if "scene" in fields else no, replace=True)
    if "method" in fields:
        for name in METHODS:
            arguments = keywords(getattr(unmix_torch, name).__init__)
            arguments |= {key: (Any, arguments[key][1]) for key in TIME_ARGUMENTS if key in arguments}
            if "seed" in arguments:
                arguments["seed"] = (int, "${seed}")
            target: Fields = {"_target_": (str, f"unmix_torch.{name}")}
            store.store(group="method", name=name.lower(), node=_dataclass(name, target | arguments))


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


def _command_fields(command: str) -> Fields:
    fields: Fields = {"output": (str, f"outputs/{command}")}
    fields["instrument"] = (schema := _dataclass("instrument", keywords(instrument_fields)), schema())
    if command == "train":
        from unmix_torch.learning.training import train

        return fields | keywords(train, omit=fields)
    simulation = keywords(unmix_torch.simulate)
    fields |= {"seed": simulation["seed"], "crop": (Any, None)}
    if command in ("reconstruct", "inspect", "calibrate", "tune"):
        fields |= reader_keywords()
    if command not in ("reconstruct", "inspect", "calibrate"):
        fields |= simulation | {"sbr": (float | None, None), "stride": (int, 1)}
    if command not in ("simulate", "inspect", "calibrate"):
        fields |= {"method": (Any, MISSING)} | keywords(unmix_torch.reconstruct, omit=["method", "evidence"])
        fields |= keywords(save_result, omit=["keep", "truth", "capture", "command"])
    if command in ("demo", "evaluate", "tune"):
        fields["calibration"] = (str, "estimated")
    if command in ("demo", "evaluate", "reconstruct"):
        fields |= {"save": (bool, True), "held_out": (float | None, None)}
    if "method" in fields:
        fields["objective"] = (str | None, None)
    if command == "reconstruct":
        movie = keywords(unmix_torch.reconstruct_movie)
        fields |= {"frames_per_image": (int | None, None), "calibration_images": movie["calibration_images"]}
    if command == "calibrate":
        fields["distance"] = (float | None, None)
    if command == "tune":
        from unmix_torch.learning.tuning import tune

        fields |= keywords(tune, omit=[*fields, "supervised"]) | {"scenes": (Any, None)}
    return fields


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

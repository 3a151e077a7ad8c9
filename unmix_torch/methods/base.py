"""The class that every method extends, and the helpers for writing one."""

import inspect
from collections.abc import Callable, Sequence
from dataclasses import fields, is_dataclass, replace
from numbers import Real
from typing import Any, Self, TypeVar, overload

import torch
from torch import Tensor, nn

from unmix_torch.calibration import calibrate
from unmix_torch.capture import Capture
from unmix_torch.errors import InputError, check_number
from unmix_torch.io.atomic import PathName
from unmix_torch.methods.scheduling import in_batches, result_of_frame, scheduling_of, threads_for
from unmix_torch.methods.weights import load_method, save_method
from unmix_torch.result import Result

__all__ = ["Method", "make_result"]

NO_SIGNAL = "No signal was found above the background: no pixel is valid."
Value = TypeVar("Value")


class Method(nn.Module):
    """Capture -> result, in two halves. A subclass writes `gather` and `fit`, or just `estimate`.

    It keeps each constructor argument under its own name. An attribute that is a tensor of one number, such as a
    regularisation weight, becomes a buffer, so it is saved, loaded and moved with the method. Give an `nn.Parameter`
    in its place to train it.

    Attributes:
        fit_parameters: the arguments that `gather` does not read. Sweeps and tuning over them gather once.
        surfaces: the most returns that it finds in a pixel. Calibration allows for as many.
        sees_labels: whether it is an oracle. No other method is given `is_signal`, and none is given the truth.
        inverts_footprint: whether it uses a capture's `guide`, `upsample` and `instrument.beam`, usually by ending
            `fit` with `invert_footprint`. Other methods refuse such a capture.
    """

    fit_parameters: tuple[str, ...] = ()
    surfaces: int = 1
    sees_labels = False
    inverts_footprint = False
    _version = 2  # of the state dict. In version 1, the regularisation weights were not in it.

    def gather(self, capture: Capture) -> Any:
        """The costly half: decide which photons of a calibrated capture belong to which surface."""
        return None

    def fit(self, capture: Capture, evidence: Any) -> Result:
        """The cheap half: turn what `gather` found into images, differentiably in the `fit_parameters`."""
        if type(self).estimate is Method.estimate:
            raise NotImplementedError(f"{type(self).__name__} must define fit or estimate.")
        return self.estimate(capture)

    def estimate(self, capture: Capture) -> Result:
        """Reconstruct a calibrated capture."""
        return self.fit(capture, self.gather(capture))

    def fit_batch(self, captures: Sequence[Capture], evidence: Sequence[Any]) -> list[Result]:
        """`fit` of each capture. Training calls this if the method's `scheduling` allows batches."""
        return [self.fit(*each) for each in zip(captures, evidence, strict=True)]

    def estimate_batch(self, captures: Sequence[Capture]) -> list[Result]:
        """`estimate` of each calibrated capture. `forward` calls this if the method's `scheduling` allows batches."""
        return in_batches(self.estimate, captures, result_of_frame)

    @overload
    def forward(self, capture: Capture) -> Result: ...
    @overload
    def forward(self, capture: Sequence[Capture]) -> list[Result]: ...
    def forward(self, capture: Capture | Sequence[Capture]) -> Result | list[Result]:
        """Calibrate and reconstruct a capture, with gradients. A list of captures gives a list of results.

        Those of one shape and one instrument are computed as one batch, if the method's `scheduling` allows it.
        """
        with threads_for(self):
            if not isinstance(capture, list | tuple):
                return self.estimate(prepare_capture(self, capture))  # type: ignore[arg-type]
            captures = [prepare_capture(self, each) for each in capture]
            if scheduling_of(self).batches:
                return self.estimate_batch(captures)
            return [self.estimate(each) for each in captures]

    def save(self, path: PathName) -> None:
        """Write all of the method's tensors as a safetensors file."""
        save_method(self, path)

    def load(self, path: PathName) -> Self:
        """Fill the method in place from a file of `save` or `unmix train`, and return it. This imports nothing."""
        load_method(self, path)
        return self

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value!r}" for name, value in _arguments(self).items() if not isinstance(value, dict))

    def __setattr__(self, name: str, value: Any) -> None:
        is_weight = name in vars(self).get("_buffers", ()) or name in vars(self).get("_parameters", ())
        if is_weight and isinstance(value, Real):
            value = torch.tensor(float(value), device=getattr(getattr(self, name), "device", None))
        if type(value) is Tensor and value.numel() == 1 and name not in vars(self).get("_buffers", (name,)):
            if hasattr(type(self), name):
                return super().__setattr__(name, value)
            if hasattr(self, name):
                delattr(self, name)
            return self.register_buffer(name, value)
        return super().__setattr__(name, value)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """What `to`, `double` and `half` come down to."""
        dtype = fn(torch.zeros((), dtype=torch.float32)).dtype
        if dtype != torch.float32:
            raise InputError(
                f"{type(self).__name__} computes in float32, and cannot be turned into {dtype}. Times are whole "
                "ticks from the gate's start, so more digits would gain nothing; for fewer, use torch.autocast."
            )
        return super()._apply(fn, recurse)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, metadata: Any, *others: Any) -> None:
        if metadata.get("version", 1) < 2:
            weights = {name: value for name, value in self.named_buffers(recurse=False) if value.numel() == 1}
            for name in weights.keys() - self._non_persistent_buffers_set:
                state.setdefault(prefix + name, weights[name])
        super()._load_from_state_dict(state, prefix, metadata, *others)


def has_two_halves(method: nn.Module) -> bool:
    """Whether calling `method` is just `fit` after `gather`, so that what it gathered can be used again."""
    kind = type(method)
    return isinstance(method, Method) and (kind.estimate, kind.forward) == (Method.estimate, Method.forward)  # type: ignore[attr-defined]


def prepare_capture(method: nn.Module, capture: Capture) -> Capture:
    """The capture, calibrated, and without what a user would lack."""
    if not isinstance(capture, Capture):
        raise InputError(f"A method takes a Capture, from load or simulate, not a {type(capture).__name__}.")
    keys = capture.footprint_keys
    if keys and not any(getattr(part, "inverts_footprint", False) for part in method.modules()):
        raise InputError(
            f"method={type(method).__name__.lower()} cannot use {' or '.join(keys)}. Give method=learned or "
            f"method=soft, or leave {'it' if len(keys) == 1 else 'them'} out."
        )
    capture = calibrate(capture, surfaces=getattr(method, "surfaces", 1))
    labels = capture.is_signal if any(getattr(part, "sees_labels", False) for part in method.modules()) else None
    is_plain = capture.truth is None and labels is capture.is_signal
    return capture if is_plain else capture.changed(truth=None, is_signal=labels)


def make_result(
    capture: Capture,
    time: Tensor,
    signal: Tensor,
    valid: Tensor,
    spread: Tensor | None = None,
    *,
    time_std: Tensor | None = None,
) -> Result:
    """Turn a method's (H, W) estimates into a result.

    Args:
        time: ticks from the capture's origin.
        signal: mean signal photons.
        valid: true where the time rests on photons.
        time_std: the standard deviation of `time`, in ticks, if it is known.
        spread: an older name of `time_std`.
    """
    instrument, time_std = capture.instrument, spread if time_std is None else time_std
    return Result(
        depth=capture.depth_at(time),
        signal=signal,
        reflectivity=signal / ((1 if instrument.pulses is None else instrument.pulses) * instrument.gain),
        valid=valid,
        depth_std=None if time_std is None else time_std * capture.metres_per_tick,
        instrument=instrument.summary(),
        estimated=capture.estimated,
    )


def as_weight(name: str, value: float | Tensor, *bounds: float) -> Tensor:
    """A regularisation weight as a tensor. One that is given as a tensor stays itself, so gradients reach it."""
    check_number(f"method.{name}", value.item() if isinstance(value, Tensor) else value, *bounds)
    return value if isinstance(value, Tensor) else torch.tensor(float(value))


def moved(value: Value, device: torch.device | str) -> Value:
    """`value` with its tensors on `device`. It may be made of dataclasses, tuples, lists and dictionaries."""
    content: Any = value
    if isinstance(content, Tensor | Capture):
        return content.to(device)  # type: ignore[return-value]
    if is_dataclass(content) and not isinstance(content, type):
        return replace(content, **{each.name: moved(getattr(content, each.name), device) for each in fields(content)})  # type: ignore[return-value]
    if isinstance(content, tuple | list):
        parts = [moved(part, device) for part in content]
        return content._make(parts) if hasattr(content, "_make") else type(content)(parts)  # type: ignore[return-value]
    if isinstance(content, dict):
        return {key: moved(part, device) for key, part in content.items()}  # type: ignore[return-value]
    return value


def describe(part: nn.Module) -> dict[str, Any]:
    """A method's or a part's name and parameters, as plain values."""
    return {"name": type(part).__name__.lower(), **_arguments(part)}


def _arguments(part: nn.Module) -> dict[str, Any]:
    """The constructor's arguments that `part` keeps under their own names, as plain values."""
    settings: dict[str, Any] = {}
    for name in inspect.signature(type(part)).parameters:
        value = getattr(part, f"{name}_", getattr(part, name, ...))  # see `EstimateArgument`
        if isinstance(value, nn.Module):
            settings[name] = describe(value)
        elif isinstance(value, Tensor) and not nn.parameter.is_lazy(value) and value.numel() == 1:
            settings[name] = float(f"{value.item():.7g}")
        elif value is None or isinstance(value, int | float | str):
            settings[name] = value
    return settings

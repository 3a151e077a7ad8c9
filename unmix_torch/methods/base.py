"""What every method shares: calibration before it, and the bookkeeping after it."""

import inspect
import time
import warnings
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from unmix_torch import stages
from unmix_torch.calibration import calibrate
from unmix_torch.capture import Capture
from unmix_torch.errors import InputError, UnmixWarning, check_number
from unmix_torch.result import Result


class Method(nn.Module):
    """Capture -> result. A subclass writes `estimate`, and keeps each constructor argument under its own name."""

    def estimate(self, capture: Capture) -> Result:
        """Reconstruct a calibrated capture."""
        raise NotImplementedError

    def forward(self, capture: Capture) -> Result:
        return self.estimate(calibrate(capture))


def make_result(capture: Capture, time: Tensor, signal: Tensor, valid: Tensor, spread: Tensor | None = None) -> Result:
    """Turn (H, W) estimates into a result. `time` and its standard deviation `spread` are in ticks from the origin."""
    instrument = capture.instrument
    return Result(
        depth=capture.depth_at(time),
        signal=signal,
        reflectivity=signal / ((instrument.pulses or 1) * instrument.gain),
        valid=valid,
        depth_std=None if spread is None else spread * capture.metres_per_tick,
        instrument=instrument.summary(),
        estimated=capture.estimated,
    )


def as_weight(name: str, value: float | Tensor) -> Tensor:
    """A regularisation weight as a tensor. One that is given as a tensor stays itself, so gradients reach it."""
    check_number(f"method.{name}", value.item() if isinstance(value, Tensor) else value)
    return value if isinstance(value, Tensor) else torch.tensor(float(value))


def choose_device(name: str | torch.device = "auto") -> torch.device:
    """The device for `auto`, `cpu`, `cuda`, `cuda:N` or `mps`; an error if it is not there."""
    present = ["cpu"]
    if torch.backends.mps.is_available():
        present.insert(0, "mps")
    if torch.cuda.is_available():
        present = ["cuda", *(f"cuda:{index}" for index in range(torch.cuda.device_count())), *present]
    if name != "auto" and str(name) not in present:
        raise InputError(f"device {str(name)!r} is not there; choose auto, {', '.join(present)}.")
    return torch.device(present[0] if name == "auto" else name)


def describe(part: nn.Module) -> dict[str, Any]:
    """A method's or a part's name and parameters, as plain values."""
    settings: dict[str, Any] = {"name": type(part).__name__.lower()}
    for name in inspect.signature(type(part)).parameters:
        value = getattr(part, name, ...)
        if isinstance(value, nn.Module):
            settings[name] = describe(value)
        elif isinstance(value, Tensor) and value.numel() == 1:
            settings[name] = float(f"{value.item():.7g}")
        elif value is None or isinstance(value, int | float | str):
            settings[name] = value
    return settings


def reconstruct(capture: Capture, method: nn.Module | None = None, *, device: str | torch.device = "auto") -> Result:
    """Calibrate what is unknown, run `method` (by default `Unmixing()`) on `device`, and return CPU images.

    This builds no autograd graph. For gradients, call the method itself: `method(capture)`.
    """
    if method is None:
        from unmix_torch.methods.unmixing import Unmixing

        method = Unmixing()
    target = choose_device(device)
    started = time.perf_counter()
    stages.begin("calibration", 0.0)
    capture = replace(calibrate(capture), truth=None).to(target)
    with torch.no_grad():
        result = method.to(target)(capture).cpu()
    stages.begin("done", 1.0)
    if not result.valid.any():
        warnings.warn("No signal was found above the background: no pixel is valid.", UnmixWarning, stacklevel=2)
    return replace(
        result,
        instrument=capture.instrument.summary(),
        estimated=capture.estimated,
        method=describe(method),
        seconds=time.perf_counter() - started,
    )

"""What every method shares: calibration before it, and the bookkeeping after it."""

import inspect
import time
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from unmix_torch import stages
from unmix_torch._kernels.threads import threads_by_batch
from unmix_torch.calibration import calibrate
from unmix_torch.calibration.fit_check import check_fit
from unmix_torch.capture import Capture
from unmix_torch.errors import InputError, check_number, noting_warnings, warn
from unmix_torch.result import Result

NO_SIGNAL = "No signal was found above the background: no pixel is valid."


class Method(nn.Module):
    """Capture -> result, in two halves. A subclass writes `gather` and `fit`, or just `estimate`.

    It keeps each constructor argument under its own name.

    Attributes:
        fit_parameters: the arguments that `gather` does not read. Sweeps and tuning over them gather once.
        sees_labels: whether it is an oracle. No other method is given `is_signal`, and none is given the truth.
        threads_by_batch: whether it shares its work among the cores itself, in place of torch's threads.
        takes_stacks: whether it also reconstructs many frames as one capture, whose images have a first axis.
    """

    fit_parameters: tuple[str, ...] = ()
    sees_labels = False
    threads_by_batch = False
    takes_stacks = False

    def gather(self, capture: Capture) -> Any:
        """The costly half: decide which photons of a calibrated capture belong to which surface."""
        return None

    def fit(self, capture: Capture, evidence: Any) -> Result:
        """The cheap half: turn what `gather` found into images, differentiably in the `fit_parameters`."""
        if type(self).estimate is Method.estimate:
            raise NotImplementedError
        return self.estimate(capture)

    def estimate(self, capture: Capture) -> Result:
        """Reconstruct a calibrated capture."""
        return self.fit(capture, self.gather(capture))

    def forward(self, capture: Capture) -> Result:
        with _threads_for(self):
            return self.estimate(prepare_capture(self, capture))


def _threads_for(method: nn.Module) -> AbstractContextManager[None]:
    return threads_by_batch() if getattr(method, "threads_by_batch", False) else nullcontext()


def prepare_capture(method: nn.Module, capture: Capture) -> Capture:
    """The capture, calibrated, and without what a user would lack."""
    capture = calibrate(capture, surfaces=getattr(method, "surfaces", 1))
    labels = capture.is_signal if any(getattr(part, "sees_labels", False) for part in method.modules()) else None
    is_plain = capture.truth is None and labels is capture.is_signal
    return capture if is_plain else capture.changed(truth=None, is_signal=labels)


def make_result(capture: Capture, time: Tensor, signal: Tensor, valid: Tensor, spread: Tensor | None = None) -> Result:
    """Turn (H, W) estimates into a result. `time` and its standard deviation `spread` are in ticks from the origin."""
    instrument = capture.instrument
    return Result(
        depth=capture.depth_at(time),
        signal=signal,
        reflectivity=signal / ((1 if instrument.pulses is None else instrument.pulses) * instrument.gain),
        valid=valid,
        depth_std=None if spread is None else spread * capture.metres_per_tick,
        instrument=instrument.summary(),
        estimated=capture.estimated,
    )


def as_weight(name: str, value: float | Tensor, *bounds: float) -> Tensor:
    """A regularisation weight as a tensor. One that is given as a tensor stays itself, so gradients reach it."""
    check_number(f"method.{name}", value.item() if isinstance(value, Tensor) else value, *bounds)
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
        value = getattr(part, f"{name}_", getattr(part, name, ...))  # `estimate` is also a method's name
        if isinstance(value, nn.Module):
            settings[name] = describe(value)
        elif isinstance(value, Tensor) and value.numel() == 1:
            settings[name] = float(f"{value.item():.7g}")
        elif value is None or isinstance(value, int | float | str):
            settings[name] = value
    return settings


def gather(capture: Capture, method: Method, *, device: str | torch.device = "auto") -> Any:
    """The `evidence` for `reconstruct`. It serves any method that differs from this one in `fit_parameters` alone."""
    target = choose_device(device)
    with torch.no_grad(), _threads_for(method):
        return method.to(target).gather(prepare_capture(method, capture).to(target))


def reconstruct(
    capture: Capture, method: nn.Module | None = None, *, device: str | torch.device = "auto", evidence: Any = None
) -> Result:
    """Calibrate what is unknown, run `method` (by default `Unmixing()`) on `device`, check the fit, return CPU images.

    This builds no autograd graph. For gradients, call the method itself: `method(capture)`.

    Args:
        evidence: from `gather`, to spare that half of the method.
    """
    if method is None:
        from unmix_torch.methods.unmixing import Unmixing

        method = Unmixing()
    target = choose_device(device)
    started = time.perf_counter()
    with noting_warnings() as messages, torch.no_grad(), _threads_for(method):
        stages.begin("calibration", 0.0)
        capture = prepare_capture(method, capture)
        runner: Any = method.to(target)
        there = capture.to(target)
        result = (runner(there) if evidence is None else runner.fit(there, evidence)).cpu()
        stages.begin("checking the fit", 0.97)
        result = check_fit(there if target.type == "cpu" else capture.to("cpu"), result)
        stages.begin("done", 1.0)
        if not result.valid.any():
            warn(NO_SIGNAL)
    return replace(
        result,
        instrument=capture.instrument.summary(),
        estimated=capture.estimated,
        method=describe(method),
        seconds=time.perf_counter() - started,
        warnings=tuple(messages),
    )

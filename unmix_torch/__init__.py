"""Depth and reflectivity from single-photon lidar timestamps."""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

# Imported on first use, so that `unmix --help` does not wait for torch.
_HOMES = {
    "Capture": "capture",
    "GaussianPulse": "pulse",
    "InputError": "errors",
    "Instrument": "instrument",
    "Learned": "methods.learned",
    "MeasuredPulse": "pulse",
    "Oracle": "methods.oracle",
    "Pixelwise": "methods.pixelwise",
    "Result": "result",
    "Scene": "simulation",
    "Shin": "methods.shin",
    "Soft": "methods.soft",
    "Unmixing": "methods.unmixing",
    "UnmixWarning": "errors",
    "calibrate": "calibration",
    "load": "io",
    "reconstruct": "methods.base",
    "score": "metrics",
    "simulate": "simulation",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__

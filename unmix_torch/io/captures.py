"""The package's own capture file: an `.npz` of events, with all that is known about them."""

from dataclasses import fields, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from unmix_torch._kernels.photon_store import SparseHistograms
from unmix_torch.capture import Capture, Truth
from unmix_torch.errors import InputError
from unmix_torch.io.atomic import PathName, atomic_path
from unmix_torch.io.layouts.variables import Variables, from_variables
from unmix_torch.io.limits import check_limit
from unmix_torch.io.recording import Recording, Request
from unmix_torch.physics import Detector, GaussianPulse, Instrument, MeasuredPulse, TimeProfile
from unmix_torch.physics.instrument import PLAIN_PROFILES

VERSION_KEY = "format_version"
# Version 2 added `count`, the fields after `time_offset`, and maps of `pulses`, `gain` and `time_offset`. Version 3
# added the events named `all_*`, `beam`, `refractive_index`, `guide`, `upsample` and `truth_known`.
FORMAT_VERSION = 3
EVENT_COLUMNS = ("row", "col", "time", "count")
ALL = "all_"  # before the names of the events that make `Capture.blinding`
FIELDS = {field.name for field in fields(Instrument)} - {"pulse"}


def save_capture(capture: Capture, path: PathName) -> None:
    """Write an `.npz` that `load` reads back whole: photons, instrument, labels and truth."""
    capture = capture.to("cpu")
    arrays: dict[str, Any] = {
        VERSION_KEY: FORMAT_VERSION,
        **_event_arrays(capture.tally, capture.origin),
        "shape": capture.shape,
        "is_signal": capture.is_signal,
        "guide": capture.guide,
        "upsample": capture.upsample,
        "estimated": np.array(capture.estimated, dtype=str) if capture.estimated else None,
        **_instrument_arrays(capture.instrument),
    }
    if capture.blinding is not None:
        arrays |= {ALL + name: column for name, column in _event_arrays(capture.blinding, capture.origin).items()}
    if capture.truth is not None:
        arrays |= {f"truth_{name}": layers for name, layers in vars(capture.truth).items()}
    known: dict[str, Any] = {
        name: value.detach().numpy() if isinstance(value, Tensor) else value
        for name, value in arrays.items()
        if value is not None
    }
    with atomic_path(path) as temporary, temporary.open("wb") as file:
        np.savez(file, **known)


def _event_arrays(photons: SparseHistograms, origin: int) -> dict[str, Any]:
    """The columns of a table with a line for each photon, or for each occupied bin of a bright capture."""
    lengths = photons.lengths.numpy()
    row, col = (index.repeat(lengths.ravel()) for index in np.indices(lengths.shape, dtype=np.int32))
    time = np.add(photons.ticks.numpy(), origin, dtype=np.int32 if origin < 1 << 30 else np.int64)
    return {"row": row, "col": col, "time": time, "count": photons.repeats}


def recording_of(capture: Capture) -> Recording:
    """A capture's photons and instrument, as if a reader had found them."""
    capture = capture.to("cpu")

    def events(photons: SparseHistograms) -> Recording:
        pixel = np.arange(photons.lengths.numel(), dtype=np.int32).repeat(photons.lengths.numpy().ravel())
        time = np.add(photons.ticks.numpy(), capture.origin, dtype=np.int64)
        repeats = None if photons.repeats is None else photons.repeats.numpy()
        return Recording(pixel, time, capture.shape, repeats=repeats)

    return replace(
        events(capture.tally),
        header=dict(vars(capture.instrument)),
        estimated=capture.estimated,
        guide=capture.guide,
        upsample=capture.upsample,
        all_detections=None if capture.blinding is None else events(capture.blinding),
    )


def _instrument_arrays(instrument: Instrument) -> dict[str, Any]:
    if isinstance(instrument.detector, Detector):
        raise InputError("A capture with a detector of your own cannot be saved; set detector='linear' first.")
    arrays = {key: value for key, value in vars(instrument).items() if key in FIELDS}
    for key, profile in vars(instrument).items():
        if isinstance(profile, TimeProfile):
            arrays |= {key: profile.values, f"{key}_ticks": (profile.first, profile.stride)}
    if isinstance(pulse := instrument.pulse, MeasuredPulse):
        return arrays | {"pulse_shape": pulse.samples, "pulse_spacing": pulse.spacing, "pulse_zero": pulse.zero}
    return arrays | {"pulse_sigma": pulse and pulse.sigma}


def _instrument_fields(saved: dict[str, Any]) -> dict[str, Any]:
    header = {
        key: torch.from_numpy(value.copy()) if isinstance(value, np.ndarray) else value
        for key, value in saved.items()
        if key in FIELDS
    }
    header |= {
        key: TimeProfile(header[key], *saved[f"{key}_ticks"].tolist()) for key in header if f"{key}_ticks" in saved
    }
    if "gate" in saved:
        header["gate"] = tuple(saved["gate"].tolist())
    if "pulse_shape" in saved:
        header["pulse"] = MeasuredPulse(saved["pulse_shape"], saved["pulse_spacing"], saved["pulse_zero"])
    elif "pulse_sigma" in saved:
        header["pulse"] = GaussianPulse(saved["pulse_sigma"])
    return header


def check_version(version: object, newest: int) -> None:
    """Refuse a file of a later format."""
    if version not in range(1, newest + 1):
        raise InputError(f"It has format version {version}, and this release reads up to {newest}. Update unmix-torch.")


def from_saved(variables: Variables, request: Request) -> Recording:
    """Read the arrays that `save_capture` wrote."""
    check_version(variables[VERSION_KEY].read().item(), FORMAT_VERSION)
    crop = None if "is_signal" in variables else request.crop  # the labels are those of all photons
    request = replace(request, axes=None, dwell=None, crop=crop)
    events = {name: variables[name] for name in (*EVENT_COLUMNS, "shape") if name in variables}
    recording = from_variables(events or variables, request)
    if detected := {name: variables[ALL + name] for name in EVENT_COLUMNS if ALL + name in variables}:
        all_detections = from_variables(detected, replace(request, shape=recording.shape, variable=None))
        recording = replace(recording, all_detections=all_detections)
    check_limit("photons", max(array.size for array in variables.values()))
    saved = {
        name: array.read() if array.shape else array.read().item()
        for name, array in variables.items()
        if name not in events and not name.startswith(ALL)
    }
    labels, truth = saved.get("is_signal"), None
    if labels is not None and (labels.shape != recording.time.shape or labels.dtype != bool):
        raise InputError("is_signal must hold one boolean for every photon. Correct it, or leave it out.")
    if "truth_layer_depth" in saved:
        names = [field.name for field in fields(Truth) if f"truth_{field.name}" in saved]
        truth = Truth(**{name: torch.from_numpy(saved[f"truth_{name}"]) for name in names})
    estimated = tuple(map(str, saved.get("estimated", ())))
    header = _instrument_fields(saved)
    if saved[VERSION_KEY] == 1 and "background" in header:  # it was found, or drawn, on the paper's instrument
        header |= PLAIN_PROFILES
    guide = torch.from_numpy(saved["guide"]) if "guide" in saved else None
    recording = replace(recording, guide=guide, upsample=saved.get("upsample", 1))
    return replace(recording, header=header, is_signal=labels, truth=truth, estimated=estimated)

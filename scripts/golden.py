"""Keep results as golden files while you move code: `record FOLDER` before the change, and `compare FOLDER` after it.

The inputs are the real captures and the cases in $UNMIX_DATA, so the folder must not be committed.
"""

import argparse
import contextlib
import io
import json
import os
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np

from unmix_torch.cli.main import main

# Name -> the file within $UNMIX_DATA, and its keys.
INPUTS = {
    "face": ("captures/data_face.mat", "instrument.bin_width=8ps"),
    "21km": ("captures/21km_K11_night.mat", "instrument.bin_width=1ps"),
    "two_layer": ("captures/two_layer.mat", "instrument.bin_width=8ps"),
    "bunny": ("captures/Fog_Bunny.mat", "instrument.bin_width=55ps"),
    "wide_bins": ("cases/instruments/wide_bins/capture.npz", "time_axis=last instrument.bin_width=1ns"),
    "fog": ("cases/instruments/fog/capture.npz", "time_axis=last instrument.bin_width=60ps"),
    "dead_time": (
        "cases/instruments/dead_time/capture.npz",
        "time_axis=last instrument.bin_width=60ps instrument.detector=free_running instrument.dead_time=20ns "
        "instrument.pulses=100 instrument.period=30.72ns",
    ),
}
METHODS = ("unmixing", "soft", "learned", "pixelwise")
DEPTH_TOLERANCE = 1e-4  # metres; far below any capture's noise, and above the rounding of another order of sums
SIGNAL_TOLERANCE = 1e-3  # relative


def reconstruct(name: str, method: str) -> dict[str, np.ndarray]:
    file, keys = INPUTS[name]
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        words = ["reconstruct", str(Path(os.environ["UNMIX_DATA"], file)), *keys.split()]
        with contextlib.redirect_stderr(io.StringIO()) as complaints:
            if main([*words, f"method={method}", f"output={folder}"]):
                sys.exit(complaints.getvalue())
        run = json.loads(Path(folder, "run.json").read_text())
        return dict(np.load(Path(folder, "result.npz"))) | {"warnings": np.array(len(run.get("warnings", ())))}


def differences(golden: dict[str, np.ndarray], now: dict[str, np.ndarray]) -> dict[str, float]:
    """The share of the pixels that differ in each image, and the change in the number of warnings."""
    return {
        "depth": np.mean(~np.isclose(now["depth"], golden["depth"], rtol=1e-6, atol=DEPTH_TOLERANCE)),
        "signal": np.mean(~np.isclose(now["signal"], golden["signal"], rtol=SIGNAL_TOLERANCE, atol=SIGNAL_TOLERANCE)),
        "valid": np.mean(now["valid"] != golden["valid"]),
        "warnings": now["warnings"] - golden["warnings"],
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("action", choices=["record", "compare"])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--inputs", nargs="+", default=list(INPUTS), choices=INPUTS)
    parser.add_argument("--methods", nargs="+", default=METHODS, choices=METHODS)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    options.folder.mkdir(parents=True, exist_ok=True)
    has_changed = False
    for name in options.inputs:
        for method in options.methods:
            path, images = options.folder / f"{name}_{method}.npz", reconstruct(name, method)
            if options.action == "record":
                np.savez(path, **images)
                continue
            changes = {key: value for key, value in differences(dict(np.load(path)), images).items() if value}
            print(name, method, ", ".join(f"{key} {value:.3g}" for key, value in changes.items()) or "same", flush=True)
            has_changed |= bool(changes)
    sys.exit(has_changed)

"""What self-calibration costs: its errors, and the depth error beside that with the true instrument."""

import argparse
from dataclasses import replace
from itertools import product
from pathlib import Path
from statistics import fmean
from typing import Any

import torch
from common import METHODS, Row, central_scene, make_method, make_parser, print_table, run, write_table

import unmix_torch as ut
from unmix_torch.errors import check_number
from unmix_torch.simulation import draw_photons

HOT_RATIO = 1000
HOT_SHARE = 0.005
SETTINGS: dict[str, dict[str, Any]] = {
    "40ps": {"pulse": ut.GaussianPulse(40e-12), "period": 25e-9, "bin_width": 4e-12},
    "135ps": {},
    "900ps": {"pulse": ut.GaussianPulse(900e-12), "period": 1e-6, "bin_width": 50e-12},
    "hot": {},
    "histogram-10:2": {"protocol": "histogram", "signal": 10, "background": 2},
    "histogram-2:50": {"protocol": "histogram"},
}


def forget(capture: ut.Capture) -> ut.Capture:
    """The capture with nothing of its instrument but the tick."""
    return replace(capture, instrument=ut.Instrument(capture.instrument.bin_width), is_signal=None)


def with_hot_pixels(
    scene: ut.Scene, share: float, *, signal: float = 2, background: float = 50, seed: int = 0
) -> ut.Capture:
    """The paper's protocol, with `share` of the pixels counting `HOT_RATIO` times the background."""
    clean = ut.simulate(scene, signal=signal, background=background, seed=seed)
    hot = torch.rand(clean.shape, generator=torch.Generator().manual_seed(seed)) < share
    truth, instrument = clean.truth, replace(clean.instrument, background=background * torch.where(hot, HOT_RATIO, 1.0))
    del clean
    return draw_photons(truth, instrument, seed)


def trial(scene: ut.Scene, setting: str, seed: int, options: argparse.Namespace) -> Row:
    known = ut.simulate(scene, seed=seed, **SETTINGS[setting])
    recorded = with_hot_pixels(scene, HOT_SHARE, seed=seed) if setting == "hot" else known
    found = ut.calibrate(forget(recorded))
    mean = known.background.mean()
    row = {
        "pulse_error": abs(found.instrument.pulse.sigma / known.instrument.pulse.sigma - 1),
        "background_error": abs(float(found.background.mean() / mean) - 1),
        "map_error": float((found.background - known.background).square().mean().sqrt() / mean),
        "wrongly_masked_or_missed": int((found.instrument.mask != (recorded.background > 100 * mean)).sum()),
    }
    for name, capture in (("true", known), ("estimated", found)):
        result = ut.reconstruct(capture, make_method(options.method), device=options.device)
        row[f"depth_rmse_{name}"] = ut.score(result, known)["depth_rmse"]
    return row


def main(options: argparse.Namespace) -> None:
    check_number("--trials", options.trials, 1)
    rows = []
    for name, setting in product(options.scenes, options.settings):
        trials = [trial(central_scene(name, options.crop), setting, seed, options) for seed in range(options.trials)]
        means = {key: fmean(row[key] for row in trials) for key in trials[0]}
        ratio = means["depth_rmse_estimated"] / means["depth_rmse_true"]
        labels = {"scene": Path(name).name, "crop": options.crop, "trials": options.trials, "method": options.method}
        rows.append({**labels, "setting": setting, **means, "ratio": ratio})
    print_table(rows)
    write_table(options.results / "calibration.csv", rows)


if __name__ == "__main__":
    parser = make_parser(__doc__)
    parser.add_argument("--scenes", nargs="+", default=["Art", "Bowling1"], help="names or folders")
    parser.add_argument("--settings", nargs="+", default=list(SETTINGS), choices=SETTINGS, help="which instruments")
    parser.add_argument("--method", default="unmixing", choices=[name for name in METHODS if name != "oracle"])
    parser.add_argument("--trials", type=int, default=3, help="captures of each setting")
    parser.add_argument("--crop", type=int, default=128, help="side of the central square; 0 for the whole scene")
    run(main, parser, scenes=["Motorcycle"], settings=["135ps", "hot"], trials=1, crop=40)

"""Error, time and false acceptance of unmixing with one part swapped, and of soft with one heuristic off."""

import argparse
import time
import warnings
from statistics import fmean, geometric_mean
from typing import Any
from unittest.mock import patch

from common import Row, central_scene, make_parser, print_table, run, shrunk_scene, write_table

import unmix_torch as ut
from unmix_torch.methods.base import choose_device
from unmix_torch.methods.soft import _constants

VARIANTS: dict[str, dict[str, Any]] = {
    "default": {},
    "borrowing=incremental": {"borrowing": "incremental"},
    "borrowing=slic": {"borrowing": "slic"},
    "depth_penalty=joint": {"depth_penalty": "joint"},
    "censoring=false": {"censoring": False},
}

# The constants' values that switch each heuristic of soft off.
HEURISTICS: dict[str, dict[str, Any]] = {
    "more candidates": {"MOST_CANDIDATES": 32},
    "flanks of peaks": {"FLANK_PRIORITY": 0},
    "peaks nearby": {"CORNER_PRIORITY": 0, "AROUND_PRIORITY": 0},
    "signal from peaks": {"SIGNAL_PRIORITY": -99},
    "dimmest signal": {"DIMMEST_SHARE": 0},
    "like neighbours": {"LIKE_SIGMAS": 1e3},
    "short jumps": {"USUAL_JUMP": 1e-3, "ANY_JUMP": 0.2},
    "jumps at texture": {"TEXTURE_JUMP": 0},
    "second round": {"ROUNDS": 1},
    "own peaks": {"OWN_PEAKS": False},
    "Fisher scoring": {"COARSE_GRID": 1e9},
    "ambient texture": {"AMBIENT_TEXTURE": False},
    "edges": {"EDGE": 1e6, "EDGE_IN_NOISE": 1e6},
    "edges follow noise": {"EDGE_IN_NOISE": 1e6},
    "smooth slopes": {"SLOPE": 0},
    "anchor": {"ANCHOR": 1e-3},
}


def soft_captures(options: argparse.Namespace) -> dict[str, list[ut.Capture]]:
    """The training scenes under each condition, with the background estimated."""
    crops = [central_scene(name, options.side) for name in options.training]
    small = [shrunk_scene(name, options.side * 2 // 3) for name in options.training]
    deep = [ut.Scene(1 + 8 * (each.depth - each.depth.min()) / each.depth.max(), each.intensity) for each in small]
    coarse = {"bin_width": 80e-12, "period": 40.96e-9}
    conditions = {
        "2:50": (crops, {"signal": 2, "background": 50, "protocol": "histogram"}),
        "1:100": (crops, {"signal": 1, "background": 100, "protocol": "histogram"}),
        "sunlight": (crops, {"signal": 15, "background": 900, "pulses": 300, "detector": "first_photon", **coarse}),
        "short pulse": (crops, {"signal": 5, "background": 5, "pulse": ut.GaussianPulse(12e-12), **coarse}),
        "small 2:100": (small, {"signal": 2, "background": 100, "protocol": "histogram"}),
        "steep 20:20": (deep, {"signal": 20, "background": 20, "bin_width": 30e-12, "pulse": ut.GaussianPulse(40e-12)}),
        "wide bins": (small, {"signal": 300, "background": 300, "bin_width": 1e-9, "pulse": ut.GaussianPulse(45e-11)}),
    }
    return {
        name: [ut.calibrate(ut.simulate(scene, **light).with_instrument(background=None)) for scene in scenes]
        for name, (scenes, light) in conditions.items()
    }


def soft_ablation(options: argparse.Namespace) -> list[Row]:
    """For each heuristic, the error that rises most without it, and the one that falls most."""
    captures = soft_captures(options)

    def measure() -> dict[str, float]:
        found = {}
        for name, drawn in captures.items():
            pairs = [(ut.Soft()(capture), capture.truth) for capture in drawn]
            misses = [(result.depth - truth.depth).abs() for result, truth in pairs]
            found[f"depth RMSE, {name}"] = geometric_mean(float(miss.square().mean().sqrt()) for miss in misses)
            found[f"mean depth error, {name}"] = geometric_mean(float(miss.mean()) for miss in misses)
            found[f"signal RMSE, {name}"] = geometric_mean(float((r.signal - t.signal).norm()) for r, t in pairs)
        return found

    usual, rows = measure(), []
    for name in options.heuristics:
        with patch.multiple(_constants, **HEURISTICS[name]):
            change = {key: value / usual[key] - 1 for key, value in measure().items()}
        most, least = max(change, key=change.get), min(change, key=change.get)
        rows.append({"heuristic": name, "earns": change[most], "in": most, "costs": -change[least], "at": least})
    return rows


def errors(capture: ut.Capture, settings: dict[str, Any], device: str) -> Row:
    """The scores of one run, with its CPU time, which other work on the machine disturbs less than `seconds`."""
    started = time.process_time()
    result = ut.reconstruct(capture, ut.Unmixing(**settings), device=device)
    cpu_seconds = time.process_time() - started
    scores = ut.score(result, capture)
    return {key: scores[key] for key in ("depth_rmse", "reflectivity_mse_db", "valid_share")} | {
        "cpu_seconds": cpu_seconds
    }


def false_acceptance(noise: ut.Capture, borrowing: str) -> Row:
    """The share of pixels that accept a cluster at any radius, before and after censoring."""
    shares = {
        name: float(ut.Unmixing(borrowing=borrowing, censoring=censoring).gather(noise).valid.float().mean())
        for name, censoring in (("accepted", False), ("after_censoring", True))
    }
    return {"borrowing": borrowing, **shares}


def main(options: argparse.Namespace) -> None:
    warnings.simplefilter("ignore", ut.UnmixWarning)
    if "soft" in options.methods:
        rows = soft_ablation(options)
        print_table(rows)
        write_table(options.results / "ablation_soft.csv", rows)
    if "unmixing" not in options.methods:
        return
    rows = []
    for name in options.scenes:
        scene = central_scene(name, options.crop)
        for variant, settings in VARIANTS.items():
            runs = [errors(ut.simulate(scene, seed=seed), settings, options.device) for seed in options.seeds]
            rows.append({"scene": name, "variant": variant, **{key: fmean(r[key] for r in runs) for key in runs[0]}})
    print_table(rows)
    write_table(options.results / "ablation.csv", rows)

    dark = central_scene(options.scenes[0], options.noise_crop)
    noise = ut.simulate(dark, signal=0).to(choose_device(options.device))
    rows = [false_acceptance(noise, borrowing) for borrowing in ("square", "incremental", "slic")]
    print_table(rows)
    write_table(options.results / "ablation_noise.csv", rows)


if __name__ == "__main__":
    parser = make_parser(__doc__)
    parser.add_argument("--scenes", nargs="+", default=["Art"], help="names or folders")
    parser.add_argument("--seeds", nargs="+", type=int, default=[0], help="the scores are their mean")
    parser.add_argument("--crop", type=int, default=0, help="side of the central square; 0 for the whole scene")
    parser.add_argument("--noise-crop", type=int, default=128, help="side of the capture without signal")
    parser.add_argument("--methods", nargs="+", default=["unmixing", "soft"], choices=["unmixing", "soft"])
    parser.add_argument("--heuristics", nargs="+", default=list(HEURISTICS), choices=HEURISTICS, help="of soft")
    parser.add_argument("--training", nargs="+", default=["Aloe", "Baby2", "Midd1", "Piano"], help="scenes for soft")
    parser.add_argument("--side", type=int, default=96, help="of their central square")
    quick = {"training": ["Motorcycle"], "side": 24, "heuristics": ["own peaks"]}
    run(main, parser, scenes=["Motorcycle"], crop=32, noise_crop=16, **quick)

"""Error, time and false acceptance of the unmixing method, with one part swapped at a time."""

import argparse
import time
from statistics import fmean
from typing import Any

from common import Row, central_scene, make_parser, print_table, run, write_table

import unmix_torch as ut
from unmix_torch.methods.base import choose_device

VARIANTS: dict[str, dict[str, Any]] = {
    "default": {},
    "borrowing=incremental": {"borrowing": "incremental"},
    "borrowing=slic": {"borrowing": "slic"},
    "depth_penalty=joint": {"depth_penalty": "joint"},
    "censoring=false": {"censoring": False},
}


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
    run(main, parser, scenes=["Motorcycle"], crop=32, noise_crop=16)

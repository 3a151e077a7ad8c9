"""The real captures: how well each method predicts held-out photons, and the two layers behind a screen.

Needs the captures in $UNMIX_DATA.
"""

import argparse
import os
from pathlib import Path
from statistics import fmean

import numpy as np
from common import METHODS, Row, make_method, make_parser, print_table, run, save_figure, write_table
from scipy.io import loadmat

import unmix_torch as ut
from unmix_torch.learning.held_out import held_out_likelihood, split_photons
from unmix_torch.report.plots import overview

# The tick, and how near the depth a held-out photon must be, in seconds.
CAPTURES = {"data_face": (8e-12, 432e-12), "21km_K11_night": (1e-12, 1e-9)}


def held_out_rows(folder: Path, options: argparse.Namespace) -> list[Row]:
    rows = []
    for name in options.captures:
        tick, tolerance = CAPTURES[name]
        capture = ut.calibrate(ut.load(folder / f"{name}.mat", bin_width=tick))
        halves = [split_photons(capture, seed=seed) for seed in range(options.trials)]
        for method in options.methods:
            near, nats = [], []
            for fitting, held_out in halves:
                result = ut.reconstruct(fitting, make_method(method), device=options.device)
                lag = held_out.ticks - held_out.per_photon(held_out.time_at(result.depth))
                near.append(float((lag.abs() * tick < tolerance).float().mean()))
                nats.append(float(held_out_likelihood(result, held_out)))
            rows.append({"capture": name, "method": method, "near_share": fmean(near), "nats_a_pixel": fmean(nats)})
            whole = ut.reconstruct(capture, make_method(method), device=options.device)
            save_figure(overview(whole), options.pictures / f"{name}_{method}.png")
    return rows


def two_layer_row(folder: Path, options: argparse.Namespace) -> Row:
    capture = ut.load(folder / "two_layer.mat", bin_width=8e-12)
    result = ut.reconstruct(capture, ut.Soft(surfaces=2), device=options.device)
    save_figure(overview(result), options.pictures / "two_layer.png")
    front, back = (result.layer_depth / capture.metres_per_tick).numpy()
    reference = loadmat(folder / "two_layer_obj.mat")
    both = np.isfinite(back + reference["T_second"])
    return {
        "front_within_70_ticks": float((abs(front - reference["T_first"]) <= 70).mean()),
        "back_found": float(np.isfinite(back).mean()),
        "back_correlation": float(np.corrcoef(back[both], reference["T_second"][both])[0, 1]),
    }


def main(options: argparse.Namespace) -> None:
    folder = Path(os.environ.get("UNMIX_DATA", ""), "captures")
    tables = {"held_out": held_out_rows(folder, options), "two_layer": [two_layer_row(folder, options)]}
    for name, rows in tables.items():
        write_table(options.results / f"{name}.csv", rows)
        print_table(rows)


if __name__ == "__main__":
    parser = make_parser(__doc__)
    parser.add_argument("--captures", nargs="+", default=list(CAPTURES), choices=CAPTURES, help="to split")
    parser.add_argument("--methods", nargs="+", default=["unmixing", "soft", "learned"], choices=METHODS)
    parser.add_argument("--trials", type=int, default=3, help="random splits to average over")
    run(main, parser, captures=["21km_K11_night"], methods=["soft"], trials=1)

"""Tuning without truth, from far too much smoothing, beside the best of a grid that is judged by the truth."""

import argparse
import time
from dataclasses import replace
from itertools import product

from common import Row, central_scene, make_method, make_parser, print_table, run, write_table

import unmix_torch as ut
from unmix_torch.learning.tuning import tune
from unmix_torch.methods.base import gather

START = {"beta_alpha": 40, "beta_z": 300}
FACTORS = (0.25, 0.5, 1, 2, 4, 8)  # of the defaults


def compare(capture: ut.Capture, name: str, options: argparse.Namespace) -> Row:
    default, blind = make_method(name), replace(capture, truth=None, is_signal=None)
    evidence = gather(capture, default, device=options.device)

    def scores(reused: object = evidence, **weights: float) -> Row:
        result = ut.reconstruct(capture, make_method(name, **weights), device=options.device, evidence=reused)
        return ut.score(result, capture)

    grid = [scores(**{key: factor * float(getattr(default, key)) for key in START}) for factor in FACTORS]
    row = {f"best_{key}": min(each[key] for each in grid) for key in ("reflectivity_mse_db", "depth_rmse")}
    started = time.perf_counter()
    weights = tune([blind], make_method(name, **START), prior=options.prior, device=options.device).weights
    seconds, tuned = time.perf_counter() - started, scores(None, **weights)
    row |= {f"tuned_{key}": tuned[key] for key in ("reflectivity_mse_db", "depth_rmse")}
    return row | {"reconstructions": seconds / tuned["seconds"]} | weights


def main(options: argparse.Namespace) -> None:
    rows = []
    for view, seed, name in product(options.views, options.seeds, options.methods):
        scene, side = view.split(":")
        capture = ut.simulate(central_scene(scene, int(side)), seed=seed)
        rows.append({"view": view, "seed": seed, "method": name} | compare(capture, name, options))
    write_table(options.results / "tuned_weights.csv", rows)
    print_table(rows)


if __name__ == "__main__":
    parser = make_parser(__doc__)
    parser.add_argument("--views", nargs="+", default=["Baby1:192", "Art:400", "Bowling1:400"], help="SCENE:SIDE")
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1], help="of the photons")
    parser.add_argument("--methods", nargs="+", default=["unmixing", "soft"], help="to tune")
    parser.add_argument("--prior", action="store_true", help="tune that of soft too")
    run(main, parser, views=["Motorcycle:24"], seeds=[0], methods=["unmixing"])

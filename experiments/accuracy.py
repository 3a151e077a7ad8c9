"""Depth error, reflectivity error, coverage and time of each method, at each level, averaged over scenes and seeds.

Each finished run is added to accuracy.csv, and a run that is there is not repeated. Delete the file to start anew.
"""

import argparse
from itertools import product
from statistics import fmean

from common import (
    BENCHMARK,
    METHODS,
    Row,
    central_scene,
    make_method,
    make_parser,
    print_table,
    read_table,
    run,
    where,
    write_table,
)

import unmix_torch as ut
from unmix_torch.simulation.simulator import PROTOCOLS

LEVELS = ("10:2", "5:2", "2:2", "10:10", "5:10", "2:10", "10:50", "5:50", "2:50", "3:100", "2:100", "1:100")
SCORES = ("depth_rmse", "reflectivity_mse_db", "coverage", "seconds")


def photons(level: str) -> tuple[float, float]:
    """The signal and the background of a level such as 2:50."""
    try:
        signal, background = map(float, level.split(":"))
    except ValueError:
        raise ut.InputError(f"A level is signal:background in photons a pixel, such as 2:50, not {level!r}.") from None
    return signal, background


def summarise(rows: list[Row], options: argparse.Namespace) -> list[Row]:
    """The mean scores of each level and method, over the scenes and seeds that were asked for."""
    asked = [row for row in rows if row["scene"] in options.scenes and int(row["seed"]) in options.seeds]
    table = []
    for level, method in product(options.levels, options.methods):
        runs = where(asked, level=level, method=method)
        means = {key: fmean(float(row[key]) for row in runs) if runs[0][key] != "" else "" for key in SCORES}
        table.append({"level": level, "method": method, "runs": len(runs), **means})
    return table


def main(options: argparse.Namespace) -> None:
    levels = {level: photons(level) for level in options.levels}
    methods = {name: make_method(name) for name in options.methods}
    scenes = {name: central_scene(name, options.crop) for name in options.scenes}
    shared = {"protocol": options.protocol, "crop": str(options.crop), "background": options.background}
    path = options.results / "accuracy.csv"
    rows = read_table(path)
    if rows and not {*shared, "level", "scene", "seed", "method", *SCORES} <= rows[0].keys():
        raise ut.InputError(f"{path} has other columns than this script writes; move it, or give another --output.")

    for (level, (signal, background)), scene, seed in product(levels.items(), scenes, options.seeds):
        case = {**shared, "level": level, "scene": scene, "seed": str(seed)}
        missing = [name for name in methods if not where(rows, **case, method=name)]
        if not missing:
            continue
        capture = ut.simulate(scenes[scene], signal=signal, background=background, protocol=options.protocol, seed=seed)
        if options.background == "estimated":
            capture = capture.with_instrument(background=None)
        for name in missing:
            scores = ut.score(ut.reconstruct(capture, methods[name], device=options.device), capture)
            rows.append({**case, "method": name, **{key: scores.get(key, "") for key in SCORES}})
            write_table(path, rows)
            print(f"{level} {scene} seed {seed} {name}: {scores['depth_rmse']:.4f} m", flush=True)

    table = summarise(where(rows, **shared), options)
    write_table(options.results / "accuracy_summary.csv", [shared | row for row in table])
    print_table(table)


if __name__ == "__main__":
    parser = make_parser(__doc__)
    parser.add_argument("--methods", nargs="+", default=METHODS, choices=METHODS, help="at their default parameters")
    parser.add_argument("--scenes", nargs="+", default=BENCHMARK, help="names or folders")
    parser.add_argument("--protocol", default="histogram", choices=PROTOCOLS, help="of the simulation")
    parser.add_argument("--levels", nargs="+", default=LEVELS, help="signal:background, in mean photons a pixel")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0], help="of the photons")
    parser.add_argument("--background", default="estimated", choices=("estimated", "known"), help="to the methods")
    parser.add_argument("--crop", type=int, default=0, help="side of the central square; 0 for the whole scene")
    run(main, parser, scenes=["Motorcycle"], levels=["10:2", "2:50"], crop=32)

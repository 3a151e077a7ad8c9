"""Error against SBR of the oracle, Shin et al. and unmixing, each at the weights that suit it best there."""

import argparse
from functools import cache
from itertools import product
from pathlib import Path
from statistics import fmean

from common import (
    Row,
    central_scene,
    column,
    make_method,
    make_parser,
    print_table,
    run,
    save_figure,
    where,
    write_table,
)
from matplotlib.figure import Figure

import unmix_torch as ut
from unmix_torch.errors import check_number

COLOURS = {"oracle": "C2", "shin": "C1", "unmixing": "C0"}
# Each weight, the error that judges it, and how much that error must fall for the search to go on.
SEARCH = (
    ("beta_alpha", "reflectivity_mse_db", lambda error: 0.01),
    ("beta_z", "depth_rmse", lambda error: 0.005 * error),
)
# The long step crosses plateaus: only a large weight removes an outlier that is metres away.
FACTORS = (16, 2**0.5, 2**-0.5)
MAX_STEPS = 6


def at_best_weights(name: str, captures: list[ut.Capture], options: argparse.Namespace) -> Row:
    """Scale each weight from its default while the error falls; give the weights and the mean errors there."""

    @cache
    def scores(trial: int, beta_alpha: float, beta_z: float) -> Row:
        method = make_method(name, beta_alpha=beta_alpha, beta_z=beta_z)
        return ut.score(ut.reconstruct(captures[trial], method, device=options.device), captures[trial])

    def mean(metric: str, weights: Row, trials: int) -> float:
        return fmean(scores(trial, weights["beta_alpha"], weights["beta_z"])[metric] for trial in range(trials))

    default = make_method(name)
    best = {key: round(getattr(default, key).item(), 6) for key, _, _ in SEARCH}
    searched = min(options.search_trials, len(captures))
    for key, metric, gain in SEARCH:
        for factor in FACTORS:
            for _ in range(MAX_STEPS):
                error, step = mean(metric, best, searched), best | {key: float(f"{best[key] * factor:.2g}")}
                if mean(metric, step, searched) > error - gain(error):
                    break
                best = step
    return best | {metric: mean(metric, best, len(captures)) for _, metric, _ in SEARCH}


def measure(scene_name: str, signal: float, options: argparse.Namespace) -> list[Row]:
    """One curve of each method."""
    every = slice(None, None, options.stride)
    scene = central_scene(scene_name).crop(every, every)
    setting = {"scene": Path(scene_name).name, "stride": options.stride, "trials": options.trials, "signal": signal}
    rows, best = [], {}
    for index, sbr in enumerate(sorted(options.sbrs)):
        check_number("--sbrs", sbr, exclusive=True)
        seeds = range(options.trials)
        captures = [ut.simulate(scene, signal=signal, background=signal / sbr, seed=seed) for seed in seeds]
        for name in options.methods:
            if name != "oracle" or index == 0:  # the oracle never sees the background
                best[name] = at_best_weights(name, captures, options)
            rows.append({**setting, "sbr": sbr, "method": name, **best[name]})
    return rows


def plot(rows: list[Row]) -> Figure:
    scenes, signals, methods = (list(dict.fromkeys(column(rows, key))) for key in ("scene", "signal", "method"))
    figure = Figure(figsize=(4.5 * len(scenes) + 2, 6.5), layout="constrained")
    for scene, (upper, lower) in zip(scenes, figure.subplots(2, len(scenes), squeeze=False).T, strict=True):
        for method, (index, signal) in product(methods, enumerate(signals)):
            curve = where(rows, scene=scene, method=method, signal=signal)
            style = {"color": COLOURS[method], "marker": "os^v"[index % 4], "linestyle": ("-", "--", ":")[index % 3]}
            label = f"{method}, {signal:g} photons"
            upper.semilogx(column(curve, "sbr"), column(curve, "reflectivity_mse_db"), label=label, **style)
            lower.loglog(column(curve, "sbr"), column(curve, "depth_rmse"), **style)
        upper.set_title(scene, parse_math=False)
        upper.set(ylabel="reflectivity MSE (dB)")
        lower.set(xlabel="SBR", ylabel="depth RMSE (m)")
    figure.legend(*upper.get_legend_handles_labels(), loc="outside right center")
    return figure


def main(options: argparse.Namespace) -> None:
    check_number("--stride", options.stride, 1)
    check_number("--trials", options.trials, 1)
    check_number("--search-trials", options.search_trials, 1)
    rows: list[Row] = []
    for scene, signal in product(options.scenes, options.signals):
        curves = measure(scene, signal, options)
        print_table(curves)
        rows += curves
    write_table(options.results / "error_against_sbr.csv", rows)
    save_figure(plot(rows), options.results / "error_against_sbr.png")


if __name__ == "__main__":
    parser = make_parser(__doc__)
    parser.add_argument("--scenes", nargs="+", default=["Art", "Bowling1"], help="names or folders")
    parser.add_argument("--methods", nargs="+", default=list(COLOURS), choices=COLOURS, help="which curves")
    parser.add_argument("--signals", type=float, nargs="+", default=[2, 3], help="mean signal photons a pixel")
    parser.add_argument("--sbrs", type=float, nargs="+", default=[0.04, 0.2, 1, 10], help="signal / background")
    parser.add_argument("--trials", type=int, default=3, help="captures at each point; the paper has 10")
    parser.add_argument("--search-trials", type=int, default=1, help="how many of them choose the weights")
    parser.add_argument("--stride", type=int, default=4, help="take every n-th row and column; 1 for all")
    run(main, parser, scenes=["Motorcycle"], signals=[2], sbrs=[0.04, 10], trials=1, stride=32)

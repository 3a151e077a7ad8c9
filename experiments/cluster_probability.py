"""The probability of a signal or a noise cluster, theory against Monte Carlo, and the minimum-cluster-size rule."""

import argparse
import math
from itertools import product

import numpy as np
import torch
from common import Row, column, make_parser, print_table, run, save_figure, where, write_table
from matplotlib.figure import Figure
from torch import Tensor

import unmix_torch as ut
from unmix_torch.errors import check_number
from unmix_torch.methods.base import choose_device
from unmix_torch.photons.clusters import minimum_cluster_size, noise_cluster_probability, signal_cluster_probability
from unmix_torch.photons.windowing import Windower
from unmix_torch.simulation.protocols import PROTOCOLS

LIDAR = PROTOCOLS["paper"]
WINDOW = 540e-12
WINDOW_SHARE = WINDOW / LIDAR.period
SIZES = (2, 3, 4, 5, 6)
TAU_FA = 0.01


def largest_clusters(source: str, photons: float, seed: int, options: argparse.Namespace) -> Tensor:
    """The most photons that a window holds, in each of many pixels with a mean of `photons` from one source."""
    wall = torch.full((options.trials, 1), 5.0)
    levels = {"signal": photons, "background": 0} if source == "signal" else {"signal": 0, "background": photons}
    capture = ut.simulate(ut.Scene(wall, wall), seed=seed, **levels).to(choose_device(options.device))
    return Windower(capture, round(WINDOW / LIDAR.bin_width)).alone().size


def theory(source: str, size: int, photons: float) -> float:
    if source == "signal":
        return float(signal_cluster_probability(size, photons, LIDAR.pulse.share(WINDOW)))
    return float(noise_cluster_probability(size, photons, WINDOW_SHARE))


def agreement(rows: list[Row], source: str, size: int, trials: int) -> Row:
    """How far the theory is from the simulation, and how far it strays to the wrong side of it."""
    side = 1 if source == "noise" else -1  # an upper bound for noise, a lower one for signal
    gaps, strays = [], []
    for row in where(rows, source=source, size=size):
        gaps.append(side * (row["theory"] - row["monte_carlo"]))
        standard_error = math.sqrt((row["theory"] * (1 - row["theory"]) + 1 / trials) / trials)
        strays.append(-gaps[-1] / standard_error)
    found = {"largest_gap": max(map(abs, gaps)), "wrong_side_standard_errors": max(*strays, 0.0)}
    return {"source": source, "size": size, **found}


def plot(rows: list[Row], rule: list[Row]) -> Figure:
    figure = Figure(figsize=(12, 3.8), layout="constrained")
    *axes, last = figure.subplots(1, 3)
    for (axis, source), size in product(zip(axes, ("signal", "noise"), strict=True), SIZES):
        curve = where(rows, source=source, size=size)
        (line,) = axis.plot(column(curve, "photons"), column(curve, "theory"), label=f"at least {size}")
        axis.plot(column(curve, "photons"), column(curve, "monte_carlo"), "--", color=line.get_color())
        axis.set(xlabel=f"mean {source} photons", ylabel=f"probability of a {source} cluster")
    axes[0].legend(title="theory; dashed: simulated")
    axes[1].axhline(TAU_FA, color="black", linestyle=":")
    axes[1].set(xscale="log", yscale="log", ylim=(1e-4, 1.5))
    backgrounds = np.geomspace(min(column(rule, "background")), max(column(rule, "background")), 400)
    last.semilogx(backgrounds, minimum_cluster_size(backgrounds, WINDOW_SHARE, TAU_FA), drawstyle="steps-post")
    last.set(xlabel="mean noise photons", ylabel=f"minimum cluster size at tau_fa = {TAU_FA}")
    return figure


def main(options: argparse.Namespace) -> None:
    check_number("--trials", options.trials, 1)
    cases = [*product(["signal"], options.signals), *product(["noise"], options.backgrounds)]
    rows, rule = [], []
    for seed, (source, photons) in enumerate(cases):
        largest = largest_clusters(source, photons, seed, options)
        for size in SIZES:
            found = {"theory": theory(source, size, photons), "monte_carlo": float((largest >= size).float().mean())}
            rows.append({"source": source, "photons": photons, "size": size, **found})
        if source == "noise":
            size = int(minimum_cluster_size(photons, WINDOW_SHARE, TAU_FA))
            found = {"theory": theory(source, size, photons), "monte_carlo": float((largest >= size).float().mean())}
            rule.append({"background": photons, "minimum_size": size, **found})
    write_table(options.results / "cluster_probability.csv", rows)
    write_table(options.results / "cluster_rule.csv", rule)
    print_table(rule)
    print_table([agreement(rows, source, size, options.trials) for source in ("signal", "noise") for size in SIZES])
    save_figure(plot(rows, rule), options.results / "cluster_probability.png")


if __name__ == "__main__":
    parser = make_parser(__doc__)
    backgrounds = [1, 2, 3, 5, 7, 10, 15, 20, 30, 50, 70, 100, 150, 200, 300, 450, 1250, 2450]
    parser.add_argument("--signals", type=float, nargs="+", default=[0.5, *range(1, 16)], help="mean photons")
    parser.add_argument("--backgrounds", type=float, nargs="+", default=backgrounds, help="mean photons")
    parser.add_argument("--trials", type=int, default=20_000, help="pixels at each point")
    run(main, parser, signals=[1, 3, 10], backgrounds=[10, 50, 450], trials=2000)

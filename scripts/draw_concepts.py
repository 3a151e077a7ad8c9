"""Draw the pictures of docs/concepts.md, from photons that are simulated here."""

from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure

import unmix_torch as ut
from unmix_torch.methods.reference import fullest_window, padded_times
from unmix_torch.photons.clusters import minimum_cluster_size, noise_cluster_probability

FOLDER = Path(__file__).resolve().parents[1] / "docs/concepts"
SIGNAL, BACKGROUND, FOUND = "tab:red", "0.55", "tab:blue"
DEPTH, SIDE, WINDOW = 4.5, 7, 540e-12
NANOSECONDS_A_METRE = 2e9 / 299_792_458


def wall() -> ut.Capture:
    """7 x 7 pixels of a wall, at the paper's light level."""
    return ut.simulate(
        ut.Scene(torch.full((SIDE, SIDE), DEPTH), torch.ones(SIDE, SIDE)), signal=2, background=50, seed=3
    )


def save(figure: Figure, name: str) -> None:
    FOLDER.mkdir(exist_ok=True)
    figure.savefig(FOLDER / f"{name}.png", dpi=100)


def photon_model(capture: ut.Capture) -> None:
    figure = Figure(figsize=(9, 3.2), layout="constrained")
    rate, photons = figure.subplots(2, sharex=True, height_ratios=[2, 1])
    ticks, tick = torch.arange(capture.span), capture.instrument.bin_width * 1e9
    expected = capture.model.expected(torch.tensor(0), ticks, capture.time_at(torch.tensor(DEPTH)), torch.tensor(2.0))
    rate.plot(ticks * tick, expected / tick, color="black")
    rate.set(ylabel="photons / ns", ylim=(0, None), title="The intensity of one pixel, and one draw from it")
    rate.annotate("the return: 2 photons, at 2z / c", (31, 5), color=SIGNAL)
    rate.annotate("the background: 50 photons, spread evenly", (55, 0.9), color="0.35")
    rows, cols, times = capture.events()
    is_shown = (rows == SIDE // 2) & (cols == SIDE // 2)
    for is_signal, colour in ((False, BACKGROUND), (True, SIGNAL)):
        photons.vlines(times[is_shown & (capture.is_signal == is_signal)] * tick, 0, 1, color=colour)
    photons.set(yticks=[], ylabel="photons", xlabel="time since the laser pulse (ns)", xlim=(0, 100))
    save(figure, "photon_model")


def cluster_threshold() -> None:
    figure = Figure(figsize=(9, 3.2), layout="constrained")
    axes, sizes = figure.subplots(), np.arange(1, 41)
    for members in (1, 9, 25, 49):
        (line,) = axes.semilogy(sizes, noise_cluster_probability(sizes, 50 * members, WINDOW / 100e-9), ".-")
        threshold = int(minimum_cluster_size(50 * members, WINDOW / 100e-9, 0.01))
        line.set_label(f"$N_{{sp}}$ = {members}: $N_{{cl}}$ = {threshold}")
    axes.axhline(0.01, color="black", linestyle="--", linewidth=1, label=r"$\tau_{FA}$ = 0.01")
    axes.set(ylim=(1e-5, 2), xlabel="photons in a window", ylabel="chance that noise reaches it")
    axes.set_title("The minimum cluster size, for 50 background photons a pixel")
    figure.legend(loc="outside right center")
    save(figure, "cluster_threshold")


def borrowing(capture: ut.Capture) -> None:
    figure = Figure(figsize=(9, 4.6), layout="constrained")
    times, tick = padded_times(capture).view(SIDE, SIDE, -1), capture.instrument.bin_width * 1e9
    width, middle = round(WINDOW * 1e9 / tick), SIDE // 2
    for radius, axes in enumerate(figure.subplots(3, sharex=True)):
        square = slice(middle - radius, middle + radius + 1)
        pooled, members = times[square, square].flatten().sort().values, (2 * radius + 1) ** 2
        pooled = pooled[pooled < capture.span]
        starts = torch.arange(capture.span, dtype=pooled.dtype)
        in_window = torch.searchsorted(pooled, starts + width) - torch.searchsorted(pooled, starts)
        k_max, time = fullest_window(pooled[None], width, capture.span, torch.zeros(1))
        threshold = int(minimum_cluster_size(50 * members, width / capture.span, 0.01))
        axes.fill_between((starts + width / 2) * tick, in_window, color=BACKGROUND, linewidth=0.5)
        axes.axhline(threshold, color="black", linestyle="--", linewidth=1)
        axes.plot(time * tick, k_max, "o", color=FOUND)
        axes.axvline(DEPTH * NANOSECONDS_A_METRE, color=SIGNAL, linewidth=1, zorder=0)
        verdict = "accepted" if k_max >= threshold else "too few"
        axes.set_title(
            f"$d_{{sp}}$ = {radius}: $k_{{max}}$ = {int(k_max)}, $N_{{cl}}$ = {threshold}, {verdict}", size=10
        )
        axes.set(ylabel="photons", xlim=(0, 100), ylim=(0, 1.2 * max(int(k_max), threshold)))
    axes.set_xlabel("centre of the window (ns); the red line is the true return")
    save(figure, "borrowing")


def methods() -> None:
    """A disc and a thin bar before a wall: where the pixels must choose between two surfaces."""
    rows, cols = torch.meshgrid(torch.arange(64.0), torch.arange(64.0), indexing="ij")
    on_disc, on_bar = torch.hypot(rows - 32, cols - 22) < 14, (cols - 50).abs() < 2
    depth = torch.where(on_disc | on_bar, 4.0, 4.4 + rows / 300)
    capture = ut.simulate(ut.Scene(depth, torch.where(on_disc, 1.6, 1.0)))
    depths = {"truth": depth}
    for method in (ut.Pixelwise(), ut.Reference(), ut.Soft()):
        depths[type(method).__name__.lower()] = ut.reconstruct(capture, method).depth
    figure = Figure(figsize=(9, 2.5), layout="constrained")
    for axes, (name, image) in zip(figure.subplots(1, 4), depths.items(), strict=True):
        shown = axes.imshow(image, vmin=3.9, vmax=4.7)
        axes.set(title=name, xticks=[], yticks=[])
    figure.colorbar(shown, label="depth (m)", shrink=0.8)
    save(figure, "methods")


if __name__ == "__main__":
    photon_model(wall())
    cluster_threshold()
    borrowing(wall())
    methods()

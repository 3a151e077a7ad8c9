"""What a guide, a finer grid and a beam gain: on the cases of $UNMIX_DATA/cases/footprint, and on real captures.

A baseline ignores the keys. With a guide, it is the method's depth, repeated or passed through a joint bilateral filter
on the guide, whichever is best by the truth. Errors are mean absolute depth errors in metres.
"""

import argparse
import os
import time
import warnings
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import torch
from common import Row, central_scene, make_method, make_parser, print_table, run, save_figure, write_table
from matplotlib.figure import Figure
from torch import Tensor
from torch.nn.functional import pad

import unmix_torch as ut
from unmix_torch.calibration import calibrate
from unmix_torch.learning.held_out import held_out_likelihood, split_photons

DATA = Path(os.environ.get("UNMIX_DATA", "."))
CASES: dict[str, dict[str, Any]] = {
    "zones_x8": {"guide": "guide.png", "upsample": 8},
    "array_x4": {"guide": "guide.png", "upsample": 4},
    "array_x4_dim": {"guide": "guide.png", "upsample": 4},
    "array_x4_shifted": {"guide": "guide.png", "upsample": 4},
    "same_size_dim": {"guide": "guide.png"},
    "blur_bright": {"beam": 1.5},
    "blur": {"beam": 1.5},
    "blur_dim": {"beam": 1.5},
    "glare": {"beam": "beam.npy"},
}
PARTS = ("cases", "elephant", "galvo", "long_range", "cost")
PHANTOM_BEFORE = 0.8  # metres; in the case `glare`, only the retroreflector is nearer
SHADOW, WALL_BEYOND = (slice(128, 147), slice(176, 187)), 1.8  # of the elephant; metres


def joint_bilateral(depth: Tensor, guide: Tensor, spread: float, contrast: float) -> Tensor:
    """The mean of `depth`, weighted by nearness (`spread` in points) and by likeness in the (C, H, W) guide."""
    radius, (height, width) = round(2 * spread), depth.shape
    padded = pad(torch.cat([depth[None], guide]), [radius] * 4, mode="replicate")
    total, weights = torch.zeros_like(depth), torch.zeros_like(depth)
    for down, right in product(range(-radius, radius + 1, max(radius // 4, 1)), repeat=2):
        other = padded.narrow(1, radius + down, height).narrow(2, radius + right, width)
        distance = (down**2 + right**2) / spread**2 + (other[1:] - guide).square().mean(0) / contrast**2
        weight = (-distance / 2).clamp(min=-30).exp()
        total, weights = total + weight * other[0], weights + weight
    return total / weights


def judge_case(name: str, method: str) -> Row:
    folder = DATA / "cases" / "footprint" / name
    keys = {key: folder / value if isinstance(value, str) else value for key, value in CASES[name].items()}
    capture = calibrate(ut.load(folder / "capture.npz", time_axis="last", **keys))
    truth = torch.from_numpy(np.load(folder / "truth.npz")["depth"]).float()
    before, after = (ut.reconstruct(each, make_method(method)) for each in (capture.without_footprint(), capture))
    rivals = [capture.footprint.repeat(before.depth)]
    if capture.guide is not None:
        settings = product((0.25, 0.5, 1.0, 2.0), (0.02, 0.05, 0.1))
        rivals += [joint_bilateral(rivals[0], capture.guide, size * capture.upsample, tone) for size, tone in settings]
    baseline, error = min(float((depth - truth).abs().mean()) for depth in rivals), (after.depth - truth).abs()
    row = {
        "case": name,
        "method": method,
        "baseline": baseline,
        "error": float(error.mean()),
        "ratio": float(error.mean()) / baseline,
        "coverage": float((error <= 2 * after.depth_std).float().mean()),
        "valid": float(after.valid.float().mean()),
    }
    for when, result in {"before": before, "after": after}.items():
        row[f"warnings_{when}"] = " ".join(" ".join(message.split()[:4]) + "…" for message in result.warnings)
        if name == "glare":
            is_phantom = result.valid & (result.depth < PHANTOM_BEFORE) & (truth > PHANTOM_BEFORE)
            row[f"phantom_{when}"] = float(is_phantom.float().mean())
    return row


def draw(results: dict[str, ut.Result], path: Path) -> None:
    """Depth, blank where it is not valid, and signal; on the scales of the first result."""
    figure, first = Figure(figsize=(5 * len(results), 9), layout="constrained"), next(iter(results.values()))
    for axes, (name, result) in zip(figure.subplots(2, len(results)).T, results.items(), strict=True):
        panels = (result.depth.where(result.valid, torch.nan), first.depth), (result.signal, first.signal)
        for axis, (image, reference), colours in zip(axes, panels, ("viridis", "gray"), strict=True):
            low, high = np.quantile(reference[first.valid], [0.005, 0.995])
            axis.imshow(image, cmap=colours, vmin=low, vmax=high)
            axis.set(title=name, xticks=[], yticks=[])
    save_figure(figure, path)


def elephant(options: argparse.Namespace) -> list[Row]:
    file = DATA / "captures" / "elephant.mat"
    capture = calibrate(ut.load(file, bin_width="26ps", guide=f"{file}:cam_processed_data"))
    captures = {
        "no guide": capture.without_footprint(),
        "guide": capture,
        "upsample=4": ut.with_guide(capture, None, 4),
    }
    results = {name: ut.reconstruct(each, ut.Learned()) for name, each in captures.items()}
    draw(results, options.pictures / "footprint_elephant.png")
    rows = []
    for name, result in results.items():
        factor = captures[name].upsample
        shadow = result.depth[::factor, ::factor][SHADOW]
        rows.append({"setting": name, "shadow_on_wall": float((shadow > WALL_BEYOND).float().mean())})
    return rows


def by_held_out_photons(capture: ut.Capture, beams: dict[str, Any], picture: Path) -> list[Row]:
    """Reconstruct from half of the photons with each beam, and score by the other half, in nats a pixel."""
    fitting, held_out = split_photons(calibrate(capture))
    first = ut.reconstruct(fitting.with_instrument(beam=None), ut.Learned())
    results = {name: ut.invert_footprint(fitting.with_instrument(beam=beam), first) for name, beam in beams.items()}
    draw(results, picture)
    return [
        {"setting": name, "held_out": float(held_out_likelihood(results[name], held_out.with_instrument(beam=beam)))}
        for name, beam in beams.items()
    ]


def galvo(options: argparse.Namespace) -> list[Row]:
    folder = DATA / "captures"
    beam, gate = f"{folder / 'galvo_psf.mat'}:ker", ["6.5ns", "31.2ns"]  # the gate leaves out the mirrors' echo
    capture = ut.load(folder / "galvo_objects.mat", bin_width="1.3ns", gate=gate, beam=beam)
    beams = {"no beam": None, "measured": capture.instrument.beam}
    return by_held_out_photons(capture, beams, options.pictures / "footprint_galvo.png")


def long_range(options: argparse.Namespace) -> list[Row]:
    capture = ut.load(DATA / "captures" / "21km_K11_night.mat", bin_width="1ps")
    beams = {f"beam={width}": width for width in (0.0, 0.5, 1.0, 1.5)}
    return by_held_out_photons(capture, beams, options.pictures / "footprint_21km.png")


def cost(options: argparse.Namespace) -> list[Row]:
    """Seconds of `learned`, on the clock and of all cores together."""
    array = ut.simulate(central_scene(options.scene, options.side), level="100:100", guide="scene", upsample=4)
    blurred = ut.simulate(central_scene(options.scene, options.crop), beam=1.5)
    captures = {"guide, upsample=4": array, "beam ignored": blurred.without_footprint(), "beam=1.5": blurred}
    rows = []
    for name, capture in captures.items():
        started = time.process_time()
        seconds = ut.reconstruct(capture, ut.Learned(), device=options.device).seconds
        pixels = " x ".join(map(str, capture.shape))
        rows.append(
            {"setting": name, "pixels": pixels, "seconds": seconds, "cpu_seconds": time.process_time() - started}
        )
    return rows


@torch.no_grad()
def main(options: argparse.Namespace) -> None:
    warnings.simplefilter("ignore", ut.UnmixWarning)
    studies = {"elephant": elephant, "galvo": galvo, "long_range": long_range, "cost": cost}
    for part in options.parts:
        rows = (
            studies[part](options) if part in studies else [judge_case(*run) for run in product(CASES, options.methods)]
        )
        write_table(options.results / f"footprint_{part}.csv", rows)
        print_table(rows)


if __name__ == "__main__":
    parser = make_parser(__doc__)
    parser.add_argument("--parts", nargs="+", default=PARTS, choices=PARTS, help="what to measure")
    parser.add_argument("--methods", nargs="+", default=["learned", "soft"], help="for the cases")
    parser.add_argument("--scene", default="Art", help="for the cost")
    parser.add_argument("--crop", type=int, default=0, help="side of its central square under a beam; 0 for all")
    parser.add_argument("--side", type=int, default=256, help="the same under a guide")
    run(main, parser, parts=["cost"], scene="Motorcycle", crop=24, side=32)

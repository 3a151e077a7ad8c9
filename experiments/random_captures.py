"""Simulates random scenes on random instruments, keeps only the tick, and counts how often each method fails.

An image is wrong if a tenth of its valid pixels, and at least three, are off by over 3 pulse widths (or 1.5 ticks) and
by over 3 `depth_std`, or lie in open sky. A false alarm is a warning about an ideal capture whose image is right.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from common import Row, make_method, make_parser, print_table, run, where, write_table
from numpy.typing import NDArray
from scipy import ndimage, stats

import unmix_torch as ut
from unmix_torch.physics import TimeProfile

TICK = 40e-12
METRES_PER_TICK = TICK * 299_792_458 / 2
SHAPES = ((1, 48), (3, 3), (4, 4), (8, 8), (12, 16), (16, 16), (24, 24), (32, 40))
MOST_PHOTONS = 400_000
IDEAL_SHARE, MOST_EFFECTS = 0.4, 2
FAULTS = ("wrong", "silent", "false_alarm")

Image = NDArray[np.float64]


@dataclass(frozen=True)
class Setting:
    """What the scenes and the effects are drawn for. `sigma` is in ticks, and the light in mean photons a pixel."""

    rng: np.random.Generator
    shape: tuple[int, int]
    ticks: int
    sigma: float
    signal: float
    background: float

    def box(self, share: float) -> tuple[slice, slice]:
        """A rectangle with that share of each side, anywhere."""
        sides = [max(round(share * side), 1) for side in self.shape]
        top, left = (self.rng.integers(whole - side + 1) for whole, side in zip(self.shape, sides, strict=True))
        return slice(top, top + sides[0]), slice(left, left + sides[1])


# A scene is each pixel's delay, as a share of the period, and its albedo.


def plane(setting: Setting) -> tuple[Image, Image]:
    """Half of them face the lidar."""
    slopes = setting.rng.uniform(-0.2, 0.2, 2) * setting.rng.integers(2)
    rows, columns = np.indices(setting.shape) / np.reshape(setting.shape, (2, 1, 1)) - 0.5
    return setting.rng.uniform(0.45, 0.7) + slopes[0] * rows + slopes[1] * columns, np.ones(setting.shape)


def room(setting: Setting) -> tuple[Image, Image]:
    delay, albedo = plane(setting)
    for _ in range(setting.rng.integers(1, 5)):
        box = setting.box(setting.rng.uniform(0.15, 0.45))
        delay[box], albedo[box] = setting.rng.uniform(0.2, 0.9), setting.rng.uniform(0.3, 2)
    return delay, albedo


def road_sign(setting: Setting) -> tuple[Image, Image]:
    delay, albedo = room(setting)
    albedo[setting.box(0.1)] = 200
    return delay, albedo


def bird(setting: Setting) -> tuple[Image, Image]:
    albedo = np.zeros(setting.shape)
    albedo[setting.box(0.2)] = 1
    return plane(setting)[0], albedo


def empty_sky(setting: Setting) -> tuple[Image, Image]:
    return plane(setting)[0], np.zeros(setting.shape)


SCENES = {scene.__name__: scene for scene in (plane, room, road_sign, bird, empty_sky)}


# An effect changes the keywords of `simulate`. Its "glow" is (ticks,) photons that every pixel gets beside the ambient.


def fog(setting: Setting) -> dict[str, Any]:
    law = stats.gamma(setting.rng.uniform(1.5, 3), scale=setting.ticks * setting.rng.uniform(0.04, 0.1))
    return {"glow": setting.signal * setting.rng.uniform(2, 10) * law.pdf(np.arange(setting.ticks) + 0.5)}


def echo(setting: Setting) -> dict[str, Any]:
    law = stats.norm(setting.ticks * setting.rng.uniform(0.05, 0.1), setting.sigma)
    return {"glow": setting.signal * setting.rng.uniform(1, 8) * np.diff(law.cdf(np.arange(setting.ticks + 1)))}


def pile_up(setting: Setting) -> dict[str, Any]:
    pulses = (setting.signal + setting.background) / setting.rng.uniform(0.5, 3)
    return {"detector": "first_photon", "pulses": max(round(pulses), 5)}


def tail(setting: Setting) -> dict[str, Any]:
    pulse = stats.exponnorm.pdf(np.arange(-5, 30, 0.1), setting.rng.uniform(1, 4))
    return {"pulse": ut.MeasuredPulse(pulse, setting.sigma * TICK / 10)}


def lobes(setting: Setting) -> dict[str, Any]:
    widths = np.arange(-5, 20, 0.1)
    pulse = stats.norm.pdf(widths) + setting.rng.uniform(0.2, 0.7) * stats.norm.pdf(widths, setting.rng.uniform(5, 10))
    return {"pulse": ut.MeasuredPulse(pulse, setting.sigma * TICK / 10)}


def skew(setting: Setting) -> dict[str, Any]:
    delays = setting.rng.normal(0, setting.rng.uniform(2, 5) * setting.sigma * TICK, setting.shape)
    return {"time_offset": torch.from_numpy(delays).float()}


def uneven_ticks(setting: Setting) -> dict[str, Any]:
    return {"tick_widths": TimeProfile(torch.from_numpy(setting.rng.uniform(0.7, 1.3, setting.ticks)))}


def hot_pixels(setting: Setting) -> dict[str, Any]:
    heat = (setting.rng.random(setting.shape) < 0.01) * setting.rng.uniform(10, 100, setting.shape)
    return {"dark": heat * (setting.signal + setting.background)}


def sparse_scan(setting: Setting) -> dict[str, Any]:
    return {"mask": torch.from_numpy(setting.rng.random(setting.shape) > 0.2)}


EFFECTS: dict[str, Callable[[Setting], dict[str, Any]]] = {
    effect.__name__: effect for effect in (fog, echo, pile_up, tail, lobes, skew, uneven_ticks, hot_pixels, sparse_scan)
}


def draw(seed: int) -> tuple[ut.Capture, Row]:
    """A capture with its truth and its true instrument, and what was drawn."""
    rng = np.random.default_rng(seed)

    def log_uniform(low: float, high: float) -> float:
        return float(stats.loguniform.rvs(low, high, random_state=rng))

    shape, scene, sigma = SHAPES[rng.integers(len(SHAPES))], str(rng.choice(list(SCENES))), log_uniform(0.5, 6)
    ticks, signal = round(sigma * log_uniform(60, 300)), log_uniform(2, 2000)
    background = signal * log_uniform(0.05, 50) * (rng.random() > 0.1)
    dimming = min(MOST_PHOTONS / np.prod(shape) / (signal + background), 1)
    setting = Setting(rng, shape, ticks, sigma, dimming * signal, dimming * background)
    delay, albedo = SCENES[scene](setting)

    names = [name for name in EFFECTS if name != "echo" or albedo.all()]  # an echo before empty sky is a wall
    chosen = rng.choice(names, 0 if rng.random() < IDEAL_SHARE else rng.integers(MOST_EFFECTS) + 1, replace=False)
    keys: dict[str, Any] = {"pulse": ut.GaussianPulse(sigma * TICK)}
    glow = np.zeros(ticks)
    for name in chosen:
        keys |= EFFECTS[name](setting)
        glow += keys.pop("glow", 0)
    flat = torch.from_numpy(np.full(shape, setting.background) + keys.pop("dark", 0)).float()
    if glow.any():
        keys |= {"background_shape": TimeProfile(torch.from_numpy(glow)), "flat_share": flat / (flat + glow.sum())}
    capture = ut.simulate(
        ut.Scene(torch.from_numpy(delay * ticks * METRES_PER_TICK).float(), torch.from_numpy(albedo).float()),
        signal=setting.signal * albedo.mean(),
        background=flat + float(glow.sum()),
        bin_width=TICK,
        period=ticks * TICK,
        seed=seed,
        **keys,
    )
    light = {"signal": setting.signal, "background": setting.background}
    return capture, {"seed": seed, "scene": scene, "pixels": np.prod(shape), "effects": " ".join(chosen)} | light


def judge(capture: ut.Capture, drawn: Row, method: torch.nn.Module) -> Row:
    """Reconstruct from the photons and the tick alone."""
    assert capture.truth is not None
    blind = ut.Capture(capture.ticks, capture.counts, ut.Instrument(TICK), capture.origin)
    started = time.process_time()
    with warnings.catch_warnings(action="ignore", category=ut.UnmixWarning):
        result = ut.reconstruct(blind, method)
    seconds = time.process_time() - started

    limit = torch.tensor(max(3 * capture.pulse.half_width_68, 1.5) * METRES_PER_TICK)
    limit = limit if result.depth_std is None else limit.maximum(3 * result.depth_std)
    is_lit = capture.truth.signal > 0
    is_open_sky = torch.from_numpy(~ndimage.binary_dilation(is_lit, np.ones((3, 3))))
    is_off = ((result.depth - capture.truth.depth).abs() > limit) | is_open_sky
    wrong = bool(int((result.valid & is_off).sum()) >= max(3, 0.1 * int(result.valid.sum())))
    is_right = not wrong and bool(is_lit.any()) and bool((result.valid & ~is_off)[is_lit].float().mean() > 0.9)
    return {
        "wrong": wrong,
        "silent": wrong and not result.warnings,
        "false_alarm": is_right and not drawn["effects"] and bool(result.warnings),
        "seconds": seconds,
        "warnings": " ".join(" ".join(message.split()[:4]) + "…" for message in result.warnings),
    }


def survey(seeds: range, methods: list[str]) -> list[Row]:
    """A row for each method and each capture that holds photons."""
    made, rows = {name: make_method(name) for name in methods}, []
    for capture, drawn in map(draw, seeds):
        if capture.photons:
            rows += [drawn | {"method": name} | judge(capture, drawn, method) for name, method in made.items()]
    return rows


def rates(rows: list[Row]) -> Row:
    """The shares of one method's captures; of the ideal ones for false alarms."""
    ideal = where(rows, effects="")
    return {
        "captures": len(rows),
        "ideal": len(ideal),
        "wrong": np.mean([row["wrong"] for row in rows]),
        "silent": np.mean([row["silent"] for row in rows]),
        "false_alarm": sum(row["false_alarm"] for row in ideal) / max(len(ideal), 1),
        "most_seconds": max(row["seconds"] for row in rows),
    }


def main(options: argparse.Namespace) -> None:
    rows = survey(range(*options.seeds), options.methods)
    if failures := [row for row in rows if any(row[fault] for fault in FAULTS)]:
        print_table(failures)
    table = [{"method": name} | rates(where(rows, method=name)) for name in options.methods]
    write_table(options.results / "random_captures.csv", table)
    print_table(table)


if __name__ == "__main__":
    parser = make_parser(__doc__)
    parser.add_argument(
        "--seeds", nargs=2, type=int, default=(1000, 1300), help="the first, and the one after the last"
    )
    parser.add_argument("--methods", nargs="+", default=["soft", "learned", "unmixing"])
    run(main, parser, seeds=(0, 3), methods=["soft"])

"""Refits the constants of soft's depth_std on the training scenes, and prints them for soft/_constants.py.

They minimise the pinball loss of log(error / 2 depth_std), which is least where 95.4% of all errors are covered, plus
the spread of the captures' own coverages about that.
"""

import argparse
import warnings
from collections.abc import Iterator
from itertools import chain
from unittest.mock import patch

import more_photons
import numpy as np
import torch
from common import central_scene, make_parser, run, shrunk_scene

import unmix_torch as ut
from unmix_torch.methods.soft import _constants, _refinement

NAMES = ("POOLED_NOISE", "ROUGH_NOISE", "NEIGHBOUR_ERROR", "ROUNDING_NOISE", "RUGGED_POWER", "RIVAL_ODDS")
NAMES += ("BLIND_NOISE", "INPAINTING_NOISE")
LEVELS = ((1, 100), (2, 50), (2, 2), (4, 20), (10, 2), (50, 50))
SCENES = ["Aloe", "Baby2", "Lampshade1", "Midd1", "Piano", "Wood1", "Cloth1", "Rocks1", "Pipes", "Wood2"]
COVERAGE, EVENNESS = 0.954, 0.03


def record(capture: ut.Capture) -> tuple[tuple, torch.Tensor]:
    """The arguments of `_variance`, and the error in pulse widths."""
    with patch.object(_refinement, "_variance", wraps=_refinement._variance) as variance, torch.no_grad():
        error = ut.Soft()(capture).depth - capture.truth.depth
    return variance.call_args.args, error.abs() / (capture.pulse.sigma * capture.metres_per_tick) + 1e-6


def usual_captures(options: argparse.Namespace) -> Iterator[ut.Capture]:
    """A part and the whole of each scene, at four levels, with various pulses and both protocols; and wide bins."""
    rng = np.random.default_rng(0)
    for index, name in enumerate(options.scenes):
        rows = round(options.side * rng.choice([2 / 3, 4 / 3, 2]))
        for view in (central_scene(name, 3 * options.side), shrunk_scene(name, rows)):
            for signal, background in rng.permutation(LEVELS)[:4].tolist():
                pulse = ut.GaussianPulse(float(rng.choice([60e-12, 135e-12, 135e-12, 300e-12])))
                keys = {"signal": signal, "background": background, "protocol": rng.choice(["histogram", "paper"])}
                yield ut.simulate(view, pulse=pulse, **keys).with_instrument(background=None)
        yield ut.simulate(central_scene(name, 2 * options.side), signal=5, bin_width=(1 + index % 2) * 1e-9)


def loss(excess: torch.Tensor) -> torch.Tensor:
    off_target = (-excess / 0.1).sigmoid().mean().logit(1e-3) - torch.tensor(COVERAGE).logit()
    return torch.maximum(COVERAGE * excess, (COVERAGE - 1) * excess).mean() + EVENNESS * off_target.square()


def main(options: argparse.Namespace) -> None:
    warnings.simplefilter("ignore", ut.UnmixWarning)
    usual = usual_captures(options)
    records = [record(capture) for capture in chain(usual, (each for _, each in more_photons.captures(options)))]
    logarithms = torch.tensor([float(getattr(_constants, name)) for name in NAMES]).log().requires_grad_()
    optimizer = torch.optim.Adam([logarithms], 0.15, betas=(0.5, 0.9))
    for step in range(options.steps):
        optimizer.zero_grad()
        optimizer.param_groups[0]["lr"] = 0.2 * (1 - step / options.steps)
        with patch.multiple(_constants, **dict(zip(NAMES, logarithms.exp(), strict=True))):
            excess = [(miss / 2 / _refinement._variance(*given).sqrt()).log() for given, miss in records]
        sum(map(loss, excess)).backward()
        optimizer.step()
    coverage = torch.stack([(each <= 0).float().mean() for each in excess])
    print(*(f"{name} = {value:.2g}" for name, value in zip(NAMES, logarithms.exp().tolist(), strict=True)), sep="\n")
    print(f"Coverage of {len(records)} captures, in %:", *(f"{100 * value:.0f}" for value in coverage))


if __name__ == "__main__":
    parser = more_photons.add_options(make_parser(__doc__))
    parser.add_argument("--steps", type=int, default=30, help="of the optimizer")
    parser.set_defaults(scenes=SCENES, side=48)
    run(main, parser, scenes=["Motorcycle"], signals=[20], sigmas=[0.5], side=12, steps=2)

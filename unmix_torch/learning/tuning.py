"""Finds the regularisation weights by gradient descent, with the truth or with held-out photons."""

import copy
import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from unmix_torch import stages
from unmix_torch.calibration import calibrate
from unmix_torch.capture import Capture
from unmix_torch.devices import choose_device, explaining_out_of_memory
from unmix_torch.errors import InputError, check_number
from unmix_torch.learning.held_out import held_out_likelihood, split_photons
from unmix_torch.learning.losses import true_images
from unmix_torch.methods.base import Method, has_two_halves, prepare_capture
from unmix_torch.methods.soft import Soft
from unmix_torch.methods.unmixing import Unmixing

__all__ = ["Tuning", "tune"]

FITTING_SHARE = 2 / 3
SAMPLE_PIXELS, BAND_ROWS, MAX_BANDS = 20_000, 24, 4  # of a large image, on which to tune without truth
# The best weight follows the noise in its loss's gradient, which is this power of the photon count.
WEIGHT_POWERS = {"beta_alpha": -0.5, "beta_z": 0.5}
# Unmixing divides beta_alpha by the light level itself. This is what remains, on the training scenes.
UNMIXING_POWERS = WEIGHT_POWERS | {"beta_alpha": -0.3}
PRIOR_RANGES = {"roughness": (0.1, 30.0), "jump": (2e-4, 0.9)}  # beyond these the loss is flat
FIRST_STRIDE = 1.5  # strides and drifts are in the natural logarithm of a weight
LAST_STRIDE = 0.1
MAX_DRIFT = 1.6  # of beta_alpha, which guides borrowing, before photons are gathered anew


@dataclass(frozen=True)
class Tuning:
    """The tuned `weights` by name, and for each step the `loss` and the weights that gave it."""

    weights: dict[str, float]
    history: list[dict[str, float]]


class Objective:
    """The loss of a method on one calibrated capture, as a differentiable function of the weights.

    Supervised, it is the sum of the logarithms of the two RMS errors. Otherwise it is minus the held-out likelihood.
    """

    def __init__(self, capture: Capture, method: nn.Module, *, supervised: bool = False, seed: int = 0) -> None:
        self.method: Any = copy.deepcopy(method).to(capture.device).eval()
        self.truth = true_images(capture) if supervised else None
        self.share = 1.0 if supervised else FITTING_SHARE
        self.fitting = self.held_out = prepare_capture(self.method, capture)
        if not supervised:
            self.fitting, self.held_out = split_photons(self.fitting, self.share, seed)
        self.evidence = None

    def gather(self, weights: dict[str, Tensor]) -> None:
        """Redo the method's discrete stage, which is a constant to the gradient. A prior's goes through it instead."""
        settled = self.evidence is not None and set(weights) <= set(getattr(self.method, "fit_parameters", ()))
        can_gather = has_two_halves(self.method) if isinstance(self.method, Method) else hasattr(self.method, "gather")
        if can_gather and not settled and weights.keys().isdisjoint(PRIOR_RANGES):
            with torch.no_grad():
                self.evidence = self._with_weights(weights).gather(self.fitting)

    def __call__(self, weights: dict[str, Tensor]) -> Tensor:
        method = self._with_weights(weights)
        result = method(self.fitting) if self.evidence is None else method.fit(self.fitting, self.evidence)
        if self.truth is None:
            return -held_out_likelihood(result, self.held_out, self.share)
        pairs = zip((result.depth, result.signal), self.truth, strict=True)
        errors = [(found - true)[true.isfinite()] for found, true in pairs]
        return torch.stack([error.square().mean().log() / 2 for error in errors if len(error)]).sum()

    def _with_weights(self, weights: dict[str, Tensor]) -> Any:
        for name, weight in weights.items():
            delattr(self.method, name)  # a parameter's place takes no plain tensor
            powers = UNMIXING_POWERS if isinstance(self.method, Unmixing) else WEIGHT_POWERS
            power = 0 if isinstance(self.method, Soft) else powers[name]  # Soft scales them itself
            setattr(self.method, name, weight * self.share**power)
        return self.method


def tune(
    captures: list[Capture],
    method: nn.Module,
    *,
    supervised: bool = False,
    prior: bool = False,
    steps: int = 9,
    seed: int = 0,
    device: str | torch.device = "auto",
) -> Tuning:
    """Tune `beta_alpha` and `beta_z`, starting from those of `method`, which stays as it is.

    Each step moves a weight's logarithm against its gradient, by a stride that halves when the gradient turns.

    Args:
        supervised: minimise the error against each capture's truth, and not minus the likelihood of held-out photons.
        prior: also tune the `roughness` and `jump` of `Soft`.
        steps: the most gradients to take.
    """
    check_number("steps", steps, 1, whole=True)
    check_number("seed", seed, whole=True)
    if prior and not isinstance(method, Soft):
        raise InputError(
            f"prior=true tunes the roughness and jump of soft, which method {type(method).__name__.lower()} does not "
            "have. Give method=soft, or leave prior out."
        )
    start = _starting_weights(method, [*WEIGHT_POWERS, *(PRIOR_RANGES if prior else ())])
    if not captures:
        raise InputError("There is no capture to tune on; give at least one.")
    if not all(capture.photons for capture in captures):
        raise InputError("A capture holds no photon to tune on; check the file and instrument.gate.")
    if supervised and any(capture.truth is None for capture in captures):
        raise InputError("Supervised tuning needs the truth, which only a simulated capture has; tune without it.")
    target = choose_device(device)
    parts = [calibrate(capture, surfaces=getattr(method, "surfaces", 1)) for capture in captures]
    if not supervised:
        parts = [band for capture in parts for band in _sample_rows(capture)]
    with explaining_out_of_memory(target):
        objectives = [Objective(part.to(target), method, supervised=supervised, seed=seed) for part in parts]
        return _descend(objectives, start, steps)


def _descend(objectives: list[Objective], start: dict[str, float], steps: int) -> Tuning:
    """Rprop in the logarithms of the weights, with strides that only shrink."""
    position = torch.tensor(list(start.values())).log()
    lowest, highest = torch.tensor([PRIOR_RANGES.get(name, (0, math.inf)) for name in start]).log().T
    guiding, gathered_at = list(start).index("beta_alpha") if "beta_alpha" in start else 0, math.inf
    stride, heading = torch.full_like(position, FIRST_STRIDE), torch.zeros_like(position)
    history = []
    for step in range(steps):
        stages.begin("tuning", step / steps)
        stale = abs(float(position[guiding]) - gathered_at) > MAX_DRIFT
        gathered_at = float(position[guiding]) if stale else gathered_at
        loss, slope = _loss_and_slope(objectives, list(start), position, stale)
        history.append({"loss": loss, **dict(zip(start, position.exp().tolist(), strict=True))})
        downhill = torch.where(slope < 0, 1.0, -1.0)  # no slope means a flat image, so too much weight
        for index, name in enumerate(start):
            # Where the image is all but flat, the gradient's sign is noise, and would lead on for ever.
            if name in WEIGHT_POWERS and downhill[index] > 0 and stride[index] == FIRST_STRIDE:
                lower = position - FIRST_STRIDE * torch.eye(len(start))[index]
                downhill[index] = -1 if _loss(objectives, list(start), lower) < loss else 1
        stride, heading = torch.where(downhill * heading < 0, stride / 2, stride), downhill
        if stride.max() < LAST_STRIDE:  # the minimum is bracketed, and a further step would only be a guess
            best = min(history, key=lambda entry: entry["loss"])
            return Tuning({name: best[name] for name in start}, history)
        position = (position + stride * heading).clamp(lowest, highest)
    return Tuning(dict(zip(start, position.exp().tolist(), strict=True)), history)


def _starting_weights(method: nn.Module, names: list[str]) -> dict[str, float]:
    weights = {name: torch.as_tensor(getattr(method, name)).item() for name in names if hasattr(method, name)}
    if not weights:
        raise InputError(f"method {type(method).__name__.lower()} has no weight to tune; choose unmixing or soft.")
    for name, weight in weights.items():
        check_number(f"To be tuned, method.{name}", weight, exclusive=True)
    return weights


def _sample_rows(capture: Capture) -> list[Capture]:
    """Evenly spaced bands with `SAMPLE_PIXELS` or more, and at least a fifth of the image; all of a small one."""
    height, width = capture.shape
    one_in = min(max(height * width // SAMPLE_PIXELS, 1), 5)
    count = min(height // (one_in * BAND_ROWS), MAX_BANDS)
    if one_in == 1 or count < 2:
        return [capture]
    rows = height // (one_in * count)
    tops = [(2 * index + 1) * height // (2 * count) - rows // 2 for index in range(count)]
    return [capture.crop(slice(top, top + rows), slice(None)) for top in tops]


@torch.no_grad()
def _loss(objectives: list[Objective], names: list[str], position: Tensor) -> float:
    with stages.listening(lambda stage, done: None):
        weights = dict(zip(names, position.exp(), strict=True))
        return sum(float(objective(weights)) for objective in objectives) / len(objectives)


def _loss_and_slope(
    objectives: list[Objective], names: list[str], position: Tensor, gather: bool
) -> tuple[float, Tensor]:
    """The mean loss, and its gradient by the logarithms of the weights."""
    position = position.clone().requires_grad_()
    total, slope = 0.0, torch.zeros_like(position)
    for objective in objectives:
        with torch.enable_grad(), stages.listening(lambda stage, done: None):
            weights = dict(zip(names, position.exp(), strict=True))
            if gather:
                objective.gather(weights)
            loss = objective(weights) / len(objectives)
            if loss.requires_grad:
                slope += torch.autograd.grad(loss, position)[0]
        total += loss.item()
    return total, slope

"""Every gradient that the manual promises, against central differences.

Each row of a table is a number as a function of one factor near 1.
"""

import pytest
import torch
from torch import nn

import unmix_torch as ut
from unmix_torch.learning import held_out_likelihood, held_out_loss, split_photons, supervised_loss
from unmix_torch.optim.penalties import JointVariation, TotalVariation
from unmix_torch.physics import TimeProfile

SIGMA, TICK = 135e-12, 80e-12
LIDAR = {"protocol": "histogram", "period": 256 * TICK}
ROWS, COLS = torch.meshgrid(torch.arange(20.0), torch.arange(20.0), indexing="ij")
SLOPE = ut.Scene(2 + 0.003 * ROWS + 0.01 * (COLS / 3).sin(), 1 + 0.5 * (ROWS / 3).sin())
DIM = ut.simulate(SLOPE, signal=6, background=10, **LIDAR)
BLINDED = ut.simulate(SLOPE, signal=60, background=60, detector="free_running", dead_time=7.03e-9, pulses=100, **LIDAR)
FITTING, HELD_OUT = split_photons(DIM)


def tailed_pulse(factor):
    """A measured pulse whose tail grows with `factor`."""
    time = torch.arange(-40, 120) * 20e-12
    return ut.MeasuredPulse(
        (-0.5 * (time / SIGMA) ** 2).exp() + 0.3 * factor * (-0.5 * (time / SIGMA - 2) ** 2).exp(), 20e-12
    )


INSTRUMENTS = {
    "pulse width": lambda factor: DIM.with_instrument(pulse=ut.GaussianPulse(SIGMA * factor)),
    "short pulse's width": lambda factor: DIM.with_instrument(pulse=ut.GaussianPulse(60e-12 * factor)),
    "measured pulse": lambda factor: DIM.with_instrument(pulse=tailed_pulse(factor)),
    "background": lambda factor: DIM.with_instrument(background=DIM.background * factor),
    "background shape": lambda factor: DIM.with_instrument(
        background_shape=TimeProfile(torch.linspace(3, 1, 256) ** factor)
    ),
    "time offset": lambda factor: DIM.with_instrument(time_offset=factor * 2e-11 * torch.ones(20, 20)),
    "dead time": lambda factor: BLINDED.with_instrument(dead_time=7.03e-9 * factor),
}


def expected(capture, depth, signal):
    """The counts that the model expects, weighed by their ticks' distance from the true return."""
    model, time = capture.model, capture.time_at(depth).view(-1, 1)
    ticks = DIM.time_at(SLOPE.depth).view(-1, 1).round().long() + torch.arange(-4, 8)
    return (model.expected(model.pixels.view(-1, 1), ticks, time, signal.view(-1, 1)) * torch.arange(12) ** 2).mean()


def information(capture, depth, signal):
    return capture.model.moments(capture.model.pixels, capture.time_at(depth), signal).information.mean()


def likelihood(capture, depth, signal):
    return held_out_likelihood(ut.Result(depth + 0.01, signal, signal, signal > 0), capture)


QUANTITIES = {each.__name__: each for each in (expected, information, likelihood)}
MODEL = {
    f"{name} by {key}": lambda factor, of=of, vary=vary: of(vary(factor), SLOPE.depth, DIM.truth.signal)
    for name, of in QUANTITIES.items()
    for key, vary in INSTRUMENTS.items()
    if (name, key) != ("information", "time offset")  # it does not depend on that
}
MODEL |= {
    f"{name} by signal": lambda factor, of=of: of(DIM, SLOPE.depth, 2 * DIM.truth.signal * factor)
    for name, of in QUANTITIES.items()
}
MODEL |= {
    f"{of.__name__} by depth": lambda factor, of=of: of(DIM, SLOPE.depth + 0.02 * factor, DIM.truth.signal)
    for of in (expected, likelihood)
}


def error(method, image, capture=DIM):
    return (getattr(method(capture), image) - getattr(capture.truth, image)).square().mean().log()


class Bends(nn.Module):
    def __init__(self, weight):
        super().__init__()
        self.weight = weight

    def forward(self, image):
        return self.weight * sum(image.diff(2, dim).square().sum() for dim in (-2, -1))


class Scaled(nn.Module):
    def __init__(self, factor):
        super().__init__()
        self.factor = factor

    def forward(self, images):
        if images.ndim == 4:
            return 0.3 * self.factor * images[:, : ut.Learned.OUT_CHANNELS]
        return ((self.factor * images).softmax(2) * torch.arange(256)[:, None, None]).sum(2)


def with_std(factor):
    truth = HELD_OUT.truth
    return ut.Result(
        truth.depth + 0.01, truth.signal, truth.signal, truth.signal > 0, 0.008 * factor * torch.ones(20, 20)
    )


METHODS = {
    f"{name} by {key}": lambda factor, name=name, key=key, image=image: error(
        getattr(ut, name)(**{key: 0.3 * factor}), image
    )
    for name in ("Soft", "Unmixing")
    for key, image in {"beta_alpha": "signal", "beta_z": "depth"}.items()
}
METHODS |= {
    "Soft by roughness": lambda factor: ut.Soft(roughness=2 * factor)(FITTING).depth_std.log().mean(),
    "Soft by jump": lambda factor: ut.Soft(jump=0.3 * factor)(FITTING).depth_std.log().mean(),
    "Soft by pulse width": lambda factor: ut.Soft()(INSTRUMENTS["pulse width"](factor)).depth_std.log().mean(),
    "Soft by a penalty": lambda factor: error(ut.Soft(reflectivity_penalty=Bends(0.05 * factor)), "signal"),
    "Unmixing by a penalty": lambda factor: error(ut.Unmixing(depth_penalty=Bends(0.05 * factor)), "depth"),
    "Soft by smoothing": lambda factor: error(ut.Soft(reflectivity_penalty=TotalVariation(5 * factor)), "signal"),
    "Unmixing by contrast": lambda factor: error(
        ut.Unmixing(beta_z=0.5, depth_penalty=JointVariation(0.05 * factor)), "depth"
    ),
    "Learned by its network": lambda factor: error(ut.Learned(network=Scaled(factor)), "depth"),
    "HistogramNetwork by its network": lambda factor: supervised_loss(ut.HistogramNetwork(Scaled(factor))(DIM), DIM),
    "held_out_loss by depth_std": lambda factor: held_out_loss(with_std(factor), HELD_OUT),
}
# The model is smooth, so float32 sets the tolerance. A method's solver stops early, and its choices make small steps.
ROUGH = ["information by measured pulse"]  # the width over which its slope is smoothed is a constant to autograd
CASES = [pytest.param(row, 0.01, 0.15 if name in ROUGH else 0.03, id=name) for name, row in MODEL.items()]
CASES += [pytest.param(row, 0.1, 0.15, id=name) for name, row in METHODS.items()]


@pytest.mark.parametrize(("function", "step", "tolerance"), CASES)
def test_a_gradient_matches_central_differences(function, step, tolerance):
    factor = torch.tensor(1.0, requires_grad=True)
    (slope,) = torch.autograd.grad(function(factor), factor)
    with torch.no_grad():
        difference = float(function(factor + step) - function(factor - step)) / (2 * step)
    assert difference != 0 and float(slope) == pytest.approx(difference, rel=tolerance)

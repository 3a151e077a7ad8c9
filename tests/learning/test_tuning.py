from dataclasses import replace

import pytest
import torch

import unmix_torch as ut
from unmix_torch.learning import tuning
from unmix_torch.learning.tuning import Objective, tune


@pytest.fixture(scope="module")
def capture(scene):
    return ut.simulate(scene, signal=4, background=20)


@pytest.mark.parametrize("beta", [1.0, 0.3])
@pytest.mark.parametrize("supervised", [False, True])
@pytest.mark.parametrize("name", ["Unmixing", "Soft"])
def test_gradients_match_finite_differences(capture, device, name, supervised, beta):
    method = ut.Soft() if name == "Soft" else ut.Unmixing(beta_guide=None)
    objective = Objective(capture.to(device), method, supervised=supervised)

    def weights(position):
        return dict(zip(["beta_alpha", "beta_z"], position.exp(), strict=True))

    position = torch.tensor([beta, beta]).log().requires_grad_()
    objective.gather(weights(position))
    (slope,) = torch.autograd.grad(objective(weights(position)), position)
    with torch.no_grad():
        ends = [[objective(weights(position + sign * step)) for sign in (1, -1)] for step in 0.1 * torch.eye(2)]
    assert slope.tolist() == pytest.approx([float(up - down) / 0.2 for up, down in ends], rel=0.15)


@pytest.mark.parametrize("name", ["Unmixing", "Soft"])
def test_without_truth_it_recovers_from_far_too_much_smoothing(scene, name):
    # A few thousand pixels hold out too few photons to place a weight this closely.
    capture = ut.simulate(ut.Scene(scene.depth.tile(3, 2), scene.intensity.tile(3, 2)), signal=4, background=5)
    build = getattr(ut, name)
    method = build(beta_alpha=40, beta_z=300)
    tuned = tune([replace(capture, truth=None, is_signal=None)], method)
    assert (method.beta_alpha, method.beta_z) == (40, 300)
    assert tuned.history[0].keys() == {"loss", "beta_alpha", "beta_z"}
    assert tuned.history[-1]["loss"] < tuned.history[0]["loss"]

    def errors(**weights):
        scores = ut.score(ut.reconstruct(capture, build(**weights)), capture)
        return scores["reflectivity_mse_db"], scores["depth_rmse"]

    beta_alpha = min([1, 2, 4], key=lambda beta: errors(beta_alpha=beta))
    best = min((errors(beta_alpha=beta_alpha, beta_z=beta) for beta in (1, 3, 10)), key=lambda pair: pair[1])
    found = errors(**tuned.weights)
    assert found[0] < best[0] + 0.5 and found[1] < 1.1 * best[1]


def test_a_false_gradient_on_the_plateau_does_not_lead_it_away(capture, monkeypatch):
    def misleading(objectives, names, position, gather):
        loss, slope = honest(objectives, names, position, gather)
        return loss, torch.where(position > 3, -1e-3, slope)

    honest = tuning._loss_and_slope
    monkeypatch.setattr(tuning, "_loss_and_slope", misleading)
    assert max(tune([capture], ut.Unmixing(beta_alpha=40, beta_z=300), steps=4).weights.values()) < 40


def test_it_climbs_from_too_little_smoothing_on_several_captures(scene, capture):
    captures = [capture, ut.simulate(scene, signal=4, background=5, seed=1)]
    tuned = tune(captures, ut.Soft(beta_alpha=0.05, beta_z=0.05), supervised=True, steps=3)
    assert len(tuned.history) == 3 and tuned.weights["beta_alpha"] > 0.2
    assert tuned.history[-1]["loss"] < tuned.history[0]["loss"] - 0.5


def test_without_truth_it_finds_a_prior_as_good_as_the_default(capture):
    small = capture.crop(slice(32), slice(32))
    start = {"roughness": 10, "jump": 0.6}
    tuned = tune([replace(small, truth=None, is_signal=None)], ut.Soft(**start), prior=True)
    before, default, after = (
        (ut.reconstruct(small, ut.Soft(**weights)).depth - small.truth.depth).abs().mean()
        for weights in (start, {}, tuned.weights)
    )
    assert tuned.weights["roughness"] < 2 and tuned.weights["jump"] < 0.2
    assert after < 1.2 * default < before


def test_a_large_image_is_tuned_on_bands_that_may_be_empty(scene):
    intensity = scene.intensity.tile(6, 5)
    intensity[:120] = 0
    capture = ut.simulate(ut.Scene(scene.depth.tile(6, 5), intensity), background=0)
    tuned = tune([capture], ut.Soft(beta_alpha=0.05), steps=1)
    assert tuned.history[0]["loss"] < 0 and tuned.weights["beta_alpha"] > 0.05


def test_the_truth_is_not_read_unless_asked(capture):
    blind = replace(capture, truth=None, is_signal=None)
    assert tune([capture], ut.Soft(), steps=1) == tune([blind], ut.Soft(), steps=1)


def test_what_cannot_be_tuned_is_refused(capture):
    with pytest.raises(ut.InputError, match="no weight"):
        tune([capture], ut.Pixelwise())
    with pytest.raises(ut.InputError, match="method.beta_z"):
        tune([capture], ut.Soft(beta_z=0))
    with pytest.raises(ut.InputError, match="truth"):
        tune([replace(capture, truth=None)], ut.Soft(), supervised=True)
    with pytest.raises(ut.InputError, match="no capture"):
        tune([], ut.Soft())
    with pytest.raises(ut.InputError, match="no photon"):
        tune([capture.select(capture.ticks < 0)], ut.Soft())
    with pytest.raises(ut.InputError, match="prior=true"):
        tune([capture], ut.Unmixing(), prior=True)


def test_holes_of_the_truth_are_left_out(capture):
    known = torch.rand(capture.shape, generator=torch.Generator().manual_seed(0)) < 0.9
    truths = [
        replace(capture.truth, layer_depth=capture.truth.layer_depth + lie * ~known, known=known) for lie in (0, 5)
    ]
    honest, spoiled = (Objective(capture.changed(truth=truth), ut.Soft(), supervised=True)({}) for truth in truths)
    assert honest == spoiled

"""The parts of training, used as Lightning's users would."""

import pytest
import torch
from lightning import Trainer
from scipy import stats
from torch import nn
from torch.utils.data import DataLoader

import unmix_torch as ut
from unmix_torch.learning import (
    Gathered,
    RecordedCaptures,
    SimulatedCaptures,
    TrainingModule,
    collate,
    datasets,
    held_out_loss,
    supervised_loss,
)
from unmix_torch.learning.losses import Errors, LossWeights
from unmix_torch.learning.pool import NetworkExamples, network_example

QUIET = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False, "enable_model_summary": False}
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")  # Lightning's hints


def tiles(**keys):
    return SimulatedCaptures("procedural", **{"size": 16, "length": 2, "levels": "4:10"} | keys)


@pytest.mark.parametrize("workers", [0, 1])
def test_each_epoch_has_new_noise_unless_there_is_a_seed(workers):
    def two_epochs(dataset):
        loader = DataLoader(dataset, 2, num_workers=workers, collate_fn=collate)
        return {tuple(capture.counts.flatten().tolist()) for _ in range(2) for batch in loader for capture in batch}

    assert len(two_epochs(tiles())) == 4 and len(two_epochs(tiles(seed=1))) == 2


def test_tiles_have_their_level_and_leave_out_the_holes_of_their_scene(scene):
    holed = ut.Scene.from_rgbd(scene.depth * (torch.arange(44) % 8 > 2), scene.intensity)
    captures = list(SimulatedCaptures(holed, size=24, length=4, levels=[(3, 20)], seed=0))
    for capture in captures:
        assert capture.span == 1024 and float(capture.truth.signal.mean()) == pytest.approx(3, rel=1e-3)
        assert abs(capture.photons - 23 * 24**2) < 5 * (23 * 24**2) ** 0.5
    assert any(capture.truth.known is not None and not capture.truth.known.all() for capture in captures)


HARD_CASES = {
    "small target": lambda capture: (capture.truth.signal > 0).float().mean() < 0.12,
    "foliage": lambda capture: (capture.truth.depth.diff().abs() > 0.03).float().mean() > 0.1,
    "strong contrast": lambda capture: capture.truth.signal.max() > 10 * capture.truth.signal.min(),
    "tiny image": lambda capture: max(capture.shape) <= 16,
    "echo": lambda capture: capture.photons > 1.1 * 14 * 32**2 and len(capture.truth.layer_depth) == 1,
    "no background": lambda capture: capture.is_signal.all(),
}


@pytest.mark.parametrize("case", datasets.HARD_CASES)
def test_each_hard_case_is_what_it_says_and_gives_the_pool_the_loss_of_the_method_itself(case, monkeypatch):
    monkeypatch.setattr(datasets, "HARD_CASES", [case])
    capture, method = tiles(size=32, hard_share=1, protocol="histogram", seed=0)[0], ut.Learned()
    assert HARD_CASES[case](capture)
    pooled = NetworkExamples.unpack(network_example(method, capture, 32)[None]).errors_of(method)
    # The pool is rounded to half precision, and gives a tiny image a border.
    margin = 0.5 if case == "tiny image" else 0.02
    assert float(pooled._replace(votes=0.0).loss()) == pytest.approx(
        float(supervised_loss(method(capture), capture)), abs=margin
    )


def test_recorded_tiles_cover_the_capture_once_and_are_split_anew(scene):
    capture = ut.simulate(scene, background=5)
    dataset = RecordedCaptures(capture, size=16)
    assert sum(fitting.photons + held_out.photons for fitting, held_out in dataset) == capture.photons
    assert not torch.equal(dataset[0].fitting.counts, dataset[0].fitting.counts)
    assert [split.fitting.shape for split in RecordedCaptures([capture], size=42, length=2)] == [(40, 42)] * 2


def own_network():
    return ut.Learned(network=nn.Conv2d(ut.Learned.IN_CHANNELS, ut.Learned.OUT_CHANNELS, 1))


def squared_errors(result, capture):
    return (result.signal - capture.truth.signal).square().mean() + (result.depth - capture.truth.depth).square().mean()


@pytest.mark.parametrize(
    ("build", "loss", "is_cached"),
    [
        (own_network, "supervised", False),
        (ut.Learned, "held_out", False),
        (lambda: ut.Soft(beta_alpha=0.05), squared_errors, True),
        (lambda: ut.Unmixing(beta_alpha=0.05), "supervised", True),
    ],
)
def test_a_plain_trainer_trains_and_validates_any_method(build, loss, is_cached):
    torch.manual_seed(0)
    method = build()
    dataset = Gathered(tiles(seed=0), method) if is_cached else tiles(seed=0)
    loader, module = DataLoader(dataset, 2, collate_fn=collate), TrainingModule(method, loss, learning_rate=0.003)
    trainer = Trainer(accelerator="cpu", max_epochs=4, **QUIET)
    before = trainer.validate(module, loader, verbose=False)[0]["validation_loss"]
    starts = [parameter.clone() for parameter in method.parameters()]
    trainer.fit(module, loader)
    assert not any(map(torch.equal, starts, method.parameters()))
    assert loss == "held_out" or trainer.validate(module, loader, verbose=False)[0]["validation_loss"] < before


def test_the_supervised_loss_is_least_where_depth_std_covers_95_percent():
    errors = torch.from_numpy(stats.t.rvs(2, size=(100, 100), random_state=0)).float()
    scales = torch.linspace(1, 4, 61)
    losses = [Errors.between(errors, errors, scale.expand(100, 100), 0 * errors, 0 * errors).loss() for scale in scales]
    assert abs(2 * scales[torch.stack(losses).argmin()] - errors.abs().quantile(0.954)) < 0.1


@pytest.mark.parametrize(("factor", "should_widen"), [(0.5, True), (2.0, False)])
def test_the_held_out_loss_leads_depth_std_towards_the_errors_that_there_are(factor, should_widen):
    capture = ut.simulate(ut.Scene(torch.full((48, 48), 3.0), torch.ones(48, 48)), signal=20, background=5)
    errors = torch.from_numpy(0.003 * stats.t.rvs(2, size=(48, 48), random_state=0)).float()
    depth, signal = capture.truth.depth + errors, capture.truth.signal
    std = torch.tensor(factor * 0.003 * stats.t.ppf(0.977, 2) / 2, dtype=torch.float32, requires_grad=True)
    loss = held_out_loss(ut.Result(depth, signal, signal, signal > 0, std.expand(48, 48)), capture)
    assert (torch.autograd.grad(loss, std)[0] < 0) == should_widen


def test_the_loss_weights_choose_between_the_median_and_the_mean():
    truth, guesses = torch.tensor([[0.0, 0.0, 0.0, 8.0]]), torch.linspace(-1, 4, 51)
    errors = [Errors.between(guess + 0 * truth, truth, None, truth, truth) for guess in guesses]
    for weights, best in (LossWeights(fine=0, rms=0), 0), (LossWeights(fine=0, mean=0, rms_floor=1), 2):
        assert guesses[torch.stack([each.loss(weights) for each in errors]).argmin()] == pytest.approx(best, abs=1e-5)
    with pytest.raises(ut.InputError, match=r"loss_weights\.rms"):
        LossWeights(rms=-1)

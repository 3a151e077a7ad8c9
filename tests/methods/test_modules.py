"""Every method behaves as PyTorch's users expect of a module."""

import copy
import pickle
from collections import OrderedDict

import pytest
import torch
from lightning.pytorch.utilities import move_data_to_device
from torch import nn

import unmix_torch as ut
from unmix_torch.methods.base import Method, make_result
from unmix_torch.optim.penalties import TotalVariation

WITH_BETAS = ["Soft", "Unmixing", "Shin", "Oracle"]


@pytest.fixture(scope="module")
def capture():
    return ut.simulate(ut.Scene(torch.linspace(2, 2.1, 16).expand(16, 16), torch.ones(16, 16)), signal=5, background=5)


def small_network():
    layers = nn.Conv2d(ut.Learned.IN_CHANNELS, 4, 1), nn.BatchNorm2d(4), nn.Dropout(0.5)
    return nn.Sequential(*layers, nn.Conv2d(4, ut.Learned.OUT_CHANNELS, 1))


@pytest.mark.parametrize("name", WITH_BETAS)
def test_weights_are_in_the_state_dict_the_repr_and_the_file(name, tmp_path):
    build = getattr(ut, name)
    loaded = build()
    loaded.load_state_dict(build(beta_z=40).state_dict())
    assert loaded.beta_z == 40 and "beta_z=40.0" in repr(loaded) and not list(loaded.parameters())
    loaded.beta_alpha = 7
    loaded.save(tmp_path / "weights")
    trainable = build(beta_z=nn.Parameter(torch.tensor(1.0))).load(tmp_path / "weights")
    assert (trainable.beta_alpha, trainable.beta_z) == (7, 40) and len(list(trainable.parameters())) == 1


def test_a_state_dict_from_before_the_weights_were_in_it_loads_and_a_damaged_new_one_does_not():
    method = ut.Learned()
    method.load_state_dict(OrderedDict((f"network.{name}", each) for name, each in method.network.state_dict().items()))
    state = method.state_dict()
    del state["soft.beta_z"]
    with pytest.raises(RuntimeError, match="beta_z"):
        method.load_state_dict(state)


def test_a_file_that_does_not_fit_is_refused_and_changes_nothing(tmp_path):
    ut.Shin(beta_z=9).save(tmp_path / "shin")
    ut.Learned(network=small_network()).save(tmp_path / "own")
    for method, file, cause in (ut.Oracle(), "shin", "is for Shin"), (ut.Learned(), "own", "which the method lacks"):
        before = copy.deepcopy(method.state_dict())
        with pytest.raises(ut.InputError, match=cause):
            method.load(tmp_path / file)
        torch.testing.assert_close(method.state_dict(), before)


def test_reconstruct_runs_in_eval_mode_and_gives_each_part_its_mode_back(capture):
    method = ut.Learned(network=small_network())
    method.network[0].eval()
    modes, before = [part.training for part in method.modules()], copy.deepcopy(method.state_dict())
    assert torch.equal(ut.reconstruct(capture, method).depth, ut.reconstruct(capture, method).depth)
    assert [part.training for part in method.modules()] == modes
    torch.testing.assert_close(method.state_dict(), before)


@pytest.mark.parametrize("name", [*WITH_BETAS, "Learned", "Pixelwise"])
def test_inference_mode_changes_nothing(capture, name):
    method = getattr(ut, name)()
    with torch.inference_mode():
        inferred = method(capture.changed())
    torch.testing.assert_close(inferred.images(), method(capture).images())


@pytest.mark.parametrize("name", ["Soft", "Unmixing", "Learned"])
def test_evidence_can_be_stored_and_moved(capture, name, device):
    method = getattr(ut, name)()
    evidence = pickle.loads(pickle.dumps(method.gather(capture)))
    ((there, moved),) = move_data_to_device([(capture, evidence.to("cpu"))], device)
    expected = method(capture).depth
    torch.testing.assert_close(method.to(device).fit(there, moved).depth.cpu(), expected, atol=1e-3, rtol=0)


@pytest.mark.parametrize("change", [nn.Module.double, nn.Module.half, lambda part: nn.Sequential(part).double()])
def test_other_precisions_are_refused(change):
    with pytest.raises(ut.InputError, match="float32"):
        change(ut.Soft().float())


@pytest.mark.parametrize("name", ["Soft", "Learned"])
def test_estimate_is_the_argument_and_still_the_function(capture, name):
    method = getattr(ut, name)()
    assert method.estimate == "mean"
    method.estimate = "mode"
    twin = copy.deepcopy(method)
    assert twin.estimate == "mode" and "estimate='mode'" in repr(twin)
    assert torch.equal(twin.estimate(capture).depth, getattr(ut, name)(estimate="mode")(capture).depth)
    with pytest.raises(ut.InputError, match="mean or mode"):
        method.estimate = "median"


def test_fit_parameters_follow_the_attributes():
    method = ut.Unmixing(depth_penalty=TotalVariation())
    assert "beta_alpha" in method.fit_parameters
    method.beta_guide = None
    assert "beta_alpha" not in method.fit_parameters


def test_make_result_takes_the_standard_deviation_by_both_names(capture):
    images = [torch.ones(capture.shape)] * 3
    stds = [make_result(capture, *images, **{name: 2 * images[0]}).depth_std for name in ("time_std", "spread")]
    torch.testing.assert_close(stds, [2 * capture.metres_per_tick * images[0]] * 2)
    with pytest.raises(NotImplementedError, match="fit or estimate"):
        Method()(capture)

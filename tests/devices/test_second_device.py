"""Everything that takes a device gives the CPU's results on a second one: a real GPU, or the stand-in."""

import subprocess
import sys
from pathlib import Path

import pytest
import torch

import unmix_torch as ut
from unmix_torch.learning import TrainingModule, collate
from unmix_torch.learning.held_out import held_out_likelihood, split_photons
from unmix_torch.learning.tuning import tune
from unmix_torch.physics import TimeProfile
from unmix_torch.simulation import load_scene

METHODS = {
    "pixelwise": lambda: ut.Pixelwise(estimator="at_depth"),
    "shin": ut.Shin,
    "oracle": ut.Oracle,
    "reference": lambda: ut.Reference(dsp_max=1),
    "unmixing": ut.Unmixing,
    "incremental": lambda: ut.Unmixing(borrowing="incremental", depth_penalty="joint", dsp_max=1),
    "slic": lambda: ut.Unmixing(borrowing="slic", dsp_max=1),
    "soft": ut.Soft,
    "layers": lambda: ut.Soft(surfaces=2),
    "learned": ut.Learned,
}
SHAPE = (20, 24)


@pytest.fixture(scope="module")
def scene():
    return load_scene().crop(slice(200, 200 + SHAPE[0]), slice(300, 300 + SHAPE[1]))


def assert_same(result, expected):
    """A GPU sums in another order, which may tip a few pixels to another surface."""
    assert ((result.depth - expected.depth).abs() < 1e-3).float().mean() > 0.98
    assert torch.isclose(result.signal, expected.signal, rtol=0.01, atol=0.01).float().mean() > 0.98
    assert (result.valid == expected.valid).float().mean() > 0.98


def assert_same_on(device, capture, method):
    assert_same(ut.reconstruct(capture, method, device=device), ut.reconstruct(capture, method, device="cpu"))


@pytest.mark.skipif(
    not hasattr(torch.utils.backend_registration, "_setup_privateuseone_for_python_backend"),
    reason="this torch has no hook for a device written in Python",
)
def test_these_tests_pass_on_the_standin():
    """`pytest --standin` alone also runs every other test that takes a device, which takes some minutes."""
    command = [
        sys.executable,
        "-m",
        "pytest",
        "--standin",
        "tests/devices",
        "-q",
        "--tb=short",
        "-p",
        "no:cacheprovider",
    ]
    child = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    assert child.returncode == 0, child.stdout + child.stderr


@pytest.mark.parametrize(
    "fault",
    [
        lambda there: there + torch.ones(3),
        lambda there: there.numpy(),
        lambda there: there.double(),
        lambda there: there.long().scatter_reduce(0, there.long(), there.long(), "amin"),
        lambda there: (there.long() << 32).unique_consecutive(),
        lambda there: there.long()[None] @ there.long()[:, None],
        lambda there: torch.rand(3, device=there.device, generator=torch.Generator()),
        lambda there: torch.histogram(there),
    ],
)
def test_the_standin_refuses_what_a_gpu_refuses(second_device, fault):
    if second_device.type != "standin":
        pytest.skip("a real device has only some of these limits")
    fault(torch.ones(3))
    with pytest.raises((RuntimeError, TypeError, OverflowError), match="CUDA|MPS|standin"):
        fault(torch.ones(3, device=second_device))


@pytest.mark.parametrize("name", METHODS)
def test_a_method(second_device, scene, name):
    assert_same_on(second_device, ut.simulate(scene), METHODS[name]())


@pytest.mark.parametrize("name", ["pixelwise", "unmixing", "learned"])
def test_an_instrument_with_every_effect(second_device, scene, name):
    profile, skew = TimeProfile(torch.linspace(1, 2, 1024)), torch.rand(SHAPE, dtype=torch.float64) * 1e-9
    effects = {"background_shape": profile, "tick_widths": profile, "time_offset": skew, "detector": "first_photon"}
    assert_same_on(second_device, ut.simulate(scene, protocol="histogram", **effects), METHODS[name]())


@pytest.mark.parametrize("name", ["unmixing", "learned"])
def test_a_bright_histogram(second_device, scene, name):
    counts = ut.simulate(scene, signal=2000, background=50, protocol="histogram").histogram()
    assert_same_on(second_device, ut.load(counts, axes=["bin", "row", "col"], bin_width="80ps"), METHODS[name]())


@pytest.mark.parametrize("name", ["unmixing", "soft"])
def test_tuning_with_its_backward_pass(second_device, scene, name):
    capture = ut.simulate(scene, signal=4, background=10)
    here, there = (tune([capture], METHODS[name](), steps=2, device=device) for device in ("cpu", second_device))
    assert there.weights == pytest.approx(here.weights, rel=0.01)
    assert there.history[-1]["loss"] == pytest.approx(here.history[-1]["loss"], rel=0.001)


@pytest.mark.parametrize("name", ["unmixing", "learned"])
def test_a_movie(second_device, scene, name):
    frames = [ut.simulate(scene, signal=10, background=10, protocol="histogram", seed=seed) for seed in range(3)]
    here, there = (ut.reconstruct_movie(frames, METHODS[name](), device=device) for device in ("cpu", second_device))
    for result, expected in zip(there, here, strict=True):
        assert_same(result, expected)


@pytest.mark.parametrize("keys", [{"upsample": 2}, {"beam": 1.0}], ids=str)
def test_a_guide_and_a_beam(second_device, scene, keys):
    capture = ut.simulate(scene, signal=30, background=10, protocol="histogram", guide=scene.intensity, **keys)
    assert_same_on(second_device, capture, ut.Learned())


@pytest.mark.parametrize("name", ["soft", "learned"])
def test_a_step_of_training(second_device, scene, name):
    def gradient_on(device):
        betas = {key: torch.nn.Parameter(torch.tensor(2.0)) for key in ("beta_alpha", "beta_z")}
        module = TrainingModule(ut.Soft(**betas) if name == "soft" else ut.Learned()).to(device)
        module.training_step(collate([ut.simulate(scene, seed=seed) for seed in range(2)]).to(device)).backward()
        return torch.cat([each.grad.flatten().cpu() for each in module.parameters() if each.grad is not None])

    here, there = gradient_on("cpu"), gradient_on(second_device)
    assert (there - here).norm() < 0.05 * here.norm()


def test_reconstruct_leaves_the_callers_method_where_it_was(second_device, scene):
    method = ut.Learned()
    ut.reconstruct(ut.simulate(scene), method, device=second_device)
    assert {tensor.device.type for tensor in method.state_dict().values()} == {"cpu"}


def test_a_cpu_map_on_a_moved_capture(second_device, scene):
    capture, gain = ut.simulate(scene), 1 + torch.rand(SHAPE, dtype=torch.float64)
    result = ut.Soft()(capture.to(second_device).with_instrument(gain=gain))
    assert result.depth.device.type == second_device.type
    assert_same(result.cpu(), ut.Soft()(capture.with_instrument(gain=gain)))


def test_a_scene_on_the_device(second_device, scene):
    moved = ut.Scene(scene.depth.to(second_device), scene.intensity.to(second_device))
    assert torch.equal(ut.simulate(moved).ticks.cpu(), ut.simulate(scene).ticks)


def test_held_out_photons_score_a_result_from_the_cpu(second_device, scene):
    fitting, held_out = split_photons(ut.simulate(scene, signal=6))
    result = ut.reconstruct(fitting, ut.Soft(), device="cpu")
    here, there = (float(held_out_likelihood(result, held_out.to(device))) for device in ("cpu", second_device))
    assert there == pytest.approx(here, rel=1e-4)

from dataclasses import replace

import pytest
import torch
from safetensors.torch import save_file

import unmix_torch as ut
from unmix_torch.learning.optimizer import orthogonalise
from unmix_torch.methods.learned.features import CHANNELS, Inputs, network_inputs
from unmix_torch.methods.learned.network import FORMAT, Refiner, load_weights, save_weights


@pytest.fixture(scope="module")
def capture(scene):
    return ut.simulate(scene, protocol="histogram")


@pytest.fixture(scope="module")
def first(capture):
    return ut.reconstruct(capture, ut.Soft())


@pytest.fixture
def network():
    torch.manual_seed(0)
    network = Refiner().requires_grad_(False)
    network.head.weight.normal_(0, 0.1)
    return network


def test_an_untrained_network_is_near_the_identity(capture, first):
    inputs = Inputs(*(images[None] for images in network_inputs(capture, first)))
    assert tuple(images.shape[1] for images in inputs) == CHANNELS
    shift, signal, spread = Refiner()(inputs)
    assert shift.abs().max() < 0.1
    assert torch.equal(signal[0, 0], first.signal) and torch.equal(spread, inputs.spread)


def test_inputs_do_not_depend_on_the_range_or_the_length_of_a_tick(capture, first):
    lidar = capture.instrument
    slower = replace(lidar, bin_width=3 * lidar.bin_width, period=3 * lidar.period, gate=(0, 3 * lidar.period))
    pixel, tick = capture.per_photon(capture.model.pixels).numpy(), ((capture.ticks + 300) % capture.span).numpy()
    other = ut.Capture.from_pixels(
        pixel, tick, capture.shape, replace(slower, pulse=ut.GaussianPulse(3 * lidar.pulse.sigma))
    )
    moved = replace(first, depth=other.depth_at(capture.time_at(first.depth) + 300), depth_std=3 * first.depth_std)
    for ours, theirs in zip(network_inputs(capture, first), network_inputs(other, moved), strict=True):
        assert ((ours - theirs).abs() > 0.01).float().mean() < 1e-3


def test_inputs_turn_with_the_image_as_augmentation_assumes(capture, first):
    row, col, tick = (column.numpy() for column in capture.events())
    height, width = capture.shape
    lidar = replace(capture.instrument, background=capture.background.rot90(), mask=None)
    turned = ut.Capture.from_pixels((width - 1 - col) * height + row, tick, (width, height), lidar)
    result = replace(first, **{name: image.rot90() for name, image in first.images().items()})
    for ours, theirs in zip(network_inputs(capture, first), network_inputs(turned, result), strict=True):
        assert ((ours.rot90(1, (1, 2)) - theirs).abs() > 0.01).float().mean() < 1e-3


def test_tiles_leave_no_seams(network, device):
    inputs = Inputs(*(torch.rand(1, channels, 101, 90, device=device) for channels in CHANNELS))
    for tiled, whole in zip(network.to(device).in_tiles(inputs, side=48), network(inputs), strict=True):
        torch.testing.assert_close(tiled, whole, atol=1e-3, rtol=1e-3)


def test_weights_come_back_as_saved(network, tmp_path):
    save_weights(network, tmp_path / "é.safetensors")
    torch.testing.assert_close(load_weights(tmp_path / "é.safetensors").state_dict(), network.state_dict())


def test_other_files_are_refused_by_their_fault(network, tmp_path):
    tensors, path = network.state_dict(), tmp_path / "weights.safetensors"
    faults = {
        "cannot read": lambda: torch.save(tensors, path),
        "another program": lambda: save_file(tensors, path),
        "version 99": lambda: save_file(tensors, path, FORMAT | {"format_version": "99"}),
        "damaged in head.bias": lambda: save_file(tensors | {"head.bias": tensors["head.bias"] / 0}, path, FORMAT),
        "damaged in head.weight": lambda: save_file(tensors | {"head.weight": torch.zeros(3)}, path, FORMAT),
        "No such file": path.unlink,
    }
    for message, make in faults.items():
        make()
        with pytest.raises(ut.InputError, match=message):
            load_weights(path)


@pytest.mark.parametrize("shape", [(8, 30), (30, 8), (5, 1)])
def test_orthogonalising_approaches_the_polar_factor(shape):
    matrix = torch.randn(shape, generator=torch.Generator().manual_seed(0))
    left, _, right = torch.linalg.svd(matrix, full_matrices=False)
    assert torch.linalg.matrix_norm(orthogonalise(matrix) - left @ right, 2) < 0.35

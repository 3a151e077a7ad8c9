from dataclasses import replace

import pytest
import torch
from safetensors.torch import save_file
from torch import nn

import unmix_torch as ut
from unmix_torch._kernels import ragged
from unmix_torch.learning.optimizer import Muon, orthogonalise
from unmix_torch.methods.learned import network as networks
from unmix_torch.methods.learned.features import FIELD_CHANNELS, first_estimate, pulse_width
from unmix_torch.methods.learned.network import FORMAT, UNet


@pytest.fixture(scope="module")
def capture(scene):
    return ut.simulate(scene, protocol="histogram")


@pytest.fixture(scope="module")
def first(capture):
    return ut.Soft()(capture)


@pytest.fixture
def network():
    torch.manual_seed(0)
    network = UNet().requires_grad_(False)
    network.head.weight.normal_(0, 0.1)
    return network


class Constant(nn.Module):
    """Gives the named outputs their values, and the others zero."""

    def __init__(self, values=()):
        super().__init__()
        self.values = torch.tensor([dict(values).get(name, 0.0) for name in ut.Learned.OUTPUTS])

    def forward(self, features):
        return self.values[:, None, None].expand(len(features), -1, *features.shape[-2:])


def test_an_output_of_zeros_is_nearly_soft(capture, first):
    result = ut.Learned(network=Constant())(capture)
    # Each of the ten other candidates pulls by under 1/25 of a pulse width, and they pull both ways.
    assert (result.depth - first.depth).abs().max() < 0.2 * pulse_width(capture)
    torch.testing.assert_close((result.signal, result.depth_std), (first.signal, first.depth_std))


def test_the_outputs_mean_what_their_names_say(capture, first):
    def run(**values):
        return ut.Learned(network=Constant(values))(capture)

    plain = run()
    torch.testing.assert_close(run(widening=1.0).depth_std, torch.e * first.depth_std)
    shift = (run(nudge=3.0).depth - plain.depth) / pulse_width(capture)
    torch.testing.assert_close(shift, (1 + first.signal) ** -0.5, atol=1e-3, rtol=0)
    farthest = nn.functional.max_pool2d(first.depth[None], 3, 1, 1)[0]
    assert ((run(**{"farthest_within_1.vote": 9.0}).depth - farthest).abs() < 1e-3).float().mean() > 0.99


@pytest.mark.parametrize(
    "network", [nn.Conv2d(ut.Learned.IN_CHANNELS, 3, 1), nn.Conv2d(52, ut.Learned.OUT_CHANNELS, 3)]
)
def test_a_network_of_the_wrong_shape_is_refused(capture, network):
    with pytest.raises(ut.InputError, match="OUT_CHANNELS"):
        ut.Learned(network=network)(capture)


def test_the_shipped_network_has_no_privileges(capture):
    wrapped = ut.Learned(network=nn.Sequential(ut.Learned().network))
    torch.testing.assert_close(
        ut.reconstruct(capture, wrapped).images(), ut.reconstruct(capture, ut.Learned()).images()
    )


def test_inputs_do_not_depend_on_the_range_or_the_length_of_a_tick(capture, first):
    lidar = capture.instrument
    slower = replace(lidar, bin_width=3 * lidar.bin_width, period=3 * lidar.period, gate=(0, 3 * lidar.period))
    pixel, tick = capture.per_photon(capture.model.pixels).numpy(), ((capture.ticks + 300) % capture.span).numpy()
    other = ut.Capture.from_pixels(
        pixel, tick, capture.shape, replace(slower, pulse=ut.GaussianPulse(3 * lidar.pulse.sigma))
    )
    moved = replace(first, depth=other.depth_at(capture.time_at(first.depth) + 300), depth_std=3 * first.depth_std)
    inputs = first_estimate(capture, first)
    assert tuple(images.shape[1] for images in inputs) == FIELD_CHANNELS
    for ours, theirs in zip(inputs, first_estimate(other, moved), strict=True):
        assert ((ours - theirs).abs() > 0.01).float().mean() < 1e-3


def test_inputs_turn_with_the_image_as_augmentation_assumes(capture, first):
    row, col, tick = (column.numpy() for column in capture.events())
    height, width = capture.shape
    lidar = replace(capture.instrument, background=capture.background.rot90(), mask=None)
    turned = ut.Capture.from_pixels((width - 1 - col) * height + row, tick, (width, height), lidar)
    result = replace(first, **{name: image.rot90() for name, image in first.images().items()})
    for ours, theirs in zip(first_estimate(capture, first), first_estimate(turned, result), strict=True):
        assert ((ours.rot90(1, (2, 3)) - theirs).abs() > 0.01).float().mean() < 1e-3


def test_tiles_leave_no_seams(network, device, monkeypatch):
    features = torch.rand(1, ut.Learned.IN_CHANNELS, 101, 90).to(device)
    whole, sizes = network.to(device)(features), []
    monkeypatch.setattr(networks, "TILE", 48)
    monkeypatch.setattr(ragged, "CACHE_ELEMENTS", 50)
    network.stem.register_forward_pre_hook(lambda module, given: sizes.append(given[0].shape))
    torch.testing.assert_close(network(features), whole, atol=1e-3, rtol=1e-3)
    assert len(sizes) > 1 or device.type != "cpu"


def test_files_of_the_network_alone_are_read_or_refused_by_their_fault(network, tmp_path):
    tensors, path = network.state_dict(), tmp_path / "é.safetensors"
    save_file(tensors, path, FORMAT)
    torch.testing.assert_close(ut.Learned(weights=path).network.state_dict(), tensors)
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
            ut.Learned(weights=path)


def test_the_released_interface_still_gives_the_shipped_result(capture, first, tmp_path):
    from unmix_torch.methods.learned.features import Inputs, network_inputs
    from unmix_torch.methods.learned.network import load_weights, save_weights

    save_weights(load_weights(), tmp_path / "copy")
    inputs = network_inputs(capture, first, ut.Soft().gather(capture, rivals=True).surfaces[0].rivals)
    outputs = load_weights(tmp_path / "copy").in_tiles(Inputs(*(images[None] for images in inputs)))
    depth = first.depth + outputs.shift[0, 0] * pulse_width(capture)
    torch.testing.assert_close(depth, ut.Learned()(capture).depth, atol=1e-4, rtol=0)


@pytest.mark.parametrize("shape", [(8, 30), (30, 8), (5, 1)])
def test_orthogonalising_approaches_the_polar_factor(shape):
    matrix = torch.randn(shape, generator=torch.Generator().manual_seed(0))
    left, _, right = torch.linalg.svd(matrix, full_matrices=False)
    assert torch.linalg.matrix_norm(orthogonalise(matrix) - left @ right, 2) < 0.35


def test_relative_steps_keep_a_weight_positive_and_unused_parameters_stay():
    weight, offset, unused = (nn.Parameter(torch.tensor(0.1)) for _ in range(3))
    optimizer = Muon([{"params": [weight], "relative": True}, {"params": [offset, unused]}], lr=0.1)
    for _ in range(3):
        optimizer.zero_grad()
        (weight + offset).backward()
        optimizer.step()
    assert 0 < weight.item() < 0.1 and (offset.item(), unused.item()) == pytest.approx((-0.2, 0.1))

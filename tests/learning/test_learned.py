from dataclasses import replace

import pytest
import torch

import unmix_torch as ut
from unmix_torch.learning.held_out import held_out_likelihood, split_photons
from unmix_torch.methods.learned.network import SHIPPED_WEIGHTS


def test_the_shipped_model_is_small():
    assert SHIPPED_WEIGHTS.stat().st_size < 2_000_000


@pytest.mark.parametrize("protocol", ["paper", "histogram"])
def test_it_beats_soft_on_a_scene_it_never_saw(device, protocol):
    capture = ut.simulate(protocol=protocol, background=10).crop(slice(180, 308), slice(280, 408))
    soft, learned = (
        ut.score(ut.reconstruct(capture, each, device=device), capture) for each in (ut.Soft(), ut.Learned())
    )
    assert learned["depth_rmse"] < soft["depth_rmse"]
    assert learned["reflectivity_mse_db"] < soft["reflectivity_mse_db"] - 0.3
    assert 0.88 < learned["coverage"] < 0.99


@pytest.mark.parametrize("shape", [(1, 1), (1, 9), (7, 2)])
@pytest.mark.parametrize("signal, background", [(0, 0), (0, 20), (3000, 0)])
@pytest.mark.filterwarnings("ignore::unmix_torch.errors.UnmixWarning")
def test_extremes_give_finite_images(scene, shape, signal, background):
    capture = ut.simulate(scene.crop(slice(shape[0]), slice(shape[1])), signal=signal, background=background)
    result = ut.reconstruct(capture, ut.Learned())
    assert all(image.shape == shape and image.isfinite().all() for image in result.images().values())
    assert (result.signal >= 0).all() and (result.depth_std > 0).all()


def test_it_does_no_harm_far_brighter_than_its_training(scene):
    capture = ut.simulate(scene, signal=300, background=300)
    soft, learned = (ut.score(ut.reconstruct(capture, each), capture) for each in (ut.Soft(), ut.Learned()))
    assert learned["depth_rmse"] < 1.2 * soft["depth_rmse"]
    assert learned["reflectivity_mse_db"] < soft["reflectivity_mse_db"] + 1


def test_a_surface_across_the_end_of_the_period_stays_whole(scene):
    capture = ut.simulate(scene, protocol="histogram", signal=5, background=5)
    turn = capture.span - round(float(capture.time_at(torch.tensor(2.44))))
    row, col, tick = (column.numpy() for column in capture.events())
    wrapped = ut.Capture.from_pixels(row * 44 + col, (tick + turn) % capture.span, capture.shape, capture.instrument)
    plain, turned = (ut.reconstruct(replace(each, truth=None), ut.Learned()) for each in (capture, wrapped))
    slip = (capture.time_at(turned.depth) - capture.time_at(plain.depth) - turn + 512) % 1024 - 512
    assert (slip.abs() < 2).float().mean() > 0.99


def test_weights_must_be_a_path():
    with pytest.raises(ut.InputError, match="method.weights"):
        ut.Learned(weights=3)


def test_a_pixel_with_two_clear_returns_lies_on_one_of_them():
    scene = ut.Scene(torch.full((24, 24), 3.0), torch.ones(24, 24))
    capture = ut.simulate(scene, signal=30, background=10, veil=2.0)
    with pytest.warns(ut.UnmixWarning, match="unexplained"):
        depth = ut.reconstruct(capture, ut.Learned()).depth
    assert (torch.minimum((depth - 2).abs(), (depth - 3).abs()) < 0.05).float().mean() > 0.99


@pytest.mark.filterwarnings("ignore::unmix_torch.errors.UnmixWarning")
@pytest.mark.parametrize(("name", "tick"), [("21km_K11_night", 1e-12), ("two_layer", 8e-12), ("data_face", 8e-12)])
def test_it_predicts_held_out_photons_of_every_real_capture_about_as_well_as_soft(data, name, tick):
    """A network that fails on real photons loses whole surfaces. Under 1% of the likelihood is no such failure."""
    capture = ut.calibrate(ut.load(data / f"captures/{name}.mat", bin_width=tick))
    middle = (slice(max(length // 2 - 64, 0), length // 2 + 64) for length in capture.shape)
    fitting, held_out = split_photons(capture.crop(*middle))
    soft, learned = (held_out_likelihood(each(fitting), held_out) for each in (ut.Soft(), ut.Learned()))
    assert learned > 0.99 * soft > 0


def test_it_adds_no_noise_where_neighbours_tell_nothing():
    """On a rough slope of many pulse widths a pixel, neighbours that lie at nearly one depth do so by chance."""
    rows, cols = torch.meshgrid(torch.arange(64.0), torch.arange(64.0), indexing="ij")
    grain = torch.randn(64, 64, generator=torch.Generator().manual_seed(0))
    scene = ut.Scene(4 + 0.04 * rows - 0.035 * cols + 0.01 * grain, torch.ones(64, 64))
    capture = ut.simulate(scene, signal=20, background=20, pulse=ut.GaussianPulse(40e-12))
    soft, learned = (ut.reconstruct(capture, each).depth - scene.depth for each in (ut.Soft(), ut.Learned()))
    # Both see the same photons, so their errors are compared pixel by pixel. A user would not notice 5% more.
    added = learned.abs() - soft.abs()
    assert added.mean() + 3 * added.std() / added.numel() ** 0.5 < 0.05 * soft.abs().mean()


@pytest.mark.parametrize("wall", [2, 100])
def test_a_retroreflector_has_no_halo(wall):
    intensity = torch.ones(48, 48)
    intensity[20:26, 20:26] = 1000
    scene = ut.Scene(torch.full((48, 48), 3.0), intensity)
    capture = ut.simulate(scene, signal=wall * float(intensity.mean()), background=10, bin_width=80e-12)
    signal = ut.Learned()(capture).signal
    assert float(signal[intensity == 1].mean()) == pytest.approx(wall, rel=0.15)


def test_its_depth_std_covers_foliage_that_returned_no_photon():
    generator = torch.Generator().manual_seed(0)
    is_leaf, leaves = torch.rand(2, 32, 32, generator=generator)
    scene = ut.Scene(torch.where(is_leaf < 0.6, 3 + 4 * leaves, 9.0), torch.ones(32, 32))
    capture = ut.simulate(scene, signal=3, background=10)
    result = ut.Learned()(capture)
    is_off = (result.depth - scene.depth).abs() > (3 * result.depth_std).clamp(min=0.06)
    assert is_off[result.valid].float().mean() < 0.1  # beyond that, an image counts as wrong

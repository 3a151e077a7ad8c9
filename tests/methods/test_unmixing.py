from dataclasses import replace

import numpy as np
import pytest
import torch

import unmix_torch as ut
from unmix_torch.photons.superpixels import Square


def steps(size=48, near=3.0, far=4.0):
    left = (torch.arange(size) < size // 2).expand(size, size)
    return ut.Scene(torch.where(left, near, far), torch.where(left, 1.0, 0.6))


def depth_error(result, capture):
    return (result.depth - capture.truth.depth).abs()


@pytest.fixture(scope="module")
def capture():
    return ut.simulate(steps())


@pytest.fixture(scope="module")
def noise():
    return ut.simulate(steps(96), signal=0)


@pytest.mark.parametrize(
    "settings", [{}, {"borrowing": "incremental"}, {"borrowing": "slic"}, {"depth_penalty": "joint"}], ids=str
)
def test_recovers_two_planes(device, capture, settings):
    result = ut.reconstruct(capture, ut.Unmixing(**settings), device=device)
    assert (depth_error(result, capture) < 0.02).float().mean() > 0.95
    assert result.valid.float().mean() > 0.9
    assert (result.signal - capture.truth.signal).square().mean().sqrt() < 0.45


@pytest.mark.parametrize("background", [0.5, 50, 300])
@pytest.mark.parametrize("protocol", ["paper", "histogram"])
def test_noise_seldom_passes_for_a_cluster(device, background, protocol):
    capture = ut.simulate(steps(100), signal=0, background=background, protocol=protocol).to(device)
    assert ut.Unmixing(dsp_max=0, censoring=False).gather(capture).valid.float().mean() <= 0.01


def test_incremental_borrowing_accepts_no_more_noise(noise):
    square, incremental = (
        ut.Unmixing(borrowing=name, censoring=False, dsp_max=2).gather(noise).valid.sum()
        for name in ("square", "incremental")
    )
    assert 0 < incremental <= square


@pytest.mark.parametrize("background", [0, 0.3, 50])
def test_no_signal_is_not_valid(device, background):
    with pytest.warns(ut.UnmixWarning, match="No signal"):
        result = ut.reconstruct(ut.simulate(steps(96), signal=0, background=background), device=device)
    assert not result.valid.any() and result.depth.isfinite().all() and result.signal.isfinite().all()


def test_islands_of_shared_noise_are_dropped(noise):
    assert not ut.Unmixing(tau_fa=0.3, tau_sp=1).gather(noise).valid.any()


def test_sky_is_not_valid_but_a_bright_speck_in_it_is(device):
    scene = steps()
    scene.intensity[:, 24:] = 0
    scene.intensity[10, 40] = 10
    capture = ut.simulate(scene, signal=1.5)
    result = ut.reconstruct(capture, device=device)
    assert result.valid[:, :22].float().mean() > 0.9 and not result.valid[16:, 28:].any()
    assert result.valid[10, 40] and depth_error(result, capture)[10, 40] < 0.03


@pytest.mark.parametrize("shape", [(1, 1), (1, 30), (2, 2)])
@pytest.mark.parametrize("background", [0, 20])
def test_tiny_images(device, shape, background):
    capture = ut.simulate(ut.Scene(torch.full(shape, 3.0), torch.ones(shape)), signal=30, background=background)
    result = ut.reconstruct(capture, device=device)
    assert result.valid.all() and depth_error(result, capture).max() < 0.015


def test_a_surface_at_the_periods_end(device):
    end = 100e-9 * 299_792_458 / 2
    result = ut.reconstruct(ut.simulate(steps(32, end, end)), device=device)
    assert result.valid.float().mean() > 0.9 and torch.minimum(result.depth, end - result.depth).max() < 0.03


def test_a_narrow_window_does_not_darken_the_image():
    result = ut.reconstruct(ut.simulate(steps(16), signal=500), ut.Unmixing(window=270e-12))
    assert float(result.signal.mean()) == pytest.approx(500, rel=0.04)


def test_masked_pixels_are_filled_from_their_neighbours(device):
    mask = torch.rand(48, 48, generator=torch.Generator().manual_seed(0)) < 0.3
    capture = ut.simulate(steps(far=3.0), mask=mask)
    result = ut.reconstruct(capture, device=device)
    assert float(result.signal[mask].mean()) == pytest.approx(2, rel=0.15)
    assert depth_error(result, capture).max() < 0.04


def test_the_order_of_the_photons_changes_nothing(capture):
    pixel = torch.repeat_interleave(capture.counts.flatten()).numpy()
    order = np.random.default_rng(0).permutation(len(pixel))
    shuffled = ut.Capture.from_pixels(pixel[order], capture.ticks.numpy()[order], capture.shape, capture.instrument)
    assert ut.reconstruct(shuffled).depth.equal(ut.reconstruct(capture).depth)


def test_one_gathering_serves_any_beta_z_without_the_photons(capture):
    evidence = ut.Unmixing().gather(capture)
    method = ut.Unmixing(beta_z=20)
    assert method.fit(replace(capture, ticks=capture.ticks[:0]), evidence).depth.equal(method(capture).depth)


def test_gradients_reach_both_weights(capture):
    beta_alpha, beta_z = (torch.tensor(0.3, requires_grad=True) for _ in range(2))
    result = ut.Unmixing(beta_alpha=beta_alpha, beta_z=beta_z)(capture)
    ((result.signal - capture.truth.signal).square().mean() + depth_error(result, capture).mean()).backward()
    assert beta_alpha.grad < 0 and beta_z.grad < 0  # both are too weak


def test_a_borrowing_of_ones_own(capture):
    class Everyone(Square):
        def likeness(self, search):
            return torch.zeros_like(search.signal), 0

    members = ut.Unmixing(borrowing=Everyone(), dsp_max=1).gather(capture).clusters.members
    assert members[1:-1, 1:-1].unique().tolist() == [1, 9]


@pytest.mark.parametrize(
    ("name", "value"),
    [
        *[("tau_fa", 0), ("tau_fa", 1), ("tau_sp", -0.1), ("dsp_max", 1.5), ("dsp_max", 1000), ("seed", -1)],
        *[("window", 0), ("window", 540), ("window", 1e-15), ("window", "wide"), ("beta_z", float("nan"))],
        *[("beta_alpha", -1), ("borrowing", "round"), ("censoring", "no"), ("depth_penalty", "l2")],
    ],
)
def test_bad_parameters_are_refused_by_name(capture, name, value):
    with pytest.raises(ut.InputError, match=f"method.{name}"):
        ut.Unmixing(**{name: value})(capture)


def test_bowling_reaches_its_figures(data):
    capture = ut.simulate(data / "scenes" / "benchmark" / "Bowling1")
    scores = ut.score(ut.reconstruct(capture), capture)
    assert scores["depth_rmse"] <= 0.022 and scores["reflectivity_mse_db"] <= -72.5


def test_a_bright_capture_keeps_its_texture():
    intensity = 1 + 0.3 * torch.rand(24, 24, generator=torch.Generator().manual_seed(0))
    capture = ut.simulate(ut.Scene(torch.full((24, 24), 3.0), intensity), signal=2000)
    error = ut.reconstruct(capture).signal - capture.truth.signal
    assert error.square().mean().sqrt() < 1.15 * 2000**0.5  # the shot noise of one pixel

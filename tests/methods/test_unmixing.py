from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.ndimage import binary_dilation
from scipy.special import ndtr

import unmix_torch as ut
from unmix_torch._capture_batch import CaptureBatch
from unmix_torch.optim.penalties import TotalVariation
from unmix_torch.photons.superpixels import Square
from unmix_torch.physics import TimeProfile

TICK = 50e-12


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


def drawn(delay, signal, background, ticks=256, sigma=2.0, seed=0, **fields):
    """Poisson histograms of Gaussian returns at (H, W) `delay` ticks, as a calibrated capture."""
    shares = np.diff(ndtr((np.arange(ticks + 1) - delay[..., None]) / sigma))
    counts = np.random.default_rng(seed).poisson(signal[..., None] * shares + background / ticks).reshape(-1, ticks)
    lidar = ut.Instrument(TICK, None, (0, ticks * TICK), ut.GaussianPulse(sigma * TICK), float(background), **fields)
    pixel, tick = counts.nonzero()
    return ut.Capture.from_pixels(pixel, tick, delay.shape, lidar, repeats=counts[pixel, tick])


def in_ticks(result, capture):
    return result.depth.numpy() / capture.metres_per_tick


def patch_of(photons, rest=0.0, side=3):
    signal = np.full((24, 24), rest)
    signal[10 : 10 + side, 8 : 8 + side] = photons
    return signal


class WrappedVariation(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.variation = TotalVariation()

    def forward(self, image):
        return self.variation(image)


@pytest.mark.parametrize(("background", "penalty"), [(0, "tv"), (10, "tv"), (200, "tv"), (10, WrappedVariation())])
def test_a_small_target_keeps_its_signal(device, background, penalty):
    signal = patch_of(50)
    capture = drawn(np.full(signal.shape, 100.3), signal, background)
    result = ut.reconstruct(capture, ut.Unmixing(reflectivity_penalty=penalty), device=device)
    assert result.signal[signal > 0].mean() == pytest.approx(50, rel=0.25)
    assert not result.warnings


@pytest.mark.parametrize(("photons", "background"), [(1, 1), (3, 30), (20, 0)])
def test_a_retroreflector_leaves_the_solver_settled(photons, background):
    signal = patch_of(1000 * photons, photons)
    result = ut.reconstruct(drawn(np.where(signal > photons, 50.0, 180.0), signal, background))
    assert not result.warnings
    assert result.signal[signal > photons].mean() == pytest.approx(1000 * photons, rel=0.1)


def test_borrowing_leaves_no_valid_fringe_in_the_sky():
    signal = patch_of(3, side=6)
    valid = ut.Unmixing()(drawn(np.full(signal.shape, 100.3), signal, 0.0)).valid.numpy()
    assert valid[signal > 0].mean() > 0.9
    assert not (valid & ~binary_dilation(signal > 0, np.ones((3, 3)))).any()


def test_in_foliage_no_pixel_is_valid_at_a_neighbours_depth():
    delay = np.random.default_rng(1).uniform(30, 220, (24, 24))
    capture = drawn(delay, np.full(delay.shape, 7.0), 25)
    with pytest.warns(ut.UnmixWarning, match="adjacent pixels"):
        result = ut.Unmixing()(capture)
    assert result.valid.float().mean() > 0.3
    assert (np.abs(in_ticks(result, capture) - delay)[result.valid] > 6).mean() < 0.1


@pytest.mark.parametrize("method", [ut.Unmixing(), ut.Pixelwise(), ut.Shin()], ids=lambda method: type(method).__name__)
def test_billions_of_photons_are_never_listed_one_by_one(device, method):
    delay = np.tile(np.linspace(10, 11, 12), (6, 1))
    capture = drawn(delay, np.full(delay.shape, 1e8), 1e6, ticks=24, sigma=0.9, pulses=10**11)
    result = ut.reconstruct(capture, method, device=device)
    assert capture.photons > 2**32
    assert np.abs(in_ticks(result, capture) - delay).max() < (0.25 if isinstance(method, ut.Shin) else 0.01)
    assert (result.signal / 1e8 - 1).abs().max() < 0.05
    with pytest.raises(ut.InputError, match="one by one"):
        _ = capture.ticks


@pytest.mark.filterwarnings("ignore::unmix_torch.UnmixWarning")
@pytest.mark.parametrize("instrument", ["plain", "cyclic", "skewed", "foggy"])
def test_a_batch_gives_each_frame_what_it_gets_alone(device, instrument):
    """The frames are dim, bright enough to need no borrowing, and empty of signal."""
    ramp = torch.linspace(0, 1, 120).view(10, 12)
    fields = {
        "cyclic": {"period": 256 * TICK},
        "skewed": {"time_offset": ramp * 9 * TICK},
        "foggy": {"background_shape": TimeProfile(torch.linspace(3, 1, 256))},
    }.get(instrument, {})
    delay = 240 + 12 * ramp.numpy()
    albedo = np.where(ramp < 0.5, 0.5, 1.5)  # in a uniform scene, rounding would decide which pixels are similar
    frames = [drawn(delay, albedo * photons, 8, seed=photons) for photons in (2, 30, 0)]
    frames = [frame.changed(tally=frame.tally.one_by_one()).with_instrument(**fields).to(device) for frame in frames]
    method = ut.Unmixing().to(device)
    together = method.estimate(CaptureBatch.of(frames))
    for index, alone in enumerate(map(method.estimate, frames)):
        assert torch.equal(together.valid[index], alone.valid)
        torch.testing.assert_close(together.signal[index], alone.signal, atol=1e-3, rtol=1e-3)
        torch.testing.assert_close(together.depth[index], alone.depth, atol=1e-4, rtol=0)


@pytest.mark.parametrize("kind", [ut.Soft, ut.Unmixing])
def test_total_variation_in_a_users_module_is_relaxed_at_edges_too(kind):
    blocks = (
        torch.rand(8, 8, generator=torch.Generator().manual_seed(0)).repeat_interleave(4, 0).repeat_interleave(4, 1)
    )
    capture = ut.simulate(
        ut.Scene(2 + blocks + torch.linspace(0, 0.2, 32), torch.ones(32, 32)), signal=20, background=10
    )
    ours, wrapped = (depth_error(kind(depth_penalty=each)(capture), capture) for each in ("tv", WrappedVariation()))
    assert wrapped.mean() < 1.04 * ours.mean()

import pickle

import numpy as np
import pytest
import scipy.io
import scipy.ndimage
import scipy.special
import torch

import unmix_torch as ut
from unmix_torch._kernels import tiles
from unmix_torch._kernels.tiles import from_tiles
from unmix_torch.learning.held_out import split_photons
from unmix_torch.learning.tuning import tune
from unmix_torch.methods.soft import _constants, _inference
from unmix_torch.methods.soft._candidates import select_candidates
from unmix_torch.methods.soft._constants import TILE
from unmix_torch.methods.soft._likelihood import log_likelihood
from unmix_torch.optim.filters import box_sum
from unmix_torch.optim.penalties import TotalVariation
from unmix_torch.simulation import load_scene

SHAPE = (56, 75)


def simulate(depth, signal=2.0, background=50.0, **options):
    depth, signal = (torch.as_tensor(image).float().expand(SHAPE) for image in (depth, signal))
    return ut.simulate(ut.Scene(depth, signal), signal=float(signal.mean()), background=background, **options)


def two_steps():
    depth = torch.full(SHAPE, 3.0)
    depth[20:, 30:] = 3.4
    return depth


def soft(capture, device="cpu", **parameters):
    return ut.reconstruct(capture, ut.Soft(**parameters), device=device)


@pytest.fixture(scope="module")
def motorcycle():
    return load_scene().crop(slice(150, 246), slice(250, 378))


@pytest.mark.parametrize(("signal", "period"), [(2.0, 100e-9), (60.0, 100e-9), (2.0, 20e-6)])
def test_the_likelihood_equals_the_plain_sum_at_every_pixel_and_candidate(device, monkeypatch, signal, period):
    for name, value in {
        "CANDIDATE_REACH": 1.5,
        "ODDS_REACH": 1.5,
        "MERGE": 0,
    }.items():  # no photon is left out or moved
        monkeypatch.setattr(_constants, name, value)
    capture = simulate(two_steps(), signal, period=period).crop(slice(5, 30), slice(20, 40)).to(device)
    signals = torch.linspace(0.5, 1.5, 20, device=device).expand(capture.shape) * signal
    candidates = select_candidates(capture, 32)
    found = from_tiles(log_likelihood(capture, candidates, signals, slice(0, 2)).movedim(-1, 0), capture.shape)

    row, column, tick = capture.events()
    offset = tick[:, None] - candidates.times[row // TILE, column // TILE]
    pulse = torch.distributions.Normal(0, capture.pulse.sigma).log_prob(offset.cpu()).exp()
    terms = torch.log1p(signals[row, column, None].cpu() * pulse / (50 / capture.span))
    expected = (-signals.cpu()[..., None]).repeat(1, 1, 32).index_put((row.cpu(), column.cpu()), terms, accumulate=True)
    torch.testing.assert_close(found.cpu().movedim(0, -1), expected, atol=0.01, rtol=1e-4)


def test_bands_of_message_passing_leave_no_seam(monkeypatch):
    capture = ut.simulate(load_scene().crop(slice(150, 278), slice(300, 332)))
    whole, cuts = soft(capture), []
    monkeypatch.setattr(tiles, "WHOLE_PIXELS", 1)
    monkeypatch.setattr(tiles, "BAND_TILES", 2)
    monkeypatch.setattr(_inference, "log_likelihood", lambda *given: cuts.append(given[-1]) or log_likelihood(*given))
    assert ((soft(capture).depth - whole.depth).abs() / whole.depth_std).max() < 0.5
    assert len(cuts) > 1


@pytest.mark.parametrize(("corner", "period"), [((12, 12), 100e-9), ((32, 49), 100e-9), ((29, 20), 20e-6)])
def test_a_small_far_object_is_found(device, corner, period):
    depth, patch = torch.full(SHAPE, 3.0), tuple(slice(start, start + 7) for start in corner)
    depth[patch] = 11
    found = (soft(simulate(depth, period=period), device).depth - 11).abs() < 0.05
    assert found[patch].sum() >= 30 and found.sum() <= 60


def test_a_slope_has_no_terraces(device):
    capture = simulate(3 + 0.001 * torch.arange(SHAPE[1]), signal=5.0)
    profile = (soft(capture, device).depth - capture.truth.depth).mean(0)
    assert profile[4:-4].abs().max() < 0.0015  # the candidates are 0.017 m apart


@pytest.mark.parametrize("background", [0.0, 50.0])
def test_sky_is_not_valid_and_a_surface_is(device, background):
    signal = torch.full(SHAPE, 2.0)
    signal[:30] = 0
    valid = soft(simulate(3.0, signal, background), device).valid.float()
    assert valid[:30].mean() <= 0.01 and valid[30:].mean() > 0.95


@pytest.mark.parametrize("background", [0.0, 0.5, 50.0])
def test_no_signal_gives_a_warning_and_no_valid_pixel(background):
    with pytest.warns(ut.UnmixWarning, match="No signal"):
        result = soft(simulate(3.0, 0.0, background))
    assert not result.valid.any() and result.depth.isfinite().all()


@pytest.mark.parametrize(("signal", "background", "protocol"), [(2, 50, "paper"), (10, 2, "histogram")])
def test_soft_beats_unmixing_and_knows_its_error(device, motorcycle, signal, background, protocol):
    capture = ut.simulate(motorcycle, signal=signal, background=background, protocol=protocol)
    scores = ut.score(soft(capture, device), capture)
    assert scores["depth_rmse"] < 0.8 * ut.score(ut.reconstruct(capture), capture)["depth_rmse"]
    assert 0.9 <= scores["coverage"] <= 0.99


def test_the_ambient_texture_sharpens_reflectivity(motorcycle):
    capture = ut.simulate(motorcycle, protocol="histogram")
    flat = ut.simulate(ut.Scene(motorcycle.depth, capture.truth.signal))
    assert (
        ut.score(soft(capture), capture)["reflectivity_mse_db"] < ut.score(soft(flat), flat)["reflectivity_mse_db"] - 3
    )


def test_a_surface_across_the_periods_end(device):
    longest = 299_792_458 * 20e-9 / 2
    capture = simulate(longest - 0.035 + 0.001 * torch.arange(SHAPE[1]), period=20e-9, background=10.0)
    result = soft(capture, device)
    assert ((result.depth - capture.truth.depth + longest / 2) % longest - longest / 2).abs().max() < 0.02
    assert result.signal.mean() == pytest.approx(2, rel=0.05)


def test_a_near_surface_in_a_long_period_is_not_wrapped():
    assert (soft(simulate(0.5, period=5e-4)).depth - 0.5).abs().max() < 0.05


def test_a_measured_pulse_a_gate_a_map_and_a_mask(device):
    time = np.arange(200)
    pulse = ut.MeasuredPulse(np.convolve(np.exp(-0.5 * ((time - 30) / 6) ** 2), np.exp(-time / 15))[:200], 1e-11)
    mask = torch.zeros(SHAPE, dtype=torch.bool)
    mask[5::9, 3::7] = True
    scene = ut.Scene(two_steps() + 600, torch.ones(SHAPE))
    capture = ut.simulate(scene, signal=4, background=0, pulse=pulse, period=1e-5, gate=(4e-6, 4.1e-6), mask=mask)
    ambient = torch.linspace(5, 80, SHAPE[1]).expand(SHAPE)
    capture = ut.simulation.draw_photons(capture.truth, capture.with_instrument(background=ambient).instrument)
    result = soft(capture, device)
    assert (result.depth - scene.depth).median().abs() < 0.003
    assert ((result.depth - scene.depth).abs() < 0.02).float().mean() > 0.98
    assert not result.valid[mask].any() and result.signal[mask].mean() == pytest.approx(4, rel=0.1)


def test_coarse_ticks_widen_the_uncertainty(motorcycle):
    capture = ut.simulate(motorcycle, signal=5, bin_width=1e-9)
    assert ut.score(soft(capture), capture)["coverage"] > 0.85


def test_signal_probabilities_are_calibrated():
    capture = ut.simulate(ut.Scene(two_steps().repeat(3, 3), torch.ones(SHAPE).repeat(3, 3)))
    probability = ut.Soft.signal_probability(capture, soft(capture))
    for low, high in [(0, 0.05), (0.3, 0.7), (0.8, 1)]:
        chosen = (probability >= low) & (probability <= high)
        assert abs(capture.is_signal[chosen].float().mean() - probability[chosen].mean()) < 0.05


@pytest.mark.parametrize("name", ["beta_alpha", "beta_z", "roughness", "jump"])
def test_gradients_match_finite_differences(motorcycle, name):
    scene = motorcycle.crop(slice(32), slice(32))
    if name == "beta_z":  # it acts within surfaces, and the errors at edges would drown its effect
        scene = ut.Scene(3 + 0.002 * torch.arange(32).expand(32, 32), scene.intensity)
    capture = ut.simulate(scene, signal=4)

    def result(value):
        return ut.Soft(**{name: value})(capture)

    def error(value):
        if name == "beta_alpha":
            return (result(value).signal - capture.truth.signal).square().mean()
        return ((result(value).depth - capture.truth.depth).square() * steady).mean()

    value = (0.4 * getattr(ut.Soft(), name)).requires_grad_()
    with torch.no_grad():
        # Where a pixel's likeliest surface changes, its neighbours are refined anew: a step that no gradient shows.
        ends = [ut.Soft(**{name: value * factor}).gather(capture).surfaces[0].time for factor in (0.98, 1.02)]
        steady = box_sum(((ends[0] - ends[1]).abs() > capture.pulse.sigma / 4).float(), 3) == 0
        expected = (error(value * 1.02) - error(value * 0.98)) / (0.04 * value)
    assert steady.float().mean() > 0.5
    assert float(torch.autograd.grad(error(value), value)[0]) == pytest.approx(float(expected), rel=0.15)


def test_two_layers_come_nearest_first_and_depth_is_the_stronger(device):
    capture = simulate(two_steps(), 12.0, 20.0, veil=1.5, veil_share=0.3)
    result = soft(capture, device, surfaces=2)
    assert ((result.layer_depth - capture.truth.layer_depth).abs() < 0.03).float().mean() > 0.98
    assert result.layer_signal.mean((1, 2)).tolist() == pytest.approx([3.6, 8.4], rel=0.07)
    assert ((result.depth - two_steps()).abs() < 0.03).float().mean() > 0.98


def test_one_surface_gives_no_second_layer(motorcycle):
    assert soft(ut.simulate(motorcycle), surfaces=2).layer_depth[1].isfinite().float().mean() <= 0.01


@pytest.mark.parametrize("shape", [(1, 1), (1, 40), (17, 3)])
def test_tiny_images(shape):
    result = soft(ut.simulate(ut.Scene(torch.full(shape, 2.0), torch.ones(shape)), signal=30))
    assert result.valid.all() and (result.depth - 2).abs().max() < 0.02


@pytest.mark.parametrize("parameter", [{"surfaces": 0}, {"jump": 0}, {"beta_z": -1}, {"depth_penalty": "x"}])
def test_bad_parameters_are_refused_by_name(parameter):
    with pytest.raises(ut.InputError, match=next(iter(parameter))):
        ut.Soft(**parameter)


def test_the_real_mannequin_behind_a_screen(data):
    capture = ut.load(data / "captures/two_layer.mat", bin_width=8e-12)
    front, back = (soft(capture, surfaces=2).layer_depth / capture.metres_per_tick).numpy()
    reference = scipy.io.loadmat(data / "captures/two_layer_obj.mat")
    both = np.isfinite(back + reference["T_second"])
    # A matched filter that is told where the screen lies, and how wide the pulse is, sets the mark.
    screen = capture.with_instrument(gate=(4200 * 8e-12, 4900 * 8e-12)).histogram().numpy()
    matched = 4200.5 + scipy.ndimage.gaussian_filter1d(screen, 35, axis=0, mode="constant").argmax(0)
    ours, theirs = ((abs(ticks - reference["T_first"]) <= 2 * 35).mean() for ticks in (front, matched))
    assert ours >= theirs > 0.5
    assert both.mean() >= 0.85 and np.corrcoef(back[both], reference["T_second"][both])[0, 1] >= 0.85


def test_the_real_building_predicts_held_out_photons_and_its_sky_is_blank(data):
    fitting, held_out = split_photons(ut.calibrate(ut.load(data / "captures/21km_K11_night.mat", bin_width=1e-12)))
    result = soft(fitting)
    hits = ((held_out.ticks - held_out.per_photon(held_out.time_at(result.depth))).abs() < 1000).float().mean()
    # By its authors, a pixel has 1.24 signal and 8.5 background photons, in a gate of 200,000 ticks.
    by_chance, of_signal = 2000 / 200_000 * 8.5 / 9.74, 1.24 / 9.74
    assert hits - by_chance > 3 / 4 * of_signal  # the depths find most signal photons that they have not seen
    assert result.valid[:50, 90:150].float().mean() <= 0.01


@pytest.mark.parametrize("depth", [6.0, 6.07, 6.14])
def test_noise_in_coarse_ticks_is_no_second_layer(depth):
    capture = simulate(depth, 6.0, 10.0, bin_width=1e-9, pulse=ut.GaussianPulse(1e-10))
    assert soft(capture, surfaces=2).layer_depth[1].isfinite().float().mean() <= 0.01


@pytest.mark.parametrize("method", [ut.Soft, ut.Learned])
@pytest.mark.parametrize(("signal", "sigma", "relief"), [(300, 0.45, 1.2), (20, 1.3, 25), (1000, 0.2, 6)])
def test_many_photons_never_make_it_worse_than_each_pixel_alone(motorcycle, method, signal, sigma, relief):
    view = motorcycle.crop(slice(0, None, 3), slice(0, None, 3))
    depth = 0.6 + (view.depth - view.depth.min()) * relief / (view.depth.max() - view.depth.min())
    lidar = {"bin_width": 1e-9 if relief < 10 else 1e-10, "period": (relief + 1.2) / 1.5e8, "pulses": 10**6}
    pulse = ut.GaussianPulse(sigma * lidar["bin_width"])
    capture = ut.simulate(ut.Scene(depth, view.intensity + 0.2), signal=signal, background=signal, pulse=pulse, **lidar)
    joint, alone = (ut.reconstruct(capture, each()) for each in (method, ut.Pixelwise))
    misses = [(result.depth - depth).abs() / capture.metres_per_tick for result in (joint, alone)]
    wrong = [(miss > max(3 * sigma, 1.5)).float().mean() for miss in misses]
    assert wrong[0] <= wrong[1] + 0.005 and misses[0].mean() <= 1.1 * misses[1].mean()
    assert joint.signal.mean() == pytest.approx(signal, rel=0.03)


def test_a_subclass_of_total_variation_keeps_the_edges():
    class Mine(TotalVariation):
        pass

    capture = simulate(two_steps())
    assert torch.equal(soft(capture, depth_penalty=Mine()).depth, soft(capture).depth)


@pytest.mark.parametrize("method", [ut.Soft, ut.Learned])
def test_the_mode_has_no_flying_pixels(method):
    capture = simulate(two_steps(), 0.6)
    mean, mode = (ut.reconstruct(capture, method(estimate=each)).depth for each in ("mean", "mode"))
    assert ((mode - 3.2).abs() < 0.12).sum() == 0 < ((mean - 3.2).abs() < 0.12).sum()


def test_only_an_oracle_sees_the_labels_and_nobody_the_truth():
    seen = []

    class Spy(ut.Soft):
        def gather(self, capture):
            seen.append((capture.is_signal, capture.truth))
            return super().gather(capture)

    capture = simulate(3.0).crop(slice(8), slice(8))
    ut.reconstruct(capture, Spy())
    Spy()(capture)
    tune([capture], Spy(), supervised=True, steps=1)
    assert seen == [(None, None)] * 3


def target(signal, around, side=3):
    """The depth and the signal of a small near target before a wall, and where it lies."""
    depth, image, patch = torch.full(SHAPE, 4.0), torch.full(SHAPE, float(around)), (slice(20, 20 + side),) * 2
    depth[patch], image[patch] = 2.5, signal
    return depth, image, patch


def test_a_dark_pixel_is_not_judged_at_the_signal_of_its_bright_neighbours(device):
    rows, columns = torch.arange(SHAPE[0])[:, None], torch.arange(SHAPE[1])
    signal = torch.where((rows // 3 + columns // 3) % 2 == 0, 2000.0, 100.0)
    capture = simulate(3.0, signal, 100.0, bin_width=250e-12, period=32e-9, pulses=10**6).crop(slice(18), slice(18))
    result = soft(capture, device)
    assert result.valid.all() and (result.depth - 3).abs().max() < 0.01
    assert (result.signal / capture.truth.signal).mean() == pytest.approx(1, abs=0.02)


@pytest.mark.filterwarnings("error::unmix_torch.UnmixWarning")
def test_a_retroreflector_has_no_ring_of_invalid_pixels_and_no_warning():
    depth, signal, _ = target(10_000, around=10, side=6)
    result = soft(simulate(depth, signal, 10.0, pulses=10**7))
    assert result.valid.all() and (result.depth - depth).abs().max() < 0.03


@pytest.mark.parametrize("method", [ut.Soft, ut.Learned])
@pytest.mark.parametrize("around", [0, 2])
def test_a_small_target_keeps_its_signal(method, around):
    depth, signal, patch = target(50, around)
    result = ut.reconstruct(simulate(depth, signal, 20.0), method())
    assert result.valid[patch].all() and result.signal[patch].mean() == pytest.approx(50, rel=0.25)


@pytest.mark.parametrize(("signal", "background", "is_clear"), [(3, 0, True), (100, 40, True), (20, 400, False)])
def test_the_sky_around_a_wire_is_not_valid_and_a_clear_wire_is(signal, background, is_clear):
    image = torch.zeros(SHAPE)
    image[6] = signal
    capture = simulate(0.5, image, background, bin_width=80e-12, period=8e-9).crop(slice(16), slice(32))
    valid = soft(capture).valid
    assert valid[:5].sum() + valid[8:].sum() < 0.1 * valid.sum()
    assert valid[6].float().mean() > 0.8 or not is_clear  # the faint one is 4 standard errors high in each pixel


def test_billions_of_photons_give_the_precision_of_their_noise():
    time, photons = 20.3 + 0.1 * np.arange(16).reshape(4, 4), 2e9
    edges = scipy.special.ndtr((np.arange(65) - time[..., None]) / 2)
    counts = np.random.default_rng(0).poisson(photons * np.diff(edges) + 1e6)
    known = {"pulse_sigma": 200e-12, "background": 64e6, "gate": (0, 6.4e-9)}
    capture = ut.load(counts, axes=["row", "col", "bin"], bin_width=100e-12, **known)
    result = ut.Soft()(capture)
    assert result.valid.all() and (result.signal / photons - 1).abs().max() < 5 / photons**0.5 + 1e-3
    assert np.abs(result.depth.numpy() / capture.metres_per_tick - time).max() < 1e-3


def test_the_evidence_is_a_tree_of_tensors_that_can_be_stored_and_moved(device):
    capture = simulate(two_steps()).crop(slice(12, 28), slice(22, 38))
    with torch.inference_mode():
        expected = ut.Soft()(capture)
    evidence = pickle.loads(pickle.dumps(ut.Soft().gather(capture, rivals=True))).to(device)
    assert all(image.device.type == device.type for image in evidence.surfaces[0])
    found = ut.Soft().to(device).fit(capture.to(device), evidence)
    torch.testing.assert_close(found.depth.cpu(), expected.depth)


@pytest.mark.parametrize(("sigma", "signal"), [(135e-12, 6.0), (70e-12, 6.0), (135e-12, 100.0)])
def test_gradients_by_the_pulses_width_match_finite_differences(sigma, signal):
    depth = 1 + 0.002 * torch.arange(SHAPE[1])
    lidar = {"bin_width": 80e-12, "period": 20.48e-9, "pulse": ut.GaussianPulse(sigma)}
    capture = simulate(depth, signal, 10.0, **lidar).crop(slice(16), slice(16))

    def outcomes(factor):
        result = ut.Soft()(capture.with_instrument(pulse=ut.GaussianPulse(sigma * factor)))
        return torch.stack([result.depth_std.log().mean(), result.signal.log().mean()])

    found = torch.autograd.functional.jacobian(outcomes, torch.tensor(1.0))
    with torch.no_grad():
        expected = (outcomes(1.01) - outcomes(0.99)) / 0.02
    assert found.tolist() == pytest.approx(expected.tolist(), rel=0.1, abs=1e-3)


@pytest.mark.parametrize("method", [ut.Soft, ut.Learned])
def test_in_dim_foliage_the_uncertainty_covers_the_pixels_without_a_photon(method):
    generator = torch.Generator().manual_seed(0)
    leaves, is_leaf = 2 + 2 * torch.rand(SHAPE, generator=generator), torch.rand(SHAPE, generator=generator) < 0.6
    capture = simulate(leaves.where(is_leaf, 5), 1.0, 0.1).crop(slice(32), slice(32))
    result = method()(capture)
    error = (result.depth - capture.truth.depth).abs()
    assert ((error > 0.06) & (error > 3 * result.depth_std))[result.valid].float().mean() < 0.1


@pytest.mark.parametrize("seed", range(6))
def test_the_sky_does_not_borrow_the_evidence_of_one_bright_pixel(seed):
    signal = torch.zeros(3, 3)
    signal[seed % 3, seed // 3] = 1700
    lidar = {"bin_width": 100e-12, "period": 10e-9, "pulses": 10**6, "seed": seed}
    capture = ut.simulate(ut.Scene(torch.ones(3, 3), signal), signal=1700 / 9, background=300, **lidar)
    assert torch.equal(ut.Soft()(capture).valid, signal > 0)

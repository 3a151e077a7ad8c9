import pytest
import torch

import unmix_torch as ut
from unmix_torch.optim.losses import QuadraticLoss
from unmix_torch.optim.penalties import PlugAndPlay, TotalVariation
from unmix_torch.optim.solver import minimise

deepinv = pytest.importorskip("deepinv")


@pytest.fixture(scope="module")
def noisy(scene):
    return 4 * scene.intensity + torch.randn(scene.intensity.shape, generator=torch.Generator().manual_seed(0))


def denoise(noisy, penalty, beta):
    with torch.no_grad():
        return minimise(QuadraticLoss(noisy, 1.0), penalty, beta, noisy)


def test_its_priors_give_their_closed_forms(noisy):
    torch.testing.assert_close(denoise(noisy, deepinv.optim.Tikhonov(), 0.5), noisy / 1.5, atol=0.02, rtol=0)
    shrunk = torch.nn.functional.softshrink(noisy, 0.5)
    torch.testing.assert_close(denoise(noisy, deepinv.optim.L1Prior(), 0.5), shrunk, atol=0.05, rtol=0)


def test_its_total_variation_agrees_with_ours(noisy):
    theirs, ours = (denoise(noisy, penalty, 1.0) for penalty in (deepinv.optim.TVPrior(n_it_max=30), TotalVariation()))
    assert (theirs - ours).square().mean().sqrt() < 0.03


PRIORS = {
    "prior": lambda: deepinv.optim.TVPrior(n_it_max=20),
    "denoiser": lambda: PlugAndPlay(deepinv.models.TVDenoiser(n_it_max=20), sigma=0.5),
    "median": lambda: PlugAndPlay(deepinv.models.MedianFilter(3)),
}


@pytest.mark.parametrize("prior", PRIORS)
@pytest.mark.parametrize("name", ["Unmixing", "Soft"])
def test_its_priors_and_denoisers_regularise_a_method(scene, name, prior):
    capture, build = ut.simulate(scene, signal=4, background=10), getattr(ut, name)
    method = build(reflectivity_penalty=PRIORS[prior](), depth_penalty=PRIORS[prior]())
    ours, bare = (ut.reconstruct(capture, each) for each in (method, build(beta_alpha=0, beta_z=0)))
    assert ut.score(ours, capture)["reflectivity_mse_db"] < ut.score(bare, capture)["reflectivity_mse_db"] - 2
    assert (ours.depth - scene.depth).abs().median() < (bare.depth - scene.depth).abs().median()


def test_gradients_reach_the_weights_of_its_network(noisy):
    torch.manual_seed(0)
    network = deepinv.models.DnCNN(1, 1, depth=3, nf=4, pretrained=None)
    with torch.no_grad():
        network.out_conv.weight *= 0.01
        network.out_conv.bias *= 0.01

    def mean():
        return minimise(QuadraticLoss(noisy, 1.0), PlugAndPlay(network), 1.0, noisy, tolerance=1e-5).mean()

    (slope,) = torch.autograd.grad(mean(), network.out_conv.bias)
    with torch.no_grad():
        before = mean()
        network.out_conv.bias += 1e-3
        assert float(slope) == pytest.approx(float(mean() - before) / 1e-3, rel=0.1)


@pytest.mark.parametrize("lidar", [{}, {"detector": "first_photon", "pulses": 100}, {"gate": (8e-9, 20e-9)}], ids=str)
def test_the_physics_gives_the_mean_of_the_simulator_and_its_solver_reaches_the_bound(scene, lidar):
    from unmix_torch.learning.deepinv_physics import PhotonLikelihood, PhotonPhysics

    keys = {"protocol": "histogram", "period": 256 * 80e-12, "signal": 50, "background": 20} | lidar
    capture = ut.simulate(ut.Scene(scene.depth[10:26, 20:36], torch.ones(16, 16)), **keys)
    physics, counts = PhotonPhysics(capture), capture.histogram()[None]
    truth = physics.to_images(capture.truth.depth, capture.truth.signal)
    expected = physics.A(truth).sum((2, 3))
    assert ((counts.sum((2, 3)) - expected).square() / expected).mean() < 1.4  # a reduced chi-square
    assert abs(physics(truth).sum() - expected.sum()) < 5 * expected.sum().sqrt()
    solver = deepinv.optim.optim_builder(
        "PGD",
        data_fidelity=PhotonLikelihood(),
        params_algo={"stepsize": 0.01},
        max_iter=15,
        custom_init=lambda y, physics: {"est": (physics.A_dagger(y),) * 2},
    )
    error = (solver(counts, physics) - truth)[0, 0]
    bound = (capture.counts.sum() * 5 / 7 / 256) ** -0.5  # pulse widths, from the recorded signal photons of a pixel
    assert error.square().mean().sqrt() < 1.3 * bound
    torch.testing.assert_close(physics.to_result(truth).depth, capture.truth.depth)

import numpy as np
import pytest
import torch
from scipy import optimize
from torch import nn

from unmix_torch.errors import InputError, UnmixWarning
from unmix_torch.methods.pml import fit_signal
from unmix_torch.optim.edges import integrate, relax_at_edges
from unmix_torch.optim.filters import fill_from_nearest
from unmix_torch.optim.losses import BinomialLoss, PoissonLoss, QuadraticLoss
from unmix_torch.optim.penalties import JointVariation, PlugAndPlay, TotalVariation, differences
from unmix_torch.optim.solver import minimise

SHAPE = (9, 12)


def step_image(low=0.5, high=4.0):
    image = torch.full(SHAPE, float(low))
    image[3:, 5:] = high
    return image


def poisson(mean, seed=0):
    return torch.poisson(mean, generator=torch.Generator().manual_seed(seed))


def noise(seed=0):
    return torch.randn(SHAPE, generator=torch.Generator().manual_seed(seed))


def lbfgs_minimum(loss, beta, lower=None):
    """SciPy's minimum of the objective, with the TV's kink rounded ever less."""
    x = np.ones(np.prod(SHAPE))
    for rounding in (1e-1, 1e-2, 1e-3, 1e-4, 1e-5):

        def objective(values, rounding=rounding):
            image = torch.tensor(values).view(SHAPE).requires_grad_()
            down = nn.functional.pad(image[1:] - image[:-1], (0, 0, 0, 1))
            right = nn.functional.pad(image[:, 1:] - image[:, :-1], (0, 1))
            value = loss(image).sum() + beta * ((down**2 + right**2 + rounding**2).sqrt() - rounding).sum()
            return value.item(), torch.autograd.grad(value, image)[0].flatten().numpy()

        bounds = [(lower, None)] * len(x)
        x = optimize.minimize(objective, x, jac=True, bounds=bounds, options={"maxiter": 400, "ftol": 1e-13}).x
    return objective(x, 0.0)[0]


def objective_at(image, loss, beta):
    image = image.cpu().double()
    return float(loss(image).sum() + beta * TotalVariation()(image))


@pytest.mark.parametrize(("background", "beta"), [(0.0, 0.5), (0.0, 2.0), (0.4, 1.0), (20.0, 0.2)])
def test_poisson_problem_reaches_scipys_minimum(device, background, beta):
    exposure = 1 + poisson(torch.ones(SHAPE), 1)
    counts = poisson(exposure * step_image() + background)
    image = fit_signal(counts.to(device), exposure.to(device), background, beta, TotalVariation())
    # Measured from the saturated model, as the loss's own constant is arbitrary.
    saturated = float((counts - background - torch.xlogy(counts, counts)).sum())
    loss = PoissonLoss(counts, exposure, background)
    assert image.min() >= 0
    assert objective_at(image, loss, beta) - saturated <= 1.001 * (lbfgs_minimum(loss, beta, 0) - saturated)


@pytest.mark.parametrize("beta", [0.5, 3.0])
def test_inpainting_reaches_scipys_minimum(device, beta):
    weight = poisson(torch.ones(SHAPE))
    centre = fill_from_nearest(step_image(0, 20) + noise(), weight > 0)
    image = minimise(QuadraticLoss(centre.to(device), weight.to(device)), TotalVariation(), beta, centre.to(device))
    loss = QuadraticLoss(centre, weight)
    assert objective_at(image, loss, beta) <= 1.001 * lbfgs_minimum(loss, beta)


def test_a_users_loss_needs_no_derivative():
    centre = step_image(0, 8) + noise()

    def loss(image):
        return ((image - centre).square() + 1).sqrt()

    image = minimise(loss, TotalVariation(), 0.4, torch.zeros(SHAPE))
    assert objective_at(image, loss, 0.4) <= 1.001 * lbfgs_minimum(loss, 0.4)


def test_without_a_penalty_the_binomial_minimum_is_the_closed_form(device):
    counts = poisson(step_image(2.0, 9)).to(device)
    image = minimise(BinomialLoss(counts, 40, 1.5), TotalVariation(), 0.0, counts + 1, lower=0)
    torch.testing.assert_close(image, (-40 * torch.log1p(-counts / 40) - 1.5).clamp(min=0), atol=0.01, rtol=0.001)


def test_bounds_hold(device):
    centre = (3 * noise()).to(device)
    image = minimise(QuadraticLoss(centre, 1.0), TotalVariation(), 0.0, centre * 0, lower=-1, upper=2)
    torch.testing.assert_close(image, centre.clamp(-1, 2), atol=0.01, rtol=0)


class Membrane(nn.Module):
    def __init__(self, scale=1.0):
        super().__init__()
        self.scale = scale

    def forward(self, image):
        return 0.5 * self.scale * differences(image).square().sum()


class Ridge(nn.Module):
    def __init__(self, scale=1.0):
        super().__init__()
        self.scale = scale

    def prox(self, image, gamma):
        return image / (1 + gamma * self.scale)


def test_a_module_as_penalty_solves_its_linear_system(device):
    centre, pixels = step_image() + noise(), np.prod(SHAPE)
    steps = differences(torch.eye(pixels).view(pixels, *SHAPE)).transpose(0, 1).flatten(1)
    expected = torch.linalg.solve(torch.eye(pixels) + 3 * steps @ steps.T, centre.flatten()).view(SHAPE)
    image = minimise(QuadraticLoss(centre.to(device), 1.0), Membrane(), 3.0, centre.to(device))
    torch.testing.assert_close(image.cpu(), expected, atol=0.01, rtol=0)


def test_a_prox_as_penalty_gives_the_closed_form(device):
    centre, weight = (step_image() + noise()).to(device), step_image(1, 3).to(device)
    image = minimise(QuadraticLoss(centre, weight), Ridge(), 2.0, centre)
    torch.testing.assert_close(image, weight * centre / (weight + 2), atol=0.01, rtol=0)


def test_a_denoiser_sees_the_unit_range_and_removes_noise(device):
    def blur(image, sigma):
        assert image.shape == (1, 1, *SHAPE) and image.min() >= 0 and image.max() <= 1 + 1e-6
        return nn.functional.avg_pool2d(image, 3, 1, 1, count_include_pad=False)

    centre = (100 + noise()).to(device)
    assert (minimise(QuadraticLoss(centre, 1.0), PlugAndPlay(blur), 1.0, centre) - 100).std() < 0.4


def test_the_joint_penalty_keeps_a_step_that_the_guide_shares():
    centre = step_image(0, 1)
    penalties = JointVariation().guided(step_image()), TotalVariation(), JointVariation().guided(torch.ones(SHAPE))
    errors = [(minimise(QuadraticLoss(centre, 1.0), p, 0.5, centre) - centre).abs().mean() for p in penalties]
    assert 2 * errors[0] < errors[1] < errors[2] / 1.5


@pytest.mark.parametrize(
    "make", [lambda scale: TotalVariation(0.3 * scale), lambda _: TotalVariation(), Membrane, Ridge]
)
def test_gradients_match_finite_differences(make):
    truth = step_image().double()
    counts = poisson(3 * truth + 1)

    def error(beta, scale):
        image = minimise(PoissonLoss(counts, 3.0, 1.0), make(scale), beta, truth, lower=0, tolerance=0, rounds=40)
        return (image - truth).square().sum()

    point = torch.tensor([0.7, 1.0], dtype=torch.float64, requires_grad=True)
    gradient = torch.autograd.grad(error(*point), point)[0]
    with torch.no_grad():
        expected = torch.stack([error(*(point + h)) - error(*(point - h)) for h in 1e-3 * torch.eye(2)]) / 2e-3
    torch.testing.assert_close(gradient, expected, rtol=0.03, atol=0.01)


@pytest.mark.parametrize("shape", [(1, 1), (1, 7), (7, 1)])
def test_thin_images_flatten_to_their_mean(shape):
    centre = torch.arange(float(np.prod(shape))).view(shape)
    image = minimise(QuadraticLoss(centre, 1.0), TotalVariation(), 20.0, centre)
    torch.testing.assert_close(image, centre.mean().expand(shape), atol=0.02, rtol=0)


@pytest.mark.parametrize("penalty", [TotalVariation(), Membrane(), Ridge()])
def test_plain_inputs_give_a_plain_image(penalty):
    assert not minimise(QuadraticLoss(noise(), 1.0), penalty, 1.0, noise()).requires_grad


def test_the_solver_says_when_it_stops_short_and_offers_its_history():
    image, history = torch.rand(12, 12, generator=torch.Generator().manual_seed(0)), []
    with pytest.warns(UnmixWarning, match="limit of 40 rounds"):
        minimise(QuadraticLoss(image, 1.0), TotalVariation(), 0.3, image, tolerance=1e-12, history=history)
    assert len(history) == 40 and history[-1] < history[0] / 100


def test_the_weights_of_total_variation_move_with_it():
    assert TotalVariation(weights=torch.ones(3, 3)).to(torch.float64).weights.dtype == torch.float64


@pytest.mark.parametrize("kind", ["tv", "module", "prox"])
def test_inference_mode_changes_nothing(kind):
    def solve():
        counts, scale = poisson(step_image(2.0, 9)), torch.ones(SHAPE)
        penalty = {"tv": TotalVariation(), "module": Weighted(scale), "prox": Ridge()}[kind]
        return minimise(BinomialLoss(counts, 40, 1.5), penalty, 0.5, counts + 1, lower=0)

    with torch.inference_mode():
        inferred = solve()
    torch.testing.assert_close(inferred, solve())


class Weighted(Membrane):
    def forward(self, image):
        return (self.scale * differences(image).square()).sum()


class NeedsNoiseLevel(nn.Module):
    def forward(self, image, sigma):
        return image


@pytest.mark.parametrize("denoiser", [NeedsNoiseLevel(), nn.AvgPool2d(3, 1, 1), nn.Sigmoid()], ids=str)
def test_a_bare_denoiser_is_refused(denoiser):
    with pytest.raises(InputError, match="PlugAndPlay"):
        minimise(QuadraticLoss(noise(), 1.0), denoiser, 1.0, noise())


def test_a_cost_for_each_pixel_is_a_penalty():
    class Squares(nn.Module):
        def forward(self, image):
            return image.square() / 2

    torch.testing.assert_close(
        minimise(QuadraticLoss(noise(), 1.0), Squares(), 1.0, noise()), noise() / 2, atol=0.01, rtol=0
    )


@pytest.mark.parametrize("shape", [(1, 1), (1, 6), (5, 1), (7, 10)])
def test_integrating_the_steps_gives_the_image_back(device, shape):
    image = torch.randn(shape, generator=torch.Generator().manual_seed(0)).to(device)
    torch.testing.assert_close(integrate(differences(image)), image - image.mean())


@pytest.mark.parametrize("penalty", [TotalVariation(), Membrane(), Ridge()], ids=str)
def test_any_penalty_spares_the_steps_that_it_is_told_to(device, penalty):
    image = (step_image(0, 30) - step_image(0, 30).mean()).to(device)
    loss, weights = QuadraticLoss(image, 1.0), (differences(image) == 0).float()
    relaxed = relax_at_edges(penalty, weights, loss, image, pilot_beta=1.0)
    assert (minimise(loss, penalty, 3.0, image) - image).abs().max() > 0.5
    torch.testing.assert_close(minimise(loss, relaxed, 3.0, image), image, atol=0.01, rtol=0)


@pytest.mark.parametrize("name", ["PnP", "RED"])
def test_deepinvs_priors_of_a_linear_denoiser_give_their_closed_forms(name):
    """The denoiser D returns the image's mean. Under PnP that is the answer; RED adds the gradient x - D(x)."""
    prior = getattr(pytest.importorskip("deepinv").optim, name)(lambda image, sigma: image.mean().expand_as(image))
    centre = step_image() + noise()
    image = minimise(QuadraticLoss(centre, 1.0), prior, 2.0, centre)
    expected = centre.mean() + (centre - centre.mean()) * {"PnP": 0, "RED": 1 / 3}[name]
    torch.testing.assert_close(image, expected, atol=0.03, rtol=0)

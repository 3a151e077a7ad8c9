"""The paper's algorithm as it is written, against brute force and SciPy; and the fast method against it."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

import unmix_torch as ut
from unmix_torch.capture import PAD
from unmix_torch.methods import reference
from unmix_torch.photons.clusters import beats_noise
from unmix_torch.photons.superpixels import Square
from unmix_torch.physics import TimeProfile
from unmix_torch.simulation import load_scene


@pytest.fixture(scope="module")
def scene():
    return load_scene().crop(slice(190, 222), slice(300, 340))


@given(st.lists(st.integers(0, 39), max_size=12), st.integers(1, 12), st.booleans(), st.floats(0, 0.999))
def test_the_fullest_window_is_that_of_a_search_over_all(times, width, is_cyclic, tie_break):
    row = torch.tensor([[*sorted(times), PAD]], dtype=torch.int32)
    k_max, mean = reference.fullest_window(row, width, 40 if is_cyclic else None, torch.tensor([tie_break]))
    later = [time + 40 for time in times] if is_cyclic else []
    windows = [[time for time in times + later if start <= time < start + width] for start in times]
    assert k_max == max(map(len, windows), default=0)
    means = [np.mean(window) % 40 for window in windows if len(window) == k_max] or [0]
    assert np.isclose(means, float(mean)).any()


class RecordingSquare(Square):
    """The paper's superpixels. It keeps the reflectivity that guided each radius."""

    def __init__(self):
        super().__init__()
        self.guides = {}

    def forward(self, search, pixels):
        self.guides[search.radius] = search.signal.clone()
        return super().forward(search, pixels)


@pytest.mark.parametrize("instrument", ["paper", "gated", "across the period's end", "masked"])
def test_given_the_same_reflectivity_the_fast_method_finds_the_same_clusters(scene, instrument):
    keys = {
        "gated": {"gate": (0, 60e-9)},
        "across the period's end": {"time_offset": 100e-9 - 2 * float(scene.depth.median()) / 299_792_458},
        "masked": {"mask": torch.rand(scene.depth.shape, generator=torch.Generator().manual_seed(0)) < 0.1},
    }
    capture = ut.calibrate(ut.simulate(scene, **keys.get(instrument, {})))
    square, plain = RecordingSquare(), ut.Reference(seed=3)
    fast = ut.Unmixing(borrowing=square, censoring=False, seed=3).gather(capture)

    times, windows, accepted = reference.padded_times(capture), None, torch.zeros(capture.shape, dtype=torch.bool)
    for d_sp, alpha in ({0: torch.zeros(capture.shape)} | square.guides).items():
        windows = plain.window_superpixels(capture, times, alpha, d_sp, ~accepted, windows)
        accepted = beats_noise(windows.k_max, windows.background, plain.window_in_ticks(capture) / capture.span, 0.01)

    assert list(square.guides) == [1, 2, 3]
    assert torch.equal(fast.clusters.size, windows.k_max.long())
    assert torch.equal(fast.clusters.members, windows.N_sp.long())
    assert torch.equal(fast.valid, accepted)
    assert capture.model.axis.lag(fast.clusters.centre - windows.mean_time)[windows.k_max > 0].abs().max() < 0.01


def plain_total_variation(image):
    down, right = np.diff(image, axis=0, append=image[-1:]), np.diff(image, axis=1, append=image[:, -1:])
    return np.sqrt(down**2 + right**2 + 1e-8).sum()


@pytest.mark.parametrize("image", ["reflectivity", "depth"])
def test_the_optimizer_comes_within_a_tenth_of_a_nat_of_scipys_minimum(image):
    """Half a nat is what one pixel costs if it is one standard error off."""
    rng = np.random.default_rng(0)
    members = rng.choice([1, 9], (4, 5))
    k_max, mean = rng.poisson(members * np.linspace(0.5, 6, 5)), rng.normal(20, 0.5, (4, 5)) + 8 * (np.arange(5) > 2)
    windows = reference.Windows(*(torch.tensor(field).float() for field in (k_max, mean, members, 50 * members)))
    if image == "reflectivity":
        found = reference.estimate_reflectivity(windows, 0.005, 1.5)
        loss = lambda alpha: members * alpha - k_max * np.log(members * (alpha + 0.25))  # noqa: E731
    else:
        found = reference.estimate_time(windows, windows.k_max > 2, 1.0, 100, 1.5)
        loss = lambda delay: (k_max > 2) * k_max * (mean - delay) ** 2 / 2  # noqa: E731

    def objective(flat):
        return loss(flat.reshape(4, 5)).sum() + 1.5 * plain_total_variation(flat.reshape(4, 5))

    best = optimize.minimize(objective, np.full(20, 5.0), method="SLSQP", bounds=[(0, 99)] * 20, tol=1e-10)
    assert abs(objective(found.double().numpy().ravel()) - best.fun) < 0.1


def test_it_finds_two_walls_under_the_papers_background_in_any_autograd_mode():
    depth = torch.where(torch.arange(32) < 16, 3.0, 5.0).expand(24, 32)
    capture = ut.simulate(ut.Scene(depth, 1 + (depth > 4).float()))
    with torch.inference_mode():
        result = ut.reconstruct(capture, ut.Reference())
    assert ((result.depth - depth).abs() < 0.06).float().mean() > 0.95  # three pulse widths, away from the edge
    assert (result.signal - capture.truth.signal).abs().median() < 0.5  # a third of one pixel's own noise


def test_it_says_where_the_instrument_is_not_the_papers(scene):
    fog = TimeProfile(torch.linspace(3, 1, 1024))
    capture = ut.simulate(scene.crop(slice(8), slice(8)), signal=20, protocol="histogram", background_shape=fog)
    with pytest.warns(ut.UnmixWarning, match="ideal instrument"):
        ut.reconstruct(capture, ut.Reference())


def test_an_image_too_large_to_pad_is_refused(scene, monkeypatch):
    monkeypatch.setattr(reference, "MOST_SLOTS", 1000)
    with pytest.raises(ut.InputError, match="method=unmixing"):
        ut.reconstruct(ut.simulate(scene), ut.Reference())

"""Stacks of frames and bands of an image give what each frame, and the whole image, gives alone."""

import pytest
import torch

import unmix_torch as ut
from unmix_torch.methods import batches as batching
from unmix_torch.methods.soft import _constants
from unmix_torch.optim.losses import PoissonLoss, QuadraticLoss
from unmix_torch.optim.penalties import TotalVariation
from unmix_torch.optim.solver import minimise
from unmix_torch.physics import TimeProfile
from unmix_torch.simulation import load_scene

LIDARS = {
    "ideal": {},
    "fog and skew": {
        "background_shape": TimeProfile(torch.linspace(3, 1, 1024)),
        "time_offset": torch.linspace(0, 1e-9, 18 * 21).view(18, 21),
    },
    "pile-up": {"detector": "first_photon", "pulses": 200},
}


@pytest.mark.filterwarnings("ignore::unmix_torch.UnmixWarning")  # a frame is dark
@pytest.mark.parametrize(("name", "lidar"), [*(("Soft", lidar) for lidar in LIDARS), ("Learned", "ideal")])
def test_a_stack_gives_each_frame_what_it_gives_alone(name, lidar, monkeypatch):
    scene, method = load_scene(), getattr(ut, name)()
    views = [scene.crop(slice(top, top + 36, 2), slice(300, 342, 2)) for top in range(100, 400, 50)]
    keys = {"bin_width": 80e-12, "period": 1024 * 80e-12, "pulses": 1000, "background": 20} | LIDARS[lidar]
    frames = [ut.simulate(view, signal=level, **keys) for view, level in zip(views, (5, 5, 6, 0, 5, 90), strict=True)]
    sizes = []

    def reconstruct(capture, *arguments, **keywords):
        result = ut.reconstruct(capture, *arguments, **keywords)
        sizes.append(result.depth.numel() // (18 * 21))
        return result

    monkeypatch.setattr(batching, "reconstruct", reconstruct)
    for frame, result in zip(frames, batching.reconstruct_batch(frames, method), strict=True):
        torch.testing.assert_close(result.images(), ut.reconstruct(frame, method).images(), rtol=2e-3, atol=2e-3)
    assert max(sizes) > 1


@pytest.mark.parametrize("kind", [PoissonLoss, QuadraticLoss])
def test_the_solvers_bands_change_nothing(monkeypatch, kind):
    counts = torch.poisson(torch.linspace(1, 9, 500)[:, None].expand(-1, 6), torch.Generator().manual_seed(0))
    by_row, by_column = torch.linspace(0.5, 2, 500)[:, None], torch.linspace(0.1, 1, 6)[None]
    loss = kind(counts, by_row, by_column) if kind is PoissonLoss else kind(counts, by_row)

    def solve(loss):
        return minimise(loss, TotalVariation(), 2.0, counts + 1, lower=0)

    whole = solve(loss)
    monkeypatch.setattr("unmix_torch._kernels.ragged.CACHE_ELEMENTS", 1)
    torch.testing.assert_close(solve(loss), whole)
    torch.testing.assert_close(solve(lambda image: loss(image)), whole)  # a user's own, which cannot be cut


def test_bands_of_message_passing_leave_no_seam(monkeypatch):
    capture = ut.simulate(load_scene().crop(slice(150, 278), slice(300, 332)))
    whole = ut.reconstruct(capture, ut.Soft())
    monkeypatch.setattr(_constants, "BAND_PIXELS", 1)
    monkeypatch.setattr(_constants, "BAND_TILES", 2)
    moved = (ut.reconstruct(capture, ut.Soft()).depth - whole.depth).abs() / whole.depth_std
    assert 0 < moved.max() < 0.5

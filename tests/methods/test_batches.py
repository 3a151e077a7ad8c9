"""Stacks of frames and bands of an image give what each frame, and the whole image, gives alone."""

from dataclasses import replace

import pytest
import torch

import unmix_torch as ut
from unmix_torch.methods import batches as batching
from unmix_torch.methods.scheduling import Scheduling, scheduling_of
from unmix_torch.optim.losses import PoissonLoss, QuadraticLoss
from unmix_torch.optim.penalties import JointVariation, TotalVariation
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


def walls(*depths):
    scenes = [ut.Scene(torch.full((12, 12), depth), torch.ones(12, 12)) for depth in depths]
    return [ut.simulate(scene, signal=8, background=4, seed=seed) for seed, scene in enumerate(scenes)]


class Flattened(ut.Soft):
    def fit(self, capture, evidence):
        result = super().fit(capture, evidence)
        return replace(result, depth=result.depth.median().expand_as(result.depth))


@pytest.mark.parametrize("run", [batching.reconstruct_batch, lambda captures, method: method(captures)])
def test_a_subclass_that_changes_the_computation_gets_one_capture_at_a_time(run):
    results = run(walls(4.0, 4.5, 5.0), Flattened())
    assert [float(result.depth.mean()) for result in results] == pytest.approx([4.0, 4.5, 5.0], abs=0.01)


def test_scheduling_follows_the_attributes_and_what_a_subclass_declares():
    class Preset(ut.Soft):
        def __init__(self):
            super().__init__(beta_z=3)

    class Declares(Flattened):
        def scheduling(self):
            return Scheduling(batches=True)

    class Released(Flattened):
        takes_stacks, threads_by_batch = True, False

    method = Preset()
    assert scheduling_of(method) == Scheduling(own_threads=True, batches=True) and method.takes_stacks
    method.depth_penalty = JointVariation()
    assert scheduling_of(method) == Scheduling()
    assert scheduling_of(Declares()) == scheduling_of(Released()) == Scheduling(batches=True)


def test_a_list_is_one_batch_where_it_can_be_and_has_the_gradients_of_its_captures(monkeypatch):
    captures = [*walls(3.0, 3.2), walls(4.0)[0].crop(slice(9), slice(None)), *walls(5.0)]
    captures[3] = captures[3].with_instrument(background=5.0)
    method, shapes, gather = ut.Soft(beta_alpha=torch.nn.Parameter(torch.tensor(0.3))), [], ut.Soft.gather

    def slope(results):
        return torch.autograd.grad(sum(result.signal.square().sum() for result in results), method.beta_alpha)[0]

    alone = [method(capture) for capture in captures]
    monkeypatch.setattr(ut.Soft, "gather", lambda self, given: shapes.append(given.counts.shape) or gather(self, given))
    together = method(captures)
    assert shapes == [(2, 12, 12), (9, 12), (12, 12)] and method([]) == []
    torch.testing.assert_close(*([each.images() for each in run] for run in (together, alone)), rtol=2e-3, atol=2e-3)
    assert float(slope(together)) == pytest.approx(float(slope(alone)), rel=0.02)


def test_the_network_takes_captures_of_different_instruments_at_once():
    captures = [*walls(3.0, 3.2), walls(4.0)[0].with_instrument(background=5.0)]
    method, batches = ut.Learned(), []
    alone = [method(capture).images() for capture in captures]
    method.network.register_forward_pre_hook(lambda module, given: batches.append(len(given[0])))
    torch.testing.assert_close([result.images() for result in method(captures)], alone, rtol=2e-3, atol=2e-3)
    assert batches == [3]

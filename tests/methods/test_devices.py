"""What a CPU can show about running on a GPU."""

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import unmix_torch as ut
from unmix_torch.optim.losses import QuadraticLoss
from unmix_torch.optim.message_passing import neighbours_belief
from unmix_torch.optim.penalties import TotalVariation
from unmix_torch.optim.solver import minimise
from unmix_torch.simulation import load_scene

METHODS = {
    "pixelwise": lambda: ut.Pixelwise(estimator="at_depth"),
    "shin": ut.Shin,
    "oracle": ut.Oracle,
    "unmixing": ut.Unmixing,
    "incremental": lambda: ut.Unmixing(borrowing="incremental", depth_penalty="joint"),
    "slic": lambda: ut.Unmixing(borrowing="slic"),
    "soft": ut.Soft,
    "layers": lambda: ut.Soft(surfaces=2),
    "learned": ut.Learned,
}


class Watch(TorchDispatchMode):
    """Notes the operations that give float64, and counts the reads of a value by the host."""

    def __init__(self):
        super().__init__()
        self.doubles, self.waits = set(), 0

    def __torch_dispatch__(self, operation, types, arguments=(), keywords=None):
        outcome = operation(*arguments, **(keywords or {}))
        if getattr(outcome, "dtype", None) == torch.float64:
            self.doubles.add(str(operation))
        self.waits += "_local_scalar_dense" in str(operation)
        return outcome


@pytest.mark.parametrize("protocol", ["paper", "histogram"])
@pytest.mark.parametrize("name", METHODS)
def test_every_tensor_is_made_on_the_captures_device_and_none_in_float64(name, protocol):
    capture = ut.simulate(load_scene().crop(slice(200, 224), slice(300, 336)), protocol=protocol)
    method = METHODS[name]()
    expected = method(capture)
    # A tensor made with no device is now empty, and fails on meeting the capture's.
    with torch.device("meta"), Watch() as watch:
        result = method(capture)
    assert torch.equal(result.depth, expected.depth) and torch.equal(result.signal, expected.signal)
    assert not watch.doubles


def test_the_solver_waits_for_the_device_once_a_round():
    image = torch.rand(8, 8)
    with torch.no_grad(), Watch() as watch:
        minimise(QuadraticLoss(image, 1.0), TotalVariation(), 1.0, image, tolerance=0, rounds=5)
    assert watch.waits == 4  # the first round is not judged


def test_message_passing_never_waits_for_the_device():
    with Watch() as watch:
        strips = list(neighbours_belief(torch.rand(8, 8, 3), torch.rand(2, 2, 3), torch.exp, torch.rand(2, 8, 8), 2))
    assert len(strips) == 2 and watch.waits == 0

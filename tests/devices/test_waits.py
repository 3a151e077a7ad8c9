"""How often the host waits for a device, which a CPU can count."""

import torch
from torch.utils._python_dispatch import TorchDispatchMode

from unmix_torch.optim.losses import QuadraticLoss
from unmix_torch.optim.message_passing import grid_beliefs
from unmix_torch.optim.penalties import TotalVariation
from unmix_torch.optim.solver import minimise


class Watch(TorchDispatchMode):
    """Counts the reads of a value by the host."""

    waits = 0

    def __torch_dispatch__(self, operation, types, arguments=(), keywords=None):
        self.waits += "_local_scalar_dense" in str(operation)
        return operation(*arguments, **(keywords or {}))


def test_the_solver_waits_for_the_device_once_a_round():
    image = torch.rand(8, 8)
    with torch.no_grad(), Watch() as watch:
        minimise(QuadraticLoss(image, 1.0), TotalVariation(), 1.0, image, tolerance=0, rounds=5)
    assert watch.waits == 4  # the first round is not judged


def test_message_passing_never_waits_for_the_device():
    with Watch() as watch:
        beliefs = grid_beliefs(torch.rand(2, 2, 4, 4, 3), torch.rand(2, 2, 3), torch.exp, torch.rand(2, 2, 2, 4, 4), 2)
    assert beliefs.isfinite().all() and watch.waits == 0

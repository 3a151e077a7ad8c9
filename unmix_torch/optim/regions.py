"""Connected regions, on the image's device. SciPy's take longer to import than a small image takes to reconstruct."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from unmix_torch._kernels.ragged import pick


def label_regions(inside: Tensor) -> Tensor:
    """A number that each 4-connected region of (..., H, W) `inside` has for itself; 0 outside."""
    opens = inside & ~pad(inside, (1, -1))
    run = opens.flatten().cumsum(0).view_as(inside).mul_(inside)
    touching = inside[..., 1:, :] & inside[..., :-1, :] & (opens[..., 1:, :] | opens[..., :-1, :])
    above, below = run[..., :-1, :][touching], run[..., 1:, :][touching]
    root = torch.arange(int(run.max()) + 1, device=inside.device)
    while not torch.equal(above, below):
        root.scatter_reduce_(0, torch.maximum(above, below), torch.minimum(above, below), "amin")
        for _ in range(len(root).bit_length()):  # each pass halves the way to the root
            root = pick(root, root)
        above, below = pick(root, above), pick(root, below)
    return pick(root, run)

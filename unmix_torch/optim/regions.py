"""Connected regions of an image."""

import numpy as np
import torch
from torch import Tensor


def label_regions(inside: Tensor, linked: Tensor | None = None) -> Tensor:
    """A number that each 4-connected region of (..., H, W) `inside` has for itself; 0 outside. It runs on the host.

    Args:
        linked: (2, ..., H, W) whether a pixel may connect to the next row, and to the next column; by default all do.
    """
    from scipy.ndimage import generate_binary_structure, label

    if linked is not None:  # on a grid of twice the size, a link is a pixel between two others
        grid = inside.new_zeros(*inside.shape[:-2], 2 * inside.shape[-2], 2 * inside.shape[-1])
        grid[..., ::2, ::2], grid[..., 1::2, ::2], grid[..., ::2, 1::2] = inside, *(linked & inside)
        return label_regions(grid)[..., ::2, ::2]
    frames = inside.reshape(-1, *inside.shape[-2:]).cpu().numpy()
    within_a_frame = np.zeros((3, 3, 3), bool)
    within_a_frame[1] = generate_binary_structure(2, 1)
    return torch.from_numpy(label(frames, within_a_frame)[0]).view(inside.shape).long().to(inside.device)

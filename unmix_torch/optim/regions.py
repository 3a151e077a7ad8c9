"""Connected regions of an image."""

import numpy as np
import torch
from torch import Tensor


def label_regions(inside: Tensor) -> Tensor:
    """A number that each 4-connected region of (..., H, W) `inside` has for itself; 0 outside. It runs on the host."""
    from scipy.ndimage import generate_binary_structure, label

    frames = inside.reshape(-1, *inside.shape[-2:]).cpu().numpy()
    within_a_frame = np.pad(generate_binary_structure(2, 1)[None], ((1, 1), (0, 0), (0, 0)))
    return torch.from_numpy(label(frames, within_a_frame)[0]).view(inside.shape).long().to(inside.device)

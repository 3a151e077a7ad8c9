"""Small filters on (H, W) images."""

from functools import lru_cache
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn import functional

from unmix_torch._kernels.ragged import pick


def box_sum(image: Tensor, radius: int) -> Tensor:
    """The sum over the square of `radius` around each pixel of an (..., H, W) image, as far as it is in the image."""
    height, width = image.shape[-2:]
    along_rows = functional.pad(image, (radius,) * 4).unfold(-1, width, 1).sum(-2, dtype=image.dtype)
    return along_rows.unfold(-2, height, 1).mT.sum(-3, dtype=image.dtype)


def box_mean(image: Tensor, radius: int) -> Tensor:
    """The mean over the same squares, of an (..., H, W) image."""
    rows, cols = (torch.from_numpy(_lengths_inside(size, radius)).to(image) for size in image.shape[-2:])
    return box_sum(image, radius) / torch.outer(rows, cols)


@lru_cache(maxsize=64)
def _lengths_inside(size: int, radius: int) -> NDArray[np.float32]:
    """(size,) how much of the interval of `radius` around each index lies within `range(size)`."""
    before = np.minimum(np.arange(size), radius)
    return (before + 1 + before[::-1]).astype(np.float32)


def image_sum(image: Tensor) -> Tensor:
    """The sum of an (H, W) image; of a stack of images, each one's, as (..., 1, 1)."""
    return image.sum((-2, -1), keepdim=image.ndim > 2)


def image_mean(image: Tensor) -> Tensor:
    """The mean, likewise."""
    return image.mean((-2, -1), keepdim=image.ndim > 2)


def rows_of(image: Any, rows: slice) -> Any:
    """Some `rows` of an (..., H, W) image. What stands for all rows, such as a number, stays as it is."""
    is_cut = isinstance(image, Tensor) and image.ndim > 1 and image.shape[-2] > 1
    return image[..., rows, :] if is_cut and rows != slice(0, image.shape[-2]) else image


def fill_from_nearest(image: Tensor, known: Tensor) -> Tensor:
    """Give each pixel of an (..., H, W) image that is not `known` the value of the nearest one that is, if any is."""
    from scipy.ndimage import distance_transform_edt

    if known.all() or not known.any():
        return image
    frames = known.cpu().numpy().reshape(-1, *known.shape[-2:])
    nearest = np.arange(frames.size).reshape(frames.shape)
    for frame, index in zip(frames, nearest, strict=True):
        if frame.any() and not frame.all():
            index[:] = index[tuple(distance_transform_edt(~frame, return_distances=False, return_indices=True))]
    return pick(image, torch.from_numpy(nearest).to(image.device)).view_as(image)

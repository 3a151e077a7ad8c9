"""The true depths that come with a benchmark's file."""

from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import torch

from unmix_torch.capture import Truth
from unmix_torch.errors import InputError
from unmix_torch.io.auxiliary import read_array
from unmix_torch.io.files import split_variable


def read_truth(value: Any, source: str | PathLike[str] | None = None) -> Truth:
    """A truth that has depths and no reflectivity. A depth of 0, NaN or infinity is not known.

    Args:
        value: (H, W) metres; their file; "FILE:variable"; or the name of a variable in `source`.
        source: the file of the photons.
    """
    from scipy.ndimage import distance_transform_edt

    if isinstance(value, str) and source is not None and not _names_a_file(value):
        value = f"{split_variable(source)[0]}:{value}"
    if isinstance(value, str | PathLike) and Path(value).suffix.lower() in (".png", ".bmp"):
        raise InputError(f"truth must be in metres, which the picture {value} cannot hold. Save it as .npy or .tif.")
    depth = read_array("truth", value).astype(np.float64)
    depth = depth if depth.ndim == 2 else depth.squeeze()
    if depth.ndim != 2:
        raise InputError(f"truth must be one image of depths in metres, not of the shape {depth.shape}.")
    known = np.isfinite(depth) & (depth != 0)
    if not known.any() or (depth[known] < 0).any():
        raise InputError("truth must hold depths above 0, in metres, with 0 or NaN where they are not known.")
    nearest_known = distance_transform_edt(~known, return_distances=False, return_indices=True)
    layer = torch.tensor(depth[tuple(nearest_known)], dtype=torch.float32)[None]
    return Truth(layer, torch.full_like(layer, torch.nan), None if known.all() else torch.from_numpy(known))


def fit_truth(truth: Truth, shape: tuple[int, ...]) -> Truth:
    """`truth`, unless the image has another `shape`."""
    own = tuple(truth.depth.shape)
    if own != tuple(shape):
        cure = "Transpose it, or check axes and shape." if own[::-1] == tuple(shape) else "Check truth and shape."
        raise InputError(f"truth has the shape {own}, and the image {tuple(shape)}. {cure}")
    return truth


def _names_a_file(text: str) -> bool:
    """Whether it is a file, FILE:variable, or by its suffix a file that is missing."""
    file, _ = split_variable(text)
    is_path = Path(text.partition(":")[0]).suffix.lower() in (".npy", ".npz", ".mat", ".h5", ".tif", ".tiff", ".csv")
    return is_path or Path(file).expanduser().is_file()

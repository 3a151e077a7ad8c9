"""Depth images and camera images as people have them: of any type and unit, and with holes."""

from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from unmix_torch.errors import InputError, check_number, warn
from unmix_torch.io.auxiliary import read_array
from unmix_torch.io.files import reading

PICTURES = (".png", ".jpg", ".jpeg", ".bmp", ".pgm", ".ppm", ".pfm", ".webp")
MILLIMETRE = 1e-3
FARTHEST_ROOM = 100.0  # metres; depth cameras see less far, so a greater median depth is probably in millimetres


def read_depth(source: Any, scale: float | None) -> NDArray[np.float64]:
    """(H, W) metres, with NaN in the holes. `Scene.from_rgbd` describes the arguments."""
    stored = _read("depth", source)
    if stored.ndim == 3 and 1 in (stored.shape[0], stored.shape[2]):
        stored = stored[0] if stored.shape[0] == 1 else stored[..., 0]
    if stored.ndim != 2:
        raise InputError(f"The depth must be one image of (rows, columns), not of the shape {stored.shape}.")
    depth = np.where(np.isfinite(stored) & (stored != 0), stored.astype(np.float64), np.nan)
    if np.isnan(depth).all():
        raise InputError("The depth has no known pixel: all are 0, NaN or infinite.")
    if np.nanmin(depth) < 0:
        raise InputError("The depth holds negative values. Mark holes by 0 or NaN.")
    if scale is None:
        return depth * _usual_unit(stored, float(np.nanmedian(depth)), _is_picture(source))
    check_number("depth_scale", scale, exclusive=True)
    return depth * scale if scale < 1 else depth / scale  # no one stores depths in units longer than a metre


def read_view(source: Any) -> NDArray[np.float64]:
    """(H, W) grey or (H, W, 3) colour values. Those of 8 or 16 bits are scaled so that white is 1."""
    view = _read("intensity", source)
    if view.ndim == 3 and view.shape[0] <= 4 < view.shape[2]:
        view = np.moveaxis(view, 0, -1)
    if view.ndim == 3 and view.shape[2] <= 4:  # a second or fourth channel is transparency
        view = view[..., :3] if view.shape[2] >= 3 else view[..., 0]
    elif view.ndim != 2:
        raise InputError(f"The image must be grey or colour, not of the shape {view.shape}.")
    if not (np.isfinite(view) & (view >= 0)).all():
        raise InputError("The image must be finite and not negative.")
    return view.astype(np.float64) / (np.iinfo(view.dtype).max if view.dtype in (np.uint8, np.uint16) else 1)


def fill_from_nearest(depth: NDArray, holes: NDArray[np.bool_]) -> NDArray:
    """Give each hole the depth of the nearest pixel that is none."""
    from scipy.ndimage import distance_transform_edt

    return depth[tuple(distance_transform_edt(holes, return_distances=False, return_indices=True))]


def read_picture(file: str | PathLike[str]) -> NDArray:
    """A picture's values with all their bits: (H, W), or (H, W, 3) for colour."""
    from PIL import Image

    with reading(file) as path, Image.open(path) as picture:
        is_grey = len(picture.getbands()) == 1 and picture.mode != "P"
        return np.array(picture if is_grey else picture.convert("RGB"))


def _read(name: str, source: Any) -> NDArray:
    return read_picture(source) if _is_picture(source) else read_array(name, source)


def _is_picture(source: Any) -> bool:
    return isinstance(source, str | PathLike) and Path(source).suffix.lower() in PICTURES


def _usual_unit(stored: NDArray, median: float, is_picture: bool) -> float:
    """Metres a unit, for depths that come without a scale."""
    is_whole = stored.dtype.kind in "iu"
    if is_picture and is_whole:
        if stored.itemsize == 1:
            raise InputError("The depth picture has 8 bits. Save it with 16, in millimetres, or give depth_scale.")
        return MILLIMETRE
    if median > FARTHEST_ROOM:
        taken = "are whole numbers, so they are taken as such" if is_whole else "are taken as metres"
        warn(
            f"The depths, with a median of {median:g}, look like millimetres. They {taken}. "
            "Save them in metres, or give Scene.from_rgbd a depth_scale: 0.001 for millimetres, 1 for metres."
        )
    return MILLIMETRE if is_whole and median > FARTHEST_ROOM else 1.0

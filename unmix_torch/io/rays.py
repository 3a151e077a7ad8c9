"""The direction in which each pixel looks, as (H, W, 3) unit vectors: x to the right, y down and z forward."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from unmix_torch.errors import InputError
from unmix_torch.io.auxiliary import read_array

DEFAULT_FIELD_OF_VIEW = 20.0  # degrees

Rays = NDArray[np.float64]


def focal_length(width: int, field_of_view: float | None) -> float:
    """In pixels, of a pinhole that sees `field_of_view` degrees across `width` square pixels."""
    return width / 2 / math.tan(math.radians(field_of_view or DEFAULT_FIELD_OF_VIEW) / 2)


def pinhole_rays(shape: Sequence[int], field_of_view: float | None) -> Rays:
    """Those of a pinhole camera whose axis passes through the middle of the image."""
    height, width = shape
    row, col = np.indices((height, width))
    forward = np.full(row.shape, focal_length(width, field_of_view))
    return _unit(np.stack([col - (width - 1) / 2, row - (height - 1) / 2, forward], -1))


def read_rays(source: Any) -> Rays:
    """From an array or a file of (H, W, 3) vectors of any length, or of (H, W, 2) azimuths and elevations.

    The angles are in degrees. The azimuth a turns to the right, and the elevation e upward:

        (x, y, z) = (cos e sin a, -sin e, cos e cos a)
    """
    try:
        values = read_array("rays", source).astype(np.float64)
    except InputError as error:
        raise InputError(str(error).replace("instrument.rays", "rays")) from error
    if values.ndim != 3 or values.shape[-1] not in (2, 3):
        raise InputError(
            "rays must hold (rows, columns, 3) vectors, or (rows, columns, 2) azimuths and elevations in degrees. "
            f"Its shape is {values.shape}."
        )
    is_unknown = ~np.isfinite(values).all(-1)
    if values.shape[-1] == 3:
        is_unknown |= ~values.any(-1)
    if is_unknown.any():
        row, col = np.argwhere(is_unknown)[0]
        raise InputError(
            f"rays gives no direction for {is_unknown.sum():,} pixels: row {row}, column {col} has {values[row, col]}."
        )
    if values.shape[-1] == 3:
        return _unit(values)
    if (steepest := np.abs(values[..., 1]).max(initial=0)) > 90:
        raise InputError(f"rays has an elevation of {steepest:g} degrees. Give the azimuth first, then the elevation.")
    azimuth, elevation = np.radians(np.moveaxis(values, -1, 0))
    return np.stack([np.cos(elevation) * np.sin(azimuth), -np.sin(elevation), np.cos(elevation) * np.cos(azimuth)], -1)


def rays_of_result(rays: Rays, shape: Sequence[int], upsample: int = 1, crop: Sequence[int] | None = None) -> Rays:
    """The rays of a result of `shape`, from its own, from those of its capture, or from those of the whole sensor.

    Args:
        upsample: how many times finer the result is than its capture.
        crop: top, bottom, left and right of the capture in the sensor's image.
    """
    coarse_shape = tuple(size // upsample for size in shape)
    if rays.shape[:2] == tuple(shape):
        return rays
    if crop is not None and rays.shape[:2] != coarse_shape:
        top, bottom, left, right = crop
        if upsample > 1 and all(
            size % upsample == 0 and size >= end * upsample
            for size, end in zip(rays.shape, (bottom, right), strict=False)
        ):
            raise InputError("With crop and upsample, rays could be for either grid. Give the rays of the crop alone.")
        if rays.shape[0] >= bottom and rays.shape[1] >= right:
            return _subdivided(rays, upsample)[top * upsample : bottom * upsample, left * upsample : right * upsample]
    if rays.shape[:2] == coarse_shape:
        return _subdivided(rays, upsample)
    raise InputError(
        f"rays is for {rays.shape[0]} rows x {rays.shape[1]} columns, but the image has {shape[0]} x {shape[1]}. "
        "Give a ray for each pixel; or, if the capture was cropped, give crop too."
    )


def _subdivided(rays: Rays, factor: int) -> Rays:
    """The rays at the centres of `factor` x `factor` parts of each pixel. The outermost are extrapolated."""
    if factor == 1:
        return rays
    from scipy.interpolate import make_interp_spline

    for axis, size in enumerate(rays.shape[:2]):
        centres = (np.arange(size * factor) + 0.5) / factor - 0.5
        rays = make_interp_spline(np.arange(size), rays, k=min(size - 1, 1), axis=axis)(centres)
    return _unit(rays)


def _unit(vectors: Rays) -> Rays:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)

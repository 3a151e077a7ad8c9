"""The points of a result, for every format of point cloud."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from unmix_torch.physics.instrument import SPEED_OF_LIGHT
from unmix_torch.result import Result

DEFAULT_FIELD_OF_VIEW = 20.0  # degrees
FLYING_PULSE_WIDTHS, FLYING_MEDIANS = 2, 3


class Cloud(NamedTuple):
    """(3, points) `xyz` in metres, x to the right, y down and z forward; the others are (points,)."""

    xyz: NDArray[np.float64]
    signal: NDArray[np.float32]
    brightness: NDArray[np.float32]  # from 0 to 1
    layer: NDArray[np.intp]
    layers: NDArray[np.intp]  # of the point's pixel


def focal_length(width: int, field_of_view: float | None) -> float:
    """In pixels, of a pinhole that sees `field_of_view` degrees across `width` square pixels."""
    return width / 2 / math.tan(math.radians(field_of_view or DEFAULT_FIELD_OF_VIEW) / 2)


def flying_limit(result: Result) -> float:
    """The `depth_std` in metres above which a depth may lie between two surfaces.

    On one surface, a depth is known to within a pulse width. The median spares an image that is uncertain all over.
    """
    if result.depth_std is None or not result.valid.any():
        return math.inf
    pulse_width = (result.instrument.get("pulse_sigma") or 0) * SPEED_OF_LIGHT / 2
    return max(FLYING_PULSE_WIDTHS * pulse_width, FLYING_MEDIANS * float(result.depth_std[result.valid].median()))


def point_cloud(result: Result, field_of_view: float | None, max_depth_std: float | None) -> Cloud:
    """A point for each surface of each valid pixel of a result on the CPU. A depth is the distance along a ray."""
    depth, signal = result.surfaces()
    kept = present = result.valid & (depth if result.layer_depth is None else result.layer_depth).isfinite()
    if result.depth_std is not None:  # it is that of the strongest return
        limit = flying_limit(result) if max_depth_std is None else max_depth_std
        kept = present & ~((result.depth_std > limit) & (depth == result.depth))
    layer, row, col = np.nonzero(kept.numpy())
    height, width = result.depth.shape
    focal = np.full(len(row), focal_length(width, field_of_view))
    rays = np.stack([col - (width - 1) / 2, row - (height - 1) / 2, focal])
    photons = signal[kept].numpy()
    white = max(float(np.percentile(photons, 99)), 1e-30) if len(row) else 1
    xyz = rays * (depth[kept].numpy() / np.linalg.norm(rays, axis=0))
    return Cloud(xyz, photons, np.clip(photons / white, 0, 1), layer, present.sum(0).numpy()[row, col])

"""The points of a result, for every format of point cloud."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from unmix_torch.io.rays import Rays, pinhole_rays
from unmix_torch.physics.instrument import SPEED_OF_LIGHT
from unmix_torch.result import Result

FLYING_PULSE_WIDTHS, FLYING_MEDIANS = 2, 3
WHITE_PERCENTILE = 99  # of the points' signal, so that a few glints do not darken the rest


class Cloud(NamedTuple):
    """(3, points) `xyz` in metres, x to the right, y down and z forward; the others are (points,)."""

    xyz: NDArray[np.float64]
    signal: NDArray[np.float32]
    brightness: NDArray[np.float32]  # from 0 to 1
    layer: NDArray[np.intp]
    layers: NDArray[np.intp]  # of the point's pixel


def flying_limit(result: Result) -> float:
    """The `depth_std` in metres above which a depth may lie between two surfaces.

    On one surface, a depth is known to within a pulse width. The median spares an image that is uncertain all over.
    """
    if result.depth_std is None or not result.valid.any():
        return math.inf
    speed = SPEED_OF_LIGHT / result.instrument.get("refractive_index", 1)
    pulse_width = (result.instrument.get("pulse_sigma") or 0) * speed / 2
    return max(FLYING_PULSE_WIDTHS * pulse_width, FLYING_MEDIANS * float(result.depth_std[result.valid].median()))


def point_cloud(
    result: Result, field_of_view: float | None, max_depth_std: float | None, rays: Rays | None = None
) -> Cloud:
    """A point for each surface of each valid pixel of a result on the CPU. A depth is the distance along a ray.

    Args:
        field_of_view: degrees across the image's width, for a pinhole.
        max_depth_std: metres; less certain points are left out. By default the `flying_limit`.
        rays: (H, W, 3) unit vectors, in place of the pinhole's.
    """
    depth, signal = result.surfaces()
    kept = present = result.valid & (depth if result.layer_depth is None else result.layer_depth).isfinite()
    if result.depth_std is not None:  # it is that of the strongest return
        limit = flying_limit(result) if max_depth_std is None else max_depth_std
        kept = present & ~((result.depth_std > limit) & (depth == result.depth))
    layer, row, col = np.nonzero(kept.numpy())
    if rays is None:
        rays = pinhole_rays(result.depth.shape, field_of_view)
    xyz, layers = rays[row, col].T * depth[kept].numpy(), present.sum(0).numpy()[row, col]
    photons = signal[kept].numpy()
    white = max(float(np.percentile(photons, WHITE_PERCENTILE)), 1e-30) if len(row) else 1
    return Cloud(xyz, photons, np.clip(photons / white, 0, 1), layer, layers)

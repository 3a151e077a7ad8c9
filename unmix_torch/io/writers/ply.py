"""A point cloud in binary PLY."""

from pathlib import Path

import numpy as np

from unmix_torch.io.rays import DEFAULT_FIELD_OF_VIEW as DEFAULT_FIELD_OF_VIEW
from unmix_torch.io.rays import Rays
from unmix_torch.io.writers.cloud import point_cloud
from unmix_torch.result import Result

PROPERTIES = {"x": "float", "y": "float", "z": "float", "signal": "float"}
PROPERTIES |= {"red": "uchar", "green": "uchar", "blue": "uchar", "layer": "uchar"}
DTYPES = {"float": "<f4", "uchar": "u1"}


def write_ply(
    result: Result,
    path: Path,
    field_of_view: float | None = None,
    max_depth_std: float | None = None,
    rays: Rays | None = None,
) -> None:
    """Write the points of a result on the CPU, in metres: x to the right, y down, z forward.

    The options are those of `point_cloud`.
    """
    cloud = point_cloud(result, field_of_view, max_depth_std, rays)
    points = np.empty(len(cloud.layer), [(name, DTYPES[kind]) for name, kind in PROPERTIES.items()])
    points["x"], points["y"], points["z"] = cloud.xyz
    points["signal"], points["layer"] = cloud.signal, cloud.layer
    points["red"] = points["green"] = points["blue"] = np.rint(255 * cloud.brightness)
    header = ["ply", "format binary_little_endian 1.0", f"element vertex {len(points)}"]
    header += [f"property {kind} {name}" for name, kind in PROPERTIES.items()]
    path.write_bytes("\n".join([*header, "end_header\n"]).encode() + points.tobytes())

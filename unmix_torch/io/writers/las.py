"""A point cloud in LAS 1.4."""

from pathlib import Path
from typing import Any

import numpy as np

from unmix_torch.io.rays import Rays
from unmix_torch.io.writers.cloud import point_cloud
from unmix_torch.result import Result

FINEST_STEP = 1e-5  # metres
MOST_RETURNS = 15  # that the format can number


def write_las(
    result: Result, path: Path, field_of_view: float | None, max_depth_std: float | None, rays: Rays | None = None
) -> None:
    """Write the points of a result on the CPU, in metres. As GIS tools expect, z is up; y is forward.

    The options are those of `point_cloud`.
    """
    import laspy

    cloud = point_cloud(result, field_of_view, max_depth_std, rays)
    right, down, forward = cloud.xyz
    header = laspy.LasHeader(version="1.4", point_format=7)
    header.generating_software = "unmix_torch"
    header.global_encoding.wkt = True  # the standard demands it of this point format
    header.add_extra_dim(laspy.ExtraBytesParams("signal", "f4", "mean signal photons"))
    header.scales = np.full(3, max(FINEST_STEP, np.abs(cloud.xyz).max(initial=0) / 2e9))  # coordinates are int32
    points = laspy.LasData(header, laspy.ScaleAwarePointRecord.zeros(len(cloud.layer), header=header))
    points.x, points.y, points.z = right, forward, -down
    points.intensity = points.red = points.green = points.blue = np.rint(65535 * cloud.brightness).astype(np.uint16)
    points.return_number = np.minimum(cloud.layer + 1, MOST_RETURNS)
    points.number_of_returns = np.minimum(cloud.layers, MOST_RETURNS)
    points.signal = cloud.signal
    with laspy.open(path, "w", header=header) as writer:
        writer.write_points(points.points)
        _state_range_of_signal(writer.header, points.points)


def _state_range_of_signal(header: Any, points: Any) -> None:
    """laspy takes the range of an extra dimension from the first point alone, so show it the two extremes."""
    (signal,) = header.vlrs.get("ExtraBytesVlr")[0].extra_bytes_structs
    if not len(points):
        signal.options = 0  # states no range
    elif hasattr(signal, "grow"):  # older versions state none
        for index in (points["signal"].argmin(), points["signal"].argmax()):
            signal.grow(points[index : index + 1])

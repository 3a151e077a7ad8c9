import math
from dataclasses import replace

import laspy
import numpy as np
import plyfile
import pytest
import torch

import unmix_torch as ut
from unmix_torch.io.writers.las import write_las
from unmix_torch.io.writers.ply import write_ply


@pytest.mark.parametrize("nearest", [2.0, 90_000.0])
def test_las_holds_each_surface_with_z_up(tmp_path, nearest):
    depth = nearest + torch.arange(15.0).view(3, 5)
    layers = torch.stack([depth, torch.where(depth < nearest + 4, depth + 1, torch.nan)])
    result = ut.Result(depth, depth, depth, depth > nearest, layer_depth=layers, layer_signal=layers - nearest)
    result.save(tmp_path, formats=["las"], field_of_view=90)
    points = laspy.read(tmp_path / "points.las")
    further = [*range(1, 15), 2, 3, 4]
    np.testing.assert_allclose(np.linalg.norm(points.xyz, axis=1), np.add(nearest, further), atol=1e-4)
    np.testing.assert_array_equal(points.signal, further)
    assert list(points.return_number) == [1] * 14 + [2] * 3
    assert list(points.number_of_returns) == [2] * 3 + [1] * 11 + [2] * 3
    assert points.xyz[3] / points.y[3] == pytest.approx([2 / 2.5, 1, 1 / 2.5], abs=1e-4)  # the top right pixel

    write_las(replace(result, valid=depth < 0), tmp_path / "empty.las", None, None)
    assert laspy.read(tmp_path / "empty.las").header.point_count == 0


def test_depths_between_two_surfaces_are_left_out(tmp_path):
    radius = torch.hypot(*torch.meshgrid(*2 * [torch.arange(64.0) - 30], indexing="ij"))
    result = ut.reconstruct(ut.simulate(ut.Scene(2.0 + (radius > 20), torch.ones(64, 64))), ut.Soft())

    def between_and_all(**options):
        write_ply(result, tmp_path / "points.ply", **options)
        points = plyfile.PlyData.read(tmp_path / "points.ply", mmap=False)["vertex"]
        distance = np.linalg.norm([points[axis] for axis in "xyz"], axis=0)
        return np.sum(np.abs(distance - 2.5) < 0.4), len(distance)

    flying, everything = between_and_all(max_depth_std=math.inf)
    assert flying > 20 and everything == result.valid.sum()
    flying, kept = between_and_all()
    assert flying == 0 and kept > 0.8 * everything
    with pytest.raises(ut.InputError, match="max_depth_std"):
        result.save(tmp_path, max_depth_std=-1)

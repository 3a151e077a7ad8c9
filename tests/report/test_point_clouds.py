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
from unmix_torch.report.folder import check_output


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


def wall(shape):
    depth = 2 + torch.rand(shape, generator=torch.Generator().manual_seed(0))
    return ut.Result(depth, 10 * depth, depth, depth > 0)


def saved_points(folder):
    ply = plyfile.PlyData.read(folder / "points.ply", mmap=False)["vertex"]
    xyz = np.stack([ply[axis] for axis in "xyz"], -1)
    np.testing.assert_allclose(laspy.read(folder / "points.las").xyz, xyz[:, [0, 2, 1]] * [1, 1, -1], atol=2e-5)
    return xyz


@pytest.fixture
def no_picture(monkeypatch):
    monkeypatch.setattr("unmix_torch.report.folder._write_overview", lambda result, truth, path: path.touch())


def test_the_las_header_states_the_range_of_signal(tmp_path):
    result = wall((3, 5))
    write_las(result, tmp_path / "a.las", None, None)
    record = (tmp_path / "a.las").read_bytes()[375 + 54 :]  # after the file's header and the record's own
    assert record[4:10] == b"signal"
    if record[3] & 0b110:  # the bits that say that there is a range
        low, high = (np.frombuffer(record, "<f8", 1, offset)[0] for offset in (64, 88))
        assert (low, high) == (result.signal.min(), result.signal.max())


@pytest.mark.parametrize("form", ["vectors", "angles", "file"])
def test_points_lie_along_the_given_rays(tmp_path, no_picture, form):
    angles = np.array([[[0, 0], [90, 0], [180, 0]], [[0, 90], [-45, 0], [0, -30]]])
    root = math.sqrt
    vectors = np.array(
        [[[0, 0, 1], [1, 0, 0], [0, 0, -1]], [[0, -1, 0], [-root(0.5), 0, root(0.5)], [0, 0.5, root(0.75)]]]
    )
    np.savez(tmp_path / "rig.npz", other=np.ones(9), look=angles)
    result = wall((2, 3))
    rays = {"vectors": 7 * vectors, "angles": torch.tensor(angles), "file": f"{tmp_path}/rig.npz:look"}[form]
    result.save(tmp_path, formats=["ply", "las"], rays=rays)
    np.testing.assert_allclose(
        saved_points(tmp_path), (vectors * result.depth.numpy()[..., None]).reshape(-1, 3), atol=1e-6
    )


@pytest.mark.parametrize("upsample", [1, 3])
@pytest.mark.parametrize("crop", [None, [1, 5, 2, 8]])
def test_the_sensors_rays_serve_a_cropped_and_a_finer_result(tmp_path, no_picture, upsample, crop):
    def angles(factor):
        row, col = (np.indices((6 * factor, 8 * factor)) + 0.5) / factor
        return np.stack([col - 4, 3 - row], -1)  # a degree a pixel

    top, bottom, left, right = crop or [0, 6, 0, 8]
    capture = ut.load(np.ones((bottom - top, right - left, 4), int), axes=["row", "col", "bin"], bin_width="1ns")
    result = wall([upsample * size for size in capture.shape])
    result.save(tmp_path, formats=["ply", "las"], rays=angles(1), crop=crop, capture=capture)
    x, y, z = saved_points(tmp_path).T
    expected = angles(upsample)[top * upsample : bottom * upsample, left * upsample : right * upsample]
    found = np.degrees([np.arctan2(x, z), np.arctan2(-y, np.hypot(x, z))]).T
    np.testing.assert_allclose(found, expected.reshape(-1, 2), atol=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rays": np.ones((3, 2, 3))}, "3 rows x 2 columns, but the image has 2 x 3"),
        ({"rays": np.ones((6, 3))}, r"shape is \(6, 3\)"),
        ({"rays": np.zeros((2, 3, 3))}, "no direction for 6 pixels"),
        ({"rays": np.full((2, 3, 2), np.nan)}, "no direction"),
        ({"rays": np.full((2, 3, 2), 120)}, "elevation of 120"),
        ({"rays": np.ones((2, 3, 3)), "field_of_view": 30}, "not both"),
        ({"rays": "missing.npy"}, "^rays: "),
    ],
)
def test_unusable_rays_are_refused(tmp_path, options, message):
    with pytest.raises(ut.InputError, match=message):
        wall((2, 3)).save(tmp_path, formats=["ply"], **options)
    assert not list(tmp_path.iterdir())


def test_rays_that_do_not_fit_are_refused_before_the_work(tmp_path):
    capture = ut.load(np.ones((2, 3, 4), int), axes=["row", "col", "bin"], bin_width="1ns")
    check_output(tmp_path, rays=np.ones((8, 8, 3)), crop=[0, 2, 0, 3], capture=capture)
    with pytest.raises(ut.InputError, match="8 rows x 8 columns"):
        check_output(tmp_path, rays=np.ones((8, 8, 3)), capture=capture)
    with pytest.raises(ut.InputError, match="either grid"):
        check_output(tmp_path, rays=np.ones((8, 8, 3)), crop=[0, 2, 0, 3], capture=capture.changed(upsample=2))

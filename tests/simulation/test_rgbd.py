"""Scenes from depth cameras."""

import numpy as np
import pytest
import torch
from PIL import Image

import unmix_torch as ut
from unmix_torch.io.captures import save_capture
from unmix_torch.simulation import find_scenes, load_scene

pytestmark = pytest.mark.filterwarnings("error::unmix_torch.UnmixWarning")
MILLIMETRES = np.full((12, 16), 2000, np.uint16)
MILLIMETRES[:, 8:] = 3500
MILLIMETRES[2, 2] = MILLIMETRES[9, 12] = 0
FILLED = np.where(np.arange(16) < 8, 2.0, 3.5) * np.ones((12, 1))
RED = np.zeros((12, 16, 3), np.uint8) + np.uint8([255, 0, 0])


def save_pair(folder, depth=MILLIMETRES, image=RED):
    folder.mkdir(parents=True)
    Image.fromarray(depth).save(folder / "depth.png")
    Image.fromarray(image).save(folder / "image.png")
    return folder


@pytest.mark.parametrize(
    ("depth", "image", "scale"),
    [
        (MILLIMETRES, RED, 0.001),
        (MILLIMETRES, np.dstack([RED, RED[..., 0]]), 1000),
        (np.where(MILLIMETRES, MILLIMETRES / 1000, np.nan), np.full((12, 16), 0.299), None),
        (torch.tensor(MILLIMETRES / 1000)[None], torch.tensor(RED).permute(2, 0, 1) / 255, None),
    ],
)
def test_arrays_of_any_kind_give_one_scene(depth, image, scale):
    scene = ut.Scene.from_rgbd(depth, image, depth_scale=scale)
    np.testing.assert_allclose(scene.depth, FILLED)
    np.testing.assert_allclose(scene.intensity, 0.299, rtol=1e-6)
    np.testing.assert_array_equal(scene.known, MILLIMETRES > 0)


def test_files_give_it_too(tmp_path):
    np.savez(tmp_path / "a.npz", depth=MILLIMETRES / 1000, intensity=RED)
    grey = np.full((12, 16), round(0.299 * 65535), np.uint16)
    for path in (tmp_path / "a.npz", save_pair(tmp_path / "colour"), save_pair(tmp_path / "grey", image=grey)):
        scene = load_scene(path)
        np.testing.assert_allclose(scene.depth, FILLED)
        np.testing.assert_allclose(scene.intensity, 0.299, rtol=1e-4)
        assert (~scene.known).sum() == 2


@pytest.mark.parametrize("make", [ut.Scene.from_rgbd, ut.Scene], ids=["from_rgbd", "as it is"])
def test_a_hole_takes_no_more_light_than_its_neighbours_and_is_not_scored(make, tmp_path):
    capture = ut.simulate(make(MILLIMETRES / 1000, RED[..., 0]), protocol="histogram", crop=[1, 11, 1, 9])
    assert capture.truth.signal[1, 1] == capture.truth.signal[1, 2]
    save_capture(capture, tmp_path / "capture.npz")
    depth = capture.truth.depth + 0.01
    depth[1, 1] = 9
    result = ut.Result(depth, capture.truth.signal + 1, capture.truth.signal, depth > 0)
    for each in (capture, ut.load(tmp_path / "capture.npz")):
        assert ut.score(result, each)["depth_rmse"] == pytest.approx(0.01, rel=1e-4)


def test_millimetres_and_wrapping_are_warned_of():
    with pytest.warns(ut.UnmixWarning, match="look like millimetres.*taken as such"):
        np.testing.assert_allclose(ut.Scene.from_rgbd(MILLIMETRES, RED).depth, FILLED)
    with pytest.warns(ut.UnmixWarning, match="look like millimetres.*taken as metres"):
        far = ut.Scene.from_rgbd(MILLIMETRES * 1.0, RED)
    with pytest.warns(ut.UnmixWarning, match="100.0% of them wrap.*millimetres"):
        ut.simulate(far)
    near = ut.Scene.from_rgbd(MILLIMETRES, RED, 0.001)
    with pytest.warns(ut.UnmixWarning, match=r"50.0% of them wrap.*2\.998 m"):
        ut.simulate(near, period="20ns")
    ut.simulate(near, period="20ns", gate=["10ns", "30ns"])


@pytest.mark.parametrize(
    ("depth", "image", "cause"),
    [
        (FILLED[:5], RED, "one grid"),
        (0 * FILLED, RED, "no known pixel"),
        (-FILLED, RED, "negative"),
        (RED, RED, "one image"),
        (FILLED, FILLED * np.nan, "finite"),
        ("absent.png", RED, "no such file"),
    ],
)
def test_bad_images_are_refused(depth, image, cause):
    with pytest.raises(ut.InputError, match=cause):
        ut.Scene.from_rgbd(depth, image)


def test_bad_files_are_refused(tmp_path):
    np.savez(tmp_path / "other.npz", z=FILLED)
    (tmp_path / "cut.npz").write_bytes(b"PK")
    save_pair(tmp_path / "coarse", depth=RED[..., 0])
    for name, cause in {"other.npz": "holds z", "cut.npz": "damaged", "coarse": "8 bits", "": "folder of"}.items():
        with pytest.raises(ut.InputError, match=cause):
            load_scene(tmp_path / name)


def test_a_folder_or_a_group_stands_for_its_scenes(tmp_path, monkeypatch):
    group = tmp_path / "scenes/benchmark"
    save_pair(group / "b")
    np.savez(group / "a.npz", depth=FILLED, intensity=RED)
    (group / "notes").mkdir()
    assert find_scenes([group, "Motorcycle"]) == [str(group / "a.npz"), str(group / "b"), "Motorcycle"]
    monkeypatch.setenv("UNMIX_DATA", str(tmp_path))
    monkeypatch.chdir(tmp_path)
    (tmp_path / "benchmark/.hydra").mkdir(parents=True)  # as output=benchmark makes it
    (tmp_path / "benchmark/result.npz").touch()
    assert find_scenes("benchmark") == ["a.npz", "b"]

import numpy as np
import pytest
import torch
from PIL import Image

from unmix_torch import InputError, Scene
from unmix_torch.simulation import load_scene

DISPARITY = np.array([[0, 50, 100], [0, 60, 120]])
FILLED = np.array([[50, 50, 100], [60, 60, 120]])


@pytest.mark.parametrize("dmin", [None, 270])
def test_the_2005_layout(tmp_path, dmin):
    Image.new("RGB", (3, 2), (255, 0, 0)).save(tmp_path / "view1.png")
    Image.fromarray(DISPARITY.astype(np.uint8)).save(tmp_path / "disp1.png")
    if dmin:
        (tmp_path / "dmin.txt").write_text(f"{dmin}\n")
    scene = load_scene(tmp_path)
    np.testing.assert_allclose(scene.depth, 3740 * 0.16 / (FILLED + (dmin or 200)), rtol=1e-6)
    np.testing.assert_allclose(scene.intensity, 0.299, rtol=1e-6)


def test_the_2014_layout(tmp_path):
    Image.new("RGB", (3, 2)).save(tmp_path / "im0.png")
    bottom_up = np.where(DISPARITY, DISPARITY, np.inf)[::-1].astype("<f4")
    (tmp_path / "disp0GT.pfm").write_bytes(b"Pf\n3 2\n-1.0\n" + bottom_up.tobytes())
    (tmp_path / "calib.txt").write_text("cam0=[1000.5 0 3; 0 1000.5 2; 0 0 1]\ndoffs=30.5\nbaseline=190\n")
    np.testing.assert_allclose(load_scene(tmp_path).depth, 1000.5 * 0.19 / (FILLED + 30.5), rtol=1e-6)


def test_the_embedded_scene_needs_no_data(monkeypatch):
    monkeypatch.delenv("UNMIX_DATA", raising=False)
    scene = load_scene()
    assert scene.depth.shape == (500, 741)
    assert 2 < scene.depth.min() < scene.depth.max() < 6


def test_scenes_are_found_by_name(data):
    assert load_scene("art").depth.shape == (555, 695)


def test_a_missing_or_empty_scene_is_refused(tmp_path):
    with pytest.raises(InputError, match="Motorcycle"):
        load_scene(tmp_path / "nothing")
    with pytest.raises(InputError, match="disp1.png"):
        load_scene(tmp_path)


@pytest.mark.parametrize("depth", [torch.ones(3, 2), torch.ones(6), -torch.ones(2, 3), torch.full((2, 3), torch.nan)])
def test_bad_images_are_refused(depth):
    with pytest.raises(InputError, match="depth and intensity"):
        Scene(depth, torch.ones(2, 3))

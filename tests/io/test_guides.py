import numpy as np
import pytest
import torch
from PIL import Image
from scipy.io import savemat

import unmix_torch as ut
from unmix_torch.io.guides import read_guides

COLOUR = np.random.default_rng(0).integers(0, 256, (8, 12, 3)).astype(np.uint8)
COLOUR[0, 0] = 255


@pytest.fixture(scope="module")
def capture():
    return ut.load(np.ones((4, 6, 100), int), axes=["row", "col", "bin"], bin_width="80ps")


def test_every_form_of_an_image_gives_the_same_guide(capture, tmp_path):
    cell = np.empty((1, 1), object)
    cell[0, 0] = COLOUR
    savemat(tmp_path / "both.mat", {"camera": cell, "other": np.eye(3)})
    np.save(tmp_path / "first.npy", COLOUR.transpose(2, 0, 1) / 255)
    Image.fromarray(COLOUR).save(tmp_path / "plain.tif")
    Image.fromarray(COLOUR).convert("RGBA").save(tmp_path / "opacity.png")
    turned = Image.Exif()
    turned[0x0112] = 3  # stored upside down, as a camera does
    Image.fromarray(COLOUR[::-1, ::-1]).save(tmp_path / "turned.png", exif=turned)
    files = [
        f"{tmp_path}/{name}" for name in ("both.mat:camera", "first.npy", "plain.tif", "opacity.png", "turned.png")
    ]
    for source in (COLOUR, torch.from_numpy(COLOUR), COLOUR.tolist(), *files):
        assert np.allclose(ut.with_guide(capture, source).guide.permute(1, 2, 0), COLOUR / 255, atol=1e-6)


def test_sixteen_bits_are_kept(capture, tmp_path):
    grey = np.arange(96, dtype=np.uint16).reshape(8, 12) * 600
    Image.fromarray(grey).save(tmp_path / "deep.png")
    assert np.allclose(ut.with_guide(capture, tmp_path / "deep.png").guide[0], grey / grey.max())


def test_a_crop_cuts_the_guide_too(capture):
    part = ut.with_guide(capture, COLOUR, 2).crop(slice(1, 3), slice(2, 5))
    assert np.allclose(part.guide.permute(1, 2, 0), COLOUR[2:6, 4:10] / 255)


def test_a_movies_pictures_come_in_the_order_of_their_numbers(tmp_path):
    for number in (10, 9, 1):
        Image.fromarray(COLOUR).save(tmp_path / f"frame{number}.png")
    for source in (tmp_path, f"{tmp_path}/frame*.png"):
        assert [file.stem for file in read_guides(source)] == ["frame1", "frame9", "frame10"]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"guide": np.ones((8, 8))}, "aspect ratios differ"),
        ({"guide": np.ones((12, 8))}, "Transpose"),
        ({"guide": np.full((8, 12), np.nan)}, "missing"),
        ({"guide": np.ones(12)}, "must be an image"),
        ({"guide": np.ones((5, 8, 12))}, "holds 5 images"),
        ({"guide": []}, "guide"),
        ({"guide": True}, "guide"),
        ({"guide": "absent.png"}, "guide: .*no such file"),
        ({"guide": "damaged.png"}, "guide: .*damaged"),
        *(({"upsample": factor}, "upsample must be a whole number") for factor in (0, 2.5, 1000, "2", True)),
    ],
)
def test_bad_keys_are_refused_by_name(capture, keys, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "damaged.png").write_bytes(b"\x89PNG\r\n\x1a\n and no more")
    with pytest.raises(ut.InputError, match=message):
        ut.with_guide(capture, **keys)

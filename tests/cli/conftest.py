import sys
from dataclasses import dataclass

import numpy as np
import pytest

from unmix_torch.cli.main import main


@dataclass
class Run:
    status: int
    out: str
    err: str


@pytest.fixture
def unmix(tmp_path, monkeypatch, capfd):
    """Runs the program in this process, in an empty folder, and checks its exit status."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))

    def run(*words, status=0):
        capfd.readouterr()
        done = Run(main([str(word) for word in words]), *capfd.readouterr())
        assert done.status == status, done.err
        if status == 2:
            assert 1 <= len(done.err.splitlines()) <= 2, done.err
        return done

    return run


@pytest.fixture
def make_scene(tmp_path):
    """Writes a 12 x 16 Middlebury folder: a wall at 2.992 m, and a box at 2.393 m."""
    from PIL import Image

    def make(name):
        folder = tmp_path / name
        folder.mkdir()
        disparity = np.full((12, 16), 50, np.uint8)
        disparity[3:9, 4:10] = 100
        Image.fromarray(disparity).save(folder / "disp1.png")
        Image.fromarray(disparity + 100).save(folder / "view1.png")
        (folder / "dmin.txt").write_text("150")
        return folder

    return make


@pytest.fixture
def quick(make_scene):
    """The overrides of an evaluation that takes a moment."""
    return [f"scene={make_scene('box').name}", "signal=8", "background=4", "save=false"]


@pytest.fixture
def scan(tmp_path):
    """Events of a 12 x 16 wall at 3 m, in ticks of 8 ps, written by NumPy alone."""
    rng = np.random.default_rng(0)
    echo = rng.normal(2 * 3 / 299_792_458 / 8e-12, 20, 2000)
    time = np.concatenate([echo, rng.uniform(0, 6250, 2000)]).astype(int)
    row, col = rng.integers(0, 12, 4000), rng.integers(0, 16, 4000)
    np.savez(tmp_path / "scan.npz", row=row, col=col, time=time, shape=(12, 16))
    return tmp_path / "scan.npz"

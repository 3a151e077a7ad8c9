import json
import signal
from pathlib import Path

import numpy as np
import pytest

from unmix_torch.io import load_result

pytestmark = pytest.mark.usefixtures("no_pictures")
HELD = """
import pathlib, time, unmix_torch.movie
from unmix_torch import Pixelwise

unmix_torch.movie.MOST_IMAGES = 1

class Held(Pixelwise):
    calls = 0

    def forward(self, capture):
        Held.calls += 1
        while Held.calls > 2:
            pathlib.Path("held").touch()
            time.sleep(0.05)
        return super().forward(capture)
"""


@pytest.fixture
def film(tmp_path):
    """The words that reconstruct seven frames of a wall that starts at 1.5 m, and recedes by 15 cm a frame."""
    pulse = np.exp(-0.5 * ((np.arange(200) + 0.5 - 100 - 10 * np.arange(7)[:, None]) / 1.5) ** 2)
    np.save(tmp_path / "film.npy", np.random.default_rng(0).poisson(5 * pulse[:, None, None] + 0.02, (7, 8, 8, 200)))
    return ["reconstruct", "film.npy", "axes=[frame,row,col,bin]", "instrument.bin_width=100ps", "output=out"]


def test_the_command_makes_a_movie(unmix, film):
    unmix(*film, "method=pixelwise", "frames_per_image=1", "frames=[2,5]")
    np.testing.assert_allclose(np.median(np.load("out/result.npz")["depth"], (1, 2)), [1.8, 1.95, 2.1], atol=0.01)
    assert json.loads(Path("out/metrics.json").read_text())["images"] == 3
    done = unmix(*film, "method=pixelwise", "frames_per_image=3")
    warnings = json.loads(Path("out/run.json").read_text())["warnings"]
    assert done.err.splitlines() == [f"warning: {message}" for message in warnings] and "last 1 of 7" in warnings[0]


def test_a_sweep_makes_a_movie_a_job(unmix, film):
    unmix(*film, "-m", "method=pixelwise", "frames=[0,2]", "frames_per_image=1,2")
    assert sorted(len(load_result(path.parent).depth) for path in Path("out").glob("*/movie.gif")) == [1, 2]


@pytest.mark.parametrize(
    ("command", "word", "message"),
    [
        ("reconstruct", "formats=[ply]", "cannot be written as ply"),
        ("reconstruct", "objective=held_out_score", "no score"),
        ("tune", "steps=1", "Only `unmix reconstruct`"),
    ],
)
def test_what_makes_no_sense_for_a_movie_is_refused(unmix, film, command, word, message):
    assert message in unmix(command, *film[1:], "frames_per_image=1", word, status=2).err
    assert not Path("out").exists()


def test_a_terminated_run_keeps_its_images(start, film, wait_until):
    Path("lab/method").mkdir(parents=True)
    Path("lab/holding.py").write_text(HELD)
    Path("lab/method/held.yaml").write_text("_target_: holding.Held")
    process = start(*film, "frames_per_image=1", "--config-dir", "lab", "method=held")
    wait_until(lambda: Path("held").exists() or process.poll() is not None)
    assert len(load_result("out").depth) == 2
    process.send_signal(signal.SIGTERM)
    assert "Stopped early" in process.communicate()[0] and process.returncode == 130
    assert len(np.load("out/result.npz")["depth"]) == 2

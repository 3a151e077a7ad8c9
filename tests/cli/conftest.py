import csv
import logging
import os
import signal
import subprocess
import sys
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from unmix_torch.cli.main import main

PROBE = """
import math, os, pathlib, signal, time, torch
from unmix_torch import Pixelwise

class Probe(Pixelwise):
    # Its depth is best at x = 3. It notes each start, dies if `die-X` exists, and waits while `hold-X` does.

    def __init__(self, x):
        super().__init__()
        self.x = x

    def forward(self, capture):
        with open(f"began-{self.x}", "a") as log:
            print(os.getpid(), torch.get_num_threads(), os.environ.get("CUDA_VISIBLE_DEVICES"), file=log)
        if pathlib.Path(f"die-{self.x}").exists():
            os.kill(os.getpid(), signal.SIGKILL)
        while pathlib.Path(f"hold-{self.x}").exists():
            time.sleep(0.05)
        result = super().forward(capture)
        result.depth.add_(1 + math.log(self.x / 3) ** 2)
        return result
"""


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
    monkeypatch.setattr(logging.root, "handlers", list(logging.root.handlers))  # Hydra's help adds one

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


@pytest.fixture
def probe(tmp_path, quick):
    """The words that evaluate with `PROBE`, a method that a test can watch and steer through files."""
    (tmp_path / "lab/method").mkdir(parents=True)
    (tmp_path / "lab/probing.py").write_text(PROBE)
    (tmp_path / "lab/method/probe.yaml").write_text("_target_: probing.Probe\nx: 1")
    return ["evaluate", *quick, "calibration=true", "--config-dir", "lab", "method=probe"]


@pytest.fixture
def no_pictures(request, monkeypatch):
    """A picture takes longer than a small sweep, so only the tests that are marked `draws` make any."""
    if not request.node.get_closest_marker("draws"):
        blank = SimpleNamespace(savefig=lambda path, **_: Path(path).touch())
        monkeypatch.setattr("unmix_torch.report.sweep_plots.sweep", lambda *_: blank)
        monkeypatch.setattr("unmix_torch.report.sweep_plots.depths_and_errors", lambda *_: blank)
        monkeypatch.setattr("unmix_torch.report.plots.overview", lambda *_, **__: blank)


@pytest.fixture
def table():
    def read(folder="outputs/evaluate"):
        with Path(folder, "sweep.csv").open(encoding="utf-8") as stream:
            return list(csv.DictReader(stream))

    return read


@pytest.fixture
def wait_until():
    def wait(condition):
        patience = time.monotonic() + 180  # only so that a fault cannot hang the tests
        while not (answer := condition()):
            assert time.monotonic() < patience
            time.sleep(0.05)
        return answer

    return wait


@pytest.fixture
def start(tmp_path, monkeypatch):
    """Starts the program in a process group of its own, as a shell does."""
    monkeypatch.chdir(tmp_path)
    started = []

    def run(*words):
        # A shell's background job ignores Ctrl-C, and hands that on.
        code = "import signal as s; s.signal(s.SIGINT, s.default_int_handler); from unmix_torch.cli.main import main"
        command = [sys.executable, "-c", f"{code}; raise SystemExit(main())", *words]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        started.append(subprocess.Popen(command, text=True, start_new_session=True, **pipes))
        return started[-1]

    yield run
    for process in started:
        if process.poll() is None:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
        process.communicate()

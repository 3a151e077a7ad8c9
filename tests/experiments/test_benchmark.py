import csv
import os
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
import torch

import unmix_torch as ut

EXPERIMENTS = Path(__file__).parents[2] / "experiments"


@pytest.fixture
def script(monkeypatch):
    monkeypatch.syspath_prepend(EXPERIMENTS)
    return import_module


def quick(name, folder, *arguments):
    environment = {key: value for key, value in os.environ.items() if key != "UNMIX_DATA"}
    command = [sys.executable, EXPERIMENTS / f"{name}.py", "--quick", "--output", folder, *arguments]
    subprocess.run(command, env=environment, check=True)
    with (folder / f"{name}.csv").open() as file:
        return list(csv.DictReader(file))


def test_the_quick_benchmark_reports_every_figure(tmp_path, device):
    (row,) = quick("benchmark", tmp_path, f"device={device}")
    assert (row["case"], row["method"], row["pixels"], row["device"]) == ("paper", "unmixing", "1024", str(device))
    seconds = float(row["seconds"])
    assert float(row["yardsticks"]) * float(row["yardstick_seconds"]) == pytest.approx(seconds, rel=1e-3)
    assert float(row["photons_a_second"]) * seconds == pytest.approx(1024 * 52, rel=0.02)
    assert sum(float(stage.split()[-1][:-1]) for stage in row["stages"].split("; ")) == pytest.approx(100, abs=5)
    assert 0.05 < float(row["peak_gb"]) < 8


def test_the_cases_scale_what_they_name(script):
    benchmark = script("benchmark")
    options = type("Options", (), {"scene": "Motorcycle", "crop": 30})
    paper, pixels, deep, background = (
        benchmark.make_capture(name, options) for name in ("paper", "pixels", "deep", "background")
    )
    assert pixels.counts.numel() == 10 * paper.counts.numel()
    assert float(deep.truth.depth.std() / paper.truth.depth.std()) == pytest.approx(10, rel=1e-3)
    assert len(background.ticks) / 900 == pytest.approx(502, rel=0.01)


def test_the_baselines_are_right(script):
    benchmark = script("benchmark")
    scene = ut.Scene(torch.linspace(1, 9, 20).view(4, 5), torch.ones(4, 5))
    capture = ut.simulate(scene, signal=30)
    assert (benchmark.fft_matched_filter(capture) - scene.depth).abs().max() < 0.025
    pixels = [times.tolist() for times in capture.ticks.split(capture.counts.flatten().tolist())]
    sizes = [max(sum(start <= time < start + 540 for time in times) for start in times) for times in pixels]
    assert benchmark.window_each_pixel(capture, 540).ravel().tolist() == sizes


def test_self_calibration_costs_little_depth(tmp_path):
    clean, hot = quick("calibration", tmp_path)
    assert float(clean["ratio"]) <= 1.2
    assert float(hot["ratio"]) <= 1.3
    assert float(hot["wrongly_masked_or_missed"]) == 0


def test_a_gpus_costs_are_counted(script):
    def work():
        values = torch.arange(6).view(2, 3)
        return values[values > 2].sum().item(), values.tolist()

    threads = torch.get_num_threads()
    costs = script("gpu_costs").count_costs(work)
    torch.set_num_threads(threads)
    assert costs == {"launches": 5, "host_waits": 3}  # arange, >, [], sum, item; [], item, tolist


def test_the_movie_holds_the_photons_that_it_names(script, tmp_path):
    script("felt_speed").write_movie("Motorcycle", 2, tmp_path / "movie.npy")
    counts = np.load(tmp_path / "movie.npy")
    assert counts.shape == (2, 32, 32, 150) and counts.sum(-1).mean() == pytest.approx(30, rel=0.02)

"""The cases of benchmark.py that time what a user waits for: the whole command, a busy machine, and a movie."""

import multiprocessing
import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
import torch
from common import Row, make_method, shrunk_scene

import unmix_torch as ut

TRIALS, BUSY_TRIALS = 3, 2
MOVIE = {"axes": ["frame", "row", "col", "bin"], "bin_width": 250e-12}
MOVIE_SIDE, MOVIE_BINS = 32, 150


def seconds_of(*words: Any) -> float:
    """How long Python takes with these arguments."""
    started = time.perf_counter()
    subprocess.run([sys.executable, *map(str, words)], check=True, stdout=subprocess.DEVNULL)
    return time.perf_counter() - started


def command_seconds(path: Path, method: str, device: str, run: int = 0) -> float:
    """The whole of `unmix reconstruct`."""
    keys = f"method={method}", f"device={device}", f"output={path.with_name(f'run{run}')}"
    return seconds_of("-m", "unmix_torch.cli", "reconstruct", path, *keys)


def time_command(path: Path, method: str, device: str) -> Row:
    """The command and `import torch`, taking turns."""
    trials = [(command_seconds(path, method, device), seconds_of("-c", "import torch")) for _ in range(TRIALS)]
    whole, importing = map(median, zip(*trials, strict=True))
    return {"seconds": whole - importing, "import_torch_seconds": importing, "over_import_torch": whole / importing}


def time_on_a_busy_machine(slowest_of: Callable[[int], float]) -> Row:
    """The slowdown of two runs at once, and of one beside busy processes. `slowest_of(n)` times n runs at once."""
    trials = []
    for _ in range(BUSY_TRIALS):
        alone, both = slowest_of(1), slowest_of(2)
        with _half_the_cores_busy():
            trials.append((alone, both / alone, slowest_of(1) / alone))
    return dict(zip(("seconds", "two_at_once", "beside_busy"), map(median, zip(*trials, strict=True)), strict=True))


def slowest_command(path: Path, method: str, device: str, runs: int) -> float:
    with ThreadPoolExecutor(runs) as pool:
        return max(pool.map(partial(command_seconds, path, method, device), range(runs)))


def slowest_call(load: Callable[[], ut.Capture], method: str, device: str, runs: int) -> float:
    """Of `reconstruct` in fresh processes, which start it together."""
    context = multiprocessing.get_context("spawn")
    with context.Manager() as manager, context.Pool(runs) as pool:
        return max(pool.starmap(_call, [(load, method, device, manager.Barrier(runs))] * runs, chunksize=1))


def _call(load: Callable[[], ut.Capture], name: str, device: str, start: Any) -> float:
    capture, method = load(), make_method(name)
    start.wait()
    return ut.reconstruct(capture, method, device=device).seconds


@contextmanager
def _half_the_cores_busy() -> Iterator[None]:
    spin = [sys.executable, "-c", "while True: pass"]
    processes = [subprocess.Popen(spin) for _ in range(max((os.cpu_count() or 2) // 2, 1))]
    try:
        yield
    finally:
        for process in processes:
            process.kill()
            process.wait()


def write_movie(scene: str, frames: int, path: Path) -> None:
    """Histograms of a scene that slides by, with 10 signal and 20 background photons a pixel."""
    whole = shrunk_scene(scene, MOVIE_SIDE)
    depth = 1 + 3 * (whole.depth - whole.depth.min()) / whole.depth.max()
    lidar = {"bin_width": MOVIE["bin_width"], "period": MOVIE_BINS * MOVIE["bin_width"], "background": 20}
    counts = np.zeros((frames, MOVIE_SIDE, MOVIE_SIDE, MOVIE_BINS), np.uint8)
    for frame in range(frames):
        view = (image.roll(frame // 4, 1)[:, :MOVIE_SIDE] for image in (depth, whole.intensity))
        capture = ut.simulate(ut.Scene(*view), signal=10, seed=frame, pulse=ut.GaussianPulse(300e-12), **lidar)
        pixel = capture.per_photon(torch.arange(MOVIE_SIDE**2))
        np.add.at(counts[frame].reshape(-1, MOVIE_BINS), (pixel.numpy(), capture.ticks.numpy()), 1)
    np.save(path, counts)

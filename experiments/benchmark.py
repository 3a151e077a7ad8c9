"""Time and peak memory of each method, each case in a fresh process, beside what a user would otherwise write.

A yardstick is one `torch.sort` of a random float32 tensor of shape (pixels, largest photon count of a pixel). Every
row uses the shape of the `paper` case, timed in the row's own process and on its device.
"""

import argparse
import multiprocessing
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field, replace
from functools import partial
from importlib import import_module
from importlib.util import find_spec
from itertools import pairwise
from pathlib import Path
from statistics import median
from typing import Any

import felt_speed
import numpy as np
import torch
from calibration import forget, with_hot_pixels
from common import (
    METHODS,
    Row,
    central_scene,
    make_method,
    make_parser,
    print_table,
    run,
    shrunk_scene,
    where,
    write_table,
)
from gpu_costs import count_costs
from numpy.typing import NDArray

import unmix_torch as ut
from unmix_torch import stages
from unmix_torch.capture import Truth
from unmix_torch.io.captures import save_capture
from unmix_torch.methods.base import choose_device
from unmix_torch.report.metrics import depth_rmse

WINDOWING_CROP = 128
HISTOGRAM_BINS = 1024
SMALL_ROWS = 69
LONE_FRAMES = 32
JOINT = ("unmixing", "soft", "learned")


@dataclass(frozen=True)
class Case:
    """How a capture differs from the paper's protocol, and the methods that run on it."""

    shape: Callable[[int, int], tuple[int, int]] = lambda height, width: (height, width)
    signal: float = 2
    background: float = 50
    depth_scale: float = 1
    hot_share: float = 0  # of the pixels, which are 1,000 times as hot; the instrument is then left to calibration
    methods: tuple[str, ...] = ("unmixing", "soft")
    settings: dict[str, Any] = field(default_factory=dict)


CASES = {
    "paper": Case(methods=METHODS),
    "pixels": Case(shape=lambda height, width: (5 * height, 2 * width)),
    "background": Case(background=500),
    "bright": Case(shape=lambda height, width: (height // 3, width // 3), signal=1000),
    "deep": Case(depth_scale=10),
    "largest": Case(lambda *_: (1000, 1000), signal=4, background=101, methods=("unmixing",), settings={"dsp_max": 4}),
    "hot": Case(hot_share=0.005),
}
OTHER_CASES = ("reading", "baselines", "command", "busy", "movie", "gpu_costs")


def make_capture(name: str, options: argparse.Namespace) -> ut.Capture:
    """Simulate a case. The scene is mirrored or cut to the case's shape, so that its detail keeps its size."""
    case, scene = CASES[name], central_scene(options.scene, options.crop)
    height, width = (min(side, 5 * options.crop or side) for side in case.shape(*scene.depth.shape))
    depth, intensity = (
        torch.from_numpy(np.pad(image.numpy(), [(0, height), (0, width)], "symmetric")[:height, :width].copy())
        for image in (scene.depth, scene.intensity)
    )
    scene = ut.Scene(depth + (case.depth_scale - 1) * (depth - depth.min()), intensity)
    if not case.hot_share:
        return ut.simulate(scene, signal=case.signal, background=case.background)
    return forget(with_hot_pixels(scene, case.hot_share, signal=case.signal, background=case.background))


def window_each_pixel(capture: ut.Capture, width: int) -> NDArray[np.int64]:
    """The photons in each pixel's densest window, by a loop over the pixels. It borrows from no neighbour."""
    sizes = []
    for photons in np.split(capture.ticks.numpy(), capture.starts[1:-1].numpy()):
        times = np.sort(photons)
        sizes.append((np.searchsorted(times, times + width) - np.arange(len(times))).max(initial=0))
    return np.reshape(sizes, capture.shape)


def fft_matched_filter(capture: ut.Capture) -> torch.Tensor:
    """(H, W) metres at the peak of each pixel's histogram, correlated with the pulse; a row of the cube at a time."""
    from scipy import fft

    bins, width = HISTOGRAM_BINS, capture.shape[1]
    ticks_a_bin = capture.span / bins
    pulse = fft.rfft(capture.pulse.density(torch.fft.fftfreq(bins) * capture.span).numpy()).conj()
    peaks = []
    rows = np.split(capture.ticks.numpy(), capture.starts[width:-1:width].numpy())
    for counts, ticks in zip(capture.counts.numpy(), rows, strict=True):
        cells = np.arange(width).repeat(counts) * bins + (ticks / ticks_a_bin).astype(int)
        cube = np.bincount(cells, minlength=width * bins).reshape(width, bins).astype(np.float32)
        with fft.set_workers(torch.get_num_threads()):
            peaks.append(fft.irfft(fft.rfft(cube) * pulse).argmax(1))
    return capture.depth_at((torch.from_numpy(np.stack(peaks)) + 0.5) * ticks_a_bin)


@dataclass(frozen=True)
class Stored:
    """A capture on disk as it lies in memory, so that neither simulating nor parsing adds to a process's peak."""

    path: Path
    instrument: ut.Instrument
    yardstick_shape: tuple[int, int]

    def load(self, labelled: bool = False) -> ut.Capture:
        with np.load(self.path) as arrays:
            ticks, counts, depth, signal = (torch.from_numpy(arrays[f"arr_{index}"]) for index in range(4))
            labels = torch.from_numpy(arrays["labels"]) if labelled else None
        mask = None if self.instrument.gate is None else torch.zeros_like(counts, dtype=torch.bool)
        return ut.Capture(ticks, counts, replace(self.instrument, mask=mask), 0, labels, Truth(depth, signal))


def store(case: str, folder: Path, options: argparse.Namespace) -> Stored:
    capture, path = make_capture(case, options), folder / f"{case}.npz"
    labels = [] if capture.is_signal is None else capture.is_signal
    np.savez(path, capture.ticks, capture.counts, capture.truth.layer_depth, capture.truth.layer_signal, labels=labels)
    return Stored(path, replace(capture.instrument, mask=None), (capture.counts.numel(), int(capture.counts.max())))


def time_method(stored: Stored, name: str, settings: Row, options: argparse.Namespace) -> Row:
    capture, method = stored.load(labelled=name == "oracle"), make_method(name, **settings)
    marks = []

    def mark(stage: str, done: float) -> None:
        marks.append((stage, clock(options.device)))

    with stages.listening(mark):
        result = ut.reconstruct(capture, method, device=options.device)
    seconds: Counter[str] = Counter()
    for (stage, start), (_, stop) in pairwise(marks):
        seconds[stage] += stop - start
    return describe(capture, result.seconds, seconds) | {"depth_rmse": ut.score(result, capture)["depth_rmse"]}


def write_events(stored: Stored, path: Path) -> None:
    save_capture(replace(forget(stored.load()), truth=None), path)


def write_small_events(path: Path, options: argparse.Namespace) -> None:
    save_capture(replace(forget(ut.simulate(shrunk_scene(options.scene, SMALL_ROWS))), truth=None), path)


def without_options(job: Callable[..., Row], *arguments: Any) -> Row:
    return job(*arguments[:-1])


def time_movie(path: Path, name: str, options: argparse.Namespace) -> Row:
    """From the file to the last image, with calibration."""
    started = time.perf_counter()
    images = sum(1 for _ in ut.reconstruct_movie(path, make_method(name), device=options.device, **felt_speed.MOVIE))
    seconds = time.perf_counter() - started
    return {"seconds": seconds, "images_a_second": images / seconds}


def time_lone_frames(path: Path, name: str, options: argparse.Namespace) -> Row:
    """Calibrated frames one at a time, as from a live camera; the median."""
    method, seconds = make_method(name), []
    instrument = ut.reconstruct_movie(path, method, frames=[0, 8], **felt_speed.MOVIE).instrument
    for counts in np.load(path)[:LONE_FRAMES]:
        frame = ut.load(counts, axes=["row", "col", "bin"], bin_width=instrument.bin_width)
        frame = frame.with_instrument(gate=instrument.gate).changed(instrument=instrument)
        seconds.append(ut.reconstruct(frame, method, device=options.device).seconds)
    return {"seconds": median(seconds), "images_a_second": 1 / median(seconds)}


def costs_of_an_image(stored: Stored, name: str, options: argparse.Namespace) -> Row:
    capture, method = stored.load(), make_method(name)
    return count_costs(torch.no_grad()(lambda: method(capture)))  # the check of the fit is the host's


def costs_in_a_movie(path: Path, name: str, images: int, options: argparse.Namespace) -> Row:
    keys = felt_speed.MOVIE | {"method": make_method(name), "device": "cpu"}
    keys["instrument"] = ut.reconstruct_movie(path, **keys).instrument
    return count_costs(lambda: list(ut.reconstruct_movie(path, frames=(0, images), **keys)), images)


def time_reading(path: Path, options: argparse.Namespace) -> Row:
    started = time.perf_counter()
    capture = ut.load(path)
    loaded = time.perf_counter()
    capture = ut.calibrate(capture)
    seconds = {"reading": loaded - started, "calibration": time.perf_counter() - loaded}
    return describe(capture, sum(seconds.values()), seconds)


def time_windowing_loop(stored: Stored, options: argparse.Namespace) -> Row:
    capture = stored.load()
    crop = capture.crop(slice(WINDOWING_CROP), slice(WINDOWING_CROP))
    started = time.perf_counter()
    window_each_pixel(crop, round(4 * capture.pulse.sigma))
    return describe(capture, (time.perf_counter() - started) * capture.counts.numel() / crop.counts.numel(), {})


def time_matched_filter(stored: Stored, options: argparse.Namespace) -> Row:
    capture = stored.load()
    started = time.perf_counter()
    depth = fft_matched_filter(capture)
    row = describe(capture, time.perf_counter() - started, {})
    return row | {"depth_rmse": float(depth_rmse(depth, capture.truth.depth))}


def describe(capture: ut.Capture, seconds: float, stage_seconds: dict[str, float]) -> Row:
    return {
        "pixels": capture.counts.numel(),
        "photons": len(capture.ticks),
        "seconds": seconds,
        "photons_a_second": len(capture.ticks) / seconds,
        "stages": "; ".join(f"{stage} {part / seconds:.0%}" for stage, part in stage_seconds.items()),
    }


def clock(device: str) -> float:
    """The time, once the device has finished its work."""
    target = choose_device(device)
    if target.type != "cpu":
        torch.empty(1, device=target).cpu()
    return time.perf_counter()


def peak_bytes() -> float:
    """Of this process. Windows tells it only through psutil; NaN without."""
    if sys.platform != "win32":
        return import_module("resource").getrusage(0).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return import_module("psutil").Process().memory_info().peak_wset if find_spec("psutil") else float("nan")


def measure(job: Callable[..., Row], arguments: tuple, shape: tuple[int, int], options: argparse.Namespace) -> Row:
    """Run `job`, and only then the yardstick, so that the job starts cold and the peak memory is its own."""
    row, device = job(*arguments, options), choose_device(options.device)
    if "seconds" not in row:
        return row
    if job is not without_options:  # which measures other processes
        row["peak_gb"] = peak_bytes() / 1e9
    if device.type == "cuda":
        row["device_peak_gb"] = torch.cuda.max_memory_allocated(device) / 1e9
    values, sorts = torch.rand(shape, device=device), []
    for _ in range(3):
        started = clock(options.device)
        values.sort()
        sorts.append(clock(options.device) - started)
    setting = {"yardstick_seconds": median(sorts), "device": str(device), "threads": torch.get_num_threads()}
    return {"yardsticks": row["seconds"] / median(sorts), **row, **setting}


def in_fresh_process(job: Callable[..., Any], *arguments: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(job, *arguments).result()


def jobs(paper: Stored, folder: Path, options: argparse.Namespace) -> Iterator[tuple[str, str, Callable, tuple]]:
    """The case, the method, the function that times it and its arguments, for each row."""
    for name, case in CASES.items():
        if methods := [method for method in case.methods if name in options.cases and method in options.methods]:
            stored = paper if name == "paper" else in_fresh_process(store, name, folder, options)
            for method in methods:
                yield name, method, time_method, (stored, method, case.settings)
            if stored is not paper:
                stored.path.unlink()
    events, small, movie, device = folder / "events.npz", folder / "small.npz", folder / "movie.npy", options.device
    joint = [method for method in JOINT if method in options.methods]
    if {"reading", "command", "busy"} & set(options.cases):
        in_fresh_process(write_events, paper, events)
    if {"movie", "gpu_costs"} & set(options.cases):
        in_fresh_process(felt_speed.write_movie, options.scene, options.frames, movie)
    if "reading" in options.cases:
        yield "reading", "load and calibrate", time_reading, (events,)
    if "command" in options.cases:
        in_fresh_process(write_small_events, small, options)
        yield "command", "soft", without_options, (felt_speed.time_command, events, "soft", device)
        yield "command, small file", "soft", without_options, (felt_speed.time_command, small, "soft", device)
    for method in [method for method in joint if method != "learned" and "busy" in options.cases]:
        for name, slowest_of in {
            "busy, Python": partial(felt_speed.slowest_call, paper.load, method, device),
            "busy, command": partial(felt_speed.slowest_command, events, method, device),
        }.items():
            yield name, method, without_options, (felt_speed.time_on_a_busy_machine, slowest_of)
    for method in joint if "movie" in options.cases else ():
        yield "movie", method, time_movie, (movie, method)
        yield "lone frame", method, time_lone_frames, (movie, method)
    for method in joint if "gpu_costs" in options.cases else ():
        yield "GPU costs", method, costs_of_an_image, (paper, method)
        yield "GPU costs, a frame alone", method, costs_in_a_movie, (movie, method, 1)
        yield "GPU costs, in a movie", method, costs_in_a_movie, (movie, method, min(64, options.frames))
    if "baselines" in options.cases:
        yield "baselines", "NumPy windowing, radius 0, scaled from a crop", time_windowing_loop, (paper,)
        yield "baselines", "FFT matched filter", time_matched_filter, (paper,)


def main(options: argparse.Namespace) -> None:
    choose_device(options.device)
    rows: list[Row] = []
    with tempfile.TemporaryDirectory() as folder:
        paper = in_fresh_process(store, "paper", Path(folder), options)
        for case, method, job, arguments in jobs(paper, Path(folder), options):
            trials = options.trials if case == "reading" or (case == "paper" and method in JOINT) else 1
            runs = [in_fresh_process(measure, job, arguments, paper.yardstick_shape, options) for _ in range(trials)]
            row = sorted(runs, key=lambda run: run.get("yardsticks", 0))[trials // 2]
            for base in where(rows, case="paper", method=method) if case in CASES else ():
                row |= {f"{key}_over_paper": row[key] / base[key] for key in ("seconds", "photons")}
            rows.append({"case": case, "method": method, **row})
            write_table(options.results / "benchmark.csv", rows)  # at once, as a later case may run out of memory
            print(f"{case}, {method}: done", file=sys.stderr, flush=True)
    print_table(rows)


if __name__ == "__main__":
    # `device=cuda` is how the `unmix` commands spell it.
    sys.argv[1:] = [f"--{word}" if word.startswith("device=") else word for word in sys.argv[1:]]
    parser, names = make_parser(__doc__), [*CASES, *OTHER_CASES]
    parser.add_argument("--cases", nargs="+", default=names, choices=names, help="which cases")
    parser.add_argument("--methods", nargs="+", default=METHODS, choices=METHODS, help="of those that a case has")
    parser.add_argument("--scene", default="Art", help="a name or a folder; Motorcycle needs no data")
    parser.add_argument("--crop", type=int, default=0, help="side of the central square; 0 for the whole scene")
    parser.add_argument("--trials", type=int, default=3, help="of the main rows, whose median is kept")
    parser.add_argument("--frames", type=int, default=384, help="of the movie")
    run(main, parser, scene="Motorcycle", crop=32, frames=4, trials=1, cases=["paper"], methods=["unmixing"])

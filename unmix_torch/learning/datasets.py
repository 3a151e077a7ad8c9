"""Datasets of small captures, simulated or recorded, and how they are put in a batch."""

import copy
import math
import os
import warnings
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch.utils.data import DataLoader, Dataset
from tqdm import tqdm

from unmix_torch.calibration import calibrate
from unmix_torch.capture import Capture
from unmix_torch.errors import InputError, UnmixWarning, check_number
from unmix_torch.io import load
from unmix_torch.learning import procedural
from unmix_torch.learning.conditions import for_any_tile, random_capture, random_scene
from unmix_torch.learning.held_out import Split, split_photons
from unmix_torch.methods.base import Method, moved, prepare_capture
from unmix_torch.methods.scheduling import threads_for
from unmix_torch.physics import Instrument
from unmix_torch.simulation import Scene, find_scenes, load_scene, parse_level
from unmix_torch.simulation.protocols import BINS, choose_protocol
from unmix_torch.simulation.scenes import scene_folders

__all__ = ["Gathered", "RecordedCaptures", "SimulatedCaptures", "collate"]

SCENES_IN_MEMORY = 64
HARD_SCENES = {
    "small target": procedural.as_small_target,
    "foliage": procedural.behind_foliage,
    "strong contrast": procedural.with_strong_contrast,
    "tiny image": procedural.as_tiny_image,
}
HARD_CASES = (*HARD_SCENES, "echo", "no background")


class SimulatedCaptures(Dataset):
    """Calibrated square captures with their `truth`: random views of scenes, at random ranges.

    Without a `seed`, every reading draws a new capture from torch's generator. So each epoch and each worker has new
    noise, and `seed_everything` repeats a run.

    Args:
        scenes: `procedural`, a scene or its name, a folder of scenes, or a list. By default the scenes in
            `$UNMIX_DATA/scenes/training`, or without that folder, procedural ones.
        size: pixels along a side.
        length: captures in an epoch.
        levels: the light levels to choose from, each as "signal:background" or as a pair. By default they range from
            0.6 to 300 signal photons and from 1 to 200 background photons a pixel.
        protocol: simulate only this protocol's instrument and rules of light.
        instrument: simulate only this one. By default the pulse varies, and a quarter of the captures have fog,
            uneven ticks or, unless `levels` is given, a detector that misses photons.
        bins: the ticks of 80 ps in the period of those random instruments. With None, the tick varies too.
        hard_share: the share of the captures that show a small target in empty sky, foliage, strong contrast, a tiny
            image (which is smaller than `size`), an echo of the optics or no background.
        seed: makes each index give the same capture every time, as validation needs.
    """

    def __init__(
        self,
        scenes: Any = None,
        *,
        size: int = 64,
        length: int = 1000,
        levels: Any = None,
        protocol: str | None = None,
        instrument: Instrument | None = None,
        bins: int | None = BINS,
        hard_share: float = 0.0,
        seed: int | tuple[int, ...] | None = None,
    ) -> None:
        check_number("size", size, 4, 1024, whole=True)
        check_number("length", length, 1, whole=True)
        check_number("hard_share", hard_share, 0, 1)
        if bins is not None:
            check_number("bins", bins, 16, whole=True)
        if protocol is not None:
            choose_protocol(protocol)
        self.scenes, self.size, self.length, self.levels = list_scenes(scenes), size, length, _list_levels(levels)
        self.protocol, self.instrument, self.bins = protocol, instrument and for_any_tile(instrument), bins
        self.hard_share, self.seed = hard_share, seed
        self._loaded: dict[str, Scene] = {}

    def __len__(self) -> int:
        return self.length

    def __getitem__(self, index: int) -> Capture:
        rng = _generator(self.seed, range(self.length)[index])
        scene = random_scene((lambda: self._random_scene(rng)) if self.scenes else None, self.size, rng)
        case = HARD_CASES[rng.integers(len(HARD_CASES))] if rng.random() < self.hard_share else None
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UnmixWarning)  # hard conditions are wanted
            capture = random_capture(
                HARD_SCENES[case](scene, rng) if case in HARD_SCENES else scene,
                rng,
                self.instrument,
                levels=self.levels,
                protocol=self.protocol,
                bins=self.bins,
                has_echo=case == "echo",
                has_background=case != "no background",
            )
        return capture.changed()  # without what calibration cached, which a worker would have to send

    def _random_scene(self, rng: np.random.Generator) -> Scene:
        scene = self.scenes[rng.integers(len(self.scenes))]
        if isinstance(scene, Scene):
            return scene
        if scene not in self._loaded:
            if len(self._loaded) == SCENES_IN_MEMORY:
                self._loaded.popitem()
            whole = load_scene(scene)
            self._loaded[scene] = Scene(whole.depth, whole.intensity, whole.known)
        return self._loaded[scene]


class RecordedCaptures(Dataset):
    """Tiles of real captures. Each is a `Split` into fitting and held-out photons, which is new at every reading.

    Args:
        captures: one or several, or files that `load` reads without keys. Each is calibrated as a whole.
        size: pixels along a side of a tile. A smaller capture gives smaller tiles.
        length: how many tiles to cut at random places in an epoch. By default they cover each capture once.
        share: the share of the photons to fit. With None, a tile is a whole `Capture`, for files that have a truth.
        surfaces: the most returns a pixel, which calibration allows for.
        seed: makes each index give the same tile and split every time, as validation needs.
    """

    def __init__(
        self,
        captures: Capture | Iterable[Capture | str | os.PathLike[str]],
        *,
        size: int = 64,
        length: int | None = None,
        share: float | None = 0.8,
        surfaces: int = 1,
        seed: int | tuple[int, ...] | None = None,
    ) -> None:
        check_number("size", size, 1, whole=True)
        if length is not None:
            check_number("length", length, 1, whole=True)
        if share is not None:
            check_number("share", share, 0, 1, exclusive=True)
        given = [captures] if isinstance(captures, Capture | str | os.PathLike) else captures
        loaded = (each if isinstance(each, Capture) else load(each) for each in given)
        self.captures = [calibrate(capture, surfaces=surfaces) for capture in loaded]
        if not self.captures:
            raise InputError("There is no capture to cut tiles from; give at least one.")
        self.size, self.length, self.share, self.seed = size, length, share, seed
        self.grid = [
            (number, rows, cols)
            for number, capture in enumerate(self.captures)
            for rows in _even_parts(capture.shape[0], size)
            for cols in _even_parts(capture.shape[1], size)
        ]

    def __len__(self) -> int:
        return self.length or len(self.grid)

    def __getitem__(self, index: int) -> Split | Capture:
        rng = _generator(self.seed, range(len(self))[index])
        if self.length is None:
            number, rows, cols = self.grid[index]
        else:
            number = self.grid[rng.integers(len(self.grid))][0]  # so a larger capture is chosen more often
            starts = (int(rng.integers(max(side - self.size, 0) + 1)) for side in self.captures[number].shape)
            rows, cols = (slice(start, start + self.size) for start in starts)
        tile = self.captures[number].crop(rows, cols)
        return tile if self.share is None else split_photons(tile, self.share, int(rng.integers(1 << 31)))


class Example(NamedTuple):
    """What a step of training needs of one tile.

    Attributes:
        capture: the photons that the method sees, with the truth if there is one.
        held_out: the other photons of the tile, if it was split.
        evidence: what the method gathered from `capture`, if that is cached.
    """

    capture: Capture
    held_out: Capture | None = None
    evidence: Any = None

    @classmethod
    def of(cls, item: Any) -> "Example":
        """From a capture, a `Split`, or a pair of a capture and its evidence."""
        match item:
            case Example():
                return item
            case Capture():
                return cls(item)
            case (Capture() as capture, Capture() as held_out):
                return cls(capture, held_out)
            case (Capture() as capture, evidence):
                return cls(capture, None, evidence)
        raise InputError(f"Training takes captures, split or with their evidence, and not a {type(item).__name__}.")


class Gathered(Dataset):
    """The tiles of `dataset`, drawn once and kept in memory with what `method` gathers from each.

    Training then runs only the method's `fit`, which is faster. The noise is the same in each epoch, and parameters
    that only `gather` reads get no gradient.
    """

    def __init__(self, dataset: Dataset, method: Method, *, num_workers: int = 0) -> None:
        def gather(item: Any) -> Example:
            example = Example.of(item)
            with torch.no_grad(), threads_for(method), warnings.catch_warnings():
                warnings.simplefilter("ignore", UnmixWarning)
                return example._replace(evidence=method.gather(prepare_capture(method, example.capture)))

        self.examples = [gather(item) for item in read_all(dataset, num_workers)]

    def __len__(self) -> int:
        return len(self.examples)

    def __getitem__(self, index: int) -> Example:
        return self.examples[index]


class CaptureList(list):
    """A batch. Captures differ in their numbers of photons, so they are listed and not stacked."""

    def to(self, device: torch.device | str, non_blocking: bool = False) -> "CaptureList":
        return moved(self, device)


def collate(items: Iterable[Any]) -> CaptureList:
    """The `collate_fn` of a `DataLoader` over these datasets. It gives a list that can be moved with `.to(device)`."""
    return CaptureList(items)


def read_all(dataset: Dataset, num_workers: int = 0) -> Iterator[Any]:
    """Each item of `dataset` in turn, with a progress bar on a terminal."""
    loader = DataLoader(dataset, collate_fn=collate, num_workers=num_workers)
    for (item,) in tqdm(loader, "preparing tiles", disable=None, leave=False):
        yield copy.deepcopy(item) if num_workers else item  # each tensor from a worker keeps a file open


def list_scenes(scenes: Any) -> list[Scene | str]:
    """The scenes that the key `scenes` names; none for `procedural`."""
    if scenes is None:
        return [str(folder) for folder in scene_folders("training")]
    if isinstance(scenes, list | tuple):
        return [scene for each in scenes for scene in list_scenes(each)]
    if isinstance(scenes, Scene):
        return [scenes]
    try:
        return [] if scenes == "procedural" else list(find_scenes(scenes))
    except InputError as error:
        raise InputError(f"scenes must name scenes, a folder of them, or procedural: {error}") from error


def _list_levels(levels: Any) -> list[tuple[float, float]]:
    if levels is None:
        return []
    # A list of two numbers is no pair: it is what YAML makes of [10:2, 2:50], and `parse_level` says so.
    is_pair = isinstance(levels, tuple) and all(isinstance(each, int | float) for each in levels)
    return [parse_level(level) for level in (levels if isinstance(levels, list | tuple) and not is_pair else [levels])]


def _generator(seed: int | tuple[int, ...] | None, index: int) -> np.random.Generator:
    entropy = int(torch.randint(1 << 62, ())) if seed is None else seed
    return np.random.default_rng([*np.atleast_1d(entropy), index])


def _even_parts(length: int, most: int) -> list[slice]:
    count = math.ceil(length / most)
    return [slice(length * index // count, length * (index + 1) // count) for index in range(count)]

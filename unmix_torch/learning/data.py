"""Training examples: photons simulated from scenes under varied conditions, and the first result of each."""

import json
import math
import warnings
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from lightning import LightningDataModule
from safetensors import SafetensorError, safe_open
from safetensors.torch import load_file, save_file
from torch import Tensor
from torch.utils.data import DataLoader, Dataset
from torchvision.transforms import InterpolationMode, v2
from tqdm import tqdm

from unmix_torch.calibration import calibrate
from unmix_torch.capture import Capture, Truth
from unmix_torch.errors import UnmixWarning
from unmix_torch.io.atomic import atomic_path
from unmix_torch.learning.procedural import procedural_scene, with_dark_paint
from unmix_torch.methods.base import describe, prepare_capture
from unmix_torch.methods.learned.features import CHANNELS, Inputs, network_inputs, pulse_width, recorded_share
from unmix_torch.methods.learned.network import FORMAT
from unmix_torch.methods.soft import Soft
from unmix_torch.physics.instrument import SPEED_OF_LIGHT, Instrument
from unmix_torch.physics.profile import TimeProfile
from unmix_torch.physics.pulse import GaussianPulse, MeasuredPulse, Pulse
from unmix_torch.simulation import Scene, draw_photons, load_scene
from unmix_torch.simulation.simulator import PROTOCOLS

SIGNAL = (0.6, 16.0)  # mean photons a pixel; all ranges are drawn log-uniformly
BRIGHT_SIGNAL = (16.0, 300.0)
DIM_SIGNAL = (0.9, 3.5)  # a few photons among many: where there is most to gain
PLENTY = 8.0  # photons from which a pixel finds its depth alone
BACKGROUND, BRIGHT_BACKGROUND = (1.0, 200.0), (40.0, 200.0)
PULSE_SIGMA = (30e-12, 300e-12)
STRETCH = (0.6, 2.5)  # of the scene's depths
OUTDOOR_STRETCH = (2.5, 40.0)
TILT, GRAIN = (0.05, 10.0), (0.02, 2.0)  # of a steep scene, in pulse widths from a pixel to the next
RELIEF = (0.1, 0.75)  # the most of the gate that a tile's depths span
ZOOM, SHRUNK_ZOOM = (0.5, 1.1), (0.1, 0.3)
FLUX = (0.3, 3.0)  # photons a pulse, at a detector that misses some
WIDE_BINS = (200e-12, 700e-12)
EXAMPLE_CHANNELS = sum(CHANNELS) + 2
PASSES = 4  # crops of each tile in an epoch


class Batch(NamedTuple):
    """The network's inputs, and the true `shift` and `signal`, each (B, 1, H, W)."""

    inputs: Inputs
    shift: Tensor
    signal: Tensor

    @classmethod
    def unpack(cls, examples: Tensor) -> "Batch":
        """Split a stack of what `make_example` returns."""
        *inputs, shift, signal = examples.split([*CHANNELS, 1, 1], 1)
        return cls(Inputs(*(images.float() for images in inputs)), shift.float(), signal.float())


@dataclass(frozen=True)
class Pool:
    """The recipe for `tiles` examples of `side` pixels, from the `scenes` folders or, with none, procedural scenes."""

    scenes: tuple[str, ...]
    tiles: int
    side: int
    seed: tuple[int, int]
    instrument: Instrument | None = None

    def simulate(self) -> Tensor:
        """(tiles, EXAMPLE_CHANNELS, side, side) examples, in half precision."""
        scenes = [load_scene(folder) for folder in self.scenes]
        examples = torch.empty(self.tiles, EXAMPLE_CHANNELS, self.side, self.side, dtype=torch.float16)
        for index in tqdm(range(self.tiles), "simulating", disable=None, leave=False):
            rng = np.random.default_rng([*self.seed, index])
            real = scenes and rng.random() < 0.85
            if real:
                scene, clutter = (scenes[index] for index in rng.integers(len(scenes), size=2))
                scene = with_dark_paint(scene, rng) if rng.random() < 0.6 else scene
                scene = random_view(_behind(scene, clutter, rng) if rng.random() < 0.4 else scene, self.side, rng)
            elif rng.random() < 0.5:
                scene = random_view(procedural_scene(3 * self.side, rng), self.side, rng)
            else:
                scene = procedural_scene(self.side, rng)
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", UnmixWarning)  # hard conditions are wanted
                examples[index] = make_example(random_capture(scene, rng, self.instrument))
        return examples


def random_view(scene: Scene, side: int, rng: np.random.Generator) -> Scene:
    """A zoomed square of `scene`. Of three, it is the one with most depth edges, where the errors are."""
    images, views = torch.stack([scene.depth, scene.intensity]), []
    is_shrunk = rng.random() < 0.5
    # A beam that is narrower than the pixel sees one surface. A wider one sees a mean at the edges.
    blends = is_shrunk and rng.random() < 0.65
    filters = InterpolationMode.BILINEAR, InterpolationMode.BICUBIC
    mode = filters[rng.integers(2)] if blends else InterpolationMode.NEAREST_EXACT
    for _ in range(3):
        size = min(round(side / _log_uniform(SHRUNK_ZOOM if is_shrunk else ZOOM, rng)), *images.shape[1:])
        top, left = (int(rng.integers(length - size + 1)) for length in images.shape[1:])
        views.append(v2.functional.resized_crop(images, top, left, size, size, [side, side], mode).clamp(min=0))
    return Scene(*max(views, key=lambda view: sum(int((view[0].diff(dim=dim).abs() > 0.03).sum()) for dim in (0, 1))))


def _behind(scene: Scene, clutter: Scene, rng: np.random.Generator) -> Scene:
    """`scene` behind the nearer objects of `clutter`, turned and moved. Whole scenes are too few to learn from."""
    images = torch.stack([clutter.depth, clutter.intensity])
    is_near = images[0] < images[0].quantile(rng.uniform(0.1, 0.4))
    images = v2.functional.center_crop(images * is_near, list(scene.depth.shape))
    shift = [rng.uniform(-0.3, 0.3) * size for size in scene.depth.shape]
    depth, intensity = v2.functional.affine(images, rng.uniform(-180, 180), shift, rng.uniform(0.6, 1.1), [0.0, 0.0])
    depth = (depth - clutter.depth.min()).clamp(max=1) * rng.uniform(0.3, 1) + scene.depth.min() * rng.uniform(
        0.85, 1.1
    )
    hides = (intensity > 0) & (depth < scene.depth)
    return Scene(depth.where(hides, scene.depth), intensity.where(hides, scene.intensity))


def random_capture(scene: Scene, rng: np.random.Generator, instrument: Instrument | None = None) -> Capture:
    """Simulate `scene` under a random light level and depth range, on `instrument` or else on a random one."""
    protocol = "histogram" if rng.random() < 0.65 else "paper"
    brightness = scene.intensity + 1e-3 * scene.intensity.max() + 1e-9
    ambient = brightness if protocol == "histogram" else torch.ones_like(brightness)
    if protocol == "histogram":
        brightness = brightness / scene.depth.clamp(min=0.1) ** 2
    if rng.random() < 0.15:  # ambient light need not follow the laser's reflectivity
        ambient = procedural_scene(len(brightness), rng).intensity
    if rng.random() < 0.08:  # empty sky
        brightness = brightness * (scene.depth <= scene.depth.quantile(rng.uniform(0.4, 0.9)))
    is_dim = rng.random() < 0.35
    levels = DIM_SIGNAL if is_dim else SIGNAL if rng.random() < 0.87 else BRIGHT_SIGNAL
    signal = brightness * (_log_uniform(levels, rng) / brightness.mean())
    level = _log_uniform(BRIGHT_BACKGROUND if is_dim or rng.random() < 0.25 else BACKGROUND, rng)
    if instrument is None:
        instrument = _random_instrument(PROTOCOLS[protocol], float(signal.mean()) + level, rng)
    assert instrument.gate is not None
    assert instrument.pulse is not None
    nearest, farthest = ((time - instrument.time_offset) * SPEED_OF_LIGHT / 2 for time in instrument.gate)
    relief, room = scene.depth - scene.depth.min(), float(farthest - nearest)
    # With many photons, a steep scene asks the opposite of all others: to trust each pixel, and not its neighbours.
    has_plenty = signal.mean() > PLENTY
    is_steep = rng.random() < (0.5 if has_plenty else 0.1)
    relief = relief * _log_uniform(OUTDOOR_STRETCH if is_steep else STRETCH, rng)
    if is_steep and has_plenty:
        relief = _without_terraces(relief, instrument.pulse.sigma * SPEED_OF_LIGHT / 2, rng)
    relief = relief * min(1, room * _log_uniform(RELIEF, rng) / (float(relief.max()) + 1e-9))
    truth = Truth((relief + nearest + room * rng.uniform(0.08, 0.16))[None], signal[None])
    instrument = replace(instrument, background=ambient * (level / ambient.mean()))
    capture = draw_photons(truth, instrument, int(rng.integers(1 << 31)))
    # Users have no true map of the background, and in the histogram protocol it gives the reflectivity away.
    return calibrate(capture.with_instrument(background=None) if rng.random() < 0.9 else capture)


def _without_terraces(relief: Tensor, pulse_width: float, rng: np.random.Generator) -> Tensor:
    """Tilt and roughen an (H, W) `relief` in metres.

    Disparities are rounded, so a stretched scene is a flight of flat steps. From those, the network would learn that
    neighbours at nearly one depth are at exactly one.
    """
    rows, cols = np.indices(relief.shape)
    tilt = _log_uniform(TILT, rng) * (rng.normal() * rows + rng.normal() * cols)
    grain = rng.normal(0, _log_uniform(GRAIN, rng), relief.shape)
    relief = relief + pulse_width * torch.from_numpy(tilt + grain).float()
    return relief - relief.min()


def _random_instrument(ideal: Instrument, photons: float, rng: np.random.Generator) -> Instrument:
    """`ideal` with a random pulse and, one time in four, an effect of the photon model."""
    assert ideal.period is not None
    lidar = replace(ideal, pulse=_random_pulse(rng), pulses=10_000, gate=(0.0, ideal.period))
    stride = math.ceil(lidar.axis.span / 1024)
    phase = torch.linspace(0, 1, math.ceil(lidar.axis.span / stride))
    fog, pulses = phase / rng.uniform(0.02, 0.2), math.ceil(photons / _log_uniform(FLUX, rng))
    effects: list[dict[str, Any]] = [
        {"background_shape": TimeProfile(fog * (-fog).exp() + 0.02, stride=stride)},
        {"tick_widths": TimeProfile(torch.from_numpy(rng.uniform(0.6, 1.4, len(phase))), stride=stride)},
        {"detector": "first_photon", "pulses": pulses},
        {"detector": "free_running", "pulses": pulses, "dead_time": ideal.period * rng.uniform(0.2, 1)},
        {"bin_width": ideal.period / round(ideal.period / _log_uniform(WIDE_BINS, rng))},
    ]
    return replace(lidar, **effects[rng.integers(len(effects))]) if rng.random() < 0.25 else lidar


@torch.no_grad()
def make_example(capture: Capture) -> Tensor:
    """(EXAMPLE_CHANNELS, H, W): the network's inputs, the true shift of `Soft`'s depth, and the true signal."""
    assert capture.truth is not None
    soft, seen = Soft(), prepare_capture(Soft(), capture)
    evidence = soft.gather(seen, rivals=True)
    first = soft.fit(seen, evidence)
    shift = (capture.truth.depth - first.depth) / pulse_width(capture)
    signal = capture.truth.signal * recorded_share(capture, first)
    return torch.cat([*network_inputs(seen, first, evidence.surfaces[0].rivals), shift[None], signal[None]])


class Crops(Dataset):
    """Random crops of examples, flipped and transposed at random."""

    def __init__(self, examples: Tensor, side: int) -> None:
        self.examples = examples
        self.augment = v2.Compose([v2.RandomCrop(side), v2.RandomHorizontalFlip(), v2.RandomVerticalFlip()])

    def __len__(self) -> int:
        return PASSES * len(self.examples)

    def __getitem__(self, index: int) -> Tensor:
        crop = self.augment(self.examples[index % len(self.examples)])
        return crop.mT if torch.rand(()) < 0.5 else crop


class PhotonData(LightningDataModule):
    """Simulates a training and a validation pool once, keeps them in `folder`, and serves batches of them."""

    def __init__(self, folder: Path, training: Pool, validation: Pool, *, crop: int, batch_size: int) -> None:
        super().__init__()
        self.training_path, self.validation_path = folder / "training.safetensors", folder / "validation.safetensors"
        self.pools = {self.training_path: training, self.validation_path: validation}
        self.crop, self.batch_size = crop, batch_size

    def prepare_data(self) -> None:
        for path, pool in self.pools.items():
            recipe = json.dumps([vars(pool), describe(Soft()), FORMAT], default=Instrument.summary)
            if _stored_recipe(path) != recipe:
                with atomic_path(path) as temporary:
                    save_file({"examples": pool.simulate()}, temporary, {"recipe": recipe})

    def train_dataloader(self) -> DataLoader:
        return DataLoader(Crops(load_file(self.training_path)["examples"], self.crop), self.batch_size, shuffle=True)

    def val_dataloader(self) -> DataLoader:
        return DataLoader(load_file(self.validation_path)["examples"], self.batch_size)  # type: ignore[arg-type]


def _stored_recipe(path: Path) -> str | None:
    try:
        with safe_open(path, "pt") as file:
            return (file.metadata() or {}).get("recipe")
    except (OSError, SafetensorError):
        return None


def _random_pulse(rng: np.random.Generator) -> Pulse:
    sigma = _log_uniform(PULSE_SIGMA, rng)
    if rng.random() < 0.85:
        return GaussianPulse(sigma)
    offsets = np.arange(-32, 128) / 8  # real pulses have a tail on the late side
    shape = np.convolve(np.exp(-(offsets**2) / 2), np.exp(-np.arange(96) / (8 * rng.uniform(0.3, 1.5))))
    return MeasuredPulse(shape, sigma / 10)


def _log_uniform(bounds: tuple[float, float], rng: np.random.Generator) -> float:
    return math.exp(rng.uniform(math.log(bounds[0]), math.log(bounds[1])))

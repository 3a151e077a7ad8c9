"""The data of `train`: how many tiles a method needs, which are set aside to validate, and how they are served."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from lightning import LightningDataModule
from torch import nn
from torch.utils.data import DataLoader, Dataset

from unmix_torch.calibration import calibrate
from unmix_torch.capture import Capture
from unmix_torch.errors import InputError, check_number, warn
from unmix_torch.learning.datasets import Gathered, RecordedCaptures, SimulatedCaptures, collate, list_scenes
from unmix_torch.learning.module import FITTING_SHARE, LEARNING_RATE
from unmix_torch.learning.pool import CHANNELS, Crops, NetworkPool, can_pool
from unmix_torch.methods.base import has_two_halves
from unmix_torch.methods.learned import Learned
from unmix_torch.methods.learned.network import UNet
from unmix_torch.simulation.protocols import BINS

VALIDATE_ONE_IN = 7  # scenes
VALIDATION_TILES = 16  # of a real capture, at least: their spread tells a gain from noise
MAX_POOL_BYTES = 32 << 30


class Sizes(NamedTuple):
    """The arguments of `train` whose defaults depend on the method."""

    tiles: Any
    validation_tiles: Any
    tile_size: Any
    crop_size: Any
    epochs: Any
    learning_rate: Any


def sizes_for(method: nn.Module, given: Sizes, *, is_pooled: bool, is_adapting: bool) -> Sizes:
    """`given`, checked, and with defaults for None. But for the U-Net's, they make a run of minutes on two cores."""
    is_unet = isinstance(getattr(method, "network", None), UNet)
    if is_adapting:  # the U-Net is well trained already, and held-out photons are a noisy teacher
        tiles, tile_size, epochs, learning_rate = 64, 48, 10, LEARNING_RATE / (5 if is_unet else 1)
    elif is_pooled and is_unet:
        tiles, tile_size, epochs, learning_rate = 4000, 64, 26, LEARNING_RATE
    elif is_pooled:
        tiles, tile_size, epochs, learning_rate = 600, 64, 8, 2 * LEARNING_RATE
    else:
        tiles, tile_size, epochs, learning_rate = 128, 32, 5, LEARNING_RATE
    for name, value in given._asdict().items():
        if value is not None:
            check_number(name, value, exclusive=True, whole=name != "learning_rate")
    tiles, tile_size = given.tiles or tiles, given.tile_size or tile_size
    sizes = Sizes(
        tiles=tiles,
        validation_tiles=given.validation_tiles or min(math.ceil(tiles / 8), 120),
        tile_size=tile_size,
        crop_size=given.crop_size or tile_size * 3 // 4,
        epochs=given.epochs or epochs,
        learning_rate=given.learning_rate or learning_rate,
    )
    check_number("tile_size", tile_size, 16 if is_pooled else 4, 1024, whole=True)
    check_number("crop_size", sizes.crop_size, 8 if is_pooled else 1, tile_size, whole=True)
    if is_pooled and 2 * CHANNELS * (tiles + sizes.validation_tiles) * tile_size**2 > MAX_POOL_BYTES:
        raise InputError(f"The examples would take over {MAX_POOL_BYTES >> 30} GB; lower tiles or tile_size.")
    return sizes


def simulated(
    scenes: Any, method: nn.Module, sizes: Sizes, light: dict[str, Any], *, is_fixed: bool, seed: int
) -> tuple[SimulatedCaptures, SimulatedCaptures]:
    """Datasets to train and to validate on. `light` holds further arguments of `SimulatedCaptures`."""
    training, validation = split_scenes(scenes)
    # A network on histograms needs its own number of bins. `Learned` is meant for any tick.
    shared: dict[str, Any] = light | {
        "size": sizes.tile_size,
        "bins": None if can_pool(method) else getattr(method, "bins", None) or BINS,
    }
    return (
        SimulatedCaptures(training, length=sizes.tiles, seed=(seed, 0) if is_fixed else None, **shared),
        SimulatedCaptures(validation, length=sizes.validation_tiles, seed=(seed, 1), **shared),
    )


def split_scenes(scenes: Any) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
    """The scenes to train on and those to validate on. Both are empty for procedural scenes."""
    found = list_scenes(scenes)
    if len(found) == 1:
        warn("There is only one scene, so validation sees other views of the scene that is trained on.")
        return tuple(found), tuple(found)
    # Scenes such as Baby1 and Baby2 show the same objects, so they stay on one side.
    families = [Path(scene).stem.rstrip("0123456789") if isinstance(scene, str) else "" for scene in found]
    if len(set(families)) < 2:
        families = [f"{index:09}" for index in range(len(found))]
    apart = sorted(set(families))[-2::-VALIDATE_ONE_IN]
    pairs = list(zip(found, families, strict=True))
    training = tuple(scene for scene, family in pairs if family not in apart)
    return training, tuple(scene for scene, family in pairs if family in apart)


def recorded(
    captures: Sequence[Capture], method: nn.Module, sizes: Sizes, is_split: bool, seed: int
) -> tuple[RecordedCaptures, RecordedCaptures]:
    """Datasets to train and to validate on. Validation takes the middle quarter of each capture's longer side."""
    training, validation = [], []
    surfaces = getattr(method, "surfaces", 1)
    for capture in captures:
        if max(capture.shape) < 4:
            raise InputError(f"{capture} is too small to set a part aside for validation.")
        length, whole = max(capture.shape), calibrate(capture, surfaces=surfaces)
        start, stop = round(length * 3 / 8), round(length * 3 / 8) + math.ceil(length / 4)
        strips = [(run, slice(None)) for run in (slice(start), slice(start, stop), slice(stop, None))]
        before, middle, after = (whole.crop(*(strip if length == whole.shape[0] else strip[::-1])) for strip in strips)
        training += [before, after]
        validation.append(middle)
    pixels = sum(capture.counts.numel() for capture in validation)
    side = max(min(math.isqrt(pixels // VALIDATION_TILES), sizes.tile_size), 1)
    shared: dict[str, Any] = {"share": FITTING_SHARE if is_split else None, "surfaces": surfaces}
    return (
        RecordedCaptures(training, size=sizes.tile_size, length=sizes.tiles, **shared),
        RecordedCaptures(validation, size=side, seed=seed, **shared),
    )


class TileData(LightningDataModule):
    """Serves batches of captures. With `cached_for`, each is kept with what that method gathers, where that is safe."""

    def __init__(
        self, training: Dataset, validation: Dataset, batch_size: int, num_workers: int, cached_for: Any = None
    ) -> None:
        super().__init__()
        self.training, self.validation, self.batch_size, self.num_workers = (
            training,
            validation,
            batch_size,
            num_workers,
        )
        self.cached_for = cached_for

    def setup(self, stage: str) -> None:
        if self.cached_for is not None and _trains_only_fit(self.cached_for):
            self.training, self.validation = (
                Gathered(dataset, self.cached_for, num_workers=self.num_workers)
                for dataset in (self.training, self.validation)
            )
            self.cached_for, self.num_workers = None, 0

    def train_dataloader(self) -> DataLoader:
        return DataLoader(self.training, self.batch_size, True, num_workers=self.num_workers, collate_fn=collate)

    def val_dataloader(self) -> DataLoader:
        return DataLoader(self.validation, self.batch_size, num_workers=self.num_workers, collate_fn=collate)


def _trains_only_fit(method: Any) -> bool:
    trained = {name.partition(".")[0] for name, parameter in method.named_parameters() if parameter.requires_grad}
    return has_two_halves(method) and trained <= set(method.fit_parameters)


class PooledData(LightningDataModule):
    """Writes a `NetworkPool` of each dataset into `folder`, once, and serves batches of them."""

    def __init__(
        self,
        training: SimulatedCaptures,
        validation: SimulatedCaptures,
        method: Learned,
        folder: Path,
        crop_size: int,
        batch_size: int,
        num_workers: int,
    ) -> None:
        super().__init__()
        self.training = NetworkPool(training, method, folder / "training.safetensors")
        self.validation = NetworkPool(validation, method, folder / "validation.safetensors")
        self.crop_size, self.batch_size, self.num_workers = crop_size, batch_size, num_workers

    def prepare_data(self) -> None:
        self.training.write(self.num_workers)
        self.validation.write(self.num_workers)

    def train_dataloader(self) -> DataLoader:
        return DataLoader(Crops(self.training.read(), self.crop_size), self.batch_size, shuffle=True)

    def val_dataloader(self) -> DataLoader:
        return DataLoader(self.validation.read(), self.batch_size)  # type: ignore[arg-type]

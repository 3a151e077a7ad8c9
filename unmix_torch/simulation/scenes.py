"""A scene: the depth and the brightness of each pixel."""

import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from unmix_torch.errors import InputError
from unmix_torch.io.recording import real_array
from unmix_torch.simulation import _rgbd, scene_files
from unmix_torch.simulation.scene_files import EMBEDDED
from unmix_torch.simulation.scene_files import scene_folders as scene_folders

GREY = np.array([0.299, 0.587, 0.114]) / 255  # ITU-R BT.601, for 8-bit colours


@dataclass(frozen=True, eq=False)
class Scene:
    """Images of (H, W) pixels, as tensors on any device or as arrays. `from_rgbd` takes images that have holes.

    Attributes:
        depth: metres.
        intensity: the brightness, in any unit; zero is empty sky.
        known: false in the holes that scores leave out; None if all pixels count.
        colour: (H, W, 3) the camera's view, with white at 1, where there is one.
        unmatched: true where a stereo scene has no disparity. The field's benchmarks fill these pixels and score them.
        name: what the scene's folder or file is called.
    """

    depth: Tensor
    intensity: Tensor
    known: Tensor | None = None
    colour: Tensor | None = None
    unmatched: Tensor | None = None
    name: str = ""

    def __post_init__(self) -> None:
        for name in ("depth", "intensity"):
            image = getattr(self, name)
            if not isinstance(image, Tensor):
                image = torch.from_numpy(real_array(f"A scene's {name}", image).astype(np.float32))
            object.__setattr__(self, name, image if image.dtype == torch.float64 else image.float())
        cure = "Scene.from_rgbd takes colour images, and depths with holes."
        if self.depth.ndim != 2 or self.depth.shape != self.intensity.shape or not self.depth.numel():
            raise InputError(f"A scene's depth and intensity must be two images of one shape. {cure}")
        if not all((image.isfinite() & (image >= 0)).all() for image in (self.depth, self.intensity)):
            raise InputError(f"A scene's depth and intensity must be finite and not negative. {cure}")

    @classmethod
    def from_rgbd(cls, depth: Any, image: Any, depth_scale: float | None = None) -> "Scene":
        """A scene from a depth camera. Each image is an array, a tensor, a file or "FILE:variable".

        A depth of 0, NaN or infinity is a hole. It takes the nearest known depth, and is left out of the scores.

        Args:
            depth: (H, W).
            image: (H, W) grey, or colour with its channels first or last.
            depth_scale: the unit of `depth`. Both conventions are understood: 0.001 (metres a unit) and 1000 (units
                a metre) mean millimetres. By default, a 16-bit PNG holds millimetres, and other depths are metres.

        Examples:
            >>> scene = Scene.from_rgbd([[1500, 0], [1500, 2000]], [[10, 20], [30, 40]], depth_scale=0.001)
            >>> scene.depth[1].tolist(), scene.known[0].tolist()
            ([1.5, 2.0], [True, False])
        """
        metres, view = _rgbd.read_depth(depth, depth_scale), _rgbd.read_view(image)
        if metres.shape != view.shape[:2]:
            raise InputError(
                f"The depth has the shape {metres.shape}, and the image {view.shape[:2]}. Register them to one grid."
            )
        holes = np.isnan(metres)
        known = torch.from_numpy(~holes) if holes.any() else None
        return replace(_filled(metres, view), known=known)

    def crop(self, rows: slice, cols: slice) -> "Scene":
        """A rectangle of the scene."""
        return self.map_images(lambda image: image[rows, cols])

    def to(self, device: torch.device | str) -> "Scene":
        """The scene on `device`."""
        return self.map_images(lambda image: image.to(device))

    def map_images(self, change: Callable[[Tensor], Tensor]) -> "Scene":
        """The scene with `change` applied to each of its images, whose first two axes are rows and columns."""
        images: dict[str, Any] = {name: change(each) for name, each in vars(self).items() if isinstance(each, Tensor)}
        return replace(self, **images)


def load_scene(scene: str | os.PathLike[str] = EMBEDDED) -> Scene:
    """Load the embedded Motorcycle, a scene under `$UNMIX_DATA/scenes` by its name, or one by its path.

    A path is an .npz file with `depth` in metres and `intensity`, or a folder with one of these sets of files:

    - `depth.png` (16 bits, millimetres) and `image.png`;
    - `view1.png`, `disp1.png` and optionally `dmin.txt` (Middlebury 2005 and 2006);
    - `im0.png`, `disp0GT.pfm` and `calib.txt` (Middlebury 2014).
    """
    path = scene_files.locate(scene)
    if path is None:
        return _from_stereo(*scene_files.read_embedded(), name=EMBEDDED)
    try:
        if pair := scene_files.rgbd_pair(path):
            return replace(Scene.from_rgbd(*pair), name=path.stem if path.is_file() else _name_of(path))
        return _from_stereo(*scene_files.read_middlebury(path), name=_name_of(path))
    except InputError as error:
        raise InputError(f"Cannot read the scene {path}: {error}") from error


def _name_of(folder: Path) -> str:
    return Path(os.path.abspath(folder)).name  # noqa: PTH100  (a link keeps its own name)


def _from_stereo(depth: NDArray, view: NDArray, name: str) -> Scene:
    return replace(_filled(depth, view / 255), unmatched=torch.from_numpy(np.isnan(depth)), name=name)


def _filled(depth: NDArray, view: NDArray) -> Scene:
    """The scene of a `depth` with NaN in its holes, and a grey or colour `view`."""
    if depth.shape != view.shape[:2]:
        raise InputError(f"Its depth has the shape {depth.shape}, and its image {view.shape[:2]}.")
    intensity, colour = (view, None) if view.ndim == 2 else (view @ (255 * GREY), torch.tensor(view).float())
    filled = _rgbd.fill_from_nearest(depth, np.isnan(depth))
    return Scene(torch.tensor(filled).float(), torch.tensor(intensity).float(), colour=colour)

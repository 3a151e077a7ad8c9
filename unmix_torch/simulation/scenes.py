"""Middlebury stereo scenes (Scharstein et al.) as depth and intensity."""

import os
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from unmix_torch.errors import InputError

EMBEDDED = "Motorcycle"
GREY = np.array([0.299, 0.587, 0.114]) / 255
# The 2005 and 2006 sets share one rig: focal length in pixels times baseline in metres.
FOCAL_BASELINE = 3740 * 0.16
DEFAULT_DMIN = 200.0


@dataclass(frozen=True, eq=False)
class Scene:
    """(H, W) `depth` in metres, and `intensity` in any unit; zero intensity is empty sky."""

    depth: Tensor
    intensity: Tensor

    def __post_init__(self) -> None:
        if self.depth.ndim != 2 or self.depth.shape != self.intensity.shape or not self.depth.numel():
            raise InputError("A scene's depth and intensity must be two images of one shape.")
        if not all((image.isfinite() & (image >= 0)).all() for image in (self.depth, self.intensity)):
            raise InputError("A scene's depth and intensity must be finite and not negative.")

    def crop(self, rows: slice, cols: slice) -> "Scene":
        """A rectangle of the scene."""
        return Scene(self.depth[rows, cols], self.intensity[rows, cols])


def scene_folders(group: str) -> list[Path]:
    """The scenes in `$UNMIX_DATA/scenes/<group>`; none without that folder."""
    data = os.environ.get("UNMIX_DATA")
    return sorted(path for path in Path(data, "scenes").glob(f"{group}/*") if path.is_dir()) if data else []


def load_scene(scene: str | os.PathLike[str] = EMBEDDED) -> Scene:
    """Load a Middlebury folder, a scene under `$UNMIX_DATA/scenes` by its name, or the embedded Motorcycle."""
    if Path(scene).is_dir():
        return _read_folder(Path(scene))
    if str(scene).lower() == EMBEDDED.lower():
        from skimage.data import stereo_motorcycle

        view, _, disparity = stereo_motorcycle()
        return _from_disparity(view, disparity, 994.978 * 0.193001, 31.086)
    known = {folder.name.lower(): folder for folder in scene_folders("*")}
    if str(scene).lower() in known:
        return _read_folder(known[str(scene).lower()])
    names = ", ".join([EMBEDDED, *(folder.name for folder in known.values())])
    raise InputError(
        f"scene {str(scene)!r} is no folder, and none of: {names}. Names are sought in $UNMIX_DATA/scenes."
    )


def _read_folder(folder: Path) -> Scene:
    try:
        if (folder / "disp1.png").exists():
            dmin = folder / "dmin.txt"
            offset = float(dmin.read_text("utf-8-sig")) if dmin.exists() else DEFAULT_DMIN
            disparity = _read_image(folder / "disp1.png", "F")
            disparity[disparity == 0] = np.inf
            return _from_disparity(_read_image(folder / "view1.png", "RGB"), disparity, FOCAL_BASELINE, offset)
        text = (folder / "calib.txt").read_text("utf-8-sig")
        calibration = dict(re.findall(r"(\w+)\s*=\s*\[?\s*([-+.\deE]+)", text))  # of a matrix, the first entry
        focal, baseline, offset = (float(calibration[key]) for key in ("cam0", "baseline", "doffs"))
        disparity = _read_image(next(folder.glob("disp0*.pfm"), folder / "disp0GT.pfm"), "F")
        return _from_disparity(_read_image(folder / "im0.png", "RGB"), disparity, focal * baseline / 1000, offset)
    except (OSError, KeyError, ValueError) as error:
        raise InputError(
            f"Cannot read the scene {folder}: {error}\n"
            "It needs view1.png and disp1.png, or im0.png, disp0GT.pfm and calib.txt."
        ) from error


def _read_image(path: Path, mode: str) -> NDArray:
    from PIL import Image

    with Image.open(path) as image:
        return np.array(image.convert(mode))


def _from_disparity(view: NDArray, disparity: NDArray, focal_baseline: float, offset: float) -> Scene:
    from scipy.ndimage import distance_transform_edt

    nearest_known = distance_transform_edt(~np.isfinite(disparity), return_distances=False, return_indices=True)
    depth = focal_baseline / (disparity[tuple(nearest_known)] + offset)
    return Scene(torch.tensor(depth, dtype=torch.float32), torch.tensor(view @ GREY, dtype=torch.float32))

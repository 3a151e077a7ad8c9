"""Where scenes lie, and the files of the Middlebury stereo scenes (Scharstein et al.)."""

import os
import re
from collections.abc import Iterable
from pathlib import Path
from zipfile import BadZipFile, ZipFile

import numpy as np
from numpy.typing import NDArray

from unmix_torch.errors import InputError
from unmix_torch.simulation._rgbd import read_picture

EMBEDDED = "Motorcycle"
# The 2005 and 2006 sets share one rig: focal length in pixels times baseline in metres.
FOCAL_BASELINE = 3740 * 0.16
DEFAULT_DMIN = 200.0
SCENE_FILES = ("depth.png", "image.png", "view1.png", "disp1.png", "im0.png", "calib.txt")  # any makes a folder a scene
LAYOUTS = "It needs depth.png and image.png; or view1.png and disp1.png; or im0.png, disp0GT.pfm and calib.txt."

SceneName = str | os.PathLike[str]


def find_scenes(scenes: SceneName | Iterable[SceneName]) -> list[str]:
    """The single scenes that `scenes` stands for, each as `load_scene` takes it.

    Args:
        scenes: a scene; a folder of scenes; the name of such a folder in `$UNMIX_DATA/scenes`, such as "benchmark";
            or a list of these.
    """
    if not isinstance(scenes, str | os.PathLike):
        return [scene for each in scenes for scene in find_scenes(each if isinstance(each, os.PathLike) else str(each))]
    path = Path(scenes).expanduser()
    if not _is_scene(path) and (members := _scenes_in(path)):
        return [str(member) for member in members]
    if not _is_scene(path) and (members := scene_folders(path.name) if path.name == str(scenes) else []):
        return [member.name if locate(member.name) == member else str(member) for member in members]
    return [os.fspath(scenes)]


def scene_folders(group: str) -> list[Path]:
    """The scenes in `$UNMIX_DATA/scenes/<group>`, or in all groups for "*"; none without that folder."""
    data = os.environ.get("UNMIX_DATA")
    groups = sorted(Path(data, "scenes").glob("*")) if data else []
    return [scene for folder in groups if group in ("*", folder.name) for scene in _scenes_in(folder)]


def files_of_scene(scene: SceneName) -> list[Path]:
    """The files that loading `scene` may read; none for the embedded one."""
    path = locate(scene)
    if path is None or path.is_file():
        return [path] if path else []
    names = [*SCENE_FILES, "dmin.txt", "disp0*.pfm"]
    return sorted(file for name in names for file in path.glob(name))


def locate(scene: SceneName) -> Path | None:
    """The folder or the file of one scene; None for the embedded one."""
    path = Path(scene).expanduser()
    if _is_scene(path):
        return path
    if str(scene).lower() == EMBEDDED.lower():
        return None
    named = {folder.name.lower(): folder for folder in scene_folders("*")}
    if str(scene).lower() in named:
        return named[str(scene).lower()]
    if _scenes_in(path) or scene_folders(str(scene)):
        raise InputError(f"scene {str(scene)!r} is a folder of scenes. Load each of find_scenes({str(scene)!r}).")
    if os.path.isdir(path):  # noqa: PTH112  (Path's raises for too long a name)
        raise InputError(f"The folder {path} is no scene, and holds none.\n{LAYOUTS}")
    names = ", ".join([EMBEDDED, *(folder.name for folder in named.values())])
    raise InputError(
        f"scene {str(scene)!r} is no folder or .npz file, and none of: {names}. Names are sought in "
        "$UNMIX_DATA/scenes, whose folder `benchmark` should hold the field's eight Middlebury scenes."
    )


def rgbd_pair(path: Path) -> tuple[str, str] | None:
    """The depth and the image of the scene at `path`, as files or FILE:variable; None for a stereo scene."""
    if path.is_dir():
        is_rgbd = (path / "depth.png").exists() or (path / "image.png").exists()
        is_stereo = (path / "disp1.png").exists() or (path / "calib.txt").exists() and any(path.glob("disp0*.pfm"))
        return (str(path / "depth.png"), str(path / "image.png")) if is_rgbd and not is_stereo else None
    try:
        with ZipFile(path) as archive:
            names = [name.removesuffix(".npy") for name in archive.namelist()]
    except (BadZipFile, OSError) as error:
        raise InputError(f"it is damaged ({error}). Save it again.") from error
    view = next((name for name in ("intensity", "image") if name in names), None)
    if "depth" not in names or view is None:
        raise InputError(f"it must hold the arrays depth and intensity, and holds {', '.join(names) or 'none'}.")
    return f"{path}:depth", f"{path}:{view}"


def read_embedded() -> tuple[NDArray, NDArray]:
    """The depth and the view of Motorcycle, a scene of 2014 that scikit-image ships."""
    from skimage.data import stereo_motorcycle

    view, _, disparity = stereo_motorcycle()
    return _depth_of(disparity, focal_baseline=994.978 * 0.193001, offset=31.086), view


def read_middlebury(folder: Path) -> tuple[NDArray, NDArray]:
    """(H, W) metres, with NaN where the disparity is unknown, and the (H, W, 3) view in 8 bits."""
    try:
        if (folder / "disp1.png").exists() or (folder / "view1.png").exists():
            dmin = folder / "dmin.txt"
            offset = float(dmin.read_text("utf-8-sig")) if dmin.exists() else DEFAULT_DMIN
            disparity = np.atleast_3d(read_picture(folder / "disp1.png"))[..., 0].astype(np.float32)
            disparity[disparity == 0] = np.inf
            return _depth_of(disparity, FOCAL_BASELINE, offset), _read_colours(folder / "view1.png")
        text = (folder / "calib.txt").read_text("utf-8-sig")
        calibration = dict(re.findall(r"(\w+)\s*=\s*\[?\s*([-+.\deE]+)", text))  # of a matrix, the first entry
        focal, baseline, offset = (float(calibration[key]) for key in ("cam0", "baseline", "doffs"))
        disparity = read_picture(next(folder.glob("disp0*.pfm"), folder / "disp0GT.pfm"))
        return _depth_of(disparity, focal * baseline / 1000, offset), _read_colours(folder / "im0.png")
    except (OSError, KeyError, ValueError) as error:
        raise InputError(f"{error}\n{LAYOUTS}") from error


def _read_colours(path: Path) -> NDArray:
    view = np.atleast_3d(read_picture(path))
    return np.broadcast_to(view, (*view.shape[:2], 3))


def _depth_of(disparity: NDArray, focal_baseline: float, offset: float) -> NDArray:
    if not np.isfinite(disparity).any():
        raise InputError("No disparity is known.")
    return np.where(np.isfinite(disparity), focal_baseline / (disparity + offset), np.nan)


def _is_scene(path: Path) -> bool:
    """os.path answers no where Path raises, as for too long a name."""
    files = [path] if path.suffix.lower() == ".npz" else []
    return any(map(os.path.isfile, [*files, *(path / name for name in SCENE_FILES)]))


def _scenes_in(folder: Path) -> list[Path]:
    """The folder of a run, which holds `.hydra`, may be named like a group of scenes, but its .npz files are none."""
    if not os.path.isdir(folder) or (folder / ".hydra").exists():  # noqa: PTH112
        return []
    return sorted(path for path in folder.iterdir() if not path.name.startswith(".") and _is_scene(path))

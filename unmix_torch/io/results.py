"""A result as a folder of files."""

import json
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from unmix_torch.capture import Truth
from unmix_torch.errors import InputError, check_number
from unmix_torch.io import npz
from unmix_torch.io.atomic import PathName, atomic_path, check_replaceable, check_writable, is_among
from unmix_torch.io.captures import check_version
from unmix_torch.io.files import reading
from unmix_torch.io.limits import check_limit
from unmix_torch.io.ply import write_ply
from unmix_torch.io.recording import Array
from unmix_torch.result import Result

FORMAT_VERSION = 1
IMAGES = ("depth", "signal", "reflectivity", "valid", "depth_std", "layer_depth", "layer_signal")
ALWAYS = ("result.npz", "overview.png", "run.json")
ON_REQUEST = {"tiff": tuple(f"{name}.tif" for name in IMAGES), "mat": ("result.mat",), "ply": ("points.ply",)}


def check_output(
    folder: PathName, *, formats: Iterable[str] = (), field_of_view: float | None = None, keep: Iterable[PathName] = ()
) -> None:
    """Refuse, before the work, what `save_result` would refuse after it."""
    names, keep = list(ALWAYS), list(keep)
    for name in _format_names(formats):
        if name not in ON_REQUEST:
            raise InputError(f"The output format {name!r} is unknown. Choose among {', '.join(ON_REQUEST)}.")
        names += ON_REQUEST[name]
    if field_of_view is not None:
        check_number("field_of_view (degrees)", field_of_view, 0, 180, exclusive=True)
    check_writable(folder)
    for name in names:
        check_replaceable(Path(folder).expanduser() / name, keep)


def save_result(
    result: Result,
    folder: PathName,
    *,
    formats: Iterable[str] = (),
    field_of_view: float | None = None,
    keep: Iterable[PathName] = (),
    truth: Truth | None = None,
) -> None:
    """Write `result.npz`, `run.json` and `overview.png`. No file is replaced until all are written.

    Args:
        formats: more outputs, of "tiff", "mat" and "ply".
        field_of_view: degrees across the image's width, for the point cloud.
        keep: input files, which are never overwritten.
        truth: the scene, to show beside the result.
    """
    formats, keep, folder = _format_names(formats), list(keep), Path(folder).expanduser()
    check_output(folder, formats=formats, field_of_view=field_of_view, keep=keep)
    result = result.cpu()
    images: dict[str, Any] = {name: image.numpy() for name, image in result.images().items()}
    writers: dict[str, Callable[[Path], object]] = {
        "result.npz": lambda path: np.savez(path, **images),
        "overview.png": partial(_write_overview, result, truth),
    }
    if "tiff" in formats:
        writers |= {f"{name}.tif": partial(_write_tiff, image) for name, image in images.items()}
    if "mat" in formats:
        writers["result.mat"] = partial(_write_mat, images)
    if "ply" in formats:
        writers["points.ply"] = partial(write_ply, result, field_of_view=field_of_view)
    writers["run.json"] = partial(_write_run, result, [*writers, "run.json"])
    outdated = _earlier_extras(folder) - writers.keys()
    with ExitStack() as renames:
        for name, write in writers.items():
            write(renames.enter_context(atomic_path(folder / name)))
    for path in (folder / name for name in outdated):  # they would pass for parts of the new result
        if path.is_file() and not is_among(path, keep):
            path.unlink()


def load_result(folder: PathName) -> Result:
    """Read what `save_result` wrote into `folder`."""
    with reading(Path(folder) / "run.json") as path:
        run = json.loads(path.read_text(encoding="utf-8"))
        check_version(run["format_version"], FORMAT_VERSION)
        fields: dict[str, Any] = {key: run[key] for key in ("instrument", "method", "seconds")}
        fields["estimated"] = tuple(run["estimated"])
    with reading(Path(folder) / "result.npz") as path, npz.open_variables(path) as variables:
        check_limit("photons", max(array.size for array in variables.values()))
        fields |= {name: torch.from_numpy(variables[name].read()) for name in IMAGES if name in variables}
        return Result(**fields)


def _format_names(formats: Iterable[str]) -> list[str]:
    names = [str(name).lower() for name in ([formats] if isinstance(formats, str) else formats)]
    return ["tiff" if name == "tif" else name for name in names]


def _earlier_extras(folder: Path) -> set[str]:
    """The optional files that the result now in `folder` lists as its own."""
    try:
        listed = set(json.loads((folder / "run.json").read_text(encoding="utf-8"))["files"])
    except (OSError, ValueError, KeyError, TypeError):
        return set()
    return listed & {name for names in ON_REQUEST.values() for name in names}


def _write_run(result: Result, files: list[str], path: Path) -> None:
    run = {
        "format_version": FORMAT_VERSION,
        "seconds": result.seconds,
        "instrument": result.instrument,
        "estimated": result.estimated,
        "method": result.method,
        "files": files,
    }
    text = json.dumps(run, indent=2, default=lambda value: value.tolist() if hasattr(value, "tolist") else str(value))
    path.write_text(text + "\n", encoding="utf-8")


def _write_overview(result: Result, truth: Truth | None, path: Path) -> None:
    from unmix_torch.plots import overview

    overview(result, truth).savefig(path)


def _write_tiff(image: Array, path: Path) -> None:
    import tifffile

    tifffile.imwrite(path, image.astype(np.float32), photometric="minisblack")


def _write_mat(images: dict[str, Array], path: Path) -> None:
    from scipy.io import savemat

    savemat(str(path), {**images, "format_version": FORMAT_VERSION}, do_compression=True)

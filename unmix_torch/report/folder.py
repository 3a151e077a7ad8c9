"""A result as a folder of files."""

import json
import math
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from unmix_torch.capture import Capture, Truth
from unmix_torch.errors import InputError, check_number
from unmix_torch.io.atomic import PathName, atomic_path, check_replaceable, check_writable, is_among
from unmix_torch.io.saved_results import IMAGES, write_run
from unmix_torch.io.writers.images import write_mat, write_tiff
from unmix_torch.io.writers.las import write_las
from unmix_torch.io.writers.ply import write_ply
from unmix_torch.result import Result

ALWAYS = ("result.npz", "overview.png", "run.json")
ON_REQUEST = {
    "html": ("viewer.html",),
    "tiff": tuple(f"{name}.tif" for name in IMAGES),
    "mat": ("result.mat",),
    "ply": ("points.ply",),
    "las": ("points.las",),
}
MOVIE_FORMATS = ("html", "tiff")
OF_MOVIES = ("movie.gif", "calibration.npz")


def check_output(
    folder: PathName,
    *,
    formats: Iterable[str] = (),
    field_of_view: float | None = None,
    max_depth_std: float | None = None,
    keep: Iterable[PathName] = (),
) -> None:
    """Refuse, before the work, what `save_result` would refuse after it."""
    names, keep = list(ALWAYS), list(keep)
    for name in _format_names(formats):
        if name not in ON_REQUEST:
            raise InputError(f"The output format {name!r} is unknown. Choose among {', '.join(ON_REQUEST)}.")
        names += ON_REQUEST[name]
    if field_of_view is not None:
        check_number("field_of_view (degrees)", field_of_view, 0, 180, exclusive=True)
    if max_depth_std not in (None, math.inf):
        check_number("max_depth_std (metres)", max_depth_std, exclusive=True)
    check_writable(folder)
    for name in names:
        check_replaceable(Path(folder).expanduser() / name, keep)


def _check_movie_output(
    folder: PathName, *, formats: Iterable[str] = (), keep: Iterable[PathName] = (), **cloud: float | None
) -> None:
    """The same for `Movie.save`."""
    formats, keep = _format_names(formats), list(keep)
    check_output(folder, formats=formats, keep=keep, **cloud)
    if others := [name for name in formats if name not in MOVIE_FORMATS]:
        raise InputError(
            f"A movie cannot be written as {others[0]}. Choose among {', '.join(MOVIE_FORMATS)}; "
            "or leave frames_per_image out, and make one image with frames=[start,stop]."
        )
    for name in OF_MOVIES:
        check_replaceable(Path(folder).expanduser() / name, keep)


def save_result(
    result: Result,
    folder: PathName,
    *,
    formats: Iterable[str] = (),
    field_of_view: float | None = None,
    max_depth_std: float | None = None,
    keep: Iterable[PathName] = (),
    truth: Truth | None = None,
    capture: Capture | None = None,
    command: str | None = None,
) -> None:
    """Write `result.npz`, `run.json` and `overview.png`. No file is replaced until all are written.

    Args:
        formats: more outputs, of "html" (the viewer), "tiff", "mat", and the point clouds "ply" and "las".
        field_of_view: degrees across the image's width, for the point cloud; by default 20.
        max_depth_std: metres; a point cloud leaves out what is less certain, such as depths between two surfaces.
            By default two pulse widths, or three times the median if that is more. Infinity keeps every point.
        keep: input files, which are never overwritten.
        truth: the scene, to show beside the result.
        capture: the photons of the result. Without them the viewer has no histograms.
        command: what made the result, to show in the viewer.

    Examples:
        >>> import os, unmix_torch as ut
        >>> capture = ut.simulate(signal=10).crop(slice(200, 216), slice(300, 316))
        >>> save_result(ut.reconstruct(capture, ut.Soft()), "scan", formats=["html", "las"], capture=capture)
        >>> sorted(os.listdir("scan"))
        ['overview.png', 'points.las', 'result.npz', 'run.json', 'viewer.html']
    """
    formats, keep, folder = _format_names(formats), list(keep), Path(folder).expanduser()
    cloud: dict[str, Any] = {"field_of_view": field_of_view, "max_depth_std": max_depth_std}
    check_output(folder, formats=formats, **cloud, keep=keep)
    result = result._as_one_image().cpu()
    images: dict[str, Any] = {name: image.numpy() for name, image in result.images().items()}
    writers: dict[str, Callable[[Path], object]] = {
        "result.npz": lambda path: np.savez(path, **images),
        "overview.png": partial(_write_overview, result, truth),
    }
    if "tiff" in formats:
        writers |= {f"{name}.tif": partial(write_tiff, image) for name, image in images.items()}
    if "mat" in formats:
        writers["result.mat"] = partial(write_mat, images)
    if "ply" in formats:
        writers["points.ply"] = partial(write_ply, result, **cloud)
    if "las" in formats:
        writers["points.las"] = partial(write_las, result, **cloud)
    if "html" in formats:
        from unmix_torch.report._viewer import write_viewer

        writers["viewer.html"] = partial(write_viewer, result, capture=capture, command=command, **cloud)
    writers["run.json"] = partial(write_run, result, [*writers, "run.json"])
    _write_together(folder, writers, keep)


def _write_together(folder: Path, writers: dict[str, Callable[[Path], object]], keep: list[PathName]) -> None:
    outdated = _earlier_extras(folder) - writers.keys()
    with ExitStack() as renames:
        for name, write in writers.items():
            write(renames.enter_context(atomic_path(folder / name)))
    for path in (folder / name for name in outdated):  # they would pass for parts of the new result
        if path.is_file() and not is_among(path, keep):
            path.unlink()


def _format_names(formats: Iterable[str]) -> list[str]:
    names = [str(name).lower() for name in ([formats] if isinstance(formats, str) else formats)]
    return ["tiff" if name == "tif" else name for name in names]


def _earlier_extras(folder: Path) -> set[str]:
    """The optional files that the result now in `folder` lists as its own."""
    try:
        listed = set(json.loads((folder / "run.json").read_text(encoding="utf-8"))["files"])
    except (OSError, ValueError, KeyError, TypeError):
        return set()
    return listed & {name for names in (*ON_REQUEST.values(), OF_MOVIES) for name in names}


def _write_overview(result: Result, truth: Truth | None, path: Path) -> None:
    from unmix_torch.report.plots import overview

    overview(result, truth).savefig(path, pil_kwargs={"compress_level": 2})

"""A result as a folder of files. An image and a movie are checked and written by the one `OutputFolder`."""

import json
import zipfile
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

from unmix_torch.capture import Capture, Truth
from unmix_torch.errors import InputError
from unmix_torch.io.atomic import (
    PathName,
    Writer,
    check_replaceable,
    check_writable,
    is_among,
    locked_folder,
    write_together,
)
from unmix_torch.io.files import split_variable
from unmix_torch.io.rays import rays_of_result
from unmix_torch.io.recording import Array
from unmix_torch.io.saved_results import IMAGES, MovieRecord, write_run
from unmix_torch.io.writers.appending import NpyAppender
from unmix_torch.io.writers.images import write_mat, write_npz, write_tiff
from unmix_torch.io.writers.las import write_las
from unmix_torch.io.writers.ply import write_ply
from unmix_torch.report._view_options import ViewOptions
from unmix_torch.result import Result, check_one_image

ALWAYS = ("result.npz", "overview.png", "run.json")
OF_MOVIES = ("movie.gif", "calibration.npz")
ON_REQUEST = {
    "html": ("viewer.html",),
    "tiff": tuple(f"{name}.tif" for name in IMAGES),
    "mat": ("result.mat",),
    "ply": ("points.ply",),
    "las": ("points.las",),
}
MOVIE_FORMATS = ("html", "tiff")
METRICS_FILE, CONFIG_FILE = "metrics.json", ".hydra/config.yaml"  # which a command writes beside its result


def save_result(
    result: Result,
    folder: PathName,
    *,
    formats: Iterable[str] = (),
    field_of_view: float | None = None,
    rays: Any = None,
    max_depth_std: float | None = None,
    crop: Sequence[int] | None = None,
    keep: Iterable[PathName] = (),
    truth: Truth | None = None,
    capture: Capture | None = None,
    command: str | None = None,
) -> None:
    """Write `result.npz`, `run.json` and `overview.png`, in place of all files of the folder's earlier result.

    No file is replaced until all are written. A file that no earlier result wrote is never replaced.

    Args:
        formats: more outputs, of "html" (the viewer), "tiff", "mat", and the point clouds "ply" and "las".
        field_of_view: degrees across the image's width, for the point cloud of a pinhole; by default 20.
        rays: each pixel's direction, in place of the pinhole. An array or a file of (H, W, 3) vectors, with x to the
            right, y down and z forward; or of (H, W, 2) degrees of azimuth, to the right, and elevation, upward.
        max_depth_std: metres; a point cloud leaves out what is less certain, such as depths between two surfaces.
            By default two pulse widths, or three times the median if that is more. Infinity keeps every point.
        crop: top, bottom, left and right, if the capture was cut from a larger image. The viewer says so, and `rays`
            may then be those of the larger image.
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
    output = OutputFolder(
        folder,
        formats=formats,
        field_of_view=field_of_view,
        rays=rays,
        max_depth_std=max_depth_std,
        crop=crop,
        keep=keep,
        command=command,
    )
    output.write(_contents_of_image(result, output, truth, capture))


def check_output(
    folder: PathName,
    *,
    formats: Iterable[str] = (),
    field_of_view: float | None = None,
    rays: Any = None,
    max_depth_std: float | None = None,
    crop: Sequence[int] | None = None,
    keep: Iterable[PathName] = (),
    capture: Capture | None = None,
    is_movie: bool = False,
) -> None:
    """Refuse, before the work, what `save_result` or `Movie.save` would refuse after it.

    With the `capture`, this includes `rays` of another shape.
    """
    output = OutputFolder(
        folder,
        formats=formats,
        field_of_view=field_of_view,
        rays=rays,
        max_depth_std=max_depth_std,
        crop=None if capture is None else crop,
        keep=keep,
        is_movie=is_movie,
    )
    if capture is not None and output.rays is not None:
        rays_of_result(output.rays, [size * capture.upsample for size in capture.shape], capture.upsample, crop)


def remove_result(folder: PathName, keep: Iterable[PathName] = ()) -> None:
    """Remove the folder's result and its metrics, for a run that saves none. The inputs `keep` stay."""
    path, keep = Path(folder).expanduser(), list(keep)
    with locked_folder(path):
        write_together(path, {}, [name for name in _earlier_files(path) if not is_among(path / name, keep)])


@dataclass(frozen=True)
class Contents:
    """What is written of an image or of a movie.

    Attributes:
        summary: the result whose instrument, method, warnings and time go into `run.json`.
        arrays: the images by name; those of a movie are on the disk.
        overview: the image that `overview.png` shows, beside the `truth`.
        more: the writers of the other files, by name.
    """

    summary: Result
    arrays: Mapping[str, Array | NpyAppender]
    overview: Result
    truth: Truth | None = None
    more: Mapping[str, Writer] = field(default_factory=dict)
    movie: MovieRecord | None = None


class OutputFolder(ViewOptions):
    """Where and how to write a result. The arguments are those of `save_result`, and are checked at once."""

    def __init__(
        self,
        folder: PathName,
        *,
        formats: Iterable[str] = (),
        field_of_view: float | None = None,
        rays: Any = None,
        max_depth_std: float | None = None,
        crop: Sequence[int] | None = None,
        keep: Iterable[PathName] = (),
        command: str | None = None,
        is_movie: bool = False,
    ) -> None:
        super().__init__(field_of_view, rays, max_depth_std, crop, command)
        self.path, self.formats, self.is_movie = Path(folder).expanduser(), _checked(formats, is_movie), is_movie
        self.keep = [*keep, split_variable(rays)[0]] if isinstance(rays, str | PathLike) else list(keep)
        self._check_files()

    @property
    def has_result(self) -> bool:
        return (self.path / "run.json").exists()

    def write(self, contents: Contents, subfolder: Path | None = None) -> None:
        """Put `contents` in place of the folder's result; or, with a `subfolder`, beside it."""
        writers: dict[str, Writer] = {
            "result.npz": partial(write_npz, contents.arrays),
            "overview.png": partial(_write_overview, contents.overview, contents.truth),
        }
        if "tiff" in self.formats:
            writers |= {f"{name}.tif": partial(write_tiff, array) for name, array in contents.arrays.items()}
        writers |= contents.more
        writers["run.json"] = partial(write_run, contents.summary, [*writers, "run.json"], movie=contents.movie)
        with locked_folder(self.path):
            if subfolder is not None:
                write_together(subfolder, writers)
                return
            self._check_files()
            outdated = _earlier_files(self.path) - writers.keys()  # they would pass for parts of the new result
            if self.command is None and METRICS_FILE in outdated:  # a command writes its own config
                outdated.add(CONFIG_FILE)
            write_together(self.path, writers, [name for name in outdated if not is_among(self.path / name, self.keep)])

    def _check_files(self) -> None:
        check_writable(self.path)
        names = [*ALWAYS, *(OF_MOVIES if self.is_movie else ())]
        names += [name for kind in self.formats for name in ON_REQUEST[kind]]
        earlier = _earlier_files(self.path)
        for name in names:
            check_replaceable(self.path / name, self.keep)
            if name not in earlier and (self.path / name).exists():
                raise InputError(
                    f"The output would overwrite {self.path / name}, which is not part of an earlier result there. "
                    "Move it away, or choose another output."
                )


def _contents_of_image(result: Result, output: OutputFolder, truth: Truth | None, capture: Capture | None) -> Contents:
    check_one_image(result)
    result = result.cpu()
    arrays = {name: image.numpy() for name, image in result.images().items()}
    cloud = output.field_of_view, output.max_depth_std, output.rays_of(result, capture)
    more: dict[str, Writer] = {}
    if "mat" in output.formats:
        more["result.mat"] = partial(write_mat, arrays)
    if "ply" in output.formats:
        more["points.ply"] = lambda path: write_ply(result, path, *cloud)
    if "las" in output.formats:
        more["points.las"] = lambda path: write_las(result, path, *cloud)
    if "html" in output.formats:
        from unmix_torch.report._viewer import write_viewer

        more["viewer.html"] = partial(write_viewer, result, capture, output)
    return Contents(result, arrays, result, truth, more)


def _checked(formats: Iterable[str], is_movie: bool) -> list[str]:
    """The formats under their names in `ON_REQUEST`."""
    names = [str(name).lower() for name in ([formats] if isinstance(formats, str) else formats)]
    names = ["tiff" if name == "tif" else name for name in names]
    for name in names:
        if name not in ON_REQUEST:
            raise InputError(f"The output format {name!r} is unknown. Choose among {', '.join(ON_REQUEST)}.")
        if is_movie and name not in MOVIE_FORMATS:
            raise InputError(
                f"A movie cannot be written as {name}. Choose among {', '.join(MOVIE_FORMATS)}; "
                "or leave frames_per_image out, and make one image with frames=[start,stop]."
            )
    return names


def _earlier_files(folder: Path) -> set[str]:
    """The names of the files that the result now in `folder` lists as its own, and of its metrics."""
    names = {METRICS_FILE} if _own_json(folder / METRICS_FILE) else set()
    listed = _own_json(folder / "run.json").get("files")
    if isinstance(listed, list):
        possible = [*ALWAYS, *OF_MOVIES, *(name for names in ON_REQUEST.values() for name in names)]
        return names | {name for name in possible if name in listed}
    return names | set(ALWAYS) if _holds_own_arrays(folder / "result.npz") else names


def _own_json(path: Path) -> dict[str, Any]:
    """What the file holds, if this package wrote it."""
    try:
        content = json.loads(path.read_text(encoding="utf-8"))
    except (OSError, ValueError):
        return {}
    return content if isinstance(content, dict) and "format_version" in content else {}


def _holds_own_arrays(path: Path) -> bool:
    """Whether the file is a result's, although its `run.json` is lost."""
    try:
        with zipfile.ZipFile(path) as archive:
            names = {name.removesuffix(".npy") for name in archive.namelist()}
    except (OSError, zipfile.BadZipFile):
        return False
    return {"depth", "signal", "reflectivity", "valid"} <= names <= set(IMAGES)


def _write_overview(result: Result, truth: Truth | None, path: Path) -> None:
    from unmix_torch.report.plots import overview

    overview(result, truth).savefig(path, pil_kwargs={"compress_level": 2})

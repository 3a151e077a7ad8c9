"""The package's own files of a result: `result.npz` and `run.json`."""

import json
from contextlib import ExitStack
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import torch

from unmix_torch.errors import InputError, check_number, warn
from unmix_torch.io.atomic import PathName
from unmix_torch.io.captures import check_version
from unmix_torch.io.files import reading
from unmix_torch.io.limits import check_limit
from unmix_torch.io.readers import npz
from unmix_torch.result import Result

FORMAT_VERSION = 1
MOVIE_VERSION = 2  # the arrays have a first axis
UNFINISHED = "unfinished-"  # starts the name of the folder in which a movie grows, and stays if it is stopped
IMAGES = ("depth", "signal", "reflectivity", "valid", "depth_std", "layer_depth", "layer_signal", "misfit")


@dataclass(frozen=True)
class MovieRecord:
    """What `run.json` says of a movie. While it grows, only its arrays know how many `images` it has."""

    frames_per_image: int
    first_frame: int
    images: int | None = None
    finished: bool = False


def write_run(result: Result, files: list[str], path: Path, movie: MovieRecord | None = None) -> None:
    """Write all of a result that is no image, and the names of its `files`."""
    run = {
        "format_version": MOVIE_VERSION if movie else FORMAT_VERSION,
        "seconds": result.seconds,
        "device": result.device,
        "warnings": result.warnings,
        "instrument": result.instrument,
        "estimated": result.estimated,
        "method": result.method,
        "files": files,
    } | ({"movie": asdict(movie)} if movie else {})
    text = json.dumps(run, indent=2, default=lambda value: value.tolist() if hasattr(value, "tolist") else str(value))
    path.write_text(text + "\n", encoding="utf-8")


def load_result(folder: PathName, *, image: int | None = None) -> Result:
    """Read what `Result.save` or `Movie.save` wrote into `folder`. The arrays of a movie have a first axis.

    Args:
        image: of a movie, read only this one, counted from 0, as an ordinary result.
    """
    folder = _latest(Path(folder).expanduser())
    with reading(folder / "run.json") as path:
        run = json.loads(path.read_text(encoding="utf-8"))
        check_version(run["format_version"], MOVIE_VERSION)
        fields: dict[str, Any] = {key: run[key] for key in ("instrument", "method", "seconds")}
        fields |= {"estimated": tuple(run["estimated"]), "warnings": tuple(run.get("warnings", ()))}
        fields["device"] = run.get("device")
        is_growing = "movie" in run and run["movie"]["images"] is None
        names = [name for name in IMAGES if f"{name}.npy" in run["files"]] if is_growing else []
    if image is not None and "movie" not in run:
        raise InputError(f"{folder} holds one image, and no movie. Leave image out.")
    with ExitStack() as files:
        if is_growing:
            files.enter_context(reading(folder / "run.json"))
            arrays = {name: files.enter_context(npz.open_variables(folder / f"{name}.npy"))["array"] for name in names}
        else:
            variables = files.enter_context(npz.open_variables(files.enter_context(reading(folder / "result.npz"))))
            arrays = {name: variables[name] for name in IMAGES if name in variables}
        if image is None:
            check_limit("photons", max(array.size for array in arrays.values()))
        if "movie" not in run:
            fields |= {name: torch.from_numpy(array.read()) for name, array in arrays.items()}
            return Result(**fields)
        count = min(array.shape[0] for array in arrays.values())  # a kill may have come between two arrays
        if image is not None:
            check_number("image", image, 0, count - 1, whole=True)
        wanted = slice(0, count) if image is None else slice(image, image + 1)
        stacks = {name: torch.from_numpy(array.fetch(wanted)) for name, array in arrays.items()}
        fields |= {name: stack if image is None else stack[0] for name, stack in stacks.items()}
        return Result(**fields)


def _latest(folder: Path) -> Path:
    """`folder`, or the last unfinished movie in it if it holds no result of its own."""
    runs = sorted(folder.glob(f"{UNFINISHED}*/run.json"), key=lambda path: path.stat().st_mtime)
    if runs and not (folder / "run.json").exists():
        return runs[-1].parent
    if runs and runs[-1].stat().st_mtime > (folder / "run.json").stat().st_mtime:
        warn(f"A later movie was not finished, so this is the result before it. Its images are in {runs[-1].parent}")
    return folder

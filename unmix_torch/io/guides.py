"""A camera's image of the lidar's field of view: reading it, and giving it to a capture."""

import math
from collections.abc import Sequence
from glob import glob
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import interpolate

from unmix_torch.capture import Capture
from unmix_torch.errors import InputError
from unmix_torch.io.files import reading, split_variable
from unmix_torch.io.layouts.variables import describe, find_name, plain_arrays
from unmix_torch.io.readers.formats import reader_for
from unmix_torch.io.recording import Array, real_array
from unmix_torch.physics.footprint import MOST_FINE_PIXELS, MOST_UPSAMPLE, check_upsample

PICTURES = (".png", ".jpg", ".jpeg", ".bmp", ".webp", ".pgm", ".ppm")
CHANNELS = (1, 3, 4)  # grey, colour, and colour with opacity
MOST_VALUES = 1 << 29  # in a file of guides
ASPECT_TOLERANCE = 0.02


def with_guide(capture: Capture, guide: Any = None, upsample: int | None = None) -> Capture:
    """The capture with a camera's image, and with the factor by which results are finer. None keeps what it has.

    Args:
        guide: a grey or colour image of the same field of view, of any size: an array, a file, or "FILE:variable".
        upsample: a whole factor. A result's images are that many times as high and as wide as the capture.

    Examples:
        >>> import unmix_torch as ut
        >>> capture = ut.load(np.ones((4, 6, 100), int), axes=["row", "col", "bin"], bin_width="80ps")
        >>> with_guide(capture, np.eye(8, 12), upsample=2).footprint.fine_shape
        (8, 12)
    """
    if upsample is not None:
        check_upsample(upsample, capture.shape)
        capture = capture.changed(upsample=int(upsample))
    if guide is None:
        return capture
    image = read_guide(guide, capture.shape)
    return capture.changed(guide=_on_pixel_grid(image, capture).to(capture.device))


def read_guide(source: Any, shape: tuple[int, int]) -> Tensor:
    """(1 or 3, h, w) one guide, whose largest value is 1. It must have the aspect ratio of an image of this `shape`."""
    images = read_guides(source)
    if len(images) != 1:
        raise InputError(f"guide holds {len(images)} images, and the capture is one. Give one, or make a movie.")
    image = _channels_first(images[0])
    (rows, columns), (height, width) = image.shape[1:], shape
    if abs(math.log(rows * width / (columns * height))) > max(ASPECT_TOLERANCE, 0.5 / min(rows, columns)):
        is_turned = abs(math.log(rows * height / (columns * width))) <= ASPECT_TOLERANCE
        raise InputError(
            f"guide has {rows} x {columns} pixels and the capture {height} x {width}: their aspect ratios differ, so "
            f"they do not show the same view. {'Transpose or turn' if is_turned else 'Crop'} the guide."
        )
    return image


def read_guides(source: Any) -> Sequence[Any]:
    """The one guide in `source`, or those of a movie's frames, each as `with_guide` takes it.

    Several are an array whose first axis is the frames, a list, a folder of pictures, or a pattern such as `cam/*.png`.
    Files are in the order of their names.
    """
    if isinstance(source, list | tuple) and all(isinstance(each, str | PathLike) for each in source):
        return source if len(source) != 1 else read_guides(source[0])
    if not isinstance(source, str | PathLike):
        array = real_array("guide", source)
    elif len(files := _pictures_in(Path(source).expanduser())) > 1:
        return files
    else:
        array = _read_file(files[0] if files else source)
    is_one = array.ndim == 2 or (array.ndim == 3 and (array.shape[2] in CHANNELS or array.shape[0] in (1, 3)))
    if not array.size or array.ndim not in (2, 3, 4):
        raise InputError(f"guide must be an image of (rows, columns) or (rows, columns, 3), not {array.shape}.")
    return [array] if is_one else list(array)


def _pictures_in(path: Path) -> list[Path]:
    """The pictures in a folder, or the files that match a pattern, with the numbers in their names in order."""
    if path.is_dir():
        files = [file for file in path.iterdir() if file.suffix.lower() in (*PICTURES, ".tif", ".tiff")]
    else:
        files = [] if path.exists() else [Path(name) for name in glob(str(path))]  # noqa: PTH207  (it may be absolute)
    return sorted(files, key=lambda file: (len(file.name), file.name))


def _read_file(source: str | PathLike[str]) -> Array:
    file, variable = split_variable(source)
    try:
        with reading(file) as path:
            return _read_picture(path) if path.suffix.lower() in PICTURES else _read_variable(path, variable)
    except InputError as error:
        raise InputError(f"guide: {error}") from error


def _read_picture(path: Path) -> Array:
    from PIL import Image, ImageOps

    with Image.open(path) as stored:
        picture = ImageOps.exif_transpose(stored)
        is_grey = picture.mode in ("1", "L", "LA", "F") or picture.mode.startswith("I")
        return np.array(picture.convert("F" if is_grey else "RGB"))


def _read_variable(path: Path, wanted: str | None) -> Array:
    reader = reader_for(path)
    if not hasattr(reader, "open_variables"):
        raise InputError("this format holds photons. Save the image as .png, .jpg, .tif, .npy or .mat.")
    with reader.open_variables(path) as variables:
        named = find_name(variables, wanted or "guide")
        arrays = plain_arrays({named: variables[named]} if named else {} if wanted else variables)
        images = {name: array for name, array in arrays.items() if sum(side > 1 for side in array.shape) > 1}
        name = next(iter(images)) if len(images) == 1 else None
        if name is None:
            problem = f"it has no image {wanted!r}" if wanted else "it does not hold exactly one image"
            raise InputError(f"{problem}; it holds {describe(variables)}. Choose with guide=FILE:variable.")
        if images[name].size > MOST_VALUES:
            raise InputError(f"{name} has over {MOST_VALUES:,} values. Scale it down, or save a picture a frame.")
        return np.array(images[name].read())


def _channels_first(array: Array) -> Tensor:
    """(1 or 3, h, w) float32, scaled so that its largest magnitude is 1."""
    if array.ndim == 3 and array.shape[2] in CHANNELS:
        array = np.moveaxis(array, 2, 0)
    if array.ndim == 3 and len(array) not in CHANNELS:
        raise InputError(f"guide must be grey or have three colours, not the shape {array.shape}.")
    image = torch.from_numpy(np.array(array.reshape(-1, *array.shape[-2:])[:3], np.float32, order="C"))
    if not image.isfinite().all():
        raise InputError("guide holds missing or infinite values. Fill them in.")
    return image / image.abs().max().clamp(min=1e-30)


def _on_pixel_grid(image: Tensor, capture: Capture) -> Tensor:
    """The image with a whole number of its pixels to each of the capture's, so that both can be cropped alike."""
    (rows, columns), (height, width) = image.shape[1:], capture.shape
    most = min(MOST_UPSAMPLE, max(math.isqrt(MOST_FINE_PIXELS // (height * width)), 1))
    factor = min(max(round(rows / height), 1), most)
    if (rows, columns) == (height * factor, width * factor):
        return image
    factor = capture.upsample * math.ceil(factor / capture.upsample)
    return interpolate(image[None], (height * factor, width * factor), mode="bilinear", antialias=True)[0]

"""A result's arrays, for other programs. Those of a movie are copied from the disk, an image at a time."""

import math
import zipfile
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from unmix_torch.io.recording import Array
from unmix_torch.io.saved_results import FORMAT_VERSION
from unmix_torch.io.writers.appending import NpyAppender

CLASSIC_TIFF = 2**31  # bytes, up to which every program reads a file


def write_npz(arrays: Mapping[str, Array | NpyAppender], path: Path) -> None:
    """Write what `numpy.savez` would."""
    with zipfile.ZipFile(path, "w", strict_timestamps=False) as archive:
        for name, array in arrays.items():
            if isinstance(array, NpyAppender):
                archive.write(array.path, f"{name}.npy")
            else:
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    np.save(member, array)


def write_tiff(image: Array | NpyAppender, path: Path) -> None:
    """Write float32, with a page for each layer of the image, or of each image of a movie."""
    import tifffile

    images = image.images(range(image.shape[0])) if isinstance(image, NpyAppender) else [image]
    pages = (page.astype(np.float32) for layers in images for page in layers.reshape(-1, *image.shape[-2:]))
    is_large = 4 * math.prod(image.shape) > CLASSIC_TIFF
    tifffile.imwrite(path, pages, shape=image.shape, dtype=np.float32, photometric="minisblack", bigtiff=is_large)


def write_mat(images: Mapping[str, Array], path: Path) -> None:
    """Write a variable for each image."""
    from scipy.io import savemat

    savemat(str(path), {**images, "format_version": FORMAT_VERSION}, do_compression=True)

"""A movie's arrays on the disk while they grow, and their way from there into one file."""

import math
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np

from unmix_torch.io.recording import Array

CLASSIC_TIFF = 2**31  # bytes, up to which every program reads a file


class NpyAppender:
    """An `.npy` file of images like the `first`. Its header never counts more than it holds, so it always opens."""

    def __init__(self, path: Path, first: Array) -> None:
        self.path, self.shape, self.dtype, self._bytes = path, first.shape, first.dtype, first.nbytes
        self._file = path.open("w+b")
        self._start = self._count(0)

    def put(self, index: int, images: Array) -> None:
        """Write (n, ...) images from `index` on, as the last ones."""
        assert images.shape[1:] == self.shape
        self._file.seek(self._start + index * self._bytes)
        self._file.write(images.astype(self.dtype, copy=False).tobytes())
        self._count(index + len(images))

    def close(self, count: int) -> None:
        """Keep the first `count` images."""
        with self._file:
            self._count(count)
            self._file.truncate(self._start + count * self._bytes)

    def images(self, indices: range) -> Iterator[Array]:
        with self.path.open("rb") as file:
            for index in indices:
                file.seek(self._start + index * self._bytes)
                yield np.frombuffer(file.read(self._bytes), self.dtype).reshape(self.shape)

    def _count(self, count: int) -> int:
        """Write the header, whose length NumPy keeps as the first axis grows."""
        self._file.seek(0)
        header = {"descr": self.dtype.str, "fortran_order": False, "shape": (count, *self.shape)}
        np.lib.format.write_array_header_1_0(self._file, header)
        self._file.flush()
        return self._file.tell()


def write_npz(stacks: Mapping[str, NpyAppender], path: Path) -> None:
    with zipfile.ZipFile(path, "w", strict_timestamps=False) as archive:
        for name, stack in stacks.items():
            archive.write(stack.path, f"{name}.npy")


def write_pages(stack: NpyAppender, count: int, path: Path) -> None:
    """Write a float32 TIFF, with a page for each image, or for each layer of each."""
    import tifffile

    shape = (count, *stack.shape)
    pages = (page.astype(np.float32) for image in stack.images(range(count)) for page in image.reshape(-1, *shape[-2:]))
    is_large = 4 * math.prod(shape) > CLASSIC_TIFF
    tifffile.imwrite(path, pages, shape=shape, dtype=np.float32, photometric="minisblack", bigtiff=is_large)

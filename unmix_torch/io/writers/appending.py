"""A movie's arrays on the disk while they grow."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from unmix_torch.io.recording import Array


class NpyAppender:
    """An `.npy` file of images like the `first`. Its header never counts more than it holds, so it always opens."""

    def __init__(self, path: Path, first: Array) -> None:
        self.path, self.dtype, self._bytes = path, first.dtype, first.nbytes
        self.shape = (0, *first.shape)  # of the images so far
        self._file = path.open("w+b")
        self._start = self._write_header(0)

    def put(self, index: int, images: Array) -> None:
        """Write (n, ...) images from `index` on, as the last ones."""
        assert images.shape[1:] == self.shape[1:]
        self._file.seek(self._start + index * self._bytes)
        self._file.write(images.astype(self.dtype, copy=False).tobytes())
        self._write_header(index + len(images))

    def close(self, count: int) -> None:
        """Keep the first `count` images."""
        with self._file:
            self._write_header(count)
            self._file.truncate(self._start + count * self._bytes)

    def images(self, indices: range) -> Iterator[Array]:
        """Read some of the images back, one at a time."""
        with self.path.open("rb") as file:
            for index in indices:
                file.seek(self._start + index * self._bytes)
                yield np.frombuffer(file.read(self._bytes), self.dtype).reshape(self.shape[1:])

    def _write_header(self, count: int) -> int:
        """Return where the images start. NumPy keeps that the same as the first axis grows."""
        self.shape = (count, *self.shape[1:])
        self._file.seek(0)
        header = {"descr": self.dtype.str, "fortran_order": False, "shape": self.shape}
        np.lib.format.write_array_header_1_0(self._file, header)
        self._file.flush()
        return self._file.tell()

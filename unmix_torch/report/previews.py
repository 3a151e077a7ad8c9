"""Small images of a job's depth and error. A sweep keeps them for its picture, even where it saves no result."""

import math
from pathlib import Path
from typing import NamedTuple
from zipfile import BadZipFile

import numpy as np
from numpy.typing import NDArray

from unmix_torch.capture import Truth
from unmix_torch.io.atomic import atomic_path
from unmix_torch.report.metrics import depth_errors, known_pixels
from unmix_torch.result import Result

PREVIEW_FILE = ".hydra/preview.npz"
FORMAT_VERSION = 1
LONGEST_SIDE = 256  # pixels; about what a panel of the picture has


class Preview(NamedTuple):
    """Every n-th row and column of the `truth` and of the `error`, in metres, and the `rmse` of all pixels.

    `truth` is NaN where it is not known.
    """

    truth: NDArray
    error: NDArray
    rmse: float

    @classmethod
    def of(cls, result: Result, truth: Truth, align: str | None = None) -> "Preview":
        error, known = depth_errors(result, truth, align), known_pixels(truth)
        step = math.ceil(max(error.shape) / LONGEST_SIDE)
        true_depth = truth.depth.cpu().masked_fill(~known, math.nan)
        rmse = float(error[known].square().mean().sqrt())
        return cls(true_depth[::step, ::step].float().numpy(), error[::step, ::step].half().numpy(), rmse)

    def save(self, path: Path) -> None:
        with atomic_path(path) as temporary:
            np.savez_compressed(temporary, format_version=FORMAT_VERSION, **self._asdict())

    @classmethod
    def load(cls, path: Path) -> "Preview | None":
        """None if the file is missing or damaged."""
        try:
            with np.load(path) as saved:
                return cls(saved["truth"], saved["error"].astype(np.float32), float(saved["rmse"]))
        except (OSError, KeyError, ValueError, EOFError, BadZipFile):
            return None

"""What the viewer needs to draw point clouds. It makes their points from the depth images that it holds anyway."""

import math
from typing import Any

import numpy as np

from unmix_torch.io.rays import DEFAULT_FIELD_OF_VIEW, Rays, focal_length
from unmix_torch.io.writers.cloud import flying_limit, point_cloud
from unmix_torch.report._packing import pack
from unmix_torch.report._view_options import ViewOptions
from unmix_torch.result import Result

MOST_POINTS = 100_000  # in a cloud that turns smoothly
RAY_CHARACTERS = 16  # three float32 in base 64


class ViewerCloud:
    """`result` sets the limit on `depth_std`. Without (H, W, 3) `rays`, they are those of a pinhole."""

    def __init__(self, result: Result, output: ViewOptions, rays: Rays | None) -> None:
        self.field_of_view, self.rays = output.field_of_view, rays
        self.limit = flying_limit(result) if output.max_depth_std is None else output.max_depth_std
        self.surfaces = len(result.surfaces()[0])
        self.why_no_slider = (
            ""
            if result.depth_std is not None
            else (
                "No uncertain points can be hidden, because this method gives no depth_std. "
                "The methods soft and learned do."
            )
        )
        self._low, self._high = np.full(3, math.inf), np.full(3, -math.inf)

    @property
    def size(self) -> int:
        """About how many characters of the page it takes."""
        return 0 if self.rays is None else RAY_CHARACTERS * min(self.rays[..., 0].size, MOST_POINTS)

    def make_room_for(self, image: Result) -> None:
        """Widen the axes to an image of a movie. They are the same for all, or a still wall would seem to move."""
        xyz = point_cloud(image, self.field_of_view, self.limit, self.rays).xyz
        self._low = np.minimum(self._low, xyz.min(1, initial=math.inf))
        self._high = np.maximum(self._high, xyz.max(1, initial=-math.inf))

    def packed(self, shape: tuple[int, int], step: int) -> dict[str, Any]:
        """For `page/cloud.js`, on a page that holds every `step`-th row and column of images of `shape`."""
        stride, (height, width) = self._stride(shape, step), shape
        rays = None if self.rays is None else self.rays[:: step * stride, :: step * stride]
        return {
            "step": stride,
            "rays": None if rays is None else pack(np.moveaxis(rays, -1, 0).astype(np.float32)),
            "focal": focal_length(width, self.field_of_view),
            "centre": [(height - 1) / 2, (width - 1) / 2],
            "limit": self.limit if math.isfinite(self.limit) else None,
            "bounds": np.stack([self._low, self._high], 1).tolist() if np.isfinite(self._low).all() else None,
        }

    def note(self, shape: tuple[int, int], step: int) -> str:
        pinhole = f"takes the image to be {self.field_of_view or DEFAULT_FIELD_OF_VIEW:g}° wide"
        note, every = (
            f"The point cloud {pinhole if self.rays is None else 'follows the given rays'}.",
            step * self._stride(shape, step),
        )
        return note if every == 1 else f"{note} It shows one row and column in {every}."

    def _stride(self, shape: tuple[int, int], step: int) -> int:
        """Between the rows and columns of the page that become points."""
        pixels = math.prod(math.ceil(size / step) for size in shape)
        return math.ceil(math.sqrt(pixels * self.surfaces / MOST_POINTS))

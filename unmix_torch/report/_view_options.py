"""The options that the point clouds and the viewer share."""

import math
from collections.abc import Sequence
from typing import Any

from unmix_torch.capture import Capture
from unmix_torch.errors import InputError, check_number
from unmix_torch.io.rays import Rays, rays_of_result, read_rays
from unmix_torch.result import Result


class ViewOptions:
    """How a result is placed in space and captioned. The arguments are `save_result`'s, and are checked at once."""

    def __init__(
        self,
        field_of_view: float | None,
        rays: Any,
        max_depth_std: float | None,
        crop: Sequence[int] | None,
        command: str | None,
    ) -> None:
        self.field_of_view, self.max_depth_std, self.crop, self.command = field_of_view, max_depth_std, crop, command
        if field_of_view is not None:
            check_number("field_of_view (degrees)", field_of_view, 0, 180, exclusive=True)
            if rays is not None:
                raise InputError("Give rays or field_of_view, not both: each says where the pixels look.")
        if max_depth_std not in (None, math.inf):
            check_number("max_depth_std (metres)", max_depth_std, exclusive=True)
        if crop is not None:
            _check_crop(crop)
        self.rays = None if rays is None else read_rays(rays)

    def rays_of(self, result: Result, capture: Capture | None) -> Rays | None:
        """(H, W, 3) unit vectors for the pixels of `result`; None for a pinhole."""
        if self.rays is None:
            return None
        upsample = 1 if capture is None else upsampling(result, capture)
        return rays_of_result(self.rays, result.depth.shape, upsample, self.crop)


def upsampling(result: Result, capture: Capture) -> int:
    """How many times as high and as wide as its capture a result is."""
    if isinstance(capture, Capture):
        factor = result.depth.shape[-1] // capture.shape[1]
        if result.depth.shape == tuple(factor * size for size in capture.shape):
            return factor
    raise InputError(f"capture must be the Capture that gave this {result!r}, not {capture!r}.")


def _check_crop(crop: Any) -> None:
    if not hasattr(crop, "__len__") or len(crop) != 4:
        raise InputError(f"crop must be [top,bottom,left,right], not {crop!r}.")
    for edge in crop:
        check_number("Each edge of crop", edge, whole=True)

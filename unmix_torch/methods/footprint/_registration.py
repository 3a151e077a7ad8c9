"""Checks a guide against the photons, and corrects a small shift between the camera and the lidar.

Both rest on one measure, the local squared correlation: in windows of 3 x 3 pixels, how well the guide, as the lidar's
pixels would see it, follows what they recorded. It is blind to sign and scale, which differ between the wavelengths.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import interpolate, pad

from unmix_torch._kernels.bands import in_bands
from unmix_torch._kernels.image_stacks import convolve
from unmix_torch.capture import Capture
from unmix_torch.errors import warn
from unmix_torch.methods.footprint import _constants as c
from unmix_torch.result import Result

FLIPS = {"mirrored left to right": (1,), "upside down": (0,), "turned by 180 degrees": (0, 1)}


@torch.no_grad()
def registered_guide(capture: Capture, first: Result) -> Tensor | None:
    """(fine H, fine W, channels) the capture's guide, aligned; None if it has none, or the photons speak against it."""
    if capture.guide is None:
        return None
    guide = interpolate(capture.guide[None], capture.footprint.fine_shape, mode="bilinear", antialias=True)[0]
    guide = guide.permute(1, 2, 0).contiguous()
    if math.prod(max(side - 2, 0) for side in capture.shape) < c.FEWEST_WINDOWS:
        warn(
            "The capture has too few pixels to check the guide, so it is taken as it is. Make sure that it is aligned."
        )
        return guide
    windows = Windows(capture, first)
    seen = windows.through_footprint(guide)
    shift = _best_shift(windows, seen, capture.upsample)
    agreement = windows.correlation(seen, shift[None]).sum()

    for name, axes in FLIPS.items():
        flipped = windows.through_footprint(guide.flip(axes))
        gain = windows.correlation(flipped, shift[None] * 0) - windows.correlation(seen, shift[None])
        if _significance(gain.sum(1)) > c.CLEAR_GAIN and _stands_out(windows, flipped, agreement + gain.sum()):
            warn(f"The guide seems to be {name}, so it is not used. Flip it, or check the order of the scan (scan=).")
            return None
    if not _stands_out(windows, seen, agreement):
        warn(
            "Nothing in the photons follows the guide, so it is not used. Check that it shows the same scene, over the "
            "same field of view."
        )
        return None
    if not shift.any():
        return guide
    down, right = shift.tolist()
    steps = [f"{abs(down)} {'down' if down > 0 else 'up'}", f"{abs(right)} to the {'right' if right > 0 else 'left'}"]
    warn(
        f"The guide is shifted against the photons, in pixels of the result: {' and '.join(steps)}. This is corrected."
    )
    rows, columns = (
        (torch.arange(size, device=guide.device) + step).clamp(0, size - 1)
        for size, step in zip(guide.shape, (down, right), strict=False)
    )
    return guide[rows][:, columns]


class Windows:
    """Windows of 3 x 3 pixels, spread evenly over a capture, and three patterns that the photons make in each.

    The patterns are the count of all photons, the count of those from the middle pixel's surface, and the depth.
    """

    def __init__(self, capture: Capture, first: Result) -> None:
        self.footprint, (height, width), model = capture.footprint, capture.shape, capture.model
        stride = math.ceil(math.sqrt(height * width / c.MOST_WINDOWS))
        rows, columns = (torch.arange(1, size - 1, stride, device=capture.device) for size in (height, width))
        steps = torch.tensor([-1, 0, 1], device=capture.device)
        # (windows, 9, 2) rows and columns
        self.places = torch.cartesian_prod(rows, columns)[:, None] + torch.cartesian_prod(steps, steps)
        pixel = self.places[..., 0] * width + self.places[..., 1]

        def at(image: Tensor) -> Tensor:
            return image.flatten()[pixel]

        skew = model.image(model.skew)
        time = at(capture.time_at(first.depth) - skew)[:, 4:5] + at(skew)
        reach = max(c.SAME_SURFACE * capture.pulse.sigma, 1)
        start, stop = ((time + side * reach).round().int().clamp(0, capture.span) for side in (-1, 1))
        near = capture.tally.photons_before_tick(pixel, stop) - capture.tally.photons_before_tick(pixel, start)
        patterns = torch.stack([at(capture.counts) / at(model.response), near / at(model.response), at(first.depth)], 1)
        live = at(capture.live)[:, None]
        usual = (patterns * live).sum(-1, keepdim=True) / live.sum(-1, keepdim=True).clamp(min=1)
        centred = (patterns - usual) * live
        energy = centred.square().sum(-1, keepdim=True)
        # Windows with less contrast than most hold little but noise, and count less.
        self.patterns = centred / (energy + energy.median(0).values + 1e-12).sqrt()

    def through_footprint(self, guide: Tensor) -> Tensor:
        """What a pixel would see of the guide, if its middle lay on each point of the fine grid."""
        kernel = self.footprint.kernel
        kernel = pad(kernel, [0, 1 - len(kernel) % 2] * 2).flip(0, 1)
        return convolve(guide, kernel) / convolve(torch.ones_like(guide[..., :1]), kernel).clamp(min=1e-6)

    def correlation(self, seen: Tensor, shifts: Tensor, wrap: bool = False) -> Tensor:
        """(shifts, patterns, windows) from 0 to 1, where the guide is looked up at (shifts, 2) points further on."""
        size, factor = shifts.new_tensor(seen.shape[:2]), self.footprint.upsample

        def correlate(part: slice) -> Tensor:
            place = self.places * factor + factor // 2 + shifts[part, None, None]
            place = place % size if wrap else torch.minimum(place.clamp(min=0), size - 1)
            colours = seen.flatten(0, 1)[place[..., 0] * size[1] + place[..., 1]]
            colours = colours - colours.mean(2, keepdim=True)
            energy = colours.square().sum((2, 3)) + 9 * seen.shape[2] * c.GUIDE_NOISE**2
            return (self.patterns @ colours).square().sum(-1).mT / energy[:, None]

        return in_bands(correlate, len(shifts), cost=4 * self.places.numel(), device=seen.device, dim=0)


def _best_shift(windows: Windows, seen: Tensor, upsample: int) -> Tensor:
    """(2,) rows and columns of the fine grid by which the guide is shifted; zero unless that is clear."""
    radius = max(round(c.MOST_SHIFT * upsample), c.LEAST_SEARCH)
    stride = math.ceil(radius / c.SEARCH_STEPS)

    def best_near(middle: Tensor, radius: int, stride: int) -> Tensor:
        steps = torch.arange(-(radius // stride), radius // stride + 1, device=seen.device) * stride
        shifts = middle + torch.cartesian_prod(steps, steps)
        shifts = shifts[shifts.abs().sum(1).argsort(stable=True)]  # of equally good ones, take the shortest
        return shifts[_of_counts(windows, seen, shifts).sum(1).argmax()]

    none = windows.places.new_zeros(2)
    best = best_near(best_near(none, radius, stride), stride - 1, 1)
    gain = _of_counts(windows, seen, torch.stack([none, best])).diff(dim=0)
    return best if _significance(gain) > c.CLEAR_GAIN else none


def _of_counts(windows: Windows, seen: Tensor, shifts: Tensor) -> Tensor:
    """(shifts, windows). Only counts grow with the area that a surface covers; a pixel's depth would mislead."""
    return windows.correlation(seen, shifts)[:, :2].sum(1)


def _significance(gains: Tensor) -> float:
    """The sum of the windows' gains, in standard errors."""
    return float(gains.sum() / (c.WINDOW_OVERLAP * gains.square().sum() + 1e-12).sqrt())


def _stands_out(windows: Windows, seen: Tensor, agreement: Tensor) -> bool:
    """Whether a summed correlation is clearly above those of the same guide when it is rolled far away."""
    fractions = torch.linspace(0.2, 0.8, c.ROLLS, device=seen.device)
    rolls = torch.cartesian_prod(fractions * seen.shape[0], fractions * seen.shape[1]).long()
    by_chance = windows.correlation(seen, rolls, wrap=True).sum((1, 2))
    return bool(agreement > by_chance.mean() + c.CLEAR_MATCH * by_chance.std())

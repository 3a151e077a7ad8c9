"""Which points of the scene a pixel sees.

The paper's pixel sees one point. A real one sees a patch: it is larger than the pixels of a camera beside it, and the
beam, or glare in the optics, brings it light from its neighbours' patches too.
"""

import math
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from unmix_torch._kernels.image_stacks import convolve
from unmix_torch.errors import InputError, check_number, plain

MOST_UPSAMPLE = 32
MOST_FINE_PIXELS = 4096 * 4096
MOST_BEAM_SIGMA = 16.0  # pixels
MOST_KERNEL_SIDE = 129  # pixels
BEAM_REACH = 3.5  # standard deviations at which a Gaussian beam is cut off


def check_beam(beam: float | Tensor | None) -> None:
    """Refuse what is neither a Gaussian's standard deviation nor a kernel with a middle element."""
    if not isinstance(beam, Tensor) or not beam.ndim:
        check_number("instrument.beam", 0 if beam is None else plain(beam), 0, MOST_BEAM_SIGMA)
    elif beam.ndim != 2 or any(side % 2 == 0 or side > MOST_KERNEL_SIDE for side in beam.shape):
        raise InputError(
            f"instrument.beam has the shape {tuple(beam.shape)}. A kernel needs an odd number of rows and of columns, "
            f"up to {MOST_KERNEL_SIDE}, as its middle element is its centre. Crop or pad it."
        )
    elif not (beam.isfinite() & (beam >= 0)).all() or not beam.any():
        raise InputError("instrument.beam must hold finite numbers, none negative and not all zero. Clip it at zero.")


def check_upsample(upsample: int, shape: tuple[int, int]) -> None:
    """Refuse a factor that is not whole, or too large for an image of this `shape`."""
    check_number("upsample", upsample, 1, MOST_UPSAMPLE, whole=True)
    if upsample > 1 and math.prod(shape) * upsample**2 > MOST_FINE_PIXELS:
        raise InputError(
            f"upsample={upsample} would make {shape[0] * upsample:,} x {shape[1] * upsample:,} pixels, past the limit "
            f"of {MOST_FINE_PIXELS:,}. Lower it, or crop the capture."
        )


class Footprint:
    """The weights w(p, q) with which pixel p collects the light of the scene's points q.

    The points lie on the fine grid, `upsample` to the side of a pixel. A pixel takes the mean over its own square of
    the scene as the beam blurs it. Its weights add up to 1, at the border too, so a point's signal is what a pixel
    would get if it saw nothing else. All methods take stacks of images with the channels last, and are differentiable
    in the beam.

    Args:
        shape: (H, W) of the capture.
        beam: a Gaussian's standard deviation in pixels; or a kernel: the image that the lidar makes of a point.
    """

    def __init__(
        self,
        shape: tuple[int, int],
        upsample: int = 1,
        beam: float | Tensor | None = None,
        device: torch.device | str = "cpu",
    ) -> None:
        self.shape, self.upsample, self.beam, self.device = shape, upsample, beam, torch.device(device)
        self.fine_shape = shape[0] * upsample, shape[1] * upsample
        # A Gaussian is known everywhere, and blurs the fine grid. A kernel is known at whole pixels only.
        self._fine_kernels: list[Tensor] = []
        self._coarse_kernels: list[Tensor] = []
        if isinstance(beam, Tensor) and beam.ndim:
            self._coarse_kernels = [(beam / beam.sum()).float().to(device)]
        elif beam is not None and beam > 0:
            sigma = torch.as_tensor(beam).float().to(device) * upsample
            radius = max(round(BEAM_REACH * plain(sigma)), 1)
            profile = (-0.5 * (torch.arange(-radius, radius + 1, device=device) / sigma).square()).softmax(0)
            self._fine_kernels = [profile[:, None], profile[None, :]]

    def of_shape(self, shape: tuple[int, int]) -> "Footprint":
        """The same footprint for an image of another size, such as a tile."""
        return Footprint(shape, self.upsample, self.beam, self.device)

    @property
    def reach(self) -> int:
        """How many pixels away a point can be, and still be seen."""
        radii = [max(kernel.shape) // 2 for kernel in self._coarse_kernels]
        return max([0, *radii, *(math.ceil(max(each.shape) // 2 / self.upsample) for each in self._fine_kernels)])

    def collect(self, fine: Tensor) -> Tensor:
        """(H, W, channels) the sum over q of w(p, q) * fine(q), of a stack on the fine grid."""
        seen = self._blurred(fine)
        return seen / self._in_view if self.reach else seen

    def spread(self, coarse: Tensor) -> Tensor:
        """The transpose of `collect`, times upsample^2: each point's weighted sum of the pixels that see it."""
        images = coarse / self._in_view if self.reach else coarse
        for kernel in self._coarse_kernels:
            images = convolve(images, kernel.flip(0, 1))
        if self.upsample > 1:
            images = images.repeat_interleave(self.upsample, 1).repeat_interleave(self.upsample, 0)
        for kernel in self._fine_kernels:
            images = convolve(images, kernel)
        return images

    def received(self, image: Tensor) -> Tensor:
        """What the pixel in whose square each point lies collects of one fine `image`."""
        return self.repeat(self.collect(image[..., None])[..., 0])

    def repeat(self, image: Tensor) -> Tensor:
        """An (..., H, W) image on the fine grid: each point has the value of the pixel in whose square it lies."""
        if self.upsample == 1:
            return image
        return image.repeat_interleave(self.upsample, -1).repeat_interleave(self.upsample, -2)

    @cached_property
    def kernel(self) -> Tensor:
        """The weights of a pixel far from the border, on the fine grid: its own square, and `reach` pixels around."""
        side = 2 * self.reach + 1
        around = self.of_shape((2 * side - 1, 2 * side - 1))
        middle = pad(torch.ones(1, 1, 1, device=self.device), (0, 0, *[side - 1] * 4))
        inner = slice(self.reach * self.upsample, (self.reach + side) * self.upsample)
        return around.spread(middle)[inner, inner, 0].clamp(min=0) / self.upsample**2

    def points(self, depth: Tensor, signal: Tensor, rows: slice = slice(None)) -> tuple[Tensor, Tensor]:
        """Every point that the pixels of some `rows` see, as a surface of its own. This is the model, written out.

        Args:
            depth, signal: (surfaces, fine H, fine W).

        Returns:
            (surfaces * points, rows, W) their depths, and their signals times w(p, q).
        """
        if self.upsample == 1 and not self.reach:
            return depth[:, rows], signal[:, rows]

        def windows(images: Tensor) -> Tensor:
            padded = pad(images, [self.reach * self.upsample] * 4)
            squares = padded.unfold(1, len(self.kernel), self.upsample).unfold(2, len(self.kernel), self.upsample)
            return squares[:, rows].permute(0, 3, 4, 1, 2)

        weights = self.kernel[..., None, None] / self._in_view[rows, :, 0]
        return windows(depth).flatten(0, 2), (windows(signal) * weights).flatten(0, 2)

    def _blurred(self, images: Tensor) -> Tensor:
        for kernel in self._fine_kernels:
            images = convolve(images, kernel)
        if self.upsample > 1:
            images = images.unflatten(0, (-1, self.upsample)).mean(1).unflatten(1, (-1, self.upsample)).mean(2)
        for kernel in self._coarse_kernels:
            images = convolve(images, kernel)
        return images

    @cached_property
    def _in_view(self) -> Tensor:
        """(H, W, 1) the share of each pixel's beam that falls within the image."""
        return self._blurred(torch.ones(*self.fine_shape, 1, device=self.device)).clamp(min=1e-6)


def squares_of(image: Tensor, shape: tuple[int, int], pixels: Tensor) -> Tensor:
    """The squares of some pixels, of an (..., k H, k W) `image` over a capture of the `shape` (H, W).

    Args:
        pixels: (rows, columns) row-major indices.

    Returns:
        (..., k rows, k columns).
    """
    factor = image.shape[-1] // shape[1]
    squares = image.unflatten(-1, (-1, factor)).unflatten(-3, (-1, factor)).transpose(-3, -2).flatten(-4, -3)
    return squares[..., pixels.to(image.device), :, :].transpose(-3, -2).flatten(-4, -3).flatten(-2)

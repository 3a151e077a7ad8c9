"""Linear filters on stacks of images, (H, W, channels)."""

import torch
from torch import Tensor
from torch.nn import functional

MOST_DIRECT_TAPS = 64  # beyond these, the Fourier transform is faster


def convolve(images: Tensor, kernel: Tensor) -> Tensor:
    """Convolve each channel with a `kernel` of odd sides, about its middle element. Beyond the border are zeros."""
    (height, width, channels), (above, before) = images.shape, (side // 2 for side in kernel.shape)
    planes = images.permute(2, 0, 1)
    if kernel.numel() <= MOST_DIRECT_TAPS:
        weights = kernel.flip(0, 1).expand(channels, 1, -1, -1)
        planes = images.contiguous()[None].permute(0, 3, 1, 2)  # channels last
        return functional.conv2d(planes, weights, padding=(above, before), groups=channels)[0].permute(1, 2, 0)
    from scipy.fft import next_fast_len

    size = [next_fast_len(side + taps - 1, real=True) for side, taps in zip((height, width), kernel.shape, strict=True)]
    whole = torch.fft.irfft2(torch.fft.rfft2(planes, size) * torch.fft.rfft2(kernel, size), size)
    return whole[:, above : above + height, before : before + width].permute(1, 2, 0).contiguous()


def neighbour_sum(images: Tensor, neighbours: Tensor, weights: Tensor) -> Tensor:
    """Each pixel's weighted sum of other pixels, given their (H, W, k) row-major indices and `weights`."""
    rows = images.flatten(0, 1)
    if images.device.type not in ("cpu", "cuda"):  # not every device has the fused operation
        terms = zip(neighbours.unbind(-1), weights.unbind(-1), strict=True)
        first, *others = (rows[index] * weight[..., None] for index, weight in terms)
        return sum(others, first)
    bags, weights = neighbours.flatten(0, 1), weights.flatten(0, 1)
    return functional.embedding_bag(bags, rows, mode="sum", per_sample_weights=weights).view_as(images)

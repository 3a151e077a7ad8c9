"""The rank-ordered mean (ROM) censoring of Shin et al. 2015, which judges each photon by the ones around it."""

import torch
from torch import Tensor

from unmix_torch._kernels.ragged import PAD
from unmix_torch.capture import Capture
from unmix_torch.photons.superpixels import square_around
from unmix_torch.photons.windowing import Windower


def neighbourhood_median(capture: Capture) -> Tensor:
    """(H, W) the median tick of all photons in each pixel's eight neighbours; `PAD` where there are none.

    The pixel itself stays out, or a lone stray photon in a dark region would confirm itself.
    Of two middle photons it is the earlier, as their mean could lie between two surfaces.
    """
    windower = Windower(capture, width=1)
    counts = capture.counts.flatten()
    median = torch.zeros_like(counts, dtype=torch.int32)
    for pixels in torch.arange(len(counts), device=capture.device).split(windower.budget // 9):
        neighbours, inside = square_around(pixels, capture.shape, 1)
        inside[:, 4] = False
        middle = ((counts[neighbours] * inside).sum(1, keepdim=True) - 1).clamp(min=0) // 2
        for rows, times in windower.pool(neighbours, inside):
            median[pixels[rows]] = times.gather(1, middle[rows])[:, 0]
    return median.view(capture.shape)


def censor_photons(capture: Capture, tolerance: Tensor) -> Capture:
    """Keep the photons within `tolerance`, (H, W) ticks, of their neighbourhood's median."""
    median = neighbourhood_median(capture)
    tolerance = tolerance * (median != PAD)
    median = median.clamp(max=capture.span)
    keep = []
    for rows, photons in capture.bands():
        distance = capture.model.axis.lag(capture.ticks[photons] - capture.per_photon(median[rows], rows)).abs_()
        keep.append(distance < capture.per_photon(tolerance[rows], rows))
    return capture.select(torch.cat(keep))

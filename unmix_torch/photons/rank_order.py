"""The rank-ordered mean (ROM) censoring of Shin et al. 2015, which judges each photon by the ones around it."""

import torch
from torch import Tensor

from unmix_torch._kernels.bands import in_bands
from unmix_torch._kernels.pooling import PhotonPool
from unmix_torch._kernels.ragged import PAD, pick
from unmix_torch.capture import Capture
from unmix_torch.photons.superpixels import square_around

SQUARE = 9  # pixels


def neighbourhood_median(capture: Capture) -> Tensor:
    """(H, W) the median tick of all photons in each pixel's eight neighbours; `PAD` where there are none.

    The pixel itself stays out, or a lone stray photon in a dark region would confirm itself.
    Of two middle photons it is the earlier, as their mean could lie between two surfaces.
    """
    pool, pixels = PhotonPool(capture.tally, capture.span), capture.model.pixels.flatten()

    def median_of(part: slice) -> Tensor:
        neighbours, inside = square_around(pixels[part], capture.shape, 1)
        inside[:, SQUARE // 2] = False
        total = (pick(capture.counts, neighbours) * inside).sum(1)
        middle, median = (total - 1).clamp(min=0) // 2, torch.zeros_like(total, dtype=torch.int32)
        for rows, photons in pool.pool(neighbours, inside):
            median[rows] = photons.tick_of_photon(middle[rows])
        return median.masked_fill_(total == 0, PAD)

    return in_bands(median_of, len(pixels), cost=SQUARE, device=capture.device, dim=0).view(capture.shape)


def censor_photons(capture: Capture, tolerance: Tensor) -> Capture:
    """Keep the photons within `tolerance`, (H, W) ticks, of their neighbourhood's median."""
    median, tally = neighbourhood_median(capture), capture.tally
    tolerance = tolerance * (median != PAD)
    median = median.clamp(max=capture.span)

    def is_near(rows: slice, entries: slice) -> Tensor:
        distance = capture.model.axis.lag(tally.ticks[entries] - tally.per_photon(median[rows], rows)).abs_()
        return distance < tally.per_photon(tolerance[rows], rows)

    return capture.select_entries(torch.cat(tally.map_bands(is_near)))

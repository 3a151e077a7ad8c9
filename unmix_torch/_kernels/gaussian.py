"""The Gaussian density, which the likelihood takes of every photon."""

import math

from torch import Tensor

LOWEST_EXPONENT = -72  # in base 2; exp is slow where it underflows


def gaussian_density(offset: Tensor, sigma: float) -> Tensor:
    """exp(-offset^2 / (2 sigma^2)) / (sigma sqrt(2 pi)), and at least 2^-72 of its peak. Base 2 is faster."""
    exponent = ((offset * offset) * (-0.5 / math.log(2) / sigma**2)).clamp_(min=LOWEST_EXPONENT)
    return exponent.sub_(math.log2(sigma * math.sqrt(2 * math.pi))).exp2_()

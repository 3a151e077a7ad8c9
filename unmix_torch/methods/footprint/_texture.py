"""The detail of the reflectivity that a guide predicts."""

import torch
from torch import Tensor

from unmix_torch.methods.footprint import _constants as c
from unmix_torch.optim.filters import box_mean
from unmix_torch.physics import Footprint


@torch.no_grad()
def predicted_texture(footprint: Footprint, guide: Tensor, signal: Tensor, valid: Tensor) -> Tensor:
    """(fine H, fine W) the product of the guide's colours, each to the power that the photons bear out.

    The powers are those of a ridge regression, on the capture's own pixels, of the local contrast of the (H, W)
    `signal` on that of the colours. Paint that the laser does not see gets the power 0.
    """
    colours = guide.clamp(min=0) + c.TEXTURE_FLOOR
    signal = signal.clamp(min=0) + c.TEXTURE_FLOOR * signal.mean() + 1e-9
    logarithms = torch.cat([footprint.collect(colours).movedim(-1, 0), signal[None]]).log()
    contrasts = ((logarithms - box_mean(logarithms, 1)) * valid).flatten(1)
    products = (contrasts @ contrasts.T).cpu()
    covariance, shared = products[:-1, :-1], products[:-1, -1]
    ridge = c.TEXTURE_RIDGE * (covariance.trace() + products[-1, -1]) + 1e-9
    powers = torch.linalg.solve(covariance + ridge * torch.eye(len(shared), device="cpu"), shared)
    return (colours.log() @ powers.to(guide.device)).exp()

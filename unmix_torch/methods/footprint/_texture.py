"""The detail of the reflectivity that a guide predicts, as far as the photons bear it out."""

import torch
from torch import Tensor

from unmix_torch.capture import Capture
from unmix_torch.methods.footprint import _constants as c
from unmix_torch.optim.filters import box_mean
from unmix_torch.result import Result


@torch.no_grad()
def predicted_texture(capture: Capture, guide: Tensor, first: Result) -> tuple[Tensor, Tensor]:
    """The product of the guide's colours, each to the power that fits the photons.

    The powers are those of a ridge regression, on the capture's own pixels, of the local contrast of each return's
    photons on that of the colours. Paint that the laser does not see gets the power 0.

    Returns:
        That product on the fine grid; and (H, W) the factor that gives the first signal the part of it that it lacks.
    """
    model, footprint = capture.model, capture.footprint
    signal = first.signal.nan_to_num().clamp(min=0) / model.response
    floor = c.TEXTURE_FLOOR * signal.mean() + 1e-9
    # A method smooths its signal, so the contrast is taken from the photons themselves.
    time, reach = capture.time_at(first.depth), max(c.SAME_SURFACE * capture.pulse.sigma, 1)
    edges = torch.stack([(time + side * reach).round().int().clamp(0, capture.span) for side in (-1, 1)])
    seen = capture.tally.photons_before_tick(model.pixels, edges) - model.background_before(edges)
    share = model.signal_before(model.pixels, edges, time, model.response).diff(dim=0)[0].clamp(min=1e-3)
    photons = (seen.diff(dim=0)[0] / share).where(capture.live, signal)

    def contrast(image: Tensor) -> Tensor:
        return (image - box_mean(image, 1)) * first.valid

    colours = guide.clamp(min=0) + c.TEXTURE_FLOOR
    predictors = contrast(footprint.collect(colours).movedim(-1, 0).log()).flatten(1)
    observed = (contrast(photons) / (box_mean(signal, 1) + floor)).flatten()
    covariance, shared = (predictors @ predictors.T).cpu(), (predictors @ observed).cpu()
    # The second term keeps the powers small where the guide has too little contrast to tell.
    ridge = c.TEXTURE_RIDGE * covariance.trace() + observed.square().mean().cpu() + 1e-9
    powers = torch.linalg.solve(covariance + ridge * torch.eye(len(shared), device="cpu"), shared).to(guide.device)

    predicted = (powers @ predictors).view_as(signal)
    present = (contrast((signal + floor).log()) * predicted).sum() / (predicted.square().sum() + 1e-9)
    return (colours.log() @ powers).exp(), ((1 - present).clamp(0, 1) * predicted).exp()

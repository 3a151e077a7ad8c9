"""How well surfaces explain the photons of a capture, against background alone."""

from torch import Tensor

from unmix_torch.capture import Capture
from unmix_torch.photons.returns import Returns, map_image_returns


def log_likelihood_ratio(capture: Capture, times: Tensor, signals: Tensor) -> Tensor:
    """The Poisson log-likelihood of each pixel's photons under surfaces and background, less that under background.

        sum_photons log(1 + sum_surfaces odds) - sum_surfaces signal * detectable

    Args:
        times: (surfaces, H, W) ticks from the capture's origin.
        signals: (surfaces, H, W) mean signal photons.

    Returns:
        (H, W) nats, differentiable in both, and in the instrument's tensors.
    """
    model = capture.model

    def gain(returns: Returns, time: Tensor, signal: Tensor) -> Tensor:
        offset = model.axis.lag(returns.tick - returns.each(time))
        return returns.total(model.odds(offset, returns.each(signal), returns.rate).sum(0).log1p())

    cost = (signals * model.detectable(model.pixels, times)).sum(0)
    return map_image_returns(gain, capture, times, signals) - cost * capture.live

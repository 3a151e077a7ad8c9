"""The photon model as a `Physics` of deepinv, so that its solvers and losses run on our instruments."""

from typing import Any

import torch
from deepinv.optim import DataFidelity
from deepinv.physics import Physics, PoissonNoise
from torch import Tensor

from unmix_torch.calibration import calibrate
from unmix_torch.capture import MAX_HISTOGRAM_VALUES, Capture
from unmix_torch.errors import InputError
from unmix_torch.methods.base import make_result
from unmix_torch.result import Result

__all__ = ["PhotonLikelihood", "PhotonPhysics"]

TINY = 1e-12  # keeps a logarithm finite in a bin where no photon is expected


class PhotonPhysics(Physics):
    """y ~ Poisson(A(x)), where A(x) is `PhotonModel.expected` for every tick of every pixel. A is not linear.

    x is (B, 2, H, W): the time of each pixel's return in pulse widths from the gate's start, and its signal photons.
    In these units one step size suits both channels. y is (B, bins, H, W), as from `capture.histogram()[None]`.

    Args:
        capture: gives the instrument and the image's shape, and is calibrated if need be. Where the detector misses
            photons, its readiness is the one that this capture's photons left it.
    """

    def __init__(self, capture: Capture) -> None:
        super().__init__(noise_model=PoissonNoise(gain=1.0, normalize=False))
        self.capture = calibrate(capture)
        if self.capture.footprint_keys:
            raise InputError(f"PhotonPhysics cannot use {' or '.join(self.capture.footprint_keys)}; leave that out.")
        if self.capture.span * self.capture.counts.numel() > MAX_HISTOGRAM_VALUES:
            raise InputError(
                f"Dense histograms of {self.capture.span:,} bins are too large for {capture}. Crop or gate it."
            )

    def A(self, x: Tensor, **kwargs: Any) -> Tensor:  # noqa: N802  (deepinv's name)
        """(B, bins, H, W) expected counts."""
        capture = self._capture_on(x.device)
        if x.shape[1:] != (2, *capture.shape):
            raise InputError(f"x must be (B, 2, H, W) with (H, W) = {capture.shape}, not {tuple(x.shape)}.")
        time, signal = x.split(1, 1)
        ticks = torch.arange(capture.span, device=x.device)[:, None, None]
        expected = capture.model.expected(capture.model.pixels, ticks, time * capture.pulse.sigma, signal.clamp(min=0))
        return expected * capture.live

    def A_dagger(self, y: Tensor, x_init: Tensor | None = None, **kwargs: Any) -> Tensor:  # noqa: N802
        """A first estimate of x, which ignores `x_init`: each pixel's peak after a matched filter, and its photons.

        The likelihood has a local maximum at every photon, so a solver must start near the right one. At low light,
        start from `to_images` of one of our results instead.
        """
        capture = self._capture_on(y.device)
        background = self.A(y.new_zeros(1, 2, *capture.shape))
        length = capture.span * (1 if capture.instrument.cyclic else 2)  # padded, unless time wraps round
        lags = (torch.arange(length, device=y.device) + length // 2) % length - length // 2
        pulse = torch.fft.rfft(capture.pulse.density(lags.float())).conj()[:, None, None]
        matched = torch.fft.irfft(torch.fft.rfft(y - background, length, 1) * pulse, length, 1)[:, : capture.span]
        height, time = matched.max(1)
        signal = height / capture.pulse.density(lags.float()).square().sum()
        return torch.stack([time / capture.pulse.sigma, signal.clamp(min=0)], 1)

    def to_images(self, depth: Tensor, signal: Tensor) -> Tensor:
        """(1, 2, H, W) the x of (H, W) metres and signal photons, such as a result's or a truth's."""
        capture = self._capture_on(depth.device)
        return torch.stack([capture.time_at(depth) / capture.pulse.sigma, signal])[None]

    def to_result(self, x: Tensor) -> Result:
        """The result for one (1, 2, H, W) x, to score, plot or save. A pixel is valid where it has signal."""
        capture = self._capture_on(x.device)
        time, signal = x.reshape(2, *capture.shape)
        return make_result(capture, time * capture.pulse.sigma, signal.clamp(min=0), signal > 0)

    def _capture_on(self, device: torch.device) -> Capture:
        if self.capture.device != device:
            self.capture = self.capture.to(device)
        return self.capture


class PhotonLikelihood(DataFidelity):
    """Minus the Poisson log-likelihood, sum(A(x) - y log A(x)), with its gradient by autograd through A."""

    def fn(self, x: Tensor, y: Tensor, physics: Physics, *args: Any, **kwargs: Any) -> Tensor:
        """(B,) nats."""
        expected = physics.A(x)
        return (expected - y * (expected + TINY).log()).flatten(1).sum(1)

    def grad(self, x: Tensor, y: Tensor, physics: Physics, *args: Any, **kwargs: Any) -> Tensor:
        with torch.enable_grad():
            point = x if x.requires_grad else x.detach().requires_grad_()
            return torch.autograd.grad(self.fn(point, y, physics).sum(), point, create_graph=x.requires_grad)[0]

"""The paper's estimators of the signal in one pixel. Each gives (H, W) mean signal photons."""

import torch
from torch import Tensor

from unmix_torch._kernels.ragged import pick
from unmix_torch.capture import Capture
from unmix_torch.errors import InputError


def photon_count(capture: Capture) -> Tensor:
    """The count itself: the ML estimate where there is no background, equation (18)."""
    return capture.counts.float()


def poisson_signal(capture: Capture) -> Tensor:
    """The constrained ML estimate from a Poisson count: equation (17)."""
    if capture.model.detector is None:
        return (capture.counts - capture.background).clamp(min=0)
    return (coates_count(capture) - capture.background).clamp(min=0)


def coates_count(capture: Capture) -> Tensor:
    """The photons that arrived, by counting each recorded one 1 / ready times (Coates 1968)."""
    model, tally = capture.model, capture.tally

    def count(rows: slice, entries: slice) -> Tensor:
        pixel = tally.per_photon(model.pixels[rows], rows)
        ready = torch.as_tensor(model.ready(pixel, tally.ticks[entries]), device=capture.device).maximum(
            1 / pick(model.pulses, pixel)
        )
        own = pixel - rows.start * capture.shape[1]
        return ready.new_zeros(capture.counts[rows].numel()).index_add(0, own, tally.weights(entries) / ready)

    return torch.cat(tally.map_bands(count)).view(capture.shape)


def binomial_signal(capture: Capture) -> Tensor:
    """The constrained ML estimate from a detector that records at most one photon a pulse: equation (14)."""
    pulses = binomial_pulses(capture)
    return (arrivals(photon_count(capture), pulses) - arrivals(capture.background, pulses)).clamp(min=0)


def arrivals(detections: Tensor, pulses: int) -> Tensor:
    """The mean photons that must arrive for such a detector to record `detections`.

    A calibrated background is a recorded count too. Left unconverted, 50 photons in 1,000 pulses add 1.3 to the signal.
    """
    return -pulses * torch.log1p(-detections.clamp(max=pulses - 0.5) / pulses)  # all pulses would mean infinite light


def binomial_pulses(capture: Capture) -> int:
    """The trials of the binomial model; an error if they are unknown or too few."""
    pulses, most = capture.instrument.pulses, int(capture.counts.max())
    if pulses is None:
        raise InputError("This method's binomial model needs instrument.pulses; give the laser pulses a pixel.")
    if isinstance(pulses, Tensor):
        raise InputError("This method's binomial model needs one number for instrument.pulses; use soft or unmixing.")
    if most > pulses:
        raise InputError(
            f"A pixel holds {most:,} photons, but the binomial model allows one a pulse and instrument.pulses is "
            f"{pulses:,}.\nGive the laser pulses a pixel, or mask hot pixels with instrument.mask."
        )
    return pulses


def count_noise(capture: Capture) -> Tensor:
    """The standard deviation of a typical pixel's count, at least 1. The best reflectivity weight falls with it."""
    return (capture.counts.sum() / capture.live.sum().clamp(min=1)).clamp(min=1).sqrt()

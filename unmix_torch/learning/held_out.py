"""Judging a result without truth: reconstruct from some of the photons, and predict the others."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from unmix_torch.capture import Capture
from unmix_torch.errors import check_number
from unmix_torch.methods.base import moved
from unmix_torch.photons.footprint import as_seen
from unmix_torch.photons.likelihood import log_likelihood_ratio
from unmix_torch.result import Result

__all__ = ["held_out_likelihood", "split_photons"]


class Split(NamedTuple):
    """Two independent captures of one scene: the photons to fit, and those to judge the fit by."""

    fitting: Capture
    held_out: Capture

    @property
    def share(self) -> float:
        """The share of the light that `fitting` has."""
        fitting, held_out = (float(torch.as_tensor(part.instrument.gain).detach().mean()) for part in self)
        return fitting / (fitting + held_out)

    def to(self, device: torch.device | str) -> "Split":
        return moved(self, device)


def split_photons(capture: Capture, share: float = 0.5, seed: int = 0) -> Split:
    """Deal the photons at random into a fitting capture, which gets `share` of them, and a held-out one.

    Their background, gain and truth are dimmed to match.
    """
    check_number("share", share, 0, 1, exclusive=True)
    check_number("seed", seed, whole=True)
    counts = capture.tally.repeats
    if counts is None:
        fits = (torch.rand(capture.photons, generator=torch.Generator().manual_seed(seed)) < share).to(capture.device)
        fitting, held_out = capture.select_entries(fits), capture.select_entries(~fits)
    else:  # a bright capture is stored as histograms, and each bin is split as a whole
        fitted = torch.from_numpy(np.random.default_rng(seed).binomial(counts.cpu().numpy(), share)).to(counts)
        fitting, held_out = _with_counts(capture, fitted), _with_counts(capture, counts - fitted)
    return Split(_dimmed(fitting, share), _dimmed(held_out, 1 - share))


def held_out_likelihood(result: Result, held_out: Capture, share: float = 0.5) -> Tensor:
    """How much better `result` predicts the calibrated `held_out` than background alone does, in nats a pixel.

    Args:
        share: the share of the photons that `result` was fitted to, as given to `split_photons`.
    """
    depths, signals = as_seen(held_out, moved(result, held_out.device)).surfaces()
    return log_likelihood_ratio(held_out, held_out.time_at(depths), signals * ((1 - share) / share)).mean()


def _with_counts(capture: Capture, counts: Tensor) -> Capture:
    """`capture` with other counts in its occupied bins."""
    kept = capture.select_entries(counts > 0)
    return kept.changed(tally=replace(kept.tally, repeats=counts[counts > 0]))


def _dimmed(capture: Capture, share: float) -> Capture:
    instrument, truth = capture.instrument, capture.truth
    background = None if instrument.background is None else instrument.background * share
    return capture.changed(
        instrument=replace(instrument, background=background, gain=instrument.gain * share),
        truth=truth and replace(truth, layer_signal=truth.layer_signal * share),
    )

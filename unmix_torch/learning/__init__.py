"""Tuning and training: datasets and a Lightning module for any method, and held-out photons in place of a truth."""

from typing import TYPE_CHECKING

from unmix_torch._lazy import lazy_getattr

# Imported on first use, so that tuning and sweeps do not wait for Lightning.
_HOMES = {
    "Gathered": "datasets",
    "LossWeights": "losses",
    "RecordedCaptures": "datasets",
    "SimulatedCaptures": "datasets",
    "TrainingModule": "module",
    "collate": "datasets",
    "held_out_likelihood": "held_out",
    "held_out_loss": "losses",
    "split_photons": "held_out",
    "supervised_loss": "losses",
    "train": "training",
    "tune": "tuning",
}

if TYPE_CHECKING:
    from unmix_torch.learning.datasets import Gathered as Gathered
    from unmix_torch.learning.datasets import RecordedCaptures as RecordedCaptures
    from unmix_torch.learning.datasets import SimulatedCaptures as SimulatedCaptures
    from unmix_torch.learning.datasets import collate as collate
    from unmix_torch.learning.held_out import held_out_likelihood as held_out_likelihood
    from unmix_torch.learning.held_out import split_photons as split_photons
    from unmix_torch.learning.losses import LossWeights as LossWeights
    from unmix_torch.learning.losses import held_out_loss as held_out_loss
    from unmix_torch.learning.losses import supervised_loss as supervised_loss
    from unmix_torch.learning.module import TrainingModule as TrainingModule
    from unmix_torch.learning.training import train as train
    from unmix_torch.learning.tuning import tune as tune
else:
    __all__ = list(_HOMES)
    __getattr__ = lazy_getattr(__name__, _HOMES)

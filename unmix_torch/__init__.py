"""Depth and reflectivity from single-photon lidar timestamps."""

from typing import TYPE_CHECKING

from unmix_torch import _compat  # noqa: F401  (it installs the paths of earlier releases)
from unmix_torch._lazy import lazy_getattr

__version__ = "0.2.0"

# Imported on first use, so that `unmix --help` does not wait for torch.
_HOMES = {
    "Capture": "capture",
    "GaussianPulse": "physics",
    "HistogramNetwork": "methods.histogram_network",
    "InputError": "errors",
    "Instrument": "physics",
    "Learned": "methods.learned",
    "MeasuredPulse": "physics",
    "Oracle": "methods.oracle",
    "Pixelwise": "methods.pixelwise",
    "Reference": "methods.reference",
    "Result": "result",
    "Scene": "simulation",
    "Shin": "methods.shin",
    "Soft": "methods.soft",
    "Unmixing": "methods.unmixing",
    "UnmixWarning": "errors",
    "calibrate": "calibration",
    "invert_footprint": "methods.footprint",
    "load": "io",
    "reconstruct": "methods.running",
    "reconstruct_movie": "movie",
    "score": "report.metrics",
    "simulate": "simulation",
    "with_guide": "io.guides",
}

if TYPE_CHECKING:
    from unmix_torch.calibration import calibrate as calibrate
    from unmix_torch.capture import Capture as Capture
    from unmix_torch.errors import InputError as InputError
    from unmix_torch.errors import UnmixWarning as UnmixWarning
    from unmix_torch.io import load as load
    from unmix_torch.io.guides import with_guide as with_guide
    from unmix_torch.methods.footprint import invert_footprint as invert_footprint
    from unmix_torch.methods.histogram_network import HistogramNetwork as HistogramNetwork
    from unmix_torch.methods.learned import Learned as Learned
    from unmix_torch.methods.oracle import Oracle as Oracle
    from unmix_torch.methods.pixelwise import Pixelwise as Pixelwise
    from unmix_torch.methods.reference import Reference as Reference
    from unmix_torch.methods.running import reconstruct as reconstruct
    from unmix_torch.methods.shin import Shin as Shin
    from unmix_torch.methods.soft import Soft as Soft
    from unmix_torch.methods.unmixing import Unmixing as Unmixing
    from unmix_torch.movie import reconstruct_movie as reconstruct_movie
    from unmix_torch.physics import GaussianPulse as GaussianPulse
    from unmix_torch.physics import Instrument as Instrument
    from unmix_torch.physics import MeasuredPulse as MeasuredPulse
    from unmix_torch.report.metrics import score as score
    from unmix_torch.result import Result as Result
    from unmix_torch.simulation import Scene as Scene
    from unmix_torch.simulation import simulate as simulate
else:
    __all__ = list(_HOMES)
    __getattr__ = lazy_getattr(__name__, _HOMES)

    def __dir__() -> list[str]:
        return __all__

"""How photons come about. `PhotonModel` states it; each other module is one effect, or what is known of them."""

from unmix_torch.physics.detector import Detector
from unmix_torch.physics.footprint import Footprint
from unmix_torch.physics.instrument import Instrument
from unmix_torch.physics.model import PhotonModel
from unmix_torch.physics.profile import TimeProfile
from unmix_torch.physics.pulse import GaussianPulse, MeasuredPulse
from unmix_torch.physics.time_axis import TimeAxis

__all__ = [
    "Detector",
    "Footprint",
    "GaussianPulse",
    "Instrument",
    "MeasuredPulse",
    "PhotonModel",
    "TimeAxis",
    "TimeProfile",
]

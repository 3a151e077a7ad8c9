"""The signal oracle: what perfect unmixing would give."""

from torch import Tensor, nn

from unmix_torch import stages
from unmix_torch.capture import Capture
from unmix_torch.errors import InputError
from unmix_torch.methods.base import Method, as_weight, make_result
from unmix_torch.methods.estimators import count_noise, photon_count
from unmix_torch.methods.pml import choose_penalty, fit_signal, fit_time
from unmix_torch.photons.matched_filter import log_matched_filter
from unmix_torch.result import Result


class Oracle(Method):
    """Penalised maximum likelihood from the photons that are labelled as signal.

    Args:
        beta_alpha, beta_z: weights of the penalties on reflectivity (in photons) and on depth (in pulse widths).
            `beta_alpha` is divided by the root of the mean count, so that one value suits every signal level.
        reflectivity_penalty, depth_penalty: `tv`, `joint` (depth only) or a module.
    """

    sees_labels = True

    def __init__(
        self,
        *,
        beta_alpha: float | Tensor = 1.4,
        beta_z: float | Tensor = 1.4,
        reflectivity_penalty: str | nn.Module = "tv",
        depth_penalty: str | nn.Module = "tv",
    ) -> None:
        super().__init__()
        self.beta_alpha = as_weight("beta_alpha", beta_alpha)
        self.beta_z = as_weight("beta_z", beta_z)
        self.reflectivity_penalty = choose_penalty("reflectivity_penalty", reflectivity_penalty)
        self.depth_penalty = choose_penalty("depth_penalty", depth_penalty)

    def estimate(self, capture: Capture) -> Result:
        if capture.is_signal is None:
            raise InputError(
                "The oracle needs each photon labelled as signal or background, and this capture has no labels.\n"
                "Make one with `unmix simulate`, or choose another method."
            )
        echoes = capture.select(capture.is_signal)
        counts = photon_count(echoes)

        stages.begin("reflectivity", 0.1)
        beta = self.beta_alpha / count_noise(echoes)
        model, centre = capture.model, log_matched_filter(echoes)
        exposure = (
            capture.live
            * model.response
            * (1 if model.has_uniform_background_rate else model.detectable(model.pixels, centre))
        )
        signal = model.response * fit_signal(counts, exposure, 0.0, beta, self.reflectivity_penalty)

        stages.begin("depth", 0.5)
        time = fit_time(capture, centre, counts, self.beta_z, self.depth_penalty, guide=signal)
        return make_result(capture, time, signal, counts > 0)

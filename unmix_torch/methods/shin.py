"""The method of Shin, Kirmani, Goyal and Shapiro (IEEE Trans. Computational Imaging, 2015)."""

from torch import Tensor, nn

from unmix_torch import stages
from unmix_torch.capture import Capture
from unmix_torch.errors import check_number
from unmix_torch.methods.base import Method, as_weight, make_result
from unmix_torch.methods.estimators import arrivals, binomial_pulses, count_noise, photon_count
from unmix_torch.methods.pml import LOWEST_START, choose_penalty, fit_time
from unmix_torch.optim.filters import box_sum
from unmix_torch.optim.losses import TINY, BinomialLoss
from unmix_torch.optim.solver import minimise
from unmix_torch.photons.matched_filter import log_matched_filter
from unmix_torch.photons.rank_order import censor_photons
from unmix_torch.result import Result

ROM_SIGMAS = 4  # the tolerance where all photons are background: 2 Tp, with Tp = 2 sigma


class Shin(Method):
    """Binomial PML reflectivity, ROM censoring, and PML depth. It needs `instrument.pulses`.

    The censoring trusts a median of all photons, so the depth fails where most of them are background.

    Args:
        beta_alpha, beta_z: weights of the penalties on reflectivity (in photons) and on depth (in pulse widths).
            `beta_alpha` is divided by the root of the mean count, so that one value suits every background.
        rom_floor: the least tolerance of the censoring, in pulse widths. The tolerance follows the background's
            share of the photons, so without a floor a capture without background would lose every photon.
        reflectivity_penalty, depth_penalty: `tv`, `joint` (depth only) or a module.
    """

    def __init__(
        self,
        *,
        beta_alpha: float | Tensor = 1.4,
        beta_z: float | Tensor = 2.0,
        rom_floor: float = 2.0,
        reflectivity_penalty: str | nn.Module = "tv",
        depth_penalty: str | nn.Module = "tv",
    ) -> None:
        super().__init__()
        check_number("method.rom_floor", rom_floor)
        self.beta_alpha = as_weight("beta_alpha", beta_alpha)
        self.beta_z = as_weight("beta_z", beta_z)
        self.rom_floor = rom_floor
        self.reflectivity_penalty = choose_penalty("reflectivity_penalty", reflectivity_penalty)
        self.depth_penalty = choose_penalty("depth_penalty", depth_penalty)

    def estimate(self, capture: Capture) -> Result:
        stages.begin("reflectivity", 0.05)
        signal = self._fit_signal(capture)

        stages.begin("censoring", 0.3)
        noise_share = capture.background / (signal.detach() + capture.background + TINY)
        kept = censor_photons(capture, (ROM_SIGMAS * noise_share).clamp(min=self.rom_floor) * capture.pulse.sigma)

        stages.begin("depth", 0.6)
        photons = photon_count(kept)
        time = fit_time(capture, log_matched_filter(kept), photons, self.beta_z, self.depth_penalty, guide=signal)
        return make_result(capture, time, signal, photons > 0)

    def _fit_signal(self, capture: Capture) -> Tensor:
        counts, live, pulses = photon_count(capture), capture.live.float(), binomial_pulses(capture)
        loss = BinomialLoss(counts, pulses, arrivals(capture.background, pulses))
        nearby = box_sum(counts, 1) / box_sum(live, 1).clamp(min=1)
        start = (nearby - capture.background).maximum(LOWEST_START * nearby)
        beta = self.beta_alpha / count_noise(capture)
        return minimise(lambda image: live * loss(image), self.reflectivity_penalty, beta, start, lower=0)

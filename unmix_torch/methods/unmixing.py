"""The method of Rapp and Goyal, "A Few Photons Among Many" (2017). Sections and equations are those of the paper.

`methods/reference.py` is the same algorithm without our additions, in one file.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor, nn

from unmix_torch import stages
from unmix_torch.capture import Capture
from unmix_torch.errors import InputError, check_number, warn
from unmix_torch.methods.arguments import derived
from unmix_torch.methods.base import Method, as_weight, make_result, moved
from unmix_torch.methods.pml import (
    are_plain,
    choose_penalty,
    fit_signal,
    fit_signal_within_edges,
    fit_time,
    local_signal,
)
from unmix_torch.methods.scheduling import Scheduling
from unmix_torch.optim.filters import image_mean
from unmix_torch.photons.censoring import censor, is_too_rough_to_borrow
from unmix_torch.photons.returns import Returns, map_returns
from unmix_torch.photons.skew import without_skew
from unmix_torch.photons.superpixels import BORROWINGS, BorrowingRound, Square, choose_borrowing
from unmix_torch.photons.windowing import Clusters, Windower
from unmix_torch.result import Result

WINDOW_SIGMAS = 4  # the paper's T_wind = 2 T_p, with T_p = 2 sigma
BETA_ALPHA, BETA_Z = 3.5, 6.0
MAX_RADIUS = 15
GUIDE_ROUNDS = 6  # of the solver, for a reflectivity that only says which pixels are similar
REFERENCE_SIGNAL, DIMMEST_SIGNAL = (
    2.0,
    0.5,
)  # photons a pixel: at which beta_alpha holds, and below which it stops rising
RECENTRING_STEPS = 3
WINDOW_BIAS = 0.1  # ticks: about what a window's mean is off, as its edges lie up to half a tick from the best place
NOTABLE_SHARE = 0.1  # of the pixels
TOO_ROUGH = (
    "Most adjacent pixels see different depths, so those with too few photons of their own cannot borrow any, and the "
    "smoothing may draw the others off. Try method=soft. If each pixel has its own delay, give instrument.time_offset."
)


@dataclass(frozen=True, eq=False)
class Evidence:
    """What windowing found, and all that the two fits need of the photons.

    Attributes:
        clusters: each pixel's last densest window; (H, W) fields.
        width: the window, in ticks.
        valid: (H, W), true where the cluster is taken for signal.
        signal: (H, W) the last reflectivity that guided borrowing, if any did.
    """

    clusters: Clusters
    width: int
    valid: Tensor
    signal: Tensor | None

    def to(self, device: torch.device | str) -> "Evidence":
        return moved(self, device)


class Unmixing(Method):
    """Keeps each pixel's densest window of photons, and borrows from similar neighbours where noise could explain it.

    Args:
        beta_alpha: weight of the reflectivity penalty, for a mean of 2 photons a pixel. It follows the light level.
        beta_z: weight of the depth penalty, for an image in pulse widths.
        beta_guide: as `beta_alpha`, for the reflectivity that says which pixels are similar. None takes `beta_alpha`.
        tau_fa: the accepted chance, at each radius, that a pixel takes noise for a cluster.
        tau_sp: pixels are similar within this share of the reflectivity's range.
        dsp_max: the largest radius of a superpixel.
        window: seconds; by default four times the pulse's sigma.
        censoring: whether to reject clusters that their neighbours do not bear out.
        borrowing: `square`, `incremental`, `slic`, or a module like those of `photons.superpixels`.
        reflectivity_penalty: `tv`, or a module.
        depth_penalty: `tv`, `joint`, or a module.
        seed: breaks ties between windows.
    """

    def __init__(
        self,
        *,
        beta_alpha: float | Tensor = BETA_ALPHA,
        beta_z: float | Tensor = BETA_Z,
        beta_guide: float | None = BETA_ALPHA,
        tau_fa: float = 0.01,
        tau_sp: float = 0.05,
        dsp_max: int = 3,
        window: float | None = None,
        censoring: bool = True,
        borrowing: str | nn.Module = "square",
        reflectivity_penalty: str | nn.Module = "tv",
        depth_penalty: str | nn.Module = "tv",
        seed: int = 0,
    ) -> None:
        super().__init__()
        check_number("method.tau_fa", tau_fa, 0, 1, exclusive=True)
        check_number("method.tau_sp", tau_sp, 0, 1)
        check_number("method.dsp_max", dsp_max, 0, MAX_RADIUS, whole=True)
        check_number("method.seed", seed, 0, 2**63, whole=True)
        if window is not None:
            check_number("method.window", window, exclusive=True)
        if not isinstance(censoring, bool):
            raise InputError(f"method.censoring must be true or false, not {censoring!r}.")
        self.beta_alpha = as_weight("beta_alpha", beta_alpha)
        self.beta_z = as_weight("beta_z", beta_z)
        if beta_guide is not None:
            check_number("method.beta_guide", beta_guide)
        self.beta_guide = beta_guide
        self.tau_fa, self.tau_sp, self.dsp_max = tau_fa, tau_sp, dsp_max
        self.window, self.censoring, self.seed = window, censoring, int(seed)
        self.borrowing = choose_borrowing(borrowing)
        self.reflectivity_penalty = choose_penalty("reflectivity_penalty", reflectivity_penalty)
        self.depth_penalty = choose_penalty("depth_penalty", depth_penalty)

    @derived
    def fit_parameters(self) -> tuple[str, ...]:  # type: ignore[override]
        return "beta_z", "depth_penalty", *(() if self.beta_guide is None else ("beta_alpha",))

    def scheduling(self) -> Scheduling:
        is_plain = are_plain(self.reflectivity_penalty, self.depth_penalty)
        kind = type(self.borrowing)
        return Scheduling(own_threads=is_plain and kind in BORROWINGS.values(), batches=is_plain and kind is Square)

    @torch.no_grad()
    def gather(self, capture: Capture) -> Evidence:
        """Window, borrow and censor a calibrated capture: the costly half, and the loop of Section IV-C."""
        stages.begin("windowing", 0.02)
        as_recorded, (capture, shift) = capture, without_skew(capture)
        beta = self.beta_alpha.to(capture.device) if self.beta_guide is None else self.beta_guide
        windower = Windower(capture, self._width(capture), self.seed)
        clusters = windower.alone()  # Section IV-A
        accepted = windower.accepts(clusters, self.tau_fa)
        stands_alone, signal = accepted.clone(), None
        is_rough = is_too_rough_to_borrow(capture, clusters, accepted, self.tau_fa)
        if (is_rough & (image_mean((capture.live & ~accepted).float()) > NOTABLE_SHARE)).any():
            warn(TOO_ROUGH)
        for radius in range(1, self.dsp_max + 1):
            unresolved = (~accepted).flatten().nonzero()[:, 0]
            if not len(unresolved):
                break
            stages.begin("reflectivity", 0.1 + 0.7 * (radius - 1) / self.dsp_max)
            counts = _window_counts(capture, clusters, windower.width)
            signal = local_signal(*counts) if signal is None else signal
            weight = beta * counts.weight_factor
            refitted = fit_signal(*counts, weight, self.reflectivity_penalty, signal, GUIDE_ROUNDS)  # Section IV-B
            signal = signal.where(_each_frame(accepted, torch.all), refitted)  # a frame that is resolved is done

            stages.begin("borrowing", 0.1 + 0.7 * (radius - 0.7) / self.dsp_max)
            tolerance = self.tau_sp * (_each_frame(signal, torch.amax) - _each_frame(signal, torch.amin))
            search = BorrowingRound(windower, signal, radius, tolerance, self.tau_fa)
            borrowed, resolved = self.borrowing(search, unresolved)  # equations (28) and (29)
            clusters.put(unresolved, borrowed)
            accepted.view(-1)[unresolved] = resolved
        if self.censoring:
            stages.begin("censoring", 0.8)
            accepted = stands_alone.where(is_rough, censor(windower, clusters, accepted))
        clusters = clusters._replace(start=clusters.start + shift, centre=clusters.centre + shift)
        _recentre(as_recorded, clusters, windower.width)
        return Evidence(clusters, windower.width, accepted, signal)

    def fit(self, capture: Capture, evidence: Evidence) -> Result:
        """Solve for reflectivity (Section IV-B) and depth (IV-D), differentiably in the weights and the penalties."""
        clusters, model = evidence.clusters, capture.model
        stages.begin("reflectivity", 0.83)
        counts = _window_counts(capture, clusters, evidence.width)
        factor = counts.weight_factor
        beta, penalty = self.beta_alpha.to(factor) * factor, self.reflectivity_penalty
        signal = model.response * fit_signal_within_edges(*counts, beta, penalty, evidence.signal, BETA_ALPHA * factor)
        stages.begin("depth", 0.9)
        photons = (clusters.size * evidence.valid).float()
        time = fit_time(
            capture, clusters.centre, photons, self.beta_z, self.depth_penalty, guide=signal, pilot_beta=BETA_Z
        )
        return make_result(capture, time, signal, evidence.valid)

    def _width(self, capture: Capture) -> int:
        """The window in ticks. By default at least two, as even the shortest pulse can straddle a tick's edge."""
        if self.window is None:
            return min(max(round(WINDOW_SIGMAS * capture.pulse.half_width_68), 2), capture.span)
        tick = capture.instrument.bin_width
        if not 0.5 < self.window / tick < capture.span:
            raise InputError(
                f"method.window must be from one tick ({tick:g} s) to less than the gate ({capture.span * tick:g} s), "
                f"not {self.window:g} s."
            )
        return round(self.window / tick)


class _WindowCounts(NamedTuple):
    """The Poisson model of equation (26): `photons` has the mean `exposure * signal + background`. All are (H, W)."""

    photons: Tensor
    exposure: Tensor
    background: Tensor

    @property
    def weight_factor(self) -> Tensor:
        """On `beta_alpha`. A scene's steps grow with its brightness, so a fixed weight would flatten a bright one."""
        own_signal = (self.photons - self.background) / self.exposure  # equation (25); NaN where there is no member
        return REFERENCE_SIGNAL / _each_frame(own_signal, torch.nanmean).nan_to_num().clamp(min=DIMMEST_SIGNAL)


def _window_counts(capture: Capture, clusters: Clusters, width: int) -> _WindowCounts:
    model = capture.model
    exposure = clusters.members * model.response * capture.pulse.share(width)
    if not model.has_uniform_background_rate:
        exposure = exposure * model.detectable(model.pixels, clusters.centre)
    return _WindowCounts(clusters.size.float(), exposure, clusters.background * (width / capture.span))


def _each_frame(image: Tensor, reduce: Callable[..., Tensor]) -> Tensor:
    """One value of an (H, W) image; of (frames, H, W), one for each frame, as (frames, 1, 1)."""
    return reduce(image, (-2, -1), keepdim=image.ndim > 2)


def _recentre(capture: Capture, clusters: Clusters, width: int) -> None:
    """Move the clusters of single pixels to the maximum of their whole likelihood, where a window's mean is biased.

    Fog and pile-up draw it away. So does a window of few ticks, which cuts the pulse unevenly; that shows only where
    the photons are so many that their mean has a smaller error still.
    """
    model, sigma = capture.model, capture.pulse.sigma
    is_biased = clusters.members == 1
    if model.has_uniform_background_rate:
        is_biased &= clusters.size > (sigma / WINDOW_BIAS) ** 2
    if not len(pixel := is_biased.flatten().nonzero()[:, 0]):
        return
    counts = _window_counts(capture, clusters, width)
    signal = (counts.photons - counts.background).clamp(min=1) * model.response / counts.exposure.clamp(min=1e-3)

    def fisher_scoring(returns: Returns, time: Tensor, signal: Tensor) -> Tensor:
        return returns.fisher_scoring(time, signal, RECENTRING_STEPS, time_variance=sigma**2, signal_spread=1)[0]

    centre = clusters.centre.view(-1)
    centre[pixel] = map_returns(fisher_scoring, capture, pixel, centre[pixel], signal.flatten()[pixel], slack=1)

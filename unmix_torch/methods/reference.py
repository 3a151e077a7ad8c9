"""Section IV of Rapp and Goyal, "A Few Photons Among Many" (2017), as the paper states it.

This file is meant to be read beside the paper, copied and changed. Nothing in it is done for speed, and it has none of
the additions of `Unmixing`. The symbols and the numbers of the equations are the paper's. The units are chosen so that
its constants drop out:

    times      ticks, so T_r is the length of the gate and s(t) is a Gaussian of `sigma` ticks
    alpha      signal photons a pixel, the paper's N_r * eta * S * alpha
    B          background photons a pixel, the paper's N_r * B
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from unmix_torch.capture import PAD, Capture
from unmix_torch.errors import InputError, check_number, warn
from unmix_torch.methods.base import Method, make_result
from unmix_torch.optim.filters import fill_from_nearest
from unmix_torch.photons.clusters import beats_noise
from unmix_torch.physics import GaussianPulse
from unmix_torch.result import Result

MOST_SLOTS = 1 << 28  # in the padded tensor of all times, which then takes 1 GB
SLOTS_AT_ONCE = 1 << 22  # of pooled times; all superpixels of a large image would not fit the memory together
STEPS = 400  # of the optimizer


class Windows(NamedTuple):
    """The fullest window of each pixel's superpixel. The fields are (H, W).

    Attributes:
        k_max: the photons in it.
        mean_time: their mean time, in ticks.
        N_sp: the pixels whose photons were pooled.
        background: the mean background photons of those pixels within the gate, N_sp * B.
    """

    k_max: Tensor
    mean_time: Tensor
    N_sp: Tensor
    background: Tensor


class Reference(Method):
    """The paper's algorithm over padded timestamp tensors. It is slow, and it assumes the paper's ideal instrument.

    Args:
        beta_alpha: weight of the reflectivity's total variation, in signal photons a pixel.
        beta_z: weight of the depth's total variation, in standard deviations of the pulse.
        tau_fa: the accepted chance that noise passes for a cluster.
        tau_sp: pixels are similar within this share of the reflectivity's range.
        dsp_max: the largest radius of a superpixel.
        window: T_wind in seconds; by default four standard deviations of the pulse.
        censoring: whether to apply the rank-ordered mean censoring that Section IV-D offers.
        seed: breaks ties between windows.
    """

    def __init__(
        self,
        *,
        beta_alpha: float = 5.0,
        beta_z: float = 24.0,
        tau_fa: float = 0.01,
        tau_sp: float = 0.05,
        dsp_max: int = 3,
        window: float | None = None,
        censoring: bool = True,
        seed: int = 0,
    ) -> None:
        super().__init__()
        check_number("method.beta_alpha", beta_alpha)
        check_number("method.beta_z", beta_z)
        check_number("method.tau_fa", tau_fa, 0, 1, exclusive=True)
        check_number("method.tau_sp", tau_sp, 0, 1)
        check_number("method.dsp_max", dsp_max, 0, 15, whole=True)
        check_number("method.seed", seed, 0, 2**63, whole=True)
        if window is not None:
            check_number("method.window", window, exclusive=True)
        self.beta_alpha, self.beta_z, self.tau_fa, self.tau_sp = beta_alpha, beta_z, tau_fa, tau_sp
        self.dsp_max, self.window, self.censoring, self.seed = dsp_max, window, censoring, seed

    @torch.inference_mode(False)  # the optimizer needs autograd, whatever the caller's mode
    def estimate(self, capture: Capture) -> Result:
        """Window, estimate the reflectivity and form superpixels, with a growing radius; then estimate the depth."""
        warn_unless_ideal(capture)
        times, T_wind, T_r = padded_times(capture), self.window_in_ticks(capture), capture.span
        alpha = torch.zeros(capture.shape, device=capture.device)
        windows, accepted = None, torch.zeros_like(alpha, dtype=torch.bool)
        for d_sp in range(self.dsp_max + 1):
            windows = self.window_superpixels(capture, times, alpha, d_sp, ~accepted, windows)
            accepted = beats_noise(windows.k_max, windows.background, T_wind / T_r, self.tau_fa)  # (23), (24), (34)
            alpha = estimate_reflectivity(windows, T_wind / T_r, self.beta_alpha)
            if accepted.all():
                break
        assert windows is not None
        if self.censoring:
            accepted = accepted & agrees_with_neighbours(windows.mean_time, accepted, T_wind)
        time = estimate_time(windows, accepted, float(capture.pulse.sigma), T_r, self.beta_z)
        return make_result(capture, time, alpha, accepted)

    def window_superpixels(
        self, capture: Capture, times: Tensor, alpha: Tensor, d_sp: int, wanted: Tensor, earlier: Windows | None = None
    ) -> Windows:
        """Form the superpixels of radius `d_sp`, and window them (Sections IV-C and IV-A).

        Args:
            times: (H * W, slots) from `padded_times`.
            alpha: (H, W) the reflectivity that says which pixels are similar.
            wanted: (H, W) true for the pixels to work on. The others keep their `earlier` windows.
        """
        windows = Windows(*(field.clone() for field in earlier or [torch.zeros_like(alpha)] * 4))
        T_wind, axis = self.window_in_ticks(capture), capture.model.axis
        tie_break = torch.rand(len(times), generator=torch.Generator().manual_seed(self.seed), device="cpu")
        tie_break = tie_break.to(times.device)
        tolerance = self.tau_sp * (alpha.max() - alpha.min())
        alpha, B, is_live = alpha.flatten(), capture.background.flatten(), capture.live.flatten()
        pixels_at_once = max(SLOTS_AT_ONCE // (times.shape[1] * (2 * d_sp + 1) ** 2), 1)
        for pixels in wanted.flatten().nonzero()[:, 0].split(pixels_at_once):
            neighbours, in_image = square_around(pixels, capture.shape, d_sp)
            is_similar = (alpha[neighbours] - alpha[pixels, None]).abs() <= tolerance
            is_member = in_image & is_similar & is_live[neighbours]  # equation (28)
            pooled = times[neighbours].masked_fill(~is_member[..., None], PAD).flatten(1)  # equation (29)
            k_max, mean_time = fullest_window(pooled.sort().values, T_wind, axis.period, tie_break[pixels])
            found = k_max, mean_time, is_member.sum(1), (B[neighbours] * is_member).sum(1)
            for field, values in zip(windows, found, strict=True):
                field.view(-1)[pixels] = values.float()
        return windows

    def window_in_ticks(self, capture: Capture) -> int:
        """T_wind. By default at least two ticks, as even the shortest pulse can straddle a tick's edge."""
        if self.window is None:
            return min(max(round(4 * float(capture.pulse.sigma)), 2), capture.span)
        if not 0.5 < (ticks := self.window / capture.instrument.bin_width) < capture.span:
            raise InputError(f"method.window must be from one tick to less than the gate, not {self.window:g} s.")
        return round(ticks)


def padded_times(capture: Capture) -> Tensor:
    """(H * W, slots) each pixel's ticks, ascending, and padded with `PAD`, which is later than any tick."""
    counts = capture.counts.flatten()
    slots = max(int(counts.max()), 1)
    if len(counts) * slots > MOST_SLOTS:
        raise InputError(
            f"method=reference pads all {len(counts):,} pixels to the {slots:,} photons of the fullest, which is over "
            f"its limit of {MOST_SLOTS:,} values. Give a crop, or use method=unmixing."
        )
    times = torch.full((len(counts), slots), PAD, dtype=torch.int32, device=capture.device)
    for pixels, ticks in capture.padded():
        times[pixels, : ticks.shape[1]] = ticks
    return times


def square_around(pixels: Tensor, shape: tuple[int, int], d_sp: int) -> tuple[Tensor, Tensor]:
    """(n, (2 d_sp + 1)^2) the row-major indices around (n,) `pixels`, and which of them lie in the image."""
    height, width = shape
    steps = torch.arange(-d_sp, d_sp + 1, device=pixels.device)
    x = (pixels // width)[:, None, None] + steps[:, None]
    y = (pixels % width)[:, None, None] + steps
    in_image = (x >= 0) & (x < height) & (y >= 0) & (y < width)
    return ((x * width + y) * in_image).flatten(1), in_image.flatten(1)


def fullest_window(times: Tensor, T_wind: int, T_r: int | None, tie_break: Tensor) -> tuple[Tensor, Tensor]:
    """Steps 1 and 2 of Section IV-A, for each row.

        D_l = {t_k : t_l <= t_k < t_l + T_wind}     equation (21)
        k_max = max over l of |D_l|                 equation (22)

    Args:
        times: (rows, slots) ascending ticks, padded with `PAD`.
        T_r: the period, where the gate is all of it, so that a window goes on through the period's end; else None.
        tie_break: (rows,) uniform in [0, 1); it chooses among the windows that hold k_max photons.

    Returns:
        (rows,) k_max, and the mean time of the photons in the chosen window.
    """
    times = times[:, : max(int((times != PAD).sum(1).max()), 1)].long()
    is_photon = times != PAD
    end = (times + T_wind) * is_photon
    sizes = torch.searchsorted(times, end) - torch.arange(times.shape[1], device=times.device)
    if T_r is not None:
        sizes += torch.searchsorted(times, end - T_r)
    sizes *= is_photon
    k_max = sizes.amax(1)

    ties_so_far = (sizes == k_max[:, None]).cumsum(1)
    chosen = torch.searchsorted(ties_so_far, (tie_break[:, None] * ties_so_far[:, -1:]).long(), right=True)
    start = times.gather(1, chosen.clamp(max=times.shape[1] - 1)) * (k_max[:, None] > 0)
    lag = times - start if T_r is None else (times - start) % T_r
    in_window = is_photon & (lag >= 0) & (lag < T_wind)
    mean_time = start[:, 0] + (lag * in_window).sum(1) / k_max.clamp(min=1)
    return k_max, mean_time if T_r is None else mean_time % T_r


def estimate_reflectivity(windows: Windows, window_share: float, beta_alpha: float) -> Tensor:
    """(H, W) signal photons a pixel, by penalised maximum likelihood (Section IV-B). `window_share` is T_wind / T_r."""
    k_max, N_sp, noise = windows.k_max, windows.N_sp, windows.background * window_share

    def objective(alpha: Tensor) -> Tensor:
        L_alpha = N_sp * alpha - k_max * torch.log(N_sp * alpha + noise + 1e-9)  # equation (26)
        return L_alpha.sum() + beta_alpha * total_variation(alpha)  # equation (27)

    alpha_CML = ((k_max - noise) / N_sp.clamp(min=1)).clamp(min=0)  # equation (25)
    return minimise(objective, alpha_CML, lower=0, upper=None, first_step=0.2 * float(alpha_CML.mean()))


def agrees_with_neighbours(mean_time: Tensor, accepted: Tensor, T_wind: int) -> Tensor:
    """(H, W) rank-ordered mean censoring: true within T_wind of the median of the eight accepted neighbours."""
    known = pad(mean_time.where(accepted, torch.nan), (1, 1, 1, 1), value=torch.nan)
    squares = known.unfold(0, 3, 1).unfold(1, 3, 1).flatten(2)
    t_ROM = squares[..., [0, 1, 2, 3, 5, 6, 7, 8]].nanmedian(2).values
    return (mean_time - t_ROM).abs() < T_wind


def estimate_time(windows: Windows, accepted: Tensor, sigma: float, T_r: int, beta_z: float) -> Tensor:
    """(H, W) the delay 2 z / c in ticks, by penalised maximum likelihood (Section IV-D).

    For a Gaussian pulse, the sum of -log s(t - delay) over the photons of a window is k_max * (mean time - delay)^2 /
    (2 sigma^2), plus a constant. A pixel without an accepted cluster has no such term, so the penalty inpaints it.
    """
    photons, mean_time = windows.k_max * accepted, windows.mean_time / sigma

    def objective(delay: Tensor) -> Tensor:
        L_z = photons * (mean_time - delay).square() / 2  # equation (30)
        return L_z.sum() + beta_z * total_variation(delay)  # equation (31)

    start = fill_from_nearest(mean_time, accepted)
    return sigma * minimise(objective, start, lower=0, upper=(T_r - 1) / sigma, first_step=1.0)


def total_variation(image: Tensor) -> Tensor:
    """The summed length of an (H, W) image's gradient. The tiny constant gives it a derivative where that is zero."""
    down, right = pad(image.diff(dim=0), (0, 0, 0, 1)), pad(image.diff(dim=1), (0, 1))
    return (down.square() + right.square() + 1e-8).sqrt().sum()


@torch.enable_grad()
def minimise(
    objective: Callable[[Tensor], Tensor], start: Tensor, lower: float, upper: float | None, first_step: float
) -> Tensor:
    """Projected gradient descent with Adam's steps. They shrink a thousandfold, so that the image settles at a kink."""
    image = start.detach().clone().requires_grad_()
    optimizer = torch.optim.Adam([image], lr=first_step)
    schedule = torch.optim.lr_scheduler.ExponentialLR(optimizer, gamma=0.001 ** (1 / STEPS))
    for _ in range(STEPS):
        optimizer.zero_grad()
        objective(image).backward()
        optimizer.step()
        schedule.step()
        with torch.no_grad():
            image.clamp_(lower, upper)
    return image.detach()


def warn_unless_ideal(capture: Capture) -> None:
    """The paper's model has a Gaussian pulse, a constant background, no dead time, and one delay for all pixels."""
    model, is_gaussian = capture.model, isinstance(capture.pulse, GaussianPulse)
    if not (is_gaussian and model.has_uniform_background_rate) or isinstance(model.skew, Tensor):
        warn(
            "method=reference assumes the paper's ideal instrument, which this is not, so its images may be wrong. "
            "method=unmixing is the same algorithm for any instrument."
        )

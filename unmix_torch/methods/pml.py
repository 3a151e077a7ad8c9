"""The two penalised maximum-likelihood problems, in units that carry over between instruments."""

import torch
from torch import Tensor, nn

from unmix_torch._kernels.bands import in_bands
from unmix_torch.capture import Capture
from unmix_torch.errors import InputError
from unmix_torch.optim.edges import relax_at_edges
from unmix_torch.optim.filters import box_sum, fill_from_nearest, image_mean
from unmix_torch.optim.losses import TINY, PoissonLoss, QuadraticLoss
from unmix_torch.optim.penalties import JointVariation, TotalVariation, as_penalty, differences
from unmix_torch.optim.solver import minimise
from unmix_torch.photons.returns import signed_poisson_llr

PENALTIES = {"tv": TotalVariation, "joint": JointVariation}
LOWEST_START = 0.2  # of the count; Newton's steps on a logarithm only double a value that starts too low
DEPTH_TOLERANCE = 0.015  # of the solver. Inpainted pixels at edges creep on for long, among equally good solutions
# The log-likelihood ratios of two signals against one, between which a penalty lets go: 4.5 and 6 standard deviations.
DOUBTFUL_STEP, CERTAIN_STEP = 10.0, 18.0
DOUBTFUL_JUMP, CERTAIN_JUMP = 3.0, 6.0  # the same for depth, in pulse widths
LEAST_WEIGHT = 1e-3  # that remains there, so that a large enough beta still flattens the image


def choose_penalty(name: str, value: str | nn.Module) -> nn.Module:
    """The penalty for the parameter `name`: one of `PENALTIES`, or a module."""
    if isinstance(value, str) and value in PENALTIES:
        value = PENALTIES[value]()
    if not isinstance(value, nn.Module):
        raise InputError(f"method.{name} must be {', '.join(PENALTIES)} or a torch module, not {value!r}.")
    if name != "depth_penalty" and hasattr(value, "guided"):
        raise InputError(f"method.{name} has no guide image; a guided penalty such as joint is for depth_penalty.")
    as_penalty(value)  # refuses a bare denoiser before any work is done
    return value


def are_plain(*penalties: nn.Module) -> bool:
    """Whether all are total variation as it comes, and none a network or another module of the user's."""
    return all(type(penalty) is TotalVariation and penalty.weights is None for penalty in penalties)


def guided(penalty: nn.Module, guide: Tensor) -> nn.Module:
    """Show the (H, W) reflectivity `guide` to a penalty that asks for it."""
    return penalty.guided(guide) if hasattr(penalty, "guided") else penalty  # type: ignore[operator]


def local_signal(counts: Tensor, exposure: Tensor | float, background: Tensor | float) -> Tensor:
    """(H, W) the signal that explains the `counts` of each 3 x 3 pixels: equation (25), without its bound at 0."""
    exposures = box_sum(torch.as_tensor(exposure, device=counts.device).expand_as(counts).float(), 1) + 1e-6
    return box_sum(counts - background, 1) / exposures


def fit_signal(
    counts: Tensor,
    exposure: Tensor | float,
    background: Tensor | float,
    beta: float | Tensor,
    penalty: nn.Module,
    start: Tensor | None = None,
    rounds: int | None = None,
) -> Tensor:
    """(H, W) signal photons a pixel, from `counts` with the mean `exposure * signal + background`.

    argmin over signal >= 0 of  sum PoissonLoss(signal) + beta * penalty(signal)      equations (26) and (27)
    """
    counts = counts.float()
    start = _start_of(counts, exposure, background, start)
    return minimise(PoissonLoss(counts, exposure, background), penalty, beta, start, lower=0, rounds=rounds)


@torch.no_grad()
def _start_of(counts: Tensor, exposure: Tensor | float, background: Tensor | float, start: Tensor | None) -> Tensor:
    start = local_signal(counts, exposure, background) if start is None else start
    return start.clamp(min=LOWEST_START * local_signal(counts, exposure, 0.0))


def fit_signal_within_edges(
    counts: Tensor,
    exposure: Tensor,
    background: Tensor,
    beta: float | Tensor,
    penalty: nn.Module,
    start: Tensor | None,
    pilot_beta: float | Tensor,
) -> Tensor:
    """As `fit_signal`, with the penalty relaxed between neighbours whose counts differ beyond doubt.

    Total variation divides a patch's signal by 1 + beta * outline / area, however bright the patch is. So it would
    leave little of a small target in a dark scene. For `pilot_beta`, see `optim.edges.relax_at_edges`.
    """
    with torch.no_grad():
        terms, (height, width) = torch.stack([counts, exposure, background]), counts.shape[-2:]
        evidence = in_bands(
            lambda rows: _evidence_of_steps(terms[..., rows, :]), height, cost=16 * width, device=terms.device, margin=1
        )
        weights = (CERTAIN_STEP - evidence) / (CERTAIN_STEP - DOUBTFUL_STEP)
        # A smooth start is far off at such steps, and the solver moves a pixel by only a few standard errors a round.
        start = _start_of(counts, exposure, background, start)
        is_far_off = signed_poisson_llr(counts, exposure * start + background).abs_() > DOUBTFUL_STEP
        start = start.where(~is_far_off, (counts - background).clamp_(min=LOWEST_START * counts) / (exposure + TINY))
    loss = PoissonLoss(counts, exposure, background)
    penalty = relax_at_edges(penalty, weights.clamp_(LEAST_WEIGHT, 1), loss, start, pilot_beta, lower=0)
    return minimise(loss, penalty, beta, start, lower=0)


def _evidence_of_steps(terms: Tensor) -> Tensor:
    """(H, W) the log-likelihood ratio of two signals against one, for a pixel and the next below or to the right.

    Args:
        terms: (3, H, W) the counts, the exposure and the background.
    """
    evidence = torch.zeros_like(terms[0])
    for dim in (-2, -1):
        steps = terms.shape[dim] - 1
        pair = terms.narrow(dim, 0, steps), terms.narrow(dim, 1, steps)
        photons, exposures, noise = pair[0] + pair[1]
        common = (photons - noise).clamp_(min=0) / (exposures + TINY)
        first, second = (signed_poisson_llr(own, gain * common + stray).abs_() for own, gain, stray in pair)
        evidence.narrow(dim, 0, steps).clamp_(min=first + second)
    return evidence


def fit_time(
    capture: Capture,
    centre: Tensor,
    photons: Tensor,
    beta: float | Tensor,
    penalty: nn.Module,
    guide: Tensor | None = None,
    *,
    pilot_beta: float | None = None,
) -> Tensor:
    """(H, W) ticks within the gate. The problem is posed in pulse widths.

        argmin over z of  sum -log pulse(t - z) + beta * penalty(z)      equations (30) and (31)

    The loss is the pulse's negative log-likelihood to second order about its minimum, which is exact for a Gaussian.

    Args:
        centre: (H, W) ticks, the maximum-likelihood time of each pixel's photons.
        photons: (H, W), how many those are. A pixel with none is inpainted.
        guide: (H, W) reflectivity, for a penalty that asks for it.
        pilot_beta: if given, the penalty is relaxed at the jumps between pixels with photons; see `relax_at_edges`.
            It would otherwise draw a pixel with few photons many pulse widths towards another surface.
    """
    known, pulse, skew = photons > 0, capture.pulse, capture.model.skew
    middle_of_gate = torch.full_like(photons, (capture.span - 1) / 2, dtype=torch.float32)
    if not known.any():
        return middle_of_gate
    centre = fill_from_nearest(centre.float() - skew, known)
    if capture.model.axis.cyclic:
        frames = centre.view(-1, *capture.shape)
        centre = torch.stack([capture.model.axis.unwrap(frame) for frame in frames]).view_as(centre)
    middle = image_mean(centre.detach())
    offsets = (centre - middle) / pulse.sigma
    penalty = guided(penalty, torch.ones_like(offsets) if guide is None else guide)
    loss = QuadraticLoss(offsets, photons * (pulse.information * pulse.sigma**2))
    if pilot_beta is not None:
        is_measured = known & (differences(known.float()) == 0).all(0)  # inpainting needs the penalty as it is
        jump = differences(offsets.detach()).square().sum(0).sqrt() * is_measured
        weights = ((CERTAIN_JUMP - jump) / (CERTAIN_JUMP - DOUBTFUL_JUMP)).clamp(LEAST_WEIGHT, 1)
        penalty = relax_at_edges(penalty, weights, loss, offsets, pilot_beta)
    time = minimise(loss, penalty, beta, offsets, tolerance=DEPTH_TOLERANCE) * pulse.sigma + middle + skew
    return into_gate(capture, time).where(image_mean(photons.float()) > 0, middle_of_gate)


def into_gate(capture: Capture, time: Tensor) -> Tensor:
    """Wrap ticks into a cyclic gate, or clamp them into another."""
    return capture.model.axis.into_gate(time)

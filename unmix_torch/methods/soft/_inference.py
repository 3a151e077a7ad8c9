"""The posterior of each pixel over its tile's candidate times, inferred jointly over the image, and its summary."""

from typing import NamedTuple

import torch
from torch import Tensor

from unmix_torch._kernels.bands import in_bands
from unmix_torch._kernels.tiles import (
    from_tiles,
    highest_and_its_label,
    in_tile_rows,
    is_below,
    overwritable,
    to_tiles,
)
from unmix_torch.capture import Capture
from unmix_torch.errors import plain
from unmix_torch.methods.soft import _constants as c
from unmix_torch.methods.soft._candidates import Candidates
from unmix_torch.methods.soft._likelihood import log_likelihood
from unmix_torch.methods.soft._prior import Prior
from unmix_torch.optim.message_passing import grid_beliefs


class Rivals(NamedTuple):
    """The likeliest time on a nearer surface and on a farther one than the pixel's own, and their probabilities."""

    nearer_time: Tensor
    farther_time: Tensor
    nearer_probability: Tensor
    farther_probability: Tensor


class Posterior(NamedTuple):
    """A summary of each pixel's posterior over the times of the grid.

    Attributes:
        time: the mean on the likeliest surface.
        shift_to_mean: how far the other surfaces move the mean from there.
        rival_variance: the variance that they add.
        log_odds: of a surface where the neighbours expect it, against background alone.
        lone_log_odds: the same of a surface at any depth of the scene, whatever the neighbours see.
        rivals: the four `Rivals` along a first axis, which is empty if they were not asked for.
    """

    time: Tensor
    shift_to_mean: Tensor
    rival_variance: Tensor
    log_odds: Tensor
    lone_log_odds: Tensor
    rivals: Tensor


def infer(
    capture: Capture, candidates: Candidates, signal: Tensor, prior: Prior, taken: list[Tensor] | None, rivals: bool
) -> Posterior:
    """(H, W) images of posterior(z) ~ exp(L(z)) * belief(z), where the belief is what the other pixels say.

    Args:
        signal: (H, W) a first estimate.
        taken, rivals: as in `find_surface`.
    """
    grid, unit = candidates.grid, plain(candidates.grid.unit)
    kernel, floor = prior.kernel(grid), to_tiles(prior.floor(grid, capture.background), c.TILE, c.BORDER_JUMP)
    scene = candidates.scene_at_times()
    most_log_odds = c.MOST_LOG_ODDS if taken is None else c.MOST_LOG_ODDS_AMONG_LAYERS

    def infer_rows(rows: slice) -> Posterior:
        times = candidates.times[..., rows, :, :]
        log_ratio = log_likelihood(capture, candidates, signal, rows)
        highest = log_ratio.amax(-1, keepdim=True)
        log_ratio = overwritable(log_ratio).sub_(highest).clamp_(min=-most_log_odds)
        for other in taken or []:
            distance = times[..., None, None, :] - to_tiles(other, c.TILE, torch.nan)[..., rows, :, :, :, None]
            log_ratio.masked_fill_(distance.abs() < c.SAME_SURFACE * unit, c.TAKEN_LOG_ODDS)
        likelihood = log_ratio.exp_()
        belief = grid_beliefs(likelihood, times, kernel, floor[..., rows, :, :, :], c.ROUNDS)
        summary = _summarise_tiles(likelihood, belief, times, scene[..., rows, :, :], unit, rivals)
        peak = highest[..., 0]
        return summary._replace(log_odds=summary.log_odds + peak, lone_log_odds=summary.lone_log_odds + peak)

    return Posterior(*(from_tiles(tiles, capture.shape) for tiles in in_tile_rows(infer_rows, floor[0])))


def _summarise_tiles(
    likelihood: Tensor, belief: Tensor, times: Tensor, scene: Tensor, unit: float, rivals: bool
) -> Posterior:
    """`_summarise`, from and to images in tiles."""
    count, shape = times.shape[-1], likelihood.shape[:-1]
    likelihood, belief = (each.reshape(-1, c.TILE**2, count) for each in (likelihood, belief))
    times, scene = (each.reshape(-1, 1, count) for each in (times, scene))

    def summarise(tiles: slice) -> Posterior:
        return _summarise(likelihood[tiles], belief[tiles], times[tiles], scene[tiles], unit, rivals)

    summary = in_bands(summarise, len(times), cost=4 * likelihood[0].numel(), device=times.device)
    return Posterior(*(each.view(*each.shape[:-2], *shape) for each in summary))


def _summarise(
    likelihood: Tensor, belief: Tensor, times: Tensor, scene: Tensor, unit: float, rivals: bool
) -> Posterior:
    """(tiles, pixels) images from a (tiles, pixels, candidates) likelihood and belief at (tiles, 1, candidates) times.

    The likeliest surface lies at the mode of the posterior, after smoothing with a parabola as wide as a surface.
    `scene` is the share of the scene at each of the times.
    """
    reach, farthest = c.SAME_SURFACE * unit, c.FARTHEST_RIVAL * unit
    posterior = likelihood * belief  # not normalised
    total = posterior.sum(-1)
    parabola = (1 - ((times.mT - times) / reach).square()).clamp(min=0)
    _, mode = highest_and_its_label(posterior.detach() @ parabola, times)

    offset = (times - mode[..., None]).clamp_(-farthest, farthest)
    on_surface = posterior * is_below(offset.abs(), reach)
    elsewhere = posterior - on_surface
    centre = (on_surface * offset).sum(-1) / on_surface.sum(-1)

    from_centre = offset - centre[..., None]
    moment = elsewhere * from_centre
    shift = moment.sum(-1) / total
    variance = (moment * from_centre).sum(-1) / total - shift.square()

    others = total.new_empty(0, *total.shape)
    if rivals:
        others = torch.stack(_rivals(elsewhere.detach(), total, offset, times, mode))
    with_neighbours, alone = total / belief.sum(-1), (scene @ likelihood.mT)[:, 0]
    return Posterior(mode + centre, shift, variance.clamp(min=0), with_neighbours.log(), alone.log(), others)


def _rivals(elsewhere: Tensor, total: Tensor, offset: Tensor, times: Tensor, mode: Tensor) -> Rivals:
    """From the part of the posterior that lies off the likeliest surface. Where there is no rival, it is the mode."""
    nearer_part = elsewhere * is_below(offset.clone(), 0)
    farther, farther_time = highest_and_its_label(elsewhere - nearer_part, times)
    nearer, nearer_time = highest_and_its_label(nearer_part, times)
    return Rivals(
        nearer_time.where(nearer > 0, mode), farther_time.where(farther > 0, mode), nearer / total, farther / total
    )

"""The posterior of each pixel over its tile's candidate times, and its summary. Large images go in bands."""

import math
from itertools import islice

import torch
from torch import Tensor

from unmix_torch._kernels.ragged import chunk_budget, pick
from unmix_torch._kernels.threads import even_slices, map_batches, with_margin
from unmix_torch.capture import Capture
from unmix_torch.methods.soft import _constants as c
from unmix_torch.methods.soft._candidates import TILE, Candidates, each_pixel, in_whole_tiles
from unmix_torch.methods.soft._prior import Prior, jump_floor
from unmix_torch.optim.message_passing import neighbours_belief


def infer(
    capture: Capture, found: Candidates, signal: Tensor, prior: Prior, taken: list[Tensor] | None, rivals: bool
) -> Tensor:
    """(4, H, W): the first three of `Surface`, and the log-odds of a surface where the neighbours expect it.

    Args:
        signal: (H, W) a first estimate.
        taken, rivals: as in `find_surface`. With `rivals`, their four images follow.
    """
    unit, (height, width) = max(capture.pulse.sigma, found.step), capture.shape
    floor = in_whole_tiles(jump_floor(capture.background) * prior.jump * (found.step / unit), 1e-3)
    kernel, limit = prior.kernel(unit, found.step), c.MOST_LOG_ODDS if taken is None else c.MOST_LOG_ODDS_AMONG_LAYERS

    def infer_band(band: slice) -> Tensor:
        tiles, inner = with_margin(band, 1)
        rows, times = _rows_of(tiles), found.times[..., tiles, :, :]
        likelihood = log_likelihood(capture, found, signal, tiles)
        peak = likelihood.amax(-1)
        likelihood.sub_(peak[..., None]).clamp_(min=-limit).exp_()
        for other in taken or []:
            distance = (each_pixel(times) - in_whole_tiles(other, torch.nan)[rows, :, None]).abs()
            likelihood.masked_fill_(distance < c.SAME_SURFACE * unit, 1e-12)
        beliefs = neighbours_belief(likelihood, times, kernel, floor[..., rows, :], c.ROUNDS)
        strips = zip(likelihood.movedim(-3, 0).split(TILE), beliefs, times.unbind(-3), strict=True)
        summary = torch.cat([_summarise(*strip, unit, rivals) for strip in islice(strips, inner.start, inner.stop)], -2)
        summary[3] += peak[..., _rows_of(inner), :]
        return summary

    bands = _bands(capture, *found.times.shape[-3:-1])
    return torch.cat(map_batches(infer_band, bands, capture.device), -2)[..., :height, :width]


def _bands(capture: Capture, rows: int, columns: int) -> list[slice]:
    """Runs of the `rows` of tiles. They bound the memory, and give a second core its share."""
    if math.prod(capture.shape) <= c.BAND_PIXELS:
        return [slice(0, rows)]
    most = chunk_budget(capture.device) // (4 * columns * TILE**2)
    return even_slices(rows, max(min(most, rows - 1) if capture.device.type == "cpu" else most, c.BAND_TILES))


def _rows_of(tiles: slice) -> slice:
    return slice(tiles.start * TILE, tiles.stop * TILE)


def log_likelihood(capture: Capture, found: Candidates, signal: Tensor, tiles: slice) -> Tensor:
    """(rows, W, candidates) `PhotonModel.log_odds` in some rows of `tiles`, on the image padded to whole tiles."""
    model, (height, width), count = capture.model, capture.shape, found.times.shape[-1]
    early, late = (c.ODDS_REACH * end for end in model.pulse.reach)
    taps = min(count, math.ceil((late - early) / found.step))  # candidates that one photon can bear on
    rows, echoes = _rows_of(tiles), found.echoes
    total = _cost(capture, found, signal, tiles)
    # Where each pixel's candidates start in `total`.
    cells = torch.arange(0, total.numel(), count, device=capture.device).view(total.shape[:-1])
    cells = cells[..., :height, :width].contiguous()
    if rows.start or rows.stop < height:
        echoes = echoes.of_pixels(rows.start * width, rows.stop * width)
    windows, tap = found.times.flatten().unfold(0, taps, 1), torch.arange(taps, device=capture.device)
    assert found.tiles is not None
    for part in echoes.split(chunk_budget(capture.device) // (4 * taps)):
        tile, rate = part.at(found.tiles), model.background.rate(part.pixel, part.time)
        time = part.without_skew(capture)
        if found.cut or isinstance(model.skew, Tensor):
            time = model.axis.from_cut(time, found.cut)
        first = found.earlier(tile, time - late).clamp_(max=count - taps)
        offset = time[:, None] - windows.index_select(0, first.add(tile, alpha=count))
        gain = model.odds(offset, part.at(signal)[:, None], rate[:, None]).add_(1).log_().mul_(part.count[:, None])
        first += pick(cells, part.pixel - rows.start * width)
        total.view(-1).scatter_add_(0, (first[:, None] + tap).flatten(), gain.flatten())
    return total


def _cost(capture: Capture, found: Candidates, signal: Tensor, tiles: slice) -> Tensor:
    """(rows, W, candidates) minus the photons that a return would give."""
    model, times = capture.model, found.times[..., tiles, :, :]

    def band(image: Tensor) -> Tensor:
        return in_whole_tiles(image, 0)[..., _rows_of(tiles), :, None]

    if model.detector is None and not isinstance(model.skew, Tensor):
        detectable = model.detectable(model.pixels.flatten()[0], times)[..., None, :, None, :]
        by_tile = band(-signal * capture.live).unflatten(-3, (-1, TILE)).unflatten(-2, (-1, TILE))
        return (by_tile * detectable).flatten(-5, -4).flatten(-3, -2)
    times = each_pixel(times) + band(model.image(model.skew))
    return band(-signal * capture.live) * model.detectable(band(model.pixels), times)


def _summarise(likelihood: Tensor, belief: Tensor, times: Tensor, unit: float, rivals: bool) -> Tensor:
    """What `infer` gives, for a strip of (TILE, W, candidates) with its (tile columns, candidates) `times`."""
    reach, farthest = c.SAME_SURFACE * unit, c.FARTHEST_RIVAL * unit
    posterior = (likelihood * belief).unflatten(-2, (-1, TILE)).movedim(0, -3).flatten(-3, -2)
    evidence, times = posterior.sum(-1), times[..., None, :]
    together = ((times.mT - times) / reach).square_().neg_().add_(1).clamp_(min=0)
    mode = _at_highest(posterior.detach() @ together, times)[0]
    offset = (times - mode[..., None]).clamp_(-farthest, farthest)
    on_surface = posterior * offset.abs().lt_(reach)  # a mask of floats is several times faster
    centre = (on_surface * offset).sum(-1) / on_surface.sum(-1)
    elsewhere, beyond = posterior - on_surface, offset - centre[..., None]
    moment = elsewhere * beyond
    shift = moment.sum(-1) / evidence
    variance = (moment * beyond).sum(-1) / evidence - shift.square()
    expected = evidence / belief.sum(-1).unflatten(-1, (-1, TILE)).movedim(0, -2).flatten(-2)
    images = [mode + centre, shift, variance.clamp(min=0), expected.log()]
    if rivals:
        farther = elsewhere.detach() * offset.clamp(0, 1).ceil_()
        sides = [_at_highest(side, times) for side in (elsewhere.detach() - farther, farther)]
        images += [time.where(highest > 0, mode) for time, highest in sides]
        images += [highest / evidence for _, highest in sides]
    return torch.stack(images).unflatten(-1, (TILE, TILE)).transpose(-3, -2).flatten(-2)


def _at_highest(values: Tensor, times: Tensor) -> tuple[Tensor, Tensor]:
    """The time, not negative, of the highest of `values`, which are lost; and that value. `argmax` is slower."""
    highest = values.amax(-1, keepdim=True)
    return values.ge_(highest).mul_(times).amax(-1), highest[..., 0]

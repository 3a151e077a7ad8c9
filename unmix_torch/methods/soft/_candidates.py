"""A few candidate times for each tile of the image, and the photons near them.

Everything after this step costs the same at any depth range. For a stack, all shapes gain the frame as first axis.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import torch
from torch import Tensor
from torch.nn import functional

from unmix_torch._capture_batch import common_value
from unmix_torch._kernels.ragged import chunk_budget, large_empty, pick
from unmix_torch._kernels.threads import even_slices, map_batches, with_margin
from unmix_torch.capture import Capture
from unmix_torch.methods.soft import _constants as c
from unmix_torch.methods.soft._photon_groups import PhotonGroups
from unmix_torch.optim.filters import image_sum

TILE, PATCH = c.TILE, c.TILE // 2
Band = tuple[slice, slice, int, Tensor]  # rows, their entries, their first patch, and each entry's cell from there


@dataclass(frozen=True)
class Candidates:
    """Times are ticks without skew, counted on through the period's end.

    Attributes:
        times: (tile rows, tile columns, candidates) ascending.
        step: ticks between neighbouring candidates.
        echoes: the photons that a surface at one of their tile's times could have returned.
        exposure: (tile rows, tile columns) the share of the gate that those photons come from.
        at_peak: (groups,) which echoes lie at a clear peak of their tile.
        background: (H, W) mean background photons that arrive at those peaks.
        cut: the first tick.
        scene: (bins,) the share of the image's signal in each tick, for bins of `bin_width` ticks from `cut`.
        tiles: (H, W) the row-major tile of each pixel.
    """

    times: Tensor
    step: int
    echoes: PhotonGroups
    exposure: Tensor
    at_peak: Tensor | bool = True
    background: Tensor | float = 0.0
    cut: int = 0
    scene: Tensor | None = None
    bin_width: int = 1
    tiles: Tensor | None = None

    def earlier(self, tile: Tensor, time: Tensor) -> Tensor:
        """(n,) how many of the times of each row-major `tile` precede its `time`."""
        if self.bin_width > self.step:
            return torch.searchsorted(self._keys, (tile << 32) + time.long()) - tile * self.times.shape[-1]
        bins = self._table.shape[1]
        steps = ((time - (self.cut + (self.step - 1) / 2)) / self.step).ceil_().clamp_(0, bins - 1)
        return pick(self._table, steps.long().add_(tile, alpha=bins)).long()

    @cached_property
    def _keys(self) -> Tensor:
        """One ascending sequence of all tiles' times, so that one search serves every photon."""
        times = self.times.flatten(0, -2).long()
        return ((torch.arange(len(times), device=times.device)[:, None] << 32) + times).flatten()

    @cached_property
    def _table(self) -> Tensor:
        """(tiles, bins + 1) the answers of `earlier`, where the times are the bins' middles."""
        assert self.scene is not None
        own = ((self.times.flatten(0, -2) - self.cut) / self.step).long()
        marks = own.new_zeros((len(own), self.scene.shape[-1] + 1), dtype=torch.int16).scatter_(1, own + 1, 1)
        return marks.cumsum(1, dtype=torch.int16)

    def scene_density(self, frame: Tensor, time: Tensor) -> Tensor:
        assert self.scene is not None
        bins = self.scene.shape[-1]
        return pick(self.scene, frame * bins + ((time + (0.5 - self.cut)) / self.bin_width).long().clamp(0, bins - 1))


def select_candidates(capture: Capture, count: int | None, cut: int = 0) -> Candidates:
    """Find the `count` likeliest times of each tile; for None, as many as the scene's depth needs and its size allows.

    Args:
        cut: the tick at which cyclic time is cut open.
    """
    model, pulse, span = capture.model, capture.pulse, capture.span
    step = max(1, int(c.STEP * pulse.sigma))
    pixels = math.prod(capture.shape)
    entries = capture.tally.lengths.view(-1, pixels).sum(1).tolist()
    width = step * common_value(
        [math.ceil(span / step / max(c.MOST_BINS, PATCH**2 * each // pixels)) for each in entries]
    )
    bins, window = math.ceil(span / width), 3 if pulse.sigma > width else 2
    histograms, cells = _patch_histograms(capture, width, bins, cut)
    edges = (torch.arange(bins + 1, device=capture.device) * width).clamp(max=span) + cut
    expected = _expected(capture, edges, window)
    seen, noise = _windowed(histograms.sum((-3, -2)), window), expected.sum((-3, -2))
    anywhere = _significance(seen, noise).clamp(0, c.SURE) / c.SURE
    if count is None:
        depths = (anywhere > c.SCENE_PRIORITY / c.SURE).view(-1, bins).sum(1).tolist()
        count = common_value([_candidate_count(each * width // step, pixels) for each in depths])
    priority, chosen = _choose(histograms, expected, anywhere, window, min(count, bins))
    near = _within_reach(capture, chosen, torch.ones_like(priority, dtype=torch.bool), width, bins)
    merge = common_value(_photons_near(histograms, chosen) >= c.MERGE_FROM * pixels)
    del histograms
    echoes = _photons_in(capture, cells, near.repeat_interleave(2, -3).repeat_interleave(2, -2), bool(merge))

    def since_cut(part: PhotonGroups) -> Tensor:
        time = part.without_skew(capture)
        return (model.axis.fold(time - cut) if cut or isinstance(model.skew, Tensor) else time).clamp(0, span - 1)

    times, tiles = chosen * width + (width - 1) / 2, _squares(capture, TILE)
    if width > step:
        times = _sharpen(times, replace(echoes, time=since_cut(echoes)), tiles, step, span)

    # The other candidates would add more noise than signal.
    peaks, first_bins = _within_reach(capture, chosen, priority > c.SIGNAL_PRIORITY, width, bins), tiles * bins

    def is_at_peak(part: PhotonGroups) -> Tensor:
        return pick(peaks, part.at(first_bins) + (since_cut(part) / width).long())

    at_peak = torch.cat(map_batches(is_at_peak, echoes.split(chunk_budget(capture.device) // 4), capture.device))
    shares = each_pixel(peaks.float() @ model.background.shares(edges[:-1], edges[1:]).T).movedim(-1, 0)
    background = (shares[..., : capture.shape[0], : capture.shape[1]] * model.background.maps).sum(0)
    excess = (seen - noise - 3 * noise.sqrt()).clamp(min=0)
    scene = (excess / (excess.sum(-1, keepdim=True) + 1e-9) + c.UNSEEN_DEPTHS / bins) / width
    return Candidates(times + cut, step, echoes, near.sum(-1) / bins, at_peak, background, cut, scene, width, tiles)


def _squares(capture: Capture, side: int) -> Tensor:
    """(H, W) the row-major square of each pixel, among the squares of this `side` that make up whole tiles."""
    height, width = capture.shape
    rows, columns = (math.ceil(size / TILE) * TILE // side for size in capture.shape)
    frame, row, column = (
        torch.arange(size, device=capture.device) for size in (math.prod(capture.counts.shape[:-2]), height, width)
    )
    return ((frame[:, None, None] * rows + row[:, None] // side) * columns + column // side).view_as(capture.counts)


def tile_of(pixel: Tensor, width: int) -> Tensor:
    """The row-major tile of row-major pixels, in an image of `width` columns."""
    return pixel // (width * TILE) * math.ceil(width / TILE) + pixel % width // TILE


def in_whole_tiles(image: Tensor, value: float) -> Tensor:
    """An (..., H, W) image, padded with `value`."""
    return functional.pad(image, (0, -image.shape[-1] % TILE, 0, -image.shape[-2] % TILE), value=value)


def each_pixel(tiles: Tensor) -> Tensor:
    """(H, W, k) on the image padded to whole tiles, from (tile rows, tile columns, k)."""
    *frames, rows, columns, count = tiles.shape
    spread = tiles[..., None, :, None, :].expand(*frames, rows, TILE, columns, TILE, count)
    return spread.reshape(*frames, rows * TILE, columns * TILE, count)


def _within_reach(capture: Capture, chosen: Tensor, wanted: Tensor, width: int, bins: int) -> Tensor:
    """(tile rows, tile columns, bins): where the photons of a return at the `wanted` of the `chosen` bins lie."""
    early, late = (math.ceil(c.ECHO_REACH * abs(end) / width) for end in capture.pulse.reach)
    reached = (chosen[..., None] + torch.arange(-early, late + 1, device=capture.device)).clamp(0, bins - 1)
    reached = reached.masked_fill(~wanted[..., None], bins).flatten(-2)
    marks = chosen.new_zeros((*chosen.shape[:-1], bins + 1), dtype=torch.bool)
    return marks.scatter_(-1, reached, True)[..., :-1].contiguous()


def _photons_near(histograms: Tensor, chosen: Tensor) -> Tensor:
    """The photons of the image in the `chosen` bins of their tiles."""
    return image_sum(histograms.gather(-1, chosen.repeat_interleave(2, -3).repeat_interleave(2, -2)).sum(-1))


def _candidate_count(depths: int, pixels: int) -> int:
    """Candidates for a scene that shows so many `depths`."""
    affordable = min(math.isqrt(c.CANDIDATE_BUDGET // pixels), c.MOST_CANDIDATES)
    return max(min(depths + 7, affordable) // 8 * 8, c.FEWEST_CANDIDATES)


def _expected(capture: Capture, edges: Tensor, window: int) -> Tensor:
    """(patch rows, patch columns, bins) background in the sums of `_windowed`; one bin where all are alike."""
    model = capture.model
    ambient = in_whole_tiles((model.ambient * capture.live[..., None, None]).movedim((-2, -1), (0, 1)), 0)
    patches = functional.avg_pool2d(ambient.flatten(0, -3), PATCH, divisor_override=1)
    patches = patches.unflatten(0, ambient.shape[:-2]).movedim((0, 1), (-2, -1))
    if model.has_uniform_background_rate:
        return model.pooled_background(patches, edges[:1], edges[1:2]) * window
    return _windowed(model.pooled_background(patches, edges[:-1], edges[1:]), window)


def _patch_histograms(capture: Capture, width: int, bins: int, cut: int) -> tuple[Tensor, list[Band]]:
    """(patch rows, patch columns, bins) counts, and the bands that they came from."""
    model, tally = capture.model, capture.tally
    height, columns = (math.ceil(size / TILE) * 2 for size in capture.shape)
    histograms = large_empty((*capture.counts.shape[:-2], height, columns, bins), capture.background)
    histograms[..., -1, :, :] = 0  # the bands fill all other rows
    patches = _squares(capture, PATCH).flatten(0, -2)
    firsts = patches[:, 0].tolist()
    cells = large_empty(tally.ticks.shape, tally.ticks)  # in one piece, which the allocator gives back to the system

    def count(band: tuple[slice, slice]) -> Band:
        rows, entries = band
        time, first, stop = tally.ticks[entries].float(), firsts[rows.start], firsts[rows.stop - 1] + columns
        if isinstance(model.skew, Tensor):
            time = model.axis.fold(time - tally.per_photon(model.skew.flatten(0, -2)[rows], rows) - cut).clamp_(min=0)
        elif cut:
            time = model.axis.fold(time - cut)
        lengths = tally.lengths[rows].flatten().int()
        cell = cells[entries].copy_(time.add_(0.5).mul_(1 / width).clamp_(max=bins - 1))
        cell += ((patches[rows] - first) * bins).flatten().int().repeat_interleave(lengths, output_size=len(time))
        histograms.view(-1)[first * bins : stop * bins] = tally.histogram(cell, entries, (stop - first) * bins)
        return rows, entries, first, cell

    bands = list(tally.bands(PATCH if capture.counts.ndim == 2 else capture.shape[0]))
    return histograms, map_batches(count, bands, capture.device)


def _photons_in(capture: Capture, bands: list[Band], wanted: Tensor, merge: bool) -> PhotonGroups:
    """The photons in the `wanted` (patch rows, patch columns, bins). This empties `bands`, whose cells are large."""

    def select(index: int) -> PhotonGroups:
        rows, entries, first, cell = waiting.pop(index)
        return PhotonGroups.of(capture, rows, entries, pick(wanted.flatten(0, -2)[first:], cell), merge)

    waiting = dict(enumerate(bands))
    bands.clear()
    return PhotonGroups.join(map_batches(select, list(waiting), capture.device))


def _choose(histograms: Tensor, expected: Tensor, anywhere: Tensor, window: int, count: int) -> tuple[Tensor, Tensor]:
    """(tile rows, tile columns, count) priorities and their bins, ascending. All tiles share `anywhere` (bins,)."""

    def choose(tiles: slice) -> tuple[Tensor, Tensor]:
        wide, inner = with_margin(tiles, 1)
        rows = (..., slice(2 * wide.start, 2 * wide.stop), slice(None), slice(None))
        priority = _priority(_windowed(histograms[rows], window), expected[rows])[..., inner, :, :]
        return (priority + anywhere[..., None, None, :]).topk(count, sorted=False)

    tile_rows = histograms.shape[-3] // 2
    runs = even_slices(tile_rows, max(2 * chunk_budget(histograms.device) * tile_rows // histograms.numel(), 8))
    priorities, bins = (torch.cat(each, -3) for each in zip(*map_batches(choose, runs, histograms.device), strict=True))
    bins, order = bins.sort()
    return priorities.gather(-1, order), bins


def _windowed(histograms: Tensor, window: int) -> Tensor:
    """Sums over `window` (2 or 3) bins."""
    counts = histograms.clone()
    counts[..., 1:] += histograms[..., :-1]
    if window == 3:
        counts[..., :-1] += histograms[..., 1:]
    return counts


def _priority(counts: Tensor, expected: Tensor) -> Tensor:
    """(tile rows, tile columns, bins): how much each tile needs each bin, in standard deviations."""
    # Small objects show in a patch; dark ones in the four patches across a tile's corner, or in the tiles around.
    patches = _pool(_significance(counts, expected), 2, 2, 0, torch.maximum)
    corners = _significance(_pool(counts, 2, 2, 1, torch.add), _pool(expected, 2, 2, 1, torch.add))
    counts, expected = _pool(counts, 2, 2, 0, torch.add), _pool(expected, 2, 2, 0, torch.add)
    around = _significance(_pool(counts, 3, 1, 1, torch.add), _pool(expected, 3, 1, 1, torch.add))
    own = _peaks_first(torch.maximum(patches, _significance(counts, expected)))
    priority = torch.maximum(own, c.CORNER_PRIORITY * _peaks_first(_pool(corners, 2, 1, 0, torch.maximum)))
    priority = torch.maximum(priority, c.AROUND_PRIORITY * _peaks_first(around))
    return torch.maximum(priority, c.FLANK_PRIORITY * _running_max(priority, c.FLANK)) + own / 100  # breaks ties


def _significance(counts: Tensor, expected: Tensor) -> Tensor:
    """Standard deviations above the background, by Anscombe's transform."""
    return (counts + 0.375).sqrt_().sub_((expected + 0.375).sqrt()).mul_(2)


def _peaks_first(significance: Tensor) -> Tensor:
    """Scale high peaks down to `SURE`, so that a bright surface's skirts do not crowd out a faint surface."""
    return significance * (c.SURE / _running_max(significance, c.FLANK).clamp_(min=c.SURE))


def _running_max(values: Tensor, radius: int) -> Tensor:
    return functional.max_pool1d(values.flatten(0, -3), 2 * radius + 1, 1, radius).view_as(values)


def _pool(grid: Tensor, size: int, stride: int, margin: int, combine: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
    """Combine `size` x `size` neighbours of a (rows, columns, bins) grid."""
    for _ in range(2):
        padded = functional.pad(grid, (0, 0, 0, 0, margin, margin)) if margin else grid
        grid = reduce(combine, padded.unfold(-3, size, stride).unbind(-1)).transpose(-3, -2)
    return grid


def _sharpen(coarse: Tensor, echoes: PhotonGroups, tile_of_pixel: Tensor, step: int, span: int) -> Tensor:
    """Where the gate is too long for histograms of `step`, choose among the steps in which photons lie."""
    count = coarse.shape[-1]
    stride, tiles = span // step + 8, torch.arange(coarse.numel() // count, device=coarse.device)
    occupied, which = (echoes.at(tile_of_pixel) * stride + (echoes.time / step).long()).unique(return_inverse=True)
    below = functional.pad(echoes.count.new_zeros(len(occupied)).index_add_(0, which, echoes.count).long(), (1, 0))
    below = below.cumsum(0)
    crowd = below[torch.searchsorted(occupied, occupied + 2)] - below[torch.searchsorted(occupied, occupied - 1)]
    # The coarse times rank last, and fill the tiles that have too few photons.
    tile = torch.cat([occupied // stride, tiles.repeat_interleave(count)])
    times = torch.cat([occupied % stride * step + (step - 1) / 2, coarse.flatten()])
    ranked, order = ((tile << 32) - functional.pad(crowd, (0, coarse.numel()))).sort(stable=True)
    first = torch.searchsorted(ranked, (tiles - 1) << 32, right=True)
    return times[order[first[:, None] + torch.arange(count, device=coarse.device)]].sort().values.view_as(coarse)

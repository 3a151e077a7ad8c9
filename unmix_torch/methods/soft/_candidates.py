"""A few candidate times for each tile of the image, and the photons near them.

Everything after this step costs the same at any depth range. In a batch, all shapes gain the frame as first axis.
"""

import math
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor
from torch.nn import functional

from unmix_torch._capture_batch import common_value
from unmix_torch._kernels.bands import in_bands
from unmix_torch._kernels.histograms import histograms_by_group
from unmix_torch._kernels.nearby import selected_entries
from unmix_torch._kernels.ragged import pick
from unmix_torch._kernels.tiles import distinct, for_each_pixel, numbered, to_tiles, top_of_each_group
from unmix_torch.capture import Capture
from unmix_torch.methods.soft import _constants as c
from unmix_torch.methods.soft._photon_groups import PhotonGroups, merge_width
from unmix_torch.methods.soft._priority import priority_of_bins, significance, window_sums
from unmix_torch.methods.soft._time_grid import TimeGrid
from unmix_torch.optim.filters import image_sum


@dataclass(frozen=True)
class Candidates:
    """The times at which the pixels of each tile may see a surface.

    Attributes:
        grid: the bins among which they were chosen.
        times: (tile rows, tile columns, candidates) on that grid, ascending.
        photons: those that a surface at one of their tile's times could have returned.
        near: (tile rows, tile columns, bins) the bins that those photons come from.
        near_peak: the same, for only those candidates that are a clear peak.
        scene: (bins,) the share of the whole image's signal that each tick of a bin holds.
    """

    grid: TimeGrid
    times: Tensor
    photons: PhotonGroups
    near: Tensor
    near_peak: Tensor
    scene: Tensor

    def scene_density(self, frame: Tensor, time: Tensor) -> Tensor:
        """`scene` at (n,) times, each in its `frame` of a batch."""
        return pick(self.scene, frame * self.grid.bins + self.grid.bin_of(time))

    def scene_at_times(self) -> Tensor:
        """(tile rows, tile columns, candidates) the share of the scene that lies within the step of each candidate."""
        bins = self.grid.bin_of(self.times).long()
        return self.scene.gather(-1, bins.flatten(-3)).view_as(bins) * self.grid.step

    def scene_moments(self) -> tuple[Tensor, Tensor]:
        """The mean and the variance of the scene's times, in shapes that broadcast with an image."""
        grid, share = self.grid, (self.scene / self.scene.sum(-1, keepdim=True))[..., None, :]
        middles = (torch.arange(grid.bins, device=share.device) + 0.5) * grid.bin_width + grid.cut
        mean = (share * middles).sum(-1, keepdim=True)
        return mean, (share * (middles - mean).square()).sum(-1, keepdim=True)


def select_candidates(capture: Capture, count: int | None, cut: int = 0) -> Candidates:
    """Find the likeliest times of each tile, from the histograms of patches of `PATCH` x `PATCH` pixels.

    Args:
        count: times a tile; for None, as many as the scene's depth needs and the image's size allows.
        cut: the tick at which cyclic time is cut open.
    """
    grid, pixels = TimeGrid.of(capture, cut), math.prod(capture.shape)
    histograms, expected = _patch_histograms(capture, grid), _expected_background(capture, grid)

    # A depth that shows anywhere in the image is a little likelier in every tile.
    image_counts, image_expected = window_sums(histograms.sum((-3, -2)), grid.window), expected.sum((-3, -2))
    in_image = significance(image_counts, image_expected).clamp(0, c.SURE)
    if count is None:
        count = _candidate_count(in_image > c.SCENE_PRIORITY, grid, pixels)
    priority, chosen = _best_bins(histograms, expected, in_image / c.SURE, grid.window, min(count, grid.bins))

    near = _within_reach(capture, grid, chosen)
    near_peak = _within_reach(capture, grid, chosen, among=priority > c.SIGNAL_PRIORITY)
    for_each_patch = chosen.repeat_interleave(2, -3).repeat_interleave(2, -2)
    at_candidates = image_sum(histograms.gather(-1, for_each_patch).sum(-1))
    photons = _photons_in(capture, grid, near, merge=bool(common_value(at_candidates >= c.MERGE_FROM * pixels)))

    times = chosen * grid.bin_width + (grid.bin_width - 1) / 2
    if grid.bin_width > grid.step:
        times = _finer_times(capture, grid, times, photons)
    scene = _scene_distribution(image_counts, image_expected) / grid.bin_width
    return Candidates(grid, times + cut, photons, near, near_peak, scene)


def _tile_shape(capture: Capture) -> tuple[int, ...]:
    """(tile rows, tile columns)."""
    return *capture.counts.shape[:-2], *(math.ceil(size / c.TILE) for size in capture.shape)


def tile_of_pixels(capture: Capture) -> Tensor:
    """(H, W) the row-major tile of each pixel."""
    return for_each_pixel(numbered(_tile_shape(capture), capture.device), c.TILE, capture.shape).contiguous()


def _bins_of_photons(capture: Capture, grid: TimeGrid, ticks: Tensor, rows: slice) -> Tensor:
    """The bins of the `ticks` of some of the image's `rows`."""
    skew = capture.model.skew
    skews = capture.tally.per_photon(skew.flatten(0, -2)[rows], rows) if isinstance(skew, Tensor) else None
    return grid.bin_of(grid.time_of(capture, ticks.float(), skews))


def _patch_histograms(capture: Capture, grid: TimeGrid) -> Tensor:
    """(patch rows, patch columns, bins) photons."""
    *frames, rows, columns = _tile_shape(capture)
    shape, bins_of = (*frames, 2 * rows, 2 * columns), partial(_bins_of_photons, capture, grid)
    patch = for_each_pixel(numbered(shape, capture.device), c.PATCH, capture.shape)
    return histograms_by_group(capture.tally, patch, (math.prod(shape), grid.bins), bins_of).view(*shape, grid.bins)


def _photons_in(capture: Capture, grid: TimeGrid, wanted: Tensor, merge: bool) -> PhotonGroups:
    """The photons in the `wanted` (tile rows, tile columns, bins). With `merge`, those close in time form groups."""
    first_bins = tile_of_pixels(capture).flatten(0, -2) * grid.bins

    def is_wanted(ticks: Tensor, rows: slice) -> Tensor:
        bins = _bins_of_photons(capture, grid, ticks, rows)
        return pick(wanted, bins.add_(capture.tally.per_photon(first_bins[rows], rows)))

    selected = selected_entries(capture.tally, is_wanted, merge_width(capture) if merge else None)
    return PhotonGroups(*selected, shape=capture.counts.shape)


def _expected_background(capture: Capture, grid: TimeGrid) -> Tensor:
    """(patch rows, patch columns, bins) background in the `window_sums`; one bin where all are alike."""
    model, edges = capture.model, grid.edges(capture)
    ambient = (model.ambient * capture.live[..., None, None]).movedim((-2, -1), (0, 1))
    whole_tiles = functional.pad(ambient, (0, -capture.shape[1] % c.TILE, 0, -capture.shape[0] % c.TILE))
    patches = to_tiles(whole_tiles, c.PATCH).sum((-2, -1)).movedim((0, 1), (-2, -1))
    if model.has_uniform_background_rate:
        return model.pooled_background(patches, edges[:1], edges[1:2]) * grid.window
    return window_sums(model.pooled_background(patches, edges[:-1], edges[1:]), grid.window)


def _candidate_count(is_in_scene: Tensor, grid: TimeGrid, pixels: int) -> int:
    """One candidate for each step of the (bins,) that show in the whole image, within the limits."""
    affordable = min(math.isqrt(c.CANDIDATE_BUDGET // pixels), c.MOST_CANDIDATES)
    needed = is_in_scene.sum(-1) * (grid.bin_width // grid.step)
    multiples = (needed + (c.CANDIDATE_MULTIPLE - 1)).clamp(max=affordable) // c.CANDIDATE_MULTIPLE
    return common_value((multiples * c.CANDIDATE_MULTIPLE).clamp(min=c.FEWEST_CANDIDATES))


def _best_bins(histograms: Tensor, expected: Tensor, bonus: Tensor, window: int, count: int) -> tuple[Tensor, Tensor]:
    """(tile rows, tile columns, count) the highest priorities, plus a (bins,) `bonus`, and their ascending bins."""

    def best(tile_rows: slice) -> tuple[Tensor, Tensor]:
        rows = slice(2 * tile_rows.start, 2 * tile_rows.stop)
        priority = priority_of_bins(window_sums(histograms[..., rows, :, :], window), expected[..., rows, :, :])
        priority, bins = (priority + bonus[..., None, None, :]).topk(count, sorted=False)
        bins, order = bins.sort()
        return priority.gather(-1, order), bins

    rows = histograms.shape[-3] // 2
    return in_bands(best, rows, cost=histograms.numel() / (2 * rows), device=bonus.device, dim=-3, margin=1, least=8)


def _within_reach(capture: Capture, grid: TimeGrid, chosen: Tensor, among: Tensor | None = None) -> Tensor:
    """(tile rows, tile columns, bins) those that returns at the `chosen` bins, or at some `among` them, reach."""
    early, late = (math.ceil(c.CANDIDATE_REACH * abs(end) / grid.bin_width) for end in capture.pulse.reach)
    reached = (chosen[..., None] + torch.arange(-early, late + 1, device=capture.device)).clamp(0, grid.bins - 1)
    if among is not None:
        reached = reached.masked_fill(~among[..., None], grid.bins)  # a spare bin, which is dropped
    marks = chosen.new_zeros((*chosen.shape[:-1], grid.bins + 1), dtype=torch.bool)
    return marks.scatter_(-1, reached.flatten(-2), True)[..., :-1].contiguous()


def _scene_distribution(counts: Tensor, expected: Tensor) -> Tensor:
    """(bins,) each bin's share of the image's signal: what it has beyond noise, and a little that noise may hide."""
    seen = (counts - expected - c.SCENE_SIGMAS * expected.sqrt()).clamp(min=0)
    signal = seen + c.HIDDEN_SIGNAL * (expected + 1).sqrt()
    return signal / signal.sum(-1, keepdim=True) + c.UNSEEN_DEPTHS / counts.shape[-1]


def _finer_times(capture: Capture, grid: TimeGrid, coarse: Tensor, photons: PhotonGroups) -> Tensor:
    """Where a bin is wider than a step, each tile takes the steps that have most photons in and beside them.

    The `coarse` times, (tile rows, tile columns, candidates) from the cut, fill a tile that has too few such steps.
    """
    count, tiles = coarse.shape[-1], math.prod(coarse.shape[:-1])
    time = (grid.time_of(capture, photons.time, photons.skew(capture)) - grid.cut).clamp(0, capture.span - 1)
    steps = capture.span // grid.step + 2  # of a tile; the last stays empty, and parts it from the next tile
    occupied, step_of_group = distinct(photons.at(tile_of_pixels(capture)).long() * steps + (time / grid.step).long())
    in_step = photons.count.new_zeros(len(occupied)).index_add_(0, step_of_group, photons.count).long()
    before = functional.pad(in_step, (1, 0)).cumsum(0)
    crowd = before[torch.searchsorted(occupied, occupied + 2)] - before[torch.searchsorted(occupied, occupied - 1)]

    tile = torch.cat([occupied // steps, torch.arange(tiles, device=capture.device).repeat_interleave(count)])
    times = torch.cat([occupied % steps * grid.step + (grid.step - 1) / 2, coarse.flatten()])
    best = top_of_each_group(tile, functional.pad(crowd, (0, coarse.numel())), tiles, count)
    return times[best].sort().values.view_as(coarse)

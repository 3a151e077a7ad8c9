"""The photons of a tile as dense histograms, over only those times at which it may hold a surface."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from unmix_torch._kernels.histograms import histograms_by_group
from unmix_torch._kernels.photon_store import SparseHistograms
from unmix_torch.capture import Capture
from unmix_torch.methods.footprint import _constants as c
from unmix_torch.physics import Footprint


@dataclass(frozen=True)
class Histograms:
    """A linear model of a tile's counts. Times are ticks without skew, counted on through the period's end.

        expected = background + exposure * footprint.collect(flux) @ pulse

    Here `flux` is (fine h, fine w, candidates): the signal photons of each point at each candidate time.

    Attributes:
        times: (candidates,) ascending multiples of `step`.
        counts, background: (h, w, bins) photons.
        exposure: (h, w, bins) the share of the light that is recorded, times the pixel's response; 0 where masked.
        pulse, slope: (candidates, bins) the share of a return in each bin, and its derivative by the return's time.
    """

    footprint: Footprint
    times: Tensor
    step: float
    counts: Tensor
    background: Tensor
    exposure: Tensor
    pulse: Tensor
    slope: Tensor

    def expected(self, flux: Tensor) -> Tensor:
        """(h, w, bins) mean counts."""
        return torch.addcmul(self.background, self.exposure, self.footprint.collect(flux).clamp(min=0) @ self.pulse)

    @cached_property
    def exposed_counts(self) -> Tensor:
        """exposure * counts. Over the expected counts, this is what Richardson and Lucy project back."""
        return self.exposure * self.counts

    def back(self, values: Tensor, shape: Tensor | None = None) -> Tensor:
        """The transpose of the model, from (h, w, bins) to the shape of a flux; with another `shape` of the pulse."""
        return self.footprint.spread(values @ (self.pulse if shape is None else shape).T)

    @cached_property
    def seen(self) -> Tensor:
        """The share of each point's light that is recorded, at each candidate; never zero."""
        return self.back(self.exposure).clamp(min=1e-6)

    def at(self, values: Tensor, time: Tensor) -> Tensor:
        """(..., candidates) `values` at each point's `time`."""
        index, weights = self._place(time)
        return (values.gather(-1, index) * weights).sum(-1)

    def _place(self, time: Tensor) -> tuple[Tensor, Tensor]:
        """(..., 2) the candidates on both sides of each `time`, and the weights that interpolate between them."""
        right = torch.searchsorted(self.times, time.detach().contiguous()).clamp(1, len(self.times) - 1)
        share = ((time - self.times[right - 1]) / (self.times[right] - self.times[right - 1])).clamp(0, 1)
        return torch.stack([right - 1, right], -1), torch.stack([1 - share, share], -1)

    def flux(self, time: Tensor, signal: Tensor) -> Tensor:
        """The flux of points that each hold one surface."""
        index, weights = self._place(time)
        return signal.new_zeros(*time.shape, len(self.times)).scatter(-1, index, weights * signal[..., None])


def tile_histograms(capture: Capture, tile: tuple[slice, slice], found: Tensor, cut: int) -> Histograms:
    """The model of some rows and columns of a capture.

    Args:
        found: (n,) the times of the surfaces that the first result has there.
        cut: the tick at which cyclic time is cut open.
    """
    model, pulse = capture.model, capture.pulse
    pixels, skew = model.pixels[tile], model.image(model.skew)[tile]
    photons = capture.tally.of_pixels(pixels)
    width = max(round(c.STEP * pulse.sigma), 1)
    found = torch.cat([found.detach(), _peaks(capture, photons, pixels, skew, found.detach(), width, cut)])
    while len(occupied := _widened((found / width).round().long(), c.SPARE_CANDIDATES)) > c.MOST_CANDIDATES:
        width *= 2
    # A pulse that is shorter than a tick needs several candidates in each.
    parts = max(round(width / (c.STEP * pulse.sigma)), 1) if width == 1 else 1
    times = ((occupied[:, None] + torch.arange(parts, device=capture.device) / parts) * width).flatten()

    bins = _widened(occupied, math.ceil(c.PULSE_REACH * max(-pulse.reach[0], pulse.reach[1]) / width))
    start = bins * width + (skew[..., None] if isinstance(model.skew, Tensor) else 0)
    ready = model.ready(pixels[..., None], start + (width - 1) / 2)
    is_recorded = (bins * width >= cut) & (bins * width < cut + capture.span) if model.axis.cyclic else 1
    exposure = ready * model.widths.between(start, start + width) / width * is_recorded
    exposure = exposure * (model.response * capture.live)[tile][..., None]
    background = model.expected_background(pixels[..., None], start, start + width)
    offset = (bins * width + (width - 1) / 2) - times[:, None]
    nudge = 0.1 * max(pulse.sigma, width / 2)
    return Histograms(
        footprint=capture.footprint.of_shape((pixels.shape[0], pixels.shape[1])),
        times=times,
        step=width / parts,
        counts=_count(
            capture,
            photons,
            torch.arange(pixels.numel(), device=capture.device).view_as(pixels),
            skew,
            bins,
            width,
            cut,
        ),
        background=background.clamp(min=c.LEAST_BACKGROUND * width / capture.span),
        exposure=exposure,
        pulse=_without_tails(model.share_within(offset, width)),
        slope=_without_tails(model.share_within(offset - nudge, width) - model.share_within(offset + nudge, width))
        / (2 * nudge),
    )


def _without_tails(shares: Tensor) -> Tensor:
    return shares * (shares.abs() > 1e-6)


def _widened(cells: Tensor, radius: int) -> Tensor:
    """The whole numbers within `radius` of any of the (n,) `cells`, ascending."""
    return (cells.unique()[:, None] + torch.arange(-radius, radius + 1, device=cells.device)).unique()


def _count(
    capture: Capture, photons: SparseHistograms, group: Tensor, skew: Tensor, bins: Tensor, width: int, cut: int
) -> Tensor:
    """(groups as `group` has them, bins) photons. Bin i holds `width` ticks from i * width, once skew is removed."""
    lowest, groups = int(bins[0]) - 1, int(group.max()) + 1
    position = bins.new_full((int(bins[-1]) - lowest + 2,), len(bins))
    position[bins - lowest] = torch.arange(len(bins), device=bins.device)

    def count(delay: Tensor | None) -> Tensor:
        def bin_of(ticks: Tensor, rows: slice) -> Tensor:
            ticks = ticks if delay is None else ticks - photons.per_photon(delay[rows].int(), rows)
            ticks = capture.model.axis.from_cut(ticks, cut) if cut or delay is not None else ticks
            return position.index_select(0, (ticks // width - lowest).clamp(0, len(position) - 1))

        return histograms_by_group(photons, group, (groups, len(bins) + 1), bin_of)[:, :-1]

    if groups < group.numel():
        return count(skew.round() if skew.any() else None)
    if not skew.any():
        return count(None).view(*group.shape, -1)
    earlier, later = (count(skew.floor() + extra).view(*group.shape, -1) for extra in (0, 1))
    return torch.lerp(earlier, later, (skew - skew.floor())[..., None])


def _peaks(
    capture: Capture, photons: SparseHistograms, pixels: Tensor, skew: Tensor, found: Tensor, width: int, cut: int
) -> Tensor:
    """(n,) the times at which some patch has clearly more than its background.

    They include surfaces that are the strongest in no pixel, such as thin ones and those under glare.
    """
    width *= 2
    first = max(int(found.median()) // width - c.SEARCHED_BINS // 2, cut // width)
    bins = torch.arange(first, min(first + c.SEARCHED_BINS, -(-(cut + capture.span) // width)), device=capture.device)
    rows, columns = (torch.arange(size, device=capture.device) // c.PATCH for size in pixels.shape)
    patch = rows[:, None] * (int(columns[-1]) + 1) + columns
    counts = _count(capture, photons, patch, skew, bins, width, cut).view(-1, len(bins))
    ambient = (
        capture.model.ambient.flatten(0, 1)[pixels.flatten()] * capture.live.flatten()[pixels.flatten(), None, None]
    ).detach()
    pooled = ambient.new_zeros(len(counts), *ambient.shape[1:]).index_add(0, patch.flatten(), ambient)
    expected = capture.model.pooled_background(pooled, bins * width, (bins + 1) * width)
    # The root of a Poisson count has a standard deviation of 1/2.
    is_clear = 2 * ((counts + 3 / 8).sqrt() - (expected + 3 / 8).sqrt()) > c.CLEAR_PEAK
    return (bins[is_clear.any(0)] + 0.5) * width

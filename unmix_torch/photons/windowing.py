"""Finds the window that holds most photons, for pixels or for superpixels."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from unmix_torch._kernels.ragged import PAD, pick
from unmix_torch._kernels.threads import map_batches
from unmix_torch.capture import Capture
from unmix_torch.photons.clusters import beats_noise
from unmix_torch.photons.pooling import BLOCK, PhotonBlocks
from unmix_torch.photons.returns import signed_poisson_llr
from unmix_torch.photons.sieve import pool_densest
from unmix_torch.physics.pulse import GaussianPulse, Pulse, lobe_shifts

THINNING = 8


class Clusters(NamedTuple):
    """The densest window of each of some superpixels. All fields have one shape.

    Attributes:
        size: photons in the window (the paper's kmax).
        start: the window's first tick.
        centre: the maximum-likelihood time of its photons, in ticks.
        members: pixels in the superpixel (the paper's Nsp).
        background: their mean background photons within the gate, summed; where it varies in time, those of
            a flat background that is as high as it is in the window.
    """

    size: Tensor
    start: Tensor
    centre: Tensor
    members: Tensor
    background: Tensor

    def put(self, where: Tensor, others: "Clusters") -> None:
        """Overwrite the entries at the flat indices `where`."""
        for mine, theirs in zip(self, others, strict=True):
            mine.view(-1)[where] = theirs


def _in_batches(window: Callable[[Tensor], Clusters], pixels: Tensor, most: int) -> Clusters:
    """`window` of (n,) `pixels`, in equal batches of at most `most`."""
    batches = pixels.chunk(max(math.ceil(len(pixels) / max(most, 1)), 1))
    return Clusters(*map(torch.cat, zip(*map_batches(window, batches, pixels.device), strict=True)))


def densest_window(times: Tensor, width: int, span: int, luck: Tensor) -> tuple[Tensor, Tensor]:
    """Find the interval [t, t + width) that holds most photons, in each row.

    Args:
        times: (rows, slots) int32 ticks, ascending, padded with `PAD`. Those from `span` on repeat earlier
            ones, and so start no window of their own.
        luck: (rows,) in [0, 1); picks one among the windows that tie.

    Returns:
        (rows,) photons in the window, and (rows,) the slot of its first photon.
    """
    rows = _SortedRows(times, width)
    size = rows.largest_size()
    # A sign bit makes a mask several times faster than a comparison does.
    rows.ends &= torch.sub(times, span, out=rows.scratch).bitwise_right_shift_(31)
    ties = rows.overshoot(size.clamp(min=1)).bitwise_right_shift_(31).neg_().cumsum_(1)
    count = ties[:, -1:]
    chosen = torch.minimum((luck[:, None] * count).int() + 1, count)
    return size, torch.searchsorted(ties, chosen)[:, 0]


class _SortedRows:
    """Tests a cluster size of its own on each row: k photons share a window where t[i + k - 1] < t[i] + width."""

    def __init__(self, times: Tensor, width: int) -> None:
        rows, slots = times.shape
        pitch = 2 * (slots + THINNING)  # room to shift a row by any size that is tried
        # Fresh memory costs more than a pass over it, and the allocator holds on to one piece better than to several.
        memory = times.new_empty(rows * (pitch + 2 * slots))
        padded = memory[: rows * pitch].view(rows, pitch)
        self.ends, self.scratch = memory[rows * pitch :].view(2, rows, slots)
        padded[:, :slots], padded[:, slots:] = times, PAD
        self.times, self.width = times, width
        torch.clamp(times, max=PAD - width, out=self.ends).add_(width)
        self._shifts = padded.flatten().unfold(0, slots, 1)
        self._before_row = torch.arange(rows, device=times.device) * pitch - 1

    def overshoot(self, size: Tensor) -> Tensor:
        """(rows, slots) in `scratch`, negative where the window from that slot holds `size` (rows,) photons."""
        return torch.index_select(self._shifts, 0, self._before_row + size, out=self.scratch).sub_(self.ends)

    def largest_size(self) -> Tensor:
        """Bisect on the size, at a cost a photon that does not grow with the size."""
        if self.times.shape[1] < 2 * THINNING:
            size, doubt = torch.zeros_like(self._before_row), self.times.shape[1]
        else:
            # If at most m of every eighth photon share a window, the answer is from 8m - 7 to 8m + 7.
            coarse = _SortedRows(self.times[:, ::THINNING], self.width).largest_size()
            size, doubt = (THINNING * (coarse - 1)).clamp_(min=0), 2 * THINNING - 1
        for bit in reversed(range(doubt.bit_length())):
            size.add_(self.overshoot(size + (1 << bit)).amin(1) < 0, alpha=1 << bit)
        return size


def likeliest_delay(offsets: Tensor, inside: Tensor, pulse: Pulse) -> Tensor:
    """The (rows,) maximum-likelihood delay of the (rows, slots) `offsets` where `inside`, by Fisher scoring."""
    count = inside.sum(1).clamp(min=1)
    delay = (offsets * inside).sum(1) / count
    if isinstance(pulse, GaussianPulse):
        return delay
    if len(shifts := lobe_shifts(pulse)) > 1:
        floor = 1e-3 / pulse.half_width_68
        fits = [((pulse.density(offsets - delay[:, None] - shift) + floor).log() * inside).sum(1) for shift in shifts]
        delay += delay.new_tensor(shifts)[torch.stack(fits, 1).argmax(1)]
    for limit in (0.5, 0.5, 0.25, 0.125):  # shrinking limits stop a sharp-edged pulse from oscillating
        step = (pulse.score(offsets - delay[:, None]) * inside).sum(1) / (count * pulse.information)
        delay += step.clamp(-limit * pulse.sigma, limit * pulse.sigma)
    return delay


class Windower(PhotonBlocks):
    """Windows the photons of any sets of a capture's pixels. Where time is cyclic, a window may cross the period's end.

    Args:
        width: the window, in ticks; at most the gate.
        seed: breaks ties.
        budget: elements in a chunk; by default what suits the device.
    """

    def __init__(self, capture: Capture, width: int, seed: int = 0, budget: int | None = None) -> None:
        super().__init__(capture, width - 1, budget)
        self.width, self.window_share = width, width / capture.span
        self._live = capture.live.flatten()
        self._background = capture.background.contiguous()
        if not capture.model.has_uniform_background_rate:
            _ = capture.model.ambient  # once, and not by each thread
        # Drawn on the CPU, a number a pixel, so that neither the device nor the chunks change the result.
        self._tie_break = torch.rand(len(self._live), generator=torch.Generator().manual_seed(seed), device="cpu").to(
            capture.device
        )

    def __call__(self, pixels: Tensor, neighbours: Tensor, chosen: Tensor) -> Clusters:
        """Window the superpixels of (n,) `pixels`: their (n, candidates) flat `neighbours` where `chosen`."""
        chosen = chosen & pick(self._live, neighbours)
        size, start = torch.zeros_like(pixels), torch.zeros_like(pixels, dtype=torch.int32)
        centre = torch.zeros_like(pixels, dtype=torch.float32)
        tie_break, span, model = pick(self._tie_break, pixels), self.capture.span, self.capture.model
        background = (pick(self._background, neighbours) * chosen).sum(1)
        pooled = (
            pool_densest(self, neighbours, chosen, self.width)
            if model.has_uniform_background_rate
            else self.pool(neighbours, chosen)
        )
        for rows, times in pooled:
            if model.has_uniform_background_rate:
                photons, first = densest_window(times, self.width, span, pick(tie_break, rows))
            else:
                photons, first, background[rows] = self._rarest_window(times, neighbours[rows], chosen[rows])
            slot = torch.arange(max(int(photons.max()), 1), device=times.device)
            window = times.gather(1, (first[:, None] + slot).clamp_(max=times.shape[1] - 1))
            opens = window[:, 0] * (photons > 0)
            inside = (photons[:, None].float() - slot.float()).clamp_(0, 1)
            delay = likeliest_delay((window - opens[:, None]).float(), inside, self.capture.pulse)
            for field, values in ((size, photons), (start, opens), (centre, opens + delay)):
                field.scatter_(0, rows, values)
        return Clusters(size, start, model.axis.fold(centre - 0.5) + 0.5, chosen.sum(1), background)

    def _rarest_window(self, times: Tensor, neighbours: Tensor, chosen: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """As `densest_window`, for the window that noise is least likely to fill; and the `background` of `Clusters`.

        Each window is tested as if the whole gate had its background. Each part of the gate so spends its own share
        of `tau_fa`, and all together no more than that.
        """
        model, opens = self.capture.model, times < self.capture.span
        table = model.ambient.flatten(0, 1)
        ambient = embedding_bag(neighbours, table.flatten(1), per_sample_weights=chosen.float(), mode="sum")
        start = times * opens
        expected = model.pooled_background(ambient.view(-1, *table.shape[1:]), start, start + self.width)
        size = (
            torch.searchsorted(times, start + self.width) - torch.arange(times.shape[1], device=times.device)
        ) * opens
        first = signed_poisson_llr(size.float(), expected).masked_fill_(~opens, -torch.inf).argmax(1, keepdim=True)
        return size.gather(1, first)[:, 0], first[:, 0], expected.gather(1, first)[:, 0] / self.window_share

    def alone(self) -> Clusters:
        """Window each pixel by itself. The fields are (H, W)."""
        pixels = torch.arange(len(self._live), device=self.capture.device)

        def window(batch: Tensor) -> Clusters:
            return self(batch, batch[:, None], pick(self._live, batch)[:, None])

        clusters = _in_batches(window, pixels, self.budget // BLOCK)
        return Clusters(*(field.view(self.capture.shape) for field in clusters))

    def accepts(self, clusters: Clusters, tau_fa: float) -> Tensor:
        """Which clusters noise would reach with a probability below `tau_fa`."""
        return beats_noise(clusters.size, clusters.background, self.window_share, tau_fa)

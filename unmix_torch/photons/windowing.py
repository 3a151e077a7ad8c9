"""Windowing (Rapp and Goyal, Section IV-A): the interval of time that holds most photons of a pixel or a superpixel."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from unmix_torch._kernels.bands import in_bands
from unmix_torch._kernels.pooling import PhotonPool
from unmix_torch._kernels.ragged import pick
from unmix_torch._kernels.windows import PhotonRows
from unmix_torch.capture import Capture
from unmix_torch.photons.clusters import beats_noise
from unmix_torch.photons.delay import likeliest_delay
from unmix_torch.photons.returns import signed_poisson_llr


class Clusters(NamedTuple):
    """The densest window of each of some superpixels. All fields have one shape.

    Attributes:
        size: photons in the window (the paper's k_max).
        start: the window's first tick.
        centre: the maximum-likelihood time of its photons, in ticks.
        members: pixels in the superpixel (the paper's N_sp).
        background: their mean background photons within the gate, summed (N_sp N_r B); where it varies in time, those
            of a flat background that is as high as it is in the window.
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


class Windower:
    """Windows the photons of any sets of a capture's pixels. Where time is cyclic, a window may cross the period's end.

        D_l = {t_k : t_l <= t_k < t_l + width}      step 1, equation (21)
        k_max = max over l of |D_l|                 step 2, equation (22); ties are broken at random
        accepted where k_max >= N_cl                steps 3 and 4, equations (23) and (24)

    Args:
        width: the window T_wind, in ticks; at most the gate.
        seed: breaks ties.
    """

    def __init__(self, capture: Capture, width: int, seed: int = 0) -> None:
        self.capture, self.width, self.window_share = capture, width, width / capture.span
        self._photons = PhotonPool(capture.tally, capture.span, overlap=width - 1 if capture.model.axis.cyclic else 0)
        self._live, self._background = capture.live.flatten(), capture.background.flatten()
        self._ambient = None if capture.model.has_uniform_background_rate else capture.model.ambient.flatten(0, -3)
        # Drawn on the CPU, a number a pixel, so that the result is the same on any device and in any batch of frames.
        generator = torch.Generator().manual_seed(seed)
        tie_break = torch.rand(math.prod(capture.shape), generator=generator, device="cpu").to(capture.device)
        self._tie_break = tie_break.view(capture.shape).expand_as(capture.counts).flatten()

    def __call__(self, pixels: Tensor, neighbours: Tensor, chosen: Tensor) -> Clusters:
        """Window the superpixels of (n,) `pixels`: their (n, candidates) flat `neighbours` where `chosen`."""
        chosen, tie_break = chosen & pick(self._live, neighbours), pick(self._tie_break, pixels)
        background = (pick(self._background, neighbours) * chosen).sum(1)
        size, start, centre = (torch.zeros_like(pixels, dtype=kind) for kind in (torch.int64, torch.int32, torch.float))
        is_flat = self._ambient is None
        # A superpixel's photons are the union of its members' photons: equation (29).
        for rows, photons in self._photons.pool(neighbours, chosen, for_densest=self.width if is_flat else None):
            if is_flat:
                k_max, first = photons.densest_window(self.width, pick(tie_break, rows))
            else:
                k_max, first, background[rows] = self._rarest_window(photons, neighbours[rows], chosen[rows])
            window = photons.window(first, k_max, self.width)
            delay = likeliest_delay(window.offsets, window.photons, self.capture.pulse)
            for field, values in ((size, k_max), (start, window.start), (centre, window.start + delay)):
                field.scatter_(0, rows, values)
        return Clusters(size, start, self.capture.model.axis.fold(centre - 0.5) + 0.5, chosen.sum(1), background)

    def _rarest_window(self, photons: PhotonRows, neighbours: Tensor, chosen: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Where the background varies in time: the window that noise is least likely to fill, not the densest.

        Each window is tested as if the whole gate had its background. The threshold N_cl is thus higher in fog and
        lower elsewhere, and the chance of a false alarm anywhere in the gate stays below `tau_fa`.

        Returns:
            (rows,) its photons, its first slot, and the `background` of `Clusters`.
        """
        assert self._ambient is not None
        ambient = embedding_bag(neighbours, self._ambient.flatten(1), per_sample_weights=chosen.float(), mode="sum")
        start, size = photons.window_starts, photons.window_sizes(self.width)
        expected = self.capture.model.pooled_background(
            ambient.view(-1, *self._ambient.shape[1:]), start, start + self.width
        )
        first = signed_poisson_llr(size.float(), expected).masked_fill_(size == 0, -torch.inf).argmax(1, keepdim=True)
        return size.gather(1, first)[:, 0], first[:, 0], expected.gather(1, first)[:, 0] / self.window_share

    def alone(self) -> Clusters:
        """Window each pixel by itself. The fields are (H, W)."""
        pixels = self.capture.model.pixels.flatten()

        def window(part: slice) -> Clusters:
            return self(pixels[part], pixels[part, None], self._live[part, None])

        clusters = in_bands(window, len(pixels), cost=4 * len(Clusters._fields), device=pixels.device, dim=0)
        return Clusters(*(field.view_as(self.capture.counts) for field in clusters))

    def accepts(self, clusters: Clusters, tau_fa: float) -> Tensor:
        """Which clusters noise would reach with a probability below `tau_fa`."""
        return beats_noise(clusters.size, clusters.background, self.window_share, tau_fa)

    def count_between(self, start: Tensor, stop: Tensor) -> Tensor:
        """(H, W) photons of each pixel from its tick `start` to before its tick `stop`."""
        model, tally = self.capture.model, self.capture.tally
        laps, ticks = model.axis.laps(torch.stack([start, stop]))
        before = tally.photons_before_entry(tally.search(model.pixels, ticks)) + laps * self.capture.counts
        return before[1] - before[0]

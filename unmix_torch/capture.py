"""The photons of one image: integer ticks, flat, with a count a pixel."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from unmix_torch._kernels.histograms import histograms_by_group
from unmix_torch._kernels.photon_store import SparseHistograms, order_bins, order_events
from unmix_torch._kernels.ragged import PAD, chunk_budget, chunks_by_size
from unmix_torch.errors import InputError
from unmix_torch.physics import Instrument, PhotonModel
from unmix_torch.physics.instrument import MAX_SPAN, SPEED_OF_LIGHT
from unmix_torch.physics.pulse import Pulse

MAX_HISTOGRAM_VALUES = 1 << 30  # 4 GB of float32


@dataclass(frozen=True, eq=False)
class Truth:
    """The scene behind a simulated capture.

    Attributes:
        layer_depth: (surfaces, H, W) metres.
        layer_signal: (surfaces, H, W) mean signal photons.
    """

    layer_depth: Tensor
    layer_signal: Tensor

    @property
    def depth(self) -> Tensor:
        """(H, W) metres of the strongest return."""
        return self.layer_depth.gather(0, self.layer_signal.argmax(0, keepdim=True))[0]

    @property
    def signal(self) -> Tensor:
        """(H, W) mean signal photons of the strongest return."""
        return self.layer_signal.amax(0)


class _Ticks:
    """The field `Capture.ticks`. It also takes `SparseHistograms`, and expands them only if it is read."""

    def __get__(self, capture: "Capture | None", owner: type) -> Tensor:
        if capture is None:
            raise AttributeError("ticks has no default")
        return capture._one_by_one.ticks

    def __set__(self, capture: "Capture", ticks: Tensor | SparseHistograms) -> None:
        vars(capture)["_given"] = ticks


@dataclass(frozen=True, eq=False)
class Capture:
    """Photon arrival times. A tick stands for its centre. Treat the tensors as read-only.

    Attributes:
        ticks: (photons,) int32, counted from `origin`; pixel after pixel in row-major order, ascending in each.
        counts: (H, W) int64 photons of each pixel.
        instrument: what is known of the lidar.
        origin: the tick that `ticks` count from. Once the gate is known it is the gate's first tick.
        is_signal: (photons,) bool labels, where known.
        truth: the scene, where known.
        estimated: the instrument keys that calibration estimated.
        notes: what reading inferred, recovered or left out, a sentence each.
        blinding: where only some of the recorded photons are kept and the detector misses photons: all of them.
    """

    ticks: _Ticks = _Ticks()
    counts: Tensor  # type: ignore[misc]
    instrument: Instrument  # type: ignore[misc]
    origin: int = 0
    is_signal: Tensor | None = None
    truth: Truth | None = None
    estimated: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    blinding: SparseHistograms | None = None

    def __post_init__(self) -> None:
        self.instrument.check_maps(self.shape)

    def __repr__(self) -> str:
        return f"Capture({self.shape[0]} x {self.shape[1]} pixels, {self.photons:,} photons)"

    @classmethod
    def from_pixels(
        cls,
        pixel: NDArray[np.integer],
        tick: NDArray[np.integer],
        shape: tuple[int, int],
        instrument: Instrument,
        is_signal: NDArray[np.bool_] | None = None,
        repeats: NDArray[np.integer] | None = None,
    ) -> "Capture":
        """Order checked events, and drop those outside the gate or in masked pixels.

        Args:
            pixel: (events,) row-major indices, in any order.
            tick: (events,) whole ticks from tick 0.
            repeats: (events,) photons of each, such as a histogram's counts; not together with `is_signal`.
        """
        origin, last = (int(tick.min()), int(tick.max())) if len(tick) else (0, 0)
        if last - origin >= MAX_SPAN:
            raise InputError(f"The times span over {MAX_SPAN:,} ticks; give times since the last laser pulse.")
        if repeats is None:
            tally, labels = order_events(pixel, tick, origin, shape, is_signal)
        else:
            tally, labels = order_bins(pixel, tick, origin, shape, repeats), None
        return cls(tally, tally.counts, instrument, origin, labels).with_instrument()

    @cached_property
    def tally(self) -> SparseHistograms:
        """The photons as they are stored. In a bright capture, that is each occupied tick once, with its count."""
        given = vars(self)["_given"]
        return given if isinstance(given, SparseHistograms) else SparseHistograms(given, self.counts)

    @cached_property
    def _one_by_one(self) -> SparseHistograms:
        return self.tally.one_by_one()

    def changed(self, **changes: Any) -> "Capture":
        """Like `dataclasses.replace`, which would write a bright capture out photon by photon."""
        tally = changes.pop("tally", self.tally)
        return replace(self, **{"ticks": tally, "counts": tally.counts, **changes})

    def with_instrument(self, **changes: Any) -> "Capture":
        """Change fields of the instrument, and drop the photons outside its gate or in its masked pixels."""
        capture = self.changed(instrument=self.instrument.changed(**changes))
        mask, tally = capture.instrument.mask, capture.tally
        if mask is not None and capture.counts[mask.to(self.device)].any():
            live = capture.live
            capture = capture.select_entries(
                torch.cat([tally.per_photon(live[rows], rows) for rows, _ in tally.bands()])
            )
        if capture.instrument.gate is None:
            return capture
        first, stop = (tick - capture.origin for tick in capture.instrument.gate_ticks)
        if len(ticks := capture.tally.ticks):
            earliest, latest = (int(tick) for tick in ticks.aminmax())
            if first > latest or stop <= earliest:
                raise InputError("No photon lies in instrument.gate; check its unit (8ns) and instrument.bin_width.")
            if earliest < first or latest >= stop:
                capture = capture.select_entries((ticks >= first) & (ticks < stop))

        def from_gate(tally: SparseHistograms) -> SparseHistograms:
            return replace(tally, ticks=tally.ticks - first) if first and len(tally.ticks) else tally

        blinding = capture.blinding and from_gate(capture.blinding)
        return capture.changed(tally=from_gate(capture.tally), blinding=blinding, origin=capture.origin + first)

    def select(self, keep: Tensor) -> "Capture":
        """The photons where `keep` (photons,) is true."""
        return self._keep(self._one_by_one, keep)

    def select_entries(self, keep: Tensor) -> "Capture":
        """The entries of `tally` where `keep` is true."""
        return self._keep(self.tally, keep)

    def _keep(self, tally: SparseHistograms, keep: Tensor) -> "Capture":
        labels = None if self.is_signal is None else self.is_signal[keep]
        blinding = self.blinding or (None if self.instrument.detector == "linear" else self.tally)
        return self.changed(tally=tally.select(keep), is_signal=labels, blinding=blinding)

    def crop(self, rows: slice, cols: slice) -> "Capture":
        """A rectangle of the image."""
        return self.of_pixels(torch.arange(self.counts.numel(), device=self.device).view(self.shape)[rows, cols])

    def of_pixels(self, pixels: Tensor) -> "Capture":
        """An image made of any of the pixels: (rows, columns) row-major indices."""
        labels = None if self.is_signal is None else self.is_signal[self.tally.entries_of(pixels)]
        return self._map_images(
            lambda image: image.flatten(-2)[..., pixels.to(image.device)], lambda tally: tally.of_pixels(pixels), labels
        )

    def random_pixels(self, photons: int) -> Tensor:
        """(1, n) ascending row-major indices of live pixels with about so many `photons` in all; the same each time."""
        live = self.live.flatten().nonzero()[:, 0] if self.live.any() else self.counts.new_zeros(1)
        order = np.random.default_rng(0).permutation(len(live))[: max(len(live) * photons // max(self.photons, 1), 16)]
        return live[torch.from_numpy(np.sort(order)).to(self.device)][None]

    def to(self, device: torch.device | str) -> "Capture":
        """The capture on `device`."""
        labels = None if self.is_signal is None else self.is_signal.to(device)
        return self._map_images(lambda image: image.to(device), lambda tally: tally.to(device), labels)

    def _map_images(
        self,
        change: Callable[[Tensor], Tensor],
        change_tally: Callable[[SparseHistograms], SparseHistograms],
        labels: Tensor | None,
    ) -> "Capture":
        maps: dict[str, Any] = {name: change(image) for name, image in self.instrument.maps.items()}
        truth = self.truth and Truth(change(self.truth.layer_depth), change(self.truth.layer_signal))
        return self.changed(
            tally=change_tally(self.tally),
            blinding=self.blinding and change_tally(self.blinding),
            instrument=replace(self.instrument, **maps),
            truth=truth,
            is_signal=labels,
        )

    def padded(self, budget: int | None = None) -> Iterator[tuple[Tensor, Tensor]]:
        """Hand out all pixels, in chunks of about `budget` elements.

        Yields:
            (pixels,) row-major indices, and their (pixels, slots) ticks, ascending, padded with `PAD`.
        """
        counts = self.counts.flatten()
        source = self.ticks if len(self.ticks) else self.ticks.new_zeros(1)
        for pixels, slots in chunks_by_size(counts, budget or chunk_budget(self.device)):
            slot = torch.arange(slots, device=self.device)
            times = source[(self.starts[pixels, None] + slot).clamp_(max=len(source) - 1)]
            yield pixels, times.masked_fill_(slot >= counts[pixels, None], PAD)

    def bands(self, multiple: int = 1, budget: int | None = None) -> Iterator[tuple[slice, slice]]:
        """Cut the image into bands of about `budget` photons, each a multiple of `multiple` rows high.

        Yields:
            A band's rows, and the slice of `ticks` that holds its photons.
        """
        return self._one_by_one.bands(multiple, budget)

    def per_photon(self, image: Tensor, rows: slice = slice(None)) -> Tensor:
        """Give each photon of `rows` its pixel's value in `image` (rows, W)."""
        return self._one_by_one.per_photon(image, rows)

    def events(self) -> tuple[Tensor, Tensor, Tensor]:
        """Row, column and tick (from tick 0) of each photon, each (photons,)."""
        pixel = torch.repeat_interleave(self.counts.flatten())
        return pixel // self.shape[1], pixel % self.shape[1], self.ticks.long() + self.origin

    def histogram(self, ticks_per_bin: int = 1) -> Tensor:
        """Dense (bins, H, W) float32 counts. Bin i starts at tick `i * ticks_per_bin`, counted from `origin`.

        The bins cover the gate, or reach to the latest photon where the gate is not known.
        """
        if not isinstance(ticks_per_bin, int) or ticks_per_bin < 1:
            raise InputError(f"ticks_per_bin must be a whole number of 1 or more, not {ticks_per_bin!r}.")
        latest = int(self.tally.ticks.max()) if self.photons else 0
        span = latest + 1 if self.instrument.gate is None else self.span
        pixels, bins = self.counts.numel(), math.ceil(span / ticks_per_bin)
        if pixels * bins > MAX_HISTOGRAM_VALUES:
            raise InputError(
                f"A dense histogram of {pixels:,} pixels and {bins:,} bins would take {pixels * bins * 4e-9:.1f} GB; "
                f"the limit is {MAX_HISTOGRAM_VALUES:,} values. Crop the capture, narrow instrument.gate, or use "
                "wider bins (ticks_per_bin)."
            )
        each_alone = torch.arange(pixels, device=self.device)
        counts = histograms_by_group(self.tally, each_alone, (pixels, bins), ticks_per_bin)
        return counts.view(*self.counts.shape, bins).movedim(-1, -3)

    def quietest_tick(self) -> int:
        """Where to cut cyclic time so that no surface is cut: at 0, unless photons gather there."""
        return self.instrument.axis.quietest_tick(self.tally.sample(500_000)[1], math.ceil(4 * self.pulse.sigma))

    def depth_at(self, time: Tensor) -> Tensor:
        """Metres for a time in the (fractional) ticks of `ticks`; (..., H, W) where `time_offset` is a map."""
        depth = time * self.metres_per_tick + self._depth_at_origin
        return depth % (self.span * self.metres_per_tick) if self._returns_wrap else depth

    def time_at(self, depth: Tensor) -> Tensor:
        """The inverse of `depth_at`."""
        time = (depth - self._depth_at_origin) / self.metres_per_tick
        return self.instrument.axis.fold(time) if self._returns_wrap else time

    @property
    def _returns_wrap(self) -> bool:
        """Whether cyclic time starts before depth 0. What arrives there is a far return of the pulse before."""
        start = self._depth_at_origin
        return self.instrument.cyclic and bool(start.amin() < 0 if isinstance(start, Tensor) else start < 0)

    @property
    def metres_per_tick(self) -> float:
        return self.instrument.bin_width * SPEED_OF_LIGHT / 2

    @property
    def _depth_at_origin(self) -> float | Tensor:
        depth = (self.origin + 0.5) * self.metres_per_tick - self.instrument.time_offset * (SPEED_OF_LIGHT / 2)
        return depth.float() if isinstance(depth, Tensor) else depth

    @property
    def shape(self) -> tuple[int, int]:
        return self.counts.shape[-2], self.counts.shape[-1]

    @property
    def device(self) -> torch.device:
        return self.counts.device

    @cached_property
    def photons(self) -> int:
        """How many there are."""
        return int(self.counts.sum())

    @property
    def starts(self) -> Tensor:
        """(H * W + 1,) where each pixel's photons start in `ticks`."""
        return self._one_by_one.starts

    @property
    def live(self) -> Tensor:
        """(H, W), true for the pixels that are not masked."""
        mask = self.instrument.mask
        return (
            torch.ones_like(self.counts, dtype=torch.bool)
            if mask is None
            else (~mask).to(self.device).expand_as(self.counts)
        )

    @cached_property
    def model(self) -> PhotonModel:
        """How these photons came about. The gate must be known."""
        return PhotonModel(
            self.instrument, tuple(self.counts.shape), self.device, (self.blinding or self.tally).photons_before_tick
        )

    @property
    def span(self) -> int:
        """Ticks in the gate."""
        return self.instrument.axis.span

    @cached_property
    def pulse(self) -> Pulse:
        """The pulse, in ticks."""
        return self.instrument.pulse_in_ticks()

    @property
    def background(self) -> Tensor:
        """(H, W) mean background photons within the gate."""
        return self.instrument.background_map(self.counts.shape, self.device)

    def _repr_html_(self) -> str:
        from unmix_torch.report.notebook import capture_html

        return capture_html(self)

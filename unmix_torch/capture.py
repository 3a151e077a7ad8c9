"""The photons of one image: integer ticks, flat, with a count a pixel."""

import inspect
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields, replace
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from unmix_torch._kernels.histograms import histograms_by_group
from unmix_torch._kernels.photon_store import SparseHistograms, order_bins, order_events
from unmix_torch._kernels.ragged import PAD as PAD
from unmix_torch.errors import InputError
from unmix_torch.physics import Instrument, PhotonModel
from unmix_torch.physics.footprint import Footprint, squares_of
from unmix_torch.physics.instrument import KEEP, MAX_SPAN
from unmix_torch.physics.pulse import Pulse

__all__ = ["PAD", "Truth"]

MAX_HISTOGRAM_VALUES = 1 << 30  # 4 GB of float32
SAMPLED_PHOTONS = 500_000  # enough to show where in the period photons gather
FEWEST_RANDOM_PIXELS = 16


@dataclass(frozen=True, eq=False)
class Truth:
    """The scene behind a simulated capture.

    Attributes:
        layer_depth: (surfaces, H, W) metres.
        layer_signal: (surfaces, H, W) mean signal photons; NaN where only the depth is known.
        known: (H, W), false where the depth was only filled in, so that scores leave it out. None if all is known.
    """

    layer_depth: Tensor
    layer_signal: Tensor
    known: Tensor | None = None

    @property
    def depth(self) -> Tensor:
        """(H, W) metres of the strongest return."""
        return self.layer_depth.gather(0, self.layer_signal.argmax(0, keepdim=True))[0]

    @property
    def signal(self) -> Tensor:
        """(H, W) mean signal photons of the strongest return."""
        return self.layer_signal.amax(0)

    def _map_images(self, change: Callable[[Tensor], Tensor]) -> "Truth":
        known = None if self.known is None else change(self.known)
        return Truth(change(self.layer_depth), change(self.layer_signal), known)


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
        blinding: every recorded photon, where the detector has a dead time and `ticks` holds only some of them.
            Read it through `all_detections`.
        guide: (1 or 3, k H, k W) a camera's image of the same view, for a whole k; see `io.with_guide`.
        upsample: how many times as high and as wide a result is. A simulated truth is on that fine grid.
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
    guide: Tensor | None = None
    upsample: int = 1

    def __post_init__(self) -> None:
        self.instrument.check_maps(self.shape)
        object.__setattr__(self, "instrument", self.instrument.to(self.device))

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

    @property
    def all_detections(self) -> SparseHistograms:
        """The photons that made the detector blind: those of `tally`, and any that a gate or a selection left out."""
        return self.blinding or self.tally

    def changed(
        self,
        *,
        tally: SparseHistograms = KEEP,
        instrument: Instrument = KEEP,
        origin: int = KEEP,
        is_signal: Tensor | None = KEEP,
        truth: Truth | None = KEEP,
        estimated: tuple[str, ...] = KEEP,
        notes: tuple[str, ...] = KEEP,
        blinding: SparseHistograms | None = KEEP,
        guide: Tensor | None = KEEP,
        upsample: int = KEEP,
        **other_fields: Any,
    ) -> "Capture":
        """Like `dataclasses.replace`, which would write a bright capture out photon by photon."""
        given = {name: value for name, value in locals().items() if name in _FIELDS and value is not KEEP}
        tally = self.tally if tally is KEEP else tally
        return replace(self, **{"ticks": tally, "counts": self._counts_of(tally), **given, **other_fields})

    def _counts_of(self, tally: SparseHistograms) -> Tensor:
        return tally.counts

    def with_instrument(self, **changes: Any) -> "Capture":
        """Change fields of the instrument, and drop the photons outside its gate or in its masked pixels.

        It takes the keywords of `Instrument.changed`, such as `gate`, `mask` and `pulse`.
        """
        capture = self.changed(instrument=self.instrument.changed(**changes))
        mask, tally = capture.instrument.mask, capture.tally
        if mask is not None and (capture.counts * mask).any():
            live = capture.live.view_as(tally.lengths)
            keep = tally.map_bands(lambda rows, entries: tally.per_photon(live[rows], rows))
            capture = capture.select_entries(torch.cat(keep))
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

    def select_entries(self, keep: Tensor) -> "Capture":
        """The entries of `tally` where `keep` is true."""
        labels = None if self.is_signal is None else self.is_signal[keep]
        return self.changed(tally=self.tally.select(keep), is_signal=labels, blinding=self._blinding_of_a_part)

    @property
    def _blinding_of_a_part(self) -> SparseHistograms | None:
        return self.blinding if self.instrument.detector == "linear" else self.all_detections

    def crop(self, rows: slice, cols: slice) -> "Capture":
        """A rectangle of the image."""
        return self.of_pixels(torch.arange(self.counts.numel(), device=self.device).view(self.shape)[rows, cols])

    def of_pixels(self, pixels: Tensor) -> "Capture":
        """An image made of any of the pixels: (rows, columns) row-major indices."""
        labels = None if self.is_signal is None else self.is_signal[self.tally.entries_of(pixels)]
        return self._map_images(
            lambda image: squares_of(image, self.shape, pixels), lambda tally: tally.of_pixels(pixels), labels
        )

    def random_pixels(self, photons: int) -> Tensor:
        """(1, n) ascending row-major indices of live pixels with about so many `photons` in all; the same each time."""
        live = self.live.flatten().nonzero()[:, 0] if self.live.any() else self.counts.new_zeros(1)
        order = np.random.default_rng(0).permutation(len(live))[
            : max(len(live) * photons // max(self.photons, 1), FEWEST_RANDOM_PIXELS)
        ]
        return live[torch.from_numpy(np.sort(order)).to(self.device)][None]

    def to(self, device: torch.device | str) -> "Capture":
        """The capture on `device`."""
        if isinstance(device, torch.dtype):
            raise InputError(
                f"A capture holds whole ticks and counts, so it cannot be turned into {device}; `to` takes a device."
            )
        labels = None if self.is_signal is None else self.is_signal.to(device)
        return self._map_images(lambda image: image.to(device), lambda tally: tally.to(device), labels)

    def _map_images(
        self,
        change: Callable[[Tensor], Tensor],
        change_tally: Callable[[SparseHistograms], SparseHistograms],
        labels: Tensor | None,
    ) -> "Capture":
        maps: dict[str, Any] = {name: change(image) for name, image in self.instrument.maps.items()}
        truth = self.truth and self.truth._map_images(change)
        return self.changed(
            tally=change_tally(self.tally),
            blinding=self.blinding and change_tally(self.blinding),
            instrument=replace(self.instrument, **maps),
            truth=truth,
            is_signal=labels,
            guide=None if self.guide is None else change(self.guide),
        )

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
        return self.instrument.axis.quietest_tick(
            self.tally.sample(SAMPLED_PHOTONS)[1], math.ceil(4 * self.pulse.sigma)
        )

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
        return self.instrument.bin_width * self.instrument.speed_of_light / 2

    @property
    def _depth_at_origin(self) -> float | Tensor:
        offset = self.instrument.time_offset * (self.instrument.speed_of_light / 2)
        depth = (self.origin + 0.5) * self.metres_per_tick - offset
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
    def live(self) -> Tensor:
        """(H, W), true for the pixels that are not masked."""
        mask = self.instrument.mask
        return torch.ones_like(self.counts, dtype=torch.bool) if mask is None else (~mask).expand_as(self.counts)

    @property
    def footprint(self) -> Footprint:
        """How the pixels collect the light of the points on the fine grid."""
        return Footprint(self.shape, self.upsample, self.instrument.beam, self.device)

    @property
    def footprint_keys(self) -> tuple[str, ...]:
        """Which of `guide`, `upsample` and `instrument.beam` are in use."""
        is_used = self.guide is not None, self.upsample > 1, self.instrument.has_beam
        return tuple(compress(("guide", "upsample", "instrument.beam"), is_used))

    def without_footprint(self) -> "Capture":
        """The same photons, as if each pixel saw one point."""
        if not self.footprint_keys:
            return self
        return self.changed(guide=None, upsample=1, instrument=replace(self.instrument, beam=None))

    @cached_property
    def model(self) -> PhotonModel:
        """How these photons came about. The gate must be known."""
        shape = tuple(self.counts.shape)
        return PhotonModel(self.instrument, shape, self.device, self.all_detections.photons_before_tick)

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

    # What follows lists the photons one by one, so it takes four bytes for each photon of a bright capture too.

    @cached_property
    def _one_by_one(self) -> SparseHistograms:
        return self.tally.one_by_one()

    @property
    def starts(self) -> Tensor:
        """(H * W + 1,) where each pixel's photons start in `ticks`."""
        return self._one_by_one.starts

    def padded(self, budget: int | None = None) -> Iterator[tuple[Tensor, Tensor]]:
        """Hand out all pixels in groups of like count, of about `budget` elements; by default what suits the device.

        Yields:
            (pixels,) row-major indices, and their (pixels, slots) ticks, ascending, padded with `PAD`.
        """
        return ((pixels, ticks) for pixels, ticks, _ in self._one_by_one.padded(budget=budget))

    def per_photon(self, image: Tensor, rows: slice = slice(None)) -> Tensor:
        """Give each photon of `rows` its pixel's value in `image` (rows, W)."""
        return self._one_by_one.per_photon(image, rows)

    def events(self) -> tuple[Tensor, Tensor, Tensor]:
        """Row, column and tick (from tick 0) of each photon, each (photons,)."""
        pixel = self.per_photon(torch.arange(self.counts.numel(), device=self.device))
        return pixel // self.shape[1], pixel % self.shape[1], self.ticks.long() + self.origin

    def select(self, keep: Tensor) -> "Capture":
        """The photons where `keep` (photons,) is true."""
        return self.changed(tally=self._one_by_one, blinding=self._blinding_of_a_part).select_entries(keep)

    def _repr_html_(self) -> str:
        from unmix_torch.report.notebook import capture_html

        return capture_html(self)


_FIELDS = {field.name for field in fields(Capture)}


def _with_keywords_of(function: Callable[..., Any], source: Callable[..., Any]) -> None:
    """Show the keywords of `source` in the help of a `function` that passes them on, without listing them twice."""
    signature, (_, *keywords) = inspect.signature(function), inspect.signature(source).parameters.values()
    first, rest = signature.parameters.values()
    named = [keyword for keyword in keywords if keyword.kind is keyword.KEYWORD_ONLY]
    function.__signature__ = signature.replace(parameters=[first, *named, rest])  # type: ignore[attr-defined]


_with_keywords_of(Capture.with_instrument, Instrument.changed)

"""The photons of one image: integer ticks, flat, with a count a pixel."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from unmix_torch.errors import InputError
from unmix_torch.instrument import MAX_SPAN, SPEED_OF_LIGHT, Instrument
from unmix_torch.pulse import Pulse

PAD = torch.iinfo(torch.int32).max  # sorts after every tick


def chunk_budget(device: torch.device) -> int:
    """How many elements to work on at once: what the cache holds on a CPU, a share of the memory on a GPU."""
    if device.type == "cuda":
        return min(torch.cuda.mem_get_info(device)[0] // 256, 1 << 28)
    if device.type == "mps":
        return min(torch.mps.recommended_max_memory() // 512, 1 << 26)
    return 1 << 20


def chunks_by_size(sizes: Tensor, budget: int) -> Iterator[tuple[Tensor, int]]:
    """Group rows of like size, so that each group, padded to its longest row, has about `budget` elements.

    Yields:
        The indices of a group's rows, and its longest size (at least 1).
    """
    ordered, order = sizes.clamp(min=1).sort(stable=True)
    lengths = ordered.cpu().numpy()
    stop = len(lengths)
    while stop:
        longest = int(lengths[stop - 1])
        start = max(stop - max(budget // longest, 1), 0)
        yield order[start:stop], longest
        stop = start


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
    """

    ticks: Tensor
    counts: Tensor
    instrument: Instrument
    origin: int = 0
    is_signal: Tensor | None = None
    truth: Truth | None = None
    estimated: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        for name in ("background", "mask"):
            image = getattr(self.instrument, name)
            if isinstance(image, Tensor) and image.shape != self.counts.shape:
                raise InputError(f"instrument.{name} has the shape {tuple(image.shape)}; the image has {self.shape}.")

    @classmethod
    def from_pixels(
        cls,
        pixel: NDArray[np.integer],
        tick: NDArray[np.integer],
        shape: tuple[int, int],
        instrument: Instrument,
        is_signal: NDArray[np.bool_] | None = None,
    ) -> "Capture":
        """Order checked events, and drop those outside the gate or in masked pixels.

        Args:
            pixel: (photons,) row-major indices, in any order.
            tick: (photons,) whole ticks from tick 0.
        """
        origin, last = (int(tick.min()), int(tick.max())) if len(tick) else (0, 0)
        if last - origin >= MAX_SPAN:
            raise InputError(f"The times span over {MAX_SPAN:,} ticks; give times since the last laser pulse.")
        # One sort of packed keys (pixel, tick, label) is several times faster than an argsort.
        keys = pixel.astype(np.int64)
        keys <<= 31
        np.add(keys, tick, out=keys, dtype=np.int64, casting="unsafe")
        keys -= origin
        keys <<= 1
        if is_signal is not None:
            keys |= is_signal
        _sort(keys)
        counts = np.diff(keys.searchsorted(np.arange(shape[0] * shape[1] + 1, dtype=np.int64) << 32))
        ticks = keys.astype(np.int32)
        labels = None if is_signal is None else torch.from_numpy((ticks & 1).astype(bool))
        ticks >>= 1
        capture = cls(torch.from_numpy(ticks), torch.from_numpy(counts).view(shape), instrument, origin, labels)
        return capture.with_instrument()

    def with_instrument(self, **changes: Any) -> "Capture":
        """Change fields of the instrument, and drop the photons outside its gate or in its masked pixels."""
        capture = replace(self, instrument=replace(self.instrument, **changes))
        mask = capture.instrument.mask
        if mask is not None and capture.counts[mask.to(self.device)].any():
            live = capture.live
            capture = capture.select(torch.cat([capture.spread(live[rows], rows) for rows, _ in capture.bands()]))
        if capture.instrument.gate is None:
            return capture
        first, stop = (tick - capture.origin for tick in capture.instrument.gate_ticks)
        if len(capture.ticks):
            earliest, latest = (int(tick) for tick in capture.ticks.aminmax())
            if first > latest or stop <= earliest:
                raise InputError("No photon lies in instrument.gate; check its unit (8ns) and instrument.bin_width.")
            if earliest < first or latest >= stop:
                capture = capture.select((capture.ticks >= first) & (capture.ticks < stop))
        ticks = capture.ticks - first if first and len(capture.ticks) else capture.ticks
        return replace(capture, ticks=ticks, origin=capture.origin + first)

    def select(self, keep: Tensor) -> "Capture":
        """The photons where `keep` (photons,) is true."""
        counts, ticks = [], []
        for rows, photons in self.bands():
            kept = keep[photons].nonzero()[:, 0]
            ticks.append(self.ticks[photons][kept])
            counts.append(torch.searchsorted(kept, self._starts_of(rows) - photons.start).diff())
        labels = None if self.is_signal is None else self.is_signal[keep]
        return replace(self, ticks=torch.cat(ticks), counts=torch.cat(counts).view(self.shape), is_signal=labels)

    def crop(self, rows: slice, cols: slice) -> "Capture":
        """A rectangle of the image."""
        counts = self.counts[rows, cols].contiguous()
        photons = ragged_range(self.starts[:-1].view(self.shape)[rows, cols].flatten(), counts.flatten())
        return self._map_images(
            lambda image: image[..., rows, cols],
            counts=counts,
            ticks=self.ticks[photons],
            is_signal=None if self.is_signal is None else self.is_signal[photons],
        )

    def to(self, device: torch.device | str) -> "Capture":
        """The capture on `device`."""
        return self._map_images(
            lambda image: image.to(device),
            counts=self.counts.to(device),
            ticks=self.ticks.to(device),
            is_signal=None if self.is_signal is None else self.is_signal.to(device),
        )

    def _map_images(self, change: Any, **fields: Any) -> "Capture":
        maps = {name: change(value) for name, value in vars(self.instrument).items() if isinstance(value, Tensor)}
        truth = self.truth and Truth(change(self.truth.layer_depth), change(self.truth.layer_signal))
        return replace(self, instrument=replace(self.instrument, **maps), truth=truth, **fields)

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
        height, width = self.shape
        edges = self.starts[::width].tolist()
        budget = budget or chunk_budget(self.device)
        top = 0
        while top < height:
            bottom = min(top + multiple, height)
            while bottom < height and edges[min(bottom + multiple, height)] - edges[top] <= budget:
                bottom = min(bottom + multiple, height)
            yield slice(top, bottom), slice(edges[top], edges[bottom])
            top = bottom

    def spread(self, image: Tensor, rows: slice = slice(None)) -> Tensor:
        """Give each photon of `rows` its pixel's value in `image` (rows, W)."""
        return image.flatten().repeat_interleave(self.counts[rows].flatten())

    def events(self) -> tuple[Tensor, Tensor, Tensor]:
        """Row, column and tick (from tick 0) of each photon, each (photons,)."""
        pixel = torch.repeat_interleave(self.counts.flatten())
        return pixel // self.shape[1], pixel % self.shape[1], self.ticks.long() + self.origin

    def depth_at(self, time: Tensor) -> Tensor:
        """Metres for a time in the (fractional) ticks of `ticks`."""
        depth = time * self.metres_per_tick + self._depth_at_origin
        return depth % (self.span * self.metres_per_tick) if self._returns_wrap else depth

    def time_at(self, depth: Tensor) -> Tensor:
        """The inverse of `depth_at`."""
        time = (depth - self._depth_at_origin) / self.metres_per_tick
        return (time + 0.5) % self.span - 0.5 if self._returns_wrap else time

    @property
    def _returns_wrap(self) -> bool:
        """Whether cyclic time starts before depth 0. What arrives there is a far return of the pulse before."""
        return self.instrument.cyclic and self._depth_at_origin < 0

    @property
    def metres_per_tick(self) -> float:
        return self.instrument.bin_width * SPEED_OF_LIGHT / 2

    @property
    def _depth_at_origin(self) -> float:
        return (self.origin + 0.5) * self.metres_per_tick - self.instrument.time_offset * SPEED_OF_LIGHT / 2

    @property
    def shape(self) -> tuple[int, int]:
        return self.counts.shape[0], self.counts.shape[1]

    @property
    def device(self) -> torch.device:
        return self.ticks.device

    @cached_property
    def starts(self) -> Tensor:
        """(H * W + 1,) where each pixel's photons start in `ticks`."""
        return torch.nn.functional.pad(self.counts.flatten().cumsum(0), (1, 0))

    def _starts_of(self, rows: slice) -> Tensor:
        return self.starts[rows.start * self.shape[1] : rows.stop * self.shape[1] + 1]

    @property
    def live(self) -> Tensor:
        """(H, W), true for the pixels that are not masked."""
        mask = self.instrument.mask
        return torch.ones_like(self.counts, dtype=torch.bool) if mask is None else ~mask.to(self.device)

    @property
    def span(self) -> int:
        """Ticks in the gate."""
        first, stop = self.instrument.gate_ticks
        return stop - first

    @cached_property
    def pulse(self) -> Pulse:
        """The pulse, in ticks."""
        if self.instrument.pulse is None:
            raise InputError("instrument.pulse_sigma is unknown; give it, or calibrate the capture.")
        return self.instrument.pulse.in_ticks(self.instrument.bin_width)

    @property
    def background(self) -> Tensor:
        """(H, W) mean background photons within the gate."""
        if self.instrument.background is None:
            raise InputError("instrument.background is unknown; give it, or calibrate the capture.")
        return torch.as_tensor(self.instrument.background, dtype=torch.float32, device=self.device).expand(self.shape)


def ragged_range(starts: Tensor, lengths: Tensor, total: int | None = None) -> Tensor:
    """The ranges [start, start + length), joined. Giving their `total` length spares a GPU a wait."""
    shifts = (starts - lengths.cumsum(0) + lengths).repeat_interleave(lengths, output_size=total)
    return shifts + torch.arange(len(shifts), device=shifts.device)


def shortest_lag(lag: Tensor, period: int | None) -> Tensor:
    """A difference of ticks, taken the shorter way round where time is cyclic with `period`."""
    return lag if period is None else lag - period * (lag / period).round()


def _sort(keys: NDArray[np.int64]) -> None:
    """Sort in place, a half on each of two cores."""
    if (keys[:-1] <= keys[1:]).all():
        return
    half = len(keys) // 2
    keys.partition(half)
    with ThreadPoolExecutor(min(torch.get_num_threads(), 2)) as pool:
        list(pool.map(np.ndarray.sort, (keys[:half], keys[half:])))

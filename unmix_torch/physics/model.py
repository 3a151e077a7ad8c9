"""The expected count of any tick of any pixel, and all that follows from it.

Equations are those of Rapp and Goyal, "A Few Photons Among Many" (2017).
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from unmix_torch._kernels.bands import in_bands
from unmix_torch._kernels.ragged import PAD, interpolate, pick
from unmix_torch.physics.background import Background
from unmix_torch.physics.detector import Timing, choose_detector
from unmix_torch.physics.footprint import Footprint
from unmix_torch.physics.instrument import Instrument
from unmix_torch.physics.profile import Table, TimeProfile
from unmix_torch.physics.pulse import Pulse

LEAST_READY = 1e-4  # keeps a ratio finite where a detector was never ready
MOST_READINESS = 1 << 24  # values in that table
MOST_NODES = 96  # of a sum over the pulse
MOST_SUMMED_TICKS = 8  # a longer run of ticks is integrated


class Moments(NamedTuple):
    """Sums over the ticks of ready * width * pulse * x, where w is a photon's probability of being signal.

    Attributes:
        detectable: x = 1; the share of a return's photons that is recorded.
        slope: x = score; the derivative of `detectable` by the return's time.
        kept: x = w.
        coupling: x = w * score; how an error of the signal moves the time.
        information: x = w * score^2; the Fisher information about the time, for each signal photon.
    """

    detectable: Tensor
    slope: Tensor
    kept: Tensor
    coupling: Tensor
    information: Tensor


class PhotonModel:
    """How the photons of an image come about. It is differentiable in its arguments and the instrument's tensors.

        count(p, t) = ready(p, t) * width(t) * [signal * pulse(t - time) + background(p, t)]

    With ready = width = 1 and a flat background this is equation (5), where `signal` is Nr eta alpha S. A pixel with a
    `Footprint` sees many points q, and has the sum of w(p, q) * signal(q) * pulse(t - time(q)): see `expected_image`.

    `pulse` is integrated over the tick. A `pixel` is a row-major index, a `tick` counts from the gate's start, a
    `time` is the fractional tick at which a pixel sees a return, and `signal` counts the photons that arrive. All
    of them broadcast. `Capture.model` gives the model of a capture, and `Capture.time_at` the time of a depth.

    Args:
        instrument: with a gate. The pulse and the background are needed only by what uses them.
        shape: of the image. With a first axis for frames, all images here have it too.
        before: gives the photons that each pixel recorded before a whole tick, from which `ready` follows.
    """

    def __init__(
        self,
        instrument: Instrument,
        shape: tuple[int, ...],
        device: torch.device | str = "cpu",
        before: Callable[[Tensor, Tensor], Tensor] | None = None,
    ) -> None:
        instrument.check_maps(shape[-2:])
        self.instrument, self.shape, self.device, self._before = instrument, shape, torch.device(device), before
        self.axis, self.detector = instrument.axis, choose_detector(instrument.detector)
        profiles = {key: getattr(instrument, key) for key in ("tick_widths", "background_shape")}
        profiles = {key: profile for key, profile in profiles.items() if isinstance(profile, TimeProfile)}
        stride = min((profile.stride for profile in profiles.values()), default=1)
        tables = {key: each.sampled(key, instrument.gate_ticks, stride).to(device) for key, each in profiles.items()}
        widths, self._background_shape = tables.get("tick_widths"), tables.get("background_shape")
        self.widths = Table(self.axis, None if widths is None else widths / widths.mean(), stride)

    @cached_property
    def pulse(self) -> Pulse:
        """The pulse in ticks: its density is the share of its photons in a tick."""
        return self.instrument.pulse_in_ticks()

    @cached_property
    def background(self) -> Background:
        photons, flat_share = self.instrument.background_map(self.shape, self.device), self.instrument.flat_share
        flat_share = None if flat_share is None else self.image(flat_share)
        return Background(self.image(photons), self.widths, self._background_shape, flat_share)

    @property
    def has_uniform_background_rate(self) -> bool:
        """Whether the background is recorded at one rate all over the gate, as on the paper's instrument."""
        return self.detector is None and self.widths.values is None and self._background_shape is None

    @cached_property
    def pixels(self) -> Tensor:
        """(H, W) the index of each pixel."""
        return torch.arange(math.prod(self.shape), device=self.device).view(self.shape)

    @cached_property
    def pulses(self) -> Tensor:
        """(H, W) laser pulses."""
        return self.image(1 if self.instrument.pulses is None else self.instrument.pulses)

    @cached_property
    def response(self) -> Tensor:
        """(H, W) how many photons each pixel gets of the same light, with mean 1."""
        response = self.pulses * self.image(self.instrument.gain)
        return response / response.flatten()[0] if response.amin() == response.amax() else response / response.mean()

    @cached_property
    def skew(self) -> Tensor | float:
        """(H, W) ticks by which each pixel sees a depth later than the mean pixel does; 0 without such a map."""
        offset = self.instrument.time_offset
        if not isinstance(offset, Tensor) or not offset.ndim:
            return 0.0
        return self.image((offset - offset.mean()) / self.instrument.bin_width)

    @cached_property
    def timing(self) -> Timing:
        tick, span, dead_time = self.instrument.bin_width, self.axis.span, self.instrument.dead_time
        period = span if self.instrument.period is None else self.instrument.period / tick
        lead = max(min(self.instrument.gate_ticks[0], period - span), 0)
        return Timing(period, None if dead_time is None else dead_time / tick, lead)

    def image(self, value: float | Tensor) -> Tensor:
        """A number or a map as (H, W) float32 on the model's device."""
        return torch.as_tensor(value, dtype=torch.float32, device=self.device).expand(self.shape).contiguous()

    def ready(self, pixel: Tensor, tick: Tensor) -> Tensor | float:
        """The share of its pulses in which a pixel could record a photon, in the middle of a tick."""
        if self.detector is None:
            return 1.0
        before = self._before
        assert before is not None, "this detector's model needs the recorded photons"

        def smoothly(edge: Tensor) -> Tensor:
            whole = edge.detach().floor().int()
            return torch.lerp(before(pixel, whole), before(pixel, whole + 1), edge - whole)

        blind = self.detector.blind(smoothly, self.axis.fold(tick.float()) + 0.5, self.timing)
        return (1 - blind / pick(self.pulses, pixel)).clamp(min=LEAST_READY)

    @cached_property
    def readiness(self) -> Tensor:
        """(H, W, knots) `ready` at even steps from the first tick to the last; one knot where it is always 1."""
        if self.detector is None:
            return torch.ones(*self.shape, 1, device=self.device)
        count = min(max(MOST_READINESS // math.prod(self.shape[-2:]), 32), 512, self.axis.span + 1)
        knots = torch.linspace(0, self.axis.span - 1, count, device=self.device)
        pixels = self.pixels.view(-1, 1)

        def ready(part: slice) -> Tensor:
            return torch.as_tensor(self.ready(pixels[part], knots), device=self.device)

        return in_bands(ready, len(pixels), cost=count, device=self.device, dim=0).view(*self.shape, count)

    @cached_property
    def ambient(self) -> Tensor:
        """(H, W, parts, knots) the background's maps times `readiness`. Sums of it go to `pooled_background`."""
        return self.background.maps.movedim(0, -1)[..., None] * self.readiness[..., None, :]

    def at_knots(self, values: Tensor, tick: Tensor) -> Tensor:
        """(..., knots) `values` on the knots of `readiness`, at (..., n) or (n,) ticks."""
        knots = values.shape[-1]
        if knots == 1:
            return values
        position = (self.axis.fold(tick.float()) * ((knots - 1) / max(self.axis.span - 1, 1))).clamp(0, knots - 1)
        left = position.long().clamp_(max=knots - 2)
        index = left.expand(*values.shape[:-1], -1)
        return torch.lerp(values.gather(-1, index), values.gather(-1, index + 1), position - left)

    def pooled_background(self, ambient: Tensor, start: Tensor, stop: Tensor) -> Tensor:
        """`expected_background` of sets of pixels, from their (..., parts, knots) summed `ambient`; (..., n)."""
        middle, shares = (start + stop - 1) / 2, self.background.shares(start, stop)
        first, *others = (
            self.at_knots(part, middle) * share for part, share in zip(ambient.unbind(-2), shares, strict=True)
        )
        return sum(others, first)

    def sensitivity(self, pixel: Tensor, tick: Tensor) -> Tensor:
        """ready * width of a whole `tick`; 0 outside the gate."""
        return self.ready(pixel, tick) * self.widths.between(tick, tick + 1)

    def expected(self, pixel: Tensor, tick: Tensor, time: Tensor, signal: Tensor) -> Tensor:
        """The mean count of a tick, under a return at `time` and the background: equation (5)."""
        light = signal * self.pulse.density(self.axis.lag(tick - time)) + self.background.rate(pixel, tick)
        return self.sensitivity(pixel, tick) * light

    def footprint(self, upsample: int = 1) -> Footprint:
        """How the pixels collect the light of a scene that has `upsample` points to the side of a pixel."""
        return Footprint((self.shape[-2], self.shape[-1]), upsample, self.instrument.beam, self.device)

    def expected_image(self, tick: Tensor, time: Tensor, signal: Tensor) -> Tensor:
        """(H, W, n) the mean counts of (n,) ticks, where each pixel sees all the points of its footprint.

        Args:
            time: (k H, k W) of each point of the scene, without `skew`; k is the factor `upsample`.
            signal: (k H, k W) the photons that a pixel of the mean `response` would get if it saw that point alone.
        """
        times, signals = self.footprint(time.shape[-1] // self.shape[-1]).points(time[None], signal[None])
        pixel, offset = self.pixels[..., None], self.axis.lag(tick - (times + self.skew)[..., None])
        returned = ((signals * self.response)[..., None] * self.pulse.density(offset)).sum(0)
        return self.sensitivity(pixel, tick) * (returned + self.background.rate(pixel, tick))

    def expected_background(self, pixel: Tensor, start: Tensor, stop: Tensor) -> Tensor:
        """The mean count of background in the ticks from `start` to before `stop`, over which `ready` varies little."""
        return self.ready(pixel, (start + stop - 1) / 2) * self.background.between(pixel, start, stop)

    def background_before(self, edge: Tensor) -> Tensor:
        """The mean count of background in each pixel's ticks before its (k, H, W) `edge`s, from 0 to the gate's end."""
        if self.detector is None:
            return self.background.between(self.pixels, edge.new_zeros(()), edge)
        knots = torch.linspace(0, self.axis.span, self.readiness.shape[-1], device=self.device)
        total = self.pooled_background(self.ambient, knots[:-1], knots[1:]).cumsum(-1)
        position = edge.movedim(0, -1) * ((self.axis.span - 1) / self.axis.span)
        return self.at_knots(torch.nn.functional.pad(total, (1, 0)), position).movedim(-1, 0)

    def signal_before(self, pixel: Tensor, edge: Tensor, time: Tensor, signal: Tensor) -> Tensor:
        """The mean count of a return in the ticks before (k, ...) `edge`s, from 0 to the gate's end."""
        stride = self._nodes[1]
        if stride > 1 and self.detector is None and self.widths.values is None:
            period = self.axis.period
            starts = [-0.5 - self.axis.fold(time) + lap for lap in ((-period, 0, period) if period else (0,))]
            shares = [self._share_before(start + edge) - self._share_before(start) for start in starts]
            return signal * torch.stack(shares).sum(0)

        def before(pixel: Tensor, time: Tensor, *edges: Tensor) -> Tensor:
            tick, _, seen = self._over_pulse(pixel, time)
            start = (self.axis.fold(tick) - (stride - 1) / 2).clamp(0, self.axis.span - stride)
            return (((torch.stack(edges)[:, None] - start) / stride).clamp_(0, 1) * seen).sum(1)

        return signal * self._for_each(before, pixel, time, *edge)

    def share_within(self, offset: Tensor, ticks: int) -> Tensor:
        """The share of a pulse that arrives in a run of so many `ticks`, whose middle is `offset` after its peak."""
        if ticks > MOST_SUMMED_TICKS:
            return self._share_before(offset + ticks / 2) - self._share_before(offset - ticks / 2)
        within = torch.arange(ticks, device=self.device) - (ticks - 1) / 2
        return self.pulse.density(offset[..., None] + within).sum(-1)

    def odds(self, offset: Tensor, signal: Tensor, rate: Tensor) -> Tensor:
        """The odds that a photon is signal, `offset` ticks after a return, where `background.rate` is `rate`."""
        return self.pulse.density(offset) * (signal / rate)

    def log_odds(self, pixel: Tensor, ticks: Tensor, time: Tensor, signal: Tensor) -> Tensor:
        """Log-likelihood ratio of a return at `time` against background alone.

            sum_i log(1 + signal * pulse(t_i - time) / background(t_i)) - signal * detectable(time)

        Its maximum over `signal` is equation (15), and over `time` equation (19).

        Args:
            pixel, time, signal: (pixels,).
            ticks: (pixels, slots), padded with `PAD`.
        """
        real = ticks != PAD
        ticks, rows = ticks * real, (slice(None), None)
        odds = self.odds(self.axis.lag(ticks - time[rows]), signal[rows], self.background.rate(pixel[rows], ticks))
        return (odds.log1p() * real).sum(1) - signal * self.detectable(pixel, time)

    def detectable(self, pixel: Tensor, time: Tensor) -> Tensor:
        """The share of a return's photons that is recorded: the sum over ticks of ready * width * pulse."""

        def total(pixel: Tensor, time: Tensor) -> Tensor:
            return self._over_pulse(pixel, time)[2].sum(0, keepdim=True)

        if self.detector is None and self.widths.values is None and self.axis.cyclic:
            return torch.ones_like(time)
        if self.detector is None and self.widths.values is None and self._nodes[1] > 1:
            return self._share_before(self.axis.span - 0.5 - time) - self._share_before(-0.5 - time)
        return self._for_each(total, pixel.new_zeros(()) if self.detector is None else pixel, time)[0]

    def moments(self, pixel: Tensor, time: Tensor, signal: Tensor) -> Moments:
        """What the photons of a return say on average."""

        def sums(pixel: Tensor, time: Tensor, signal: Tensor) -> Tensor:
            tick, offset, seen = self._over_pulse(pixel, time)
            odds, score = self.odds(offset, signal, self.background.rate(pixel, tick)), self.pulse.score(offset)
            kept = seen * odds / (1 + odds)
            coupling = kept * score
            return torch.stack([term.sum(0) for term in (seen, seen * score, kept, coupling, coupling * score)])

        return Moments(*self._for_each(sums, pixel, time, signal))

    def _share_before(self, offset: Tensor) -> Tensor:
        """The pulse's distribution function. The nodes are too far apart to show where an edge cuts it."""
        early, late = self.pulse.reach
        edges = torch.linspace(early, late, 1025, device=self.device)
        shares = torch.nn.functional.pad(self.pulse.density((edges[1:] + edges[:-1]) / 2).cumsum(0), (1, 0))
        return interpolate(shares / shares[-1], (offset - early) * (1024 / (late - early)))

    @cached_property
    def _nodes(self) -> tuple[Tensor, int]:
        """(nodes, 1) whole offsets at which to sum over the pulse, and the ticks between them."""
        early, late = self.pulse.reach
        # The trapezoidal rule is all but exact for a smooth pulse at one node a sigma. `ready` has steps.
        width = self.pulse.information**-0.5
        stride = 1 if width < 3 else int(width / (1 if self.has_uniform_background_rate else 2))
        stride = max(stride, math.ceil((late - early) / MOST_NODES))
        steps = torch.arange(math.floor(early / stride), math.ceil(late / stride) + 1, device=self.device)
        return (steps * stride).float()[:, None], stride

    def _over_pulse(self, pixel: Tensor, time: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """(nodes, n) ticks about (n,) times, their offsets, and the share of the return that each records."""
        nodes, stride = self._nodes
        tick = time.detach().round() + nodes
        offset = tick - time
        density = self.pulse.density(offset)
        start = tick - (stride - 1) / 2
        sensitivity = self.ready(pixel, tick) * self._widths_at_nodes.between(start, start + stride)
        return tick, offset, density * (sensitivity / (density.sum(0) * stride))

    @cached_property
    def _widths_at_nodes(self) -> Table:
        """Smoothed over the nodes' stride, or a comb would beat against them."""
        values, cells = self.widths.values, self._nodes[1] // self.widths.stride | 1
        for _ in range(0 if values is None or cells == 1 else 2):
            assert values is not None
            values = torch.nn.functional.avg_pool1d(values[None], cells, 1, cells // 2, count_include_pad=False)[0]
        return Table(self.axis, values, self.widths.stride)

    def _for_each(self, function: Callable[..., Tensor], *arguments: Tensor) -> Tensor:
        """(k, ...) of a `function` that sums over the pulse's nodes, from flat arguments to (k, n)."""
        arguments = torch.broadcast_tensors(*arguments)
        flat = [argument.flatten() for argument in arguments]

        def work(part: slice) -> Tensor:
            return function(*(argument[part] for argument in flat))

        sums = in_bands(work, len(flat[0]), cost=max(len(flat), 4) * len(self._nodes[0]), device=self.device, dim=1)
        return sums.view(len(sums), *arguments[0].shape)

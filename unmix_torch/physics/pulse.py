"""The shape of the laser pulse as the detector sees it: s(t) of equation (1), scaled to an area of 1.

Times are offsets from the pulse's peak: seconds in an `Instrument`, ticks after `in_ticks`.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor
from torch.nn.functional import conv1d, pad

from unmix_torch._kernels.gaussian import gaussian_density
from unmix_torch._kernels.ragged import interpolate
from unmix_torch.errors import InputError, check_number, plain

TICK_VARIANCE = 1 / 12  # of the rounding to a tick
SMOOTH_SIGMA = 1.0  # ticks; from here on, a Gaussian integrated over the tick is a wider one to 0.1% of its peak
SMOOTHING = 0.2  # pulse widths over which a measured pulse is smoothed before its slope is taken
SPLINE_REACH = 10  # samples; the influence of one on a cubic spline falls by 3.7 with each


@dataclass(frozen=True)
class GaussianPulse:
    """A Gaussian of standard deviation `sigma`. In an `Instrument` it may be a tensor, to which gradients flow."""

    sigma: float

    def __post_init__(self) -> None:
        check_number("instrument.pulse_sigma", plain(self.sigma), exclusive=True)

    @property
    def half_width_68(self) -> float:
        """Half the shortest interval with 68% of the photons."""
        return self.sigma

    @property
    def reach(self) -> tuple[float, float]:
        """The offsets between which practically all photons arrive."""
        return -4 * self.sigma, 4 * self.sigma

    @property
    def information(self) -> float:
        """Fisher information of one photon about the delay."""
        return self.sigma**-2

    def density(self, offset: Tensor) -> Tensor:
        """Probability per unit of time: exp(-offset^2 / (2 sigma^2)) / (sigma sqrt(2 pi))."""
        sigma = self.differentiable_sigma
        if isinstance(sigma, Tensor):
            return gaussian_density(offset / sigma, 1.0) / sigma
        return gaussian_density(offset, sigma)

    @property
    def differentiable_sigma(self) -> float | Tensor:
        """`sigma`, as a tensor if the width was given as one."""
        return self.sigma

    def score(self, offset: Tensor) -> Tensor:
        """Derivative of a photon's log-likelihood by the delay."""
        return offset * self.differentiable_sigma**-2

    def share(self, width: float) -> float:
        """The largest share of the photons that an interval of `width` holds."""
        return math.erf(width / (2 * math.sqrt(2) * self.sigma))

    def sample(self, count: int, rng: np.random.Generator) -> NDArray[np.float64]:
        """Draw `count` offsets."""
        return rng.normal(0, plain(self.sigma), count)

    def in_ticks(self, bin_width: float) -> "GaussianPulse":
        """The pulse in ticks, integrated over the tick."""
        light = self.sigma / bin_width
        kind = _WideGaussian if light >= SMOOTH_SIGMA else _ShortGaussian
        return kind(math.sqrt(plain(light) ** 2 + TICK_VARIANCE), light)


@dataclass(frozen=True)
class _WideGaussian(GaussianPulse):
    """A Gaussian of `light` ticks, which rounding to a tick widens to `sigma`."""

    light: float | Tensor

    @property
    def differentiable_sigma(self) -> float | Tensor:
        return (self.light**2 + TICK_VARIANCE).sqrt() if isinstance(self.light, Tensor) else self.sigma


@dataclass(frozen=True)
class _ShortGaussian(_WideGaussian):
    """The same where the tick's edges show: density(x) = Phi((x + 1/2) / light) - Phi((x - 1/2) / light)."""

    @cached_property
    def information(self) -> float:
        offset = torch.linspace(*self.reach, 2001, device="cpu")
        return float(torch.trapezoid(self.density(offset) * self.score(offset) ** 2, offset).detach())

    def density(self, offset: Tensor) -> Tensor:
        near, far = self._edges(offset)
        return (near.erfc() - far.erfc()) / 2

    def score(self, offset: Tensor) -> Tensor:
        near, far = self._edges(offset)
        slope = ((-near * near).exp() - (-far * far).exp()) / (self.light * math.sqrt(2 * math.pi))
        return offset.sign() * slope / (self.density(offset) + 1e-12)

    def _edges(self, offset: Tensor) -> tuple[Tensor, Tensor]:
        """A tick's two edges from the peak, in units of sqrt(2) light; capped, as exp is slow where it underflows."""
        scale = 1 / (math.sqrt(2) * self.light)
        distance = offset.abs() * scale
        return (distance - scale / 2).clamp(-7, 7), (distance + scale / 2).clamp(max=7)


class MeasuredPulse:
    """A pulse given as a histogram. It has the methods of `GaussianPulse`.

    Args:
        samples: (bins,) counts, with any flat floor already subtracted. If they are a tensor, `density` and `score`
            pass gradients to it.
        spacing: time from one sample to the next.
        zero: the (fractional) index that stands for no delay; by default the peak.
    """

    def __init__(self, samples: ArrayLike | Tensor, spacing: float, zero: float | Tensor | None = None) -> None:
        given = samples.cpu().double() if isinstance(samples, Tensor) else torch.from_numpy(np.array(samples, float))
        values = given.detach().numpy()
        check_number("the spacing of instrument.pulse_shape", spacing, exclusive=True)
        if values.ndim != 1 or not np.isfinite(values).all() or (values < 0).any() or not values.any():
            raise InputError("instrument.pulse_shape must be one row of finite, non-negative counts, not all zero.")
        self.samples = values / values.sum()
        self.spacing = spacing
        # The same two as tensors, through which gradients flow.
        self._samples = given / given.sum()
        self._zero = self._peak() if zero is None else zero
        self.zero: float = plain(self._zero)

    @cached_property
    def sigma(self) -> float:
        """Its `half_width_68`; or, where that spans several lobes, about the width of the highest."""
        from scipy.ndimage import gaussian_filter1d

        # Between two lobes, the pulse falls to under half of the lower one.
        smooth = gaussian_filter1d(self.samples, self.half_width_68 / self.spacing / 8, mode="constant")
        rim = np.minimum(np.maximum.accumulate(smooth), np.maximum.accumulate(smooth[::-1])[::-1])
        has_gap = ((smooth < rim / 2) & (rim > smooth.max() / 5)).any()
        return min(1.5 * lobe_width(self.samples) * self.spacing, self.half_width_68) if has_gap else self.half_width_68

    @property
    def differentiable_sigma(self) -> float:
        """`sigma`. It is a constant: gradients reach the samples through `density` and `score` alone."""
        return self.sigma

    @property
    def half_width_68(self) -> float:
        """Half the shortest interval with 68% of the photons: a Gaussian's sigma, and blind to a long tail."""
        return (self._core[1] - self._core[0]) / 2 * self.spacing

    @cached_property
    def _core(self) -> tuple[float, float]:
        starts = np.linspace(0.001, 0.316, 200)
        first, last = self._quantile(starts), self._quantile(starts + 0.6827)
        shortest = (last - first).argmin()
        return float(first[shortest]), float(last[shortest])

    @property
    def reach(self) -> tuple[float, float]:
        first, last = (self._quantile(np.array([0.001, 0.99])) - self.zero) * self.spacing
        return float(first - self.sigma / 2), float(last + self.sigma / 2)

    @cached_property
    def information(self) -> float:
        return float((pad(self._samples, (1, 1)) * self._scores**2).sum().detach())

    def density(self, offset: Tensor) -> Tensor:
        return self._look_up(pad(self._samples, (1, 1)) / self.spacing, offset)

    def score(self, offset: Tensor) -> Tensor:
        return self._look_up(self._scores, offset)

    def share(self, width: float) -> float:
        edges, below = self._distribution
        return float((np.interp(edges + width / self.spacing, edges, below) - below).max())

    def sample(self, count: int, rng: np.random.Generator) -> NDArray[np.float64]:
        return (self._quantile(rng.random(count)) - self.zero) * self.spacing

    def in_ticks(self, bin_width: float) -> "MeasuredPulse":
        """The pulse in ticks. A measurement by the same timer already holds the rounding to a tick."""
        spacing = self.spacing / bin_width
        blur = math.sqrt(max(1 / spacing**2 - 1, 0) * TICK_VARIANCE)  # in samples
        margin = math.ceil(4 * blur)
        samples = pad(self._samples, (margin, margin))
        return MeasuredPulse(_smoothed(samples, blur) if blur > 0.1 else samples, spacing, self._zero + margin)

    @cached_property
    def _distribution(self) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        return np.arange(-0.5, len(self.samples), dtype=np.float64), np.concatenate([[0], self.samples.cumsum()])

    def _quantile(self, share: NDArray[np.float64]) -> NDArray[np.float64]:
        edges, below = self._distribution
        return np.interp(share, below, edges)

    @cached_property
    def _scores(self) -> Tensor:
        """The score at each sample and at a zero beyond each end, without the noise that a derivative would amplify."""
        smooth = _smoothed(pad(self._samples, (1, 1)), SMOOTHING * self.sigma / self.spacing)
        return -torch.gradient((smooth + 1e-3 * smooth.max()).log(), spacing=float(self.spacing))[0]

    def _peak(self) -> Tensor:
        # Smoothing draws the peak towards a tail, in proportion to its variance; so that is extrapolated away.
        blur, samples = SMOOTHING * self.sigma / self.spacing, pad(self._samples, (2, 2))
        once, twice = (_highest(_smoothed(samples, width)) - 2 for width in (blur, math.sqrt(2) * blur))
        return once - (twice - once).clamp(-blur, blur)

    def _look_up(self, padded: Tensor, offset: Tensor) -> Tensor:
        position = offset / self.spacing
        zero = self._zero.to(position.dtype).to(offset.device) if isinstance(self._zero, Tensor) else self._zero
        return interpolate(padded.to(position.dtype).to(offset.device), position + (zero + 1))


def _smoothed(samples: Tensor, blur: float) -> Tensor:
    """(n,) `samples` convolved with a Gaussian of `blur` samples. Unlike SciPy's filter, this passes gradients."""
    radius = int(4 * blur + 0.5)
    taps = torch.arange(-radius, radius + 1, dtype=samples.dtype, device=samples.device)
    kernel = (-0.5 * (taps / blur).square()).softmax(0)
    if samples.requires_grad:
        return conv1d(samples[None], kernel[None, None], padding=radius)[0]
    # Torch's convolution would hold samples x taps values, and a pulse in picoseconds has thousands of each.
    return torch.from_numpy(np.convolve(samples.numpy(), kernel.numpy())[radius : radius + len(samples)])


def _highest(samples: Tensor) -> Tensor:
    """The fractional index at which the cubic spline through (n,) `samples` peaks."""
    from scipy.interpolate import CubicSpline

    values, index = samples.detach().numpy(), np.arange(len(samples))
    spline, near = CubicSpline(index, values), values.argmax() + np.linspace(-1, 1, 2001)
    peak = near[spline(near).argmax()]
    if not samples.requires_grad:
        return samples.new_tensor(peak)
    # The slope is zero at the peak, and linear in the samples. So a change of them moves it by -slope / curvature.
    around = index[np.abs(index - peak) < SPLINE_REACH]
    weights = torch.from_numpy(CubicSpline(around, np.eye(len(around)))(peak, 1))
    slope = weights @ samples[around[0] : around[-1] + 1]
    return peak - (slope - slope.detach()) / min(float(spline(peak, 2)), -1e-12)


def lobe_width(samples: NDArray) -> float:
    """The standard deviation, in samples, of a Gaussian as wide as the highest lobe at half its height."""
    top = int(samples.argmax())
    low = np.flatnonzero(np.pad(samples < (samples[top] + samples.min()) / 2, 1, constant_values=True)) - 1
    after = low.searchsorted(top)
    return float(low[after] - low[after - 1] - 1) / 2.355


def lobe_shifts(pulse: "Pulse") -> list[float]:
    """The shifts to try from a first guess of a return's time, which may have found another lobe of the pulse."""
    steps = 0 if pulse.half_width_68 == pulse.sigma else math.ceil(3 * pulse.half_width_68 / pulse.sigma)
    return [step * pulse.sigma for step in range(-steps, steps + 1)]


Pulse = GaussianPulse | MeasuredPulse

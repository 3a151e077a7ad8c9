"""Compares the photons with what a fitted model expects, over the image and over time."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from unmix_torch._kernels.bands import in_bands
from unmix_torch.calibration import _checks, _skew
from unmix_torch.calibration._other_returns import (
    NONE_FOUND,
    OtherReturns,
    find_other_returns,
    find_unexplained_light,
    unsearched,
)
from unmix_torch.calibration._rivals import LONGEST_TRAIL
from unmix_torch.calibration.glare import check_glare
from unmix_torch.calibration.hot_pixels import unvisited
from unmix_torch.capture import Capture
from unmix_torch.errors import warn
from unmix_torch.photons.footprint import as_seen
from unmix_torch.photons.returns import signed_poisson_llr
from unmix_torch.result import Result

ZONES = (-1.5, 0.0, 1.5)  # pulse widths from the return that bound the two halves of its core
SAMPLE_PIXELS, SAMPLE_ENTRIES = 1 << 11, 1 << 19  # the most in the sample from which the residual is taken
GATE_BINS = 64
OFFSETS = torch.arange(-12, 12.1, 0.5, device="cpu")  # pulse widths
SEARCH_PIXELS, SEARCH_BINS = 256, 256  # the most in which other returns are sought
OWN_REACH = 4  # pulse widths from a fitted return, within which photons count as its own
AT_THE_LIDAR = 2.5  # pulse widths
SIGMAS = 6  # standard errors that a departure of the residual must reach
MOST_TAIL = 0.06  # of the signal
MOST_DEPLETION = 0.25  # of the background after a return
MOST_STEP = 0.4  # the same where the background has a shape, whose trend is known only roughly
STEP_SIGMAS = 3.0, 1.5  # standard errors of a step: from the trend before it, and from the noisier one after it
EARLY_PARTS = 4  # of the time before the returns; the emptiest is the background, as others may hold a nearer surface
MOST_IN_FRONT = 0.5  # of the pixels, whose strongest layer may be flat and in front without a warning
CHANCE_MISFIT = 6.0  # noise gives a higher `misfit` in one pixel of 2,000


class Counts(NamedTuple):
    """Photons in some bins: those `seen`, those `expected`, and the `background` among the expected."""

    seen: Tensor
    expected: Tensor
    background: Tensor

    def pooled(self, weight: Tensor | float = 1.0) -> "Counts":
        """(bins,) weighted sums of (bins, 1, pixels) counts."""
        return Counts(*((each * weight).sum((1, 2)) for each in self))


class Fitted(NamedTuple):
    """A result in ticks: (H, W) the `strongest` return's time, (surfaces, H, W) all `time`s and `signal`s."""

    strongest: Tensor
    time: Tensor
    signal: Tensor
    valid: Tensor

    def of_pixels(self, pixels: Tensor) -> "Fitted":
        return Fitted(*(image.flatten(-self.valid.ndim)[..., pixels] for image in self))


class Findings(NamedTuple):
    """What a sample of the pixels shows: `Result.residual`, the `skew` as a scatter in ticks, and missed returns."""

    residual: dict[str, dict[str, list[float]]]
    skew: float
    others: OtherReturns


@torch.no_grad()
def check_fit(capture: Capture, result: Result) -> Result:
    """The result with its `misfit` and `residual`. Where the model fails, this warns of the likely cause.

    `depth_std` gains the errors that the method could not know of: see `_variance_of_misfit`, `OtherReturns.variance`
    and `check_skew`. The empty pixels of a sparse scan are not valid, nor are returns in the backscatter at the lidar.
    """
    is_visited = torch.from_numpy(~unvisited(capture))
    if result.valid.shape == is_visited.shape:
        result = replace(result, valid=result.valid & is_visited & ~_is_backscatter(capture, result))
    seen = as_seen(capture, result)
    depth, signal = seen.surfaces()
    fitted = Fitted(capture.time_at(seen.depth), capture.time_at(depth), signal * capture.live, seen.valid)
    misfit, evidence = _misfit(capture, fitted)
    found = _check_sample(capture, fitted, may_layer=seen is result)
    scatter = found.skew
    if seen is result and not isinstance(capture.model.skew, Tensor):
        is_clear = result.valid & (evidence > math.log(capture.span / capture.pulse.sigma))
        time = capture.model.axis.unwrap(fitted.strongest) / _unit(capture)
        scatter = max(scatter, _skew.scatter_of_image(time.numpy(), is_clear.numpy()) * _unit(capture))
    skew = _skew.check_skew(scatter * capture.instrument.bin_width) / capture.instrument.bin_width
    is_faint = _checks.check_evidence(evidence[fitted.valid].numpy(), int((capture.live & is_visited).sum()))
    others = unsearched(capture.span) if is_faint and not found.others.share else found.others
    check_glare(capture, result)
    _check_front_layer(capture, fitted)

    misfit = misfit * (capture.live & is_visited)
    variance = _variance_of_misfit(capture, misfit, seen.signal) + skew**2 + others.variance(fitted.strongest, evidence)
    model_error = variance.sqrt() * capture.metres_per_tick
    if misfit.shape != result.depth.shape:
        footprint = capture.model.footprint(result.depth.shape[-1] // capture.shape[1])
        misfit, model_error = footprint.repeat(misfit), footprint.repeat(model_error)
    depth_std = None if result.depth_std is None else result.depth_std.hypot(model_error)
    return replace(result, misfit=misfit, residual=found.residual, depth_std=depth_std)


def _variance_of_misfit(capture: Capture, misfit: Tensor, signal: Tensor) -> Tensor:
    """(H, W) in ticks squared, what a misfit beyond chance adds in a quasi-Poisson fit (Wedderburn 1974)."""
    return ((misfit - CHANCE_MISFIT) / (signal + 1)).clamp(0, 1) / capture.pulse.information


def _is_backscatter(capture: Capture, result: Result) -> Tensor:
    """(H, W) returns that overlap the laser's firing, under fog or an echo. There its shape differs most by pixel."""
    is_near = capture.time_at(result.depth) + capture.origin < AT_THE_LIDAR * capture.pulse.sigma
    return is_near & ("background_shape" in capture.estimated)


def _check_front_layer(capture: Capture, fitted: Fitted) -> None:
    """With several layers no echo is left out. Warn if the strongest, which the plain images show, may be one."""
    if len(fitted.time) == 1 or not fitted.valid.any():
        return
    time, reach = fitted.strongest[fitted.valid].median(), OWN_REACH * _unit(capture)
    is_there = fitted.valid & ((fitted.strongest - time).abs() < reach / 2)
    has_more_behind = ((fitted.signal > 0) & (fitted.time > time + reach)).any(0)
    if (is_there & has_more_behind).sum() > MOST_IN_FRONT * capture.live.sum():
        warn(
            f"The strongest return of most pixels is at {float(capture.depth_at(time).mean()):.3g} m, before another. "
            "It is taken for a flat layer, which the plain depth image shows. If it is an echo of the optics, start "
            "instrument.gate behind it."
        )


def _unit(capture: Capture) -> float:
    """Ticks: the pulse's width, or what the rounding to ticks leaves unknown if that is more."""
    return max(capture.pulse.sigma, 0.6)


def _misfit(capture: Capture, fitted: Fitted) -> tuple[Tensor, Tensor]:
    """Two (H, W) images of the counts in the halves of the strongest return's core, and in all the rest.

    Returns:
        Their reduced deviance, and the log-likelihood ratio of the core's photons against background.
    """
    model, (height, width) = capture.model, capture.shape
    zones = torch.tensor(ZONES, device="cpu").view(-1, *[1] * fitted.valid.ndim) * capture.pulse.sigma
    edges = _edges(capture, fitted.strongest, zones)
    background = model.background_before(torch.cat([edges, torch.full_like(edges[:1], capture.span)]))
    images = model.pixels, edges, background * capture.live, fitted.time, fitted.signal, capture.counts

    def deviance(rows: slice) -> tuple[Tensor, Tensor]:
        pixels, edges, background, time, signal, counts = (image[..., rows, :] for image in images)
        core = _counts(capture, pixels, edges, background[:-1], time, signal)
        everything = background[-1] + (signal * model.detectable(pixels, time)).sum(0)
        rest = signed_poisson_llr(counts - core.seen.sum(0), (everything - core.expected.sum(0)).clamp(min=1e-3))
        misfit = 2 * (signed_poisson_llr(core.seen, core.expected).abs().sum(0) + rest.abs()) / len(ZONES)
        return misfit, signed_poisson_llr(core.seen.sum(0), core.background.sum(0))

    return in_bands(deviance, height, cost=16 * width, device=capture.device)


def _check_sample(capture: Capture, fitted: Fitted, may_layer: bool) -> Findings:
    """Warn of saturation, of a tail and of unexplained light, from some of the pixels."""
    share = min(SAMPLE_PIXELS / capture.counts.numel(), SAMPLE_ENTRIES / max(len(capture.tally.ticks), 1))
    sample, some = capture, fitted
    if share < 1 or fitted.valid.ndim > 2 or not capture.live.all():
        pixels = capture.random_pixels(math.ceil(share * capture.photons))
        sample, some = capture.of_pixels(pixels), fitted.of_pixels(pixels)
    gate = _gate_edges(capture, math.ceil(capture.span / GATE_BINS))
    over_gate = _between(sample, gate.expand(-1, *sample.shape), some)
    offsets = OFFSETS * max(capture.pulse.sigma, 1)
    about_returns = _between(sample, _edges(sample, some.strongest, offsets[:, None, None]), some)
    about_return = about_returns.pooled(some.valid)

    is_early = _is_free(capture, gate, some) & (gate[1:] < some.strongest) & some.valid
    is_saturated = (
        _checks.check_count_rate(capture)
        or _checks.check_scatter(capture)
        or _warns_of_depletion(capture, _depletion(over_gate.pooled(is_early), about_return))
        or _warns_of_depletion(capture, _step_in_shape(capture, about_returns, some))
    )
    is_single = len(fitted.time) == 1  # among layers, what lies near a return may be the next one
    skew, others = 0.0, NONE_FOUND
    if is_single and not isinstance(capture.model.skew, Tensor):
        seen, background = (each[:, some.valid].numpy() for each in (about_returns.seen, about_returns.background))
        skew = _skew.scatter_of_peaks(seen, background, OFFSETS.numpy()) * max(capture.pulse.sigma, 1)
    if not is_saturated:
        trail = LONGEST_TRAIL if is_single and _check_tail(capture, about_return) else 0
        signal = float((over_gate.expected - over_gate.background).sum())
        free = over_gate.pooled(_is_free(capture, gate, some, trail))
        others = in_pixels = _other_returns(capture, fitted, trail)
        if not in_pixels.share:
            others = find_unexplained_light(free.seen.numpy(), free.expected.numpy(), signal, gate.flatten().numpy())
        if others.share:
            _warn_of_unexplained(capture, others, bool(in_pixels.share), may_layer)
    tick = capture.instrument.bin_width
    residual = {
        "gate": _curves((gate.flatten() + capture.origin) * tick, over_gate.pooled()),
        "return": _curves(offsets * tick, about_return),
    }
    return Findings(residual, skew, others)


def _gate_edges(capture: Capture, width: int) -> Tensor:
    """(bins + 1, 1, 1) whole ticks, or the bins would make a comb."""
    edges = torch.arange(0, capture.span + width, width, dtype=torch.int32, device="cpu")
    return edges.clamp(max=capture.span)[:, None, None]


def _edges(capture: Capture, time: Tensor, offsets: Tensor) -> Tensor:
    """The first whole ticks from these `offsets` after each time, within the gate."""
    return (time + offsets).ceil().int().clamp(0, capture.span)


def _is_free(capture: Capture, edges: Tensor, fitted: Fitted, trail: float = 0) -> Tensor:
    """(bins, 1, pixels) the bins between `edges` that no fitted return reaches, nor a `trail` of so many widths."""
    early, late = capture.pulse.reach
    early, late = min(early, -OWN_REACH * _unit(capture)), max(late, max(OWN_REACH, trail) * _unit(capture))
    lag = capture.model.axis.lag((edges[1:] + edges[:-1] - 1) / 2 - (fitted.time[:, None] + (early + late) / 2))
    return (lag.abs() > (late - early + edges.diff(dim=0)) / 2).all(0)


def _between(capture: Capture, edges: Tensor, fitted: Fitted) -> Counts:
    """(bins, H, W) between (bins + 1, H, W) edges."""
    model = capture.model
    background = model.background_before(edges) * capture.live
    return _counts(capture, model.pixels, edges, background, fitted.time, fitted.signal)


def _counts(
    capture: Capture, pixels: Tensor, edges: Tensor, background: Tensor, time: Tensor, signal: Tensor
) -> Counts:
    """`_between` of some `pixels`, given their `background` before the edges."""
    returned = sum(capture.model.signal_before(pixels, edges, *surface) for surface in zip(time, signal, strict=True))
    before = capture.tally.photons_before_tick(pixels, edges), background + returned, background
    return Counts(*(each.diff(dim=0) for each in before))


def _curves(edges: Tensor, counts: Counts) -> dict[str, list[float]]:
    return {"edges": edges.tolist()} | {name: values.tolist() for name, values in counts._asdict().items()}


def _flank(about_return: Counts, start: float, stop: float) -> Counts:
    """The sums of a histogram over `OFFSETS`, from `start` to `stop` pulse widths after the return."""
    bins = slice(*torch.searchsorted(OFFSETS, OFFSETS.new_tensor([start, stop])).tolist())
    return Counts(*(each[bins].sum() for each in about_return))


def _depletion(early: Counts, about_return: Counts) -> float:
    """The share by which the background after the returns falls short of the (bins,) `early` counts; 0 unless clear."""
    late, total = _flank(about_return, OWN_REACH, 12), early.background.cumsum(0)
    part = (EARLY_PARTS * (total - early.background / 2) / (total[-1] + 1e-9)).long().clamp(0, EARLY_PARTS - 1)
    seen, background = (torch.bincount(part, each, EARLY_PARTS) for each in (early.seen, early.background))
    expected = late.background * (seen / background).nan_to_num(torch.inf).min()
    noise = (expected * (1 + expected * EARLY_PARTS / seen.sum())).sqrt()
    is_clear = expected - late.seen > torch.maximum(SIGMAS * noise, MOST_DEPLETION * expected)
    return float(1 - late.seen / expected) if is_clear else 0.0


def _step_in_shape(capture: Capture, about_returns: Counts, fitted: Fitted) -> float:
    """The same where the estimated shape has taken that fall in, as behind a wall. Fog falls too, but with no step."""
    if "background_shape" not in capture.estimated or "echo" in capture.estimated or capture.model.detector:
        return 0.0
    room = float(OFFSETS[-1]) * max(capture.pulse.sigma, 1)
    counts = about_returns.pooled(fitted.valid & (fitted.strongest > room) & (fitted.strongest < capture.span - room))
    far_early, early, late, far_late = (float(_flank(counts, start, start + 4).seen) + 1 for start in (-12, -8, 4, 8))
    # Each flank's trend is carried across the three zones to the other flank, and both must miss it.
    forward = math.log(min(early, far_early) / late) + 3 * min(math.log(early / far_early), 0)
    backward = math.log(min(early, far_early) / late) + 3 * min(math.log(far_late / late), 0)
    forward_noise = math.sqrt(4**2 / early + 3**2 / far_early + 1 / late)
    backward_noise = math.sqrt(4**2 / late + 3**2 / far_late + 1 / early)
    share = 1 - math.exp(-min(forward, backward))
    is_clear = forward > STEP_SIGMAS[0] * forward_noise and backward > STEP_SIGMAS[1] * backward_noise
    return share if is_clear and share > MOST_STEP else 0.0


def _warns_of_depletion(capture: Capture, share: float) -> bool:
    if share:
        is_linear = capture.model.detector is None
        warn(
            f"The background falls by {share:.0%} after each return, so the detector is blind for a while (pile-up or "
            "dead time): depths come out too near, and the signal too low. "
            + (_checks.DETECTOR_CURE if is_linear else "Check instrument.pulses and instrument.dead_time.")
        )
    return share > 0


def _check_tail(capture: Capture, about_return: Counts) -> bool:
    """Do more photons follow the returns than the pulse allows, and than precede them?"""
    early, late = _flank(about_return, -12, -2), _flank(about_return, 2, 12)
    signal = (about_return.expected - about_return.background).sum()
    lopsided = (late.seen - late.expected) - (early.seen - early.expected).clamp(min=0)
    if not lopsided > torch.maximum(SIGMAS * (early.seen + late.seen + 1).sqrt(), MOST_TAIL * signal):
        return False
    is_estimated = "pulse_shape" in capture.estimated
    warn(
        f"The returns trail off: {lopsided / (signal + lopsided):.0%} of their photons come later than the pulse "
        "allows, so depths come out too far. Give "
        + (
            "instrument.pulse_shape a file of the pulse."
            if is_estimated
            else "instrument.pulse_shape=estimate, or a file of the pulse."
        )
    )
    return True


def _warn_of_unexplained(capture: Capture, others: OtherReturns, is_in_pixels: bool, may_layer: bool) -> None:
    """Of light away from the fitted returns, which single pixels show or only all of them together."""
    if is_in_pixels:
        share = f"{others.share:.0%} of the valid pixels"
        message = f"The fit leaves a return unexplained in up to {share}, so they may be wrong."
    else:
        depth = float(capture.depth_at(torch.tensor(others.time, device="cpu")).mean())
        message = (
            f"The fit leaves {others.share:.0%} of the returned photons unexplained, around {depth:.3g} m. "
            "They may be from surfaces too faint or too fine to be found, so valid pixels may be wrong."
        )
    if may_layer:
        message += " If pixels see a second surface, give method=soft method.surfaces=2."
    if "background_shape" not in capture.estimated:
        message += (
            " If the background is not flat in time, give instrument.background_shape=estimate, and no "
            "instrument.background."
        )
    warn(message + " If the nearer return is an echo of the optics, start instrument.gate behind it.")


def _other_returns(capture: Capture, fitted: Fitted, trail: float) -> OtherReturns:
    valid = (fitted.valid & capture.live).flatten().nonzero()[:, 0]
    width = max(round(2 * _unit(capture)), math.ceil(capture.span / SEARCH_BINS))
    if not len(valid) or capture.span <= width:
        return NONE_FOUND
    order = torch.randperm(len(valid), generator=torch.Generator().manual_seed(0), device="cpu")
    pixels = valid[order[:SEARCH_PIXELS]][None]
    some, edges = fitted.of_pixels(pixels), _gate_edges(capture, width)
    seen = capture.tally.photons_before_tick(pixels, edges).diff(dim=0)
    background = capture.model.expected_background(pixels, edges[:-1], edges[1:]).clamp(min=0)
    is_free, signal = _is_free(capture, edges, some, trail), some.signal.amax(0)
    tables = (each.squeeze(-2).numpy() for each in (seen, background, is_free, signal))
    return find_other_returns(edges.flatten().numpy(), *tables)

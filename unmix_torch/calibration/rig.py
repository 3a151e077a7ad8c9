"""What a capture of a flat, even target says of an instrument."""

import math

import numpy as np
import torch
from scipy.ndimage import median_filter
from torch import Tensor

from unmix_torch._kernels.bands import map_bands
from unmix_torch.calibration import calibrate
from unmix_torch.calibration._checks import DETECTOR_CURE, check_count_rate, check_scatter
from unmix_torch.calibration._profiles import MOST_CELLS, find_ripple
from unmix_torch.calibration._skew import USUAL_SKEW
from unmix_torch.capture import Capture
from unmix_torch.errors import InputError, check_number, holding_warnings, warn
from unmix_torch.photons.matched_filter import log_matched_filter, signal_at
from unmix_torch.photons.returns import Returns, map_image_returns
from unmix_torch.physics import Instrument, TimeProfile

MOST_VALUES = 1 << 26  # pixels times cells, from which the ticks' widths are measured
LOOSEST_DELAY = 0.3  # pulse widths of error, beyond which a map of delays is a poor one
CLEAR_MARGIN = 4  # nats beyond log(depths), from which a pixel's return is clear
MOST_DEPLETION = 0.2  # of the background behind the target
# A patch that stands out by so many pulse widths, in such a share of the pixels, is an object.
STEP, MOST_STEPPED = 2.0, 0.03


def measure_rig(capture: Capture, distance: float | None = None) -> Instrument:
    """The instrument with its pulse's shape, tick widths, mask, and maps of `time_offset`, `gain` and `dark_rate`.

    The target fills the view and faces the lidar: any tilt is taken for delay, and any pattern for gain. A
    saturated detector, or objects before the target, are refused.

    Args:
        distance: of the target in metres, which fixes the zero of depth. Without it the mean delay stays as it is.
    """
    if distance is not None:
        check_number("distance", distance, exclusive=True)
    # With room for a second surface, the wall is never taken for an echo of the optics.
    capture = calibrate(capture.with_instrument(estimate_pulse_shape=True), surfaces=2)
    time, signal, clear = _returns(capture)
    if clear.sum() < max(int(capture.live.sum()) / 2, 1):
        raise InputError(
            f"Only {clear.float().mean():.0%} of the pixels have a clear return. Record a bright, flat target that "
            "fills the view, with 50 signal photons a pixel or more."
        )
    _refuse_pile_up(capture, time, clear)
    _check_flat(capture, time, clear)
    if widths := _tick_widths(capture, time, signal):
        capture = capture.with_instrument(tick_widths=widths)
        time, signal, clear = _returns(capture)
    model, given = capture.model, capture.instrument
    moments = model.moments(model.pixels, time, signal)
    time_variance = float((1 / (signal * moments.information))[clear].median())
    if time_variance > (LOOSEST_DELAY * capture.pulse.sigma) ** 2:
        warn(
            f"Each pixel's delay is known only to {time_variance**0.5 * given.bin_width * 1e12:.0f} ps, which later "
            "images will show as noise. Record the target for longer."
        )
    delay = (_denoised(model.axis.unwrap(time).double(), time_variance, clear) + capture.origin + 0.5) * given.bin_width
    if distance is None:
        delay = delay - delay.mean() + torch.as_tensor(given.time_offset).mean()
    else:
        delay = delay - 2 * distance / given.speed_of_light
    gain = _denoised(signal / model.pulses, float((signal / moments.kept / model.pulses**2)[clear].mean()), clear)
    strays = _background(capture, time, signal)
    return given.changed(
        time_offset=delay.float(),
        gain=gain.clamp(min=gain.mean() / 100) * (torch.as_tensor(given.gain).mean() / gain.mean()),
        dark_rate=_denoised(strays, float(strays[clear].mean()), clear),
        mask=~clear,
    )


def _returns(capture: Capture) -> tuple[Tensor, Tensor, Tensor]:
    """(H, W) each pixel's own time and signal, and whether noise could not have made that return."""
    signal = (capture.counts - capture.background).clamp(min=1)
    for _ in range(2):
        time = log_matched_filter(capture, signal.clamp(min=1), capture.background)
        signal = signal_at(capture, time)
    log_odds = map_image_returns(Returns.log_odds, capture, time, signal)
    return time, signal, log_odds > math.log(capture.span / capture.pulse.sigma) + CLEAR_MARGIN


def _refuse_pile_up(capture: Capture, time: Tensor, clear: Tensor) -> None:
    """A saturated detector sees the target too early and the pulse too short, and the rig would keep both."""
    with holding_warnings():
        is_saturated = check_count_rate(capture) or check_scatter(capture)
    model = capture.with_instrument(background=1.0, background_shape="flat").model
    early, late = (time + end for end in capture.pulse.reach)
    edges = (
        torch.stack([0 * early, early / 2, early, late, 0 * late + capture.span]).round().int().clamp(0, capture.span)
    )
    tables = capture.tally.photons_before_tick(model.pixels, edges), model.background_before(edges)
    seen, exposure = ((each.diff(dim=0) * clear).sum((1, 2)) for each in tables)
    # Of the two halves before the target, the emptier; the other may hold an echo of the optics.
    before = int((seen[:2] / exposure[:2]).argmin())
    expected, behind = seen[before] * exposure[-1] / exposure[before], seen[-1]
    noise = (expected + expected**2 / seen[before]).sqrt()
    if is_saturated or behind < (1 - MOST_DEPLETION) * expected - 4 * noise:
        raise InputError(
            "The detector is saturated (pile-up or dead time), so the target seems too near and the pulse too short. "
            f"Dim the light. Or: {DETECTOR_CURE}"
        )


def _check_flat(capture: Capture, time: Tensor, clear: Tensor) -> None:
    """A sensor's delays vary by row, by column and by single pixel. A patch that stands out is an object."""
    delay = (capture.model.axis.unwrap(time) - capture.model.skew).double().numpy()
    rest = delay = np.where(clear, delay, np.median(delay[clear]))
    for axis in (0, 1, 0, 1):  # median polish (Tukey 1977)
        rest = rest - (np.median(rest, axis, keepdims=True) if rest.shape[axis] > 2 else np.median(rest))
    patches = median_filter(rest, 3, mode="mirror")
    scatter = np.quantile(abs(rest - patches), 0.68)  # of single pixels; their median of nine has under half of it
    stepped = np.mean(abs(patches) > STEP * capture.pulse.sigma + 2 * scatter)
    if stepped > MOST_STEPPED:
        raise InputError(
            f"The target is not flat: {stepped:.0%} of the pixels lie in patches before or behind the rest. Record a "
            "wall that fills the view."
        )
    spread = np.ptp(np.quantile(delay, [0.02, 0.98]))
    if spread > max(USUAL_SKEW / capture.instrument.bin_width, 2 * STEP * capture.pulse.sigma):
        warn(
            f"The delays differ by {spread * capture.metres_per_tick:.2g} m of depth, more than a sensor's usually do. "
            "If the target is not a wall that faces the lidar, every later image will be wrong by its shape."
        )


def _background(capture: Capture, time: Tensor, signal: Tensor) -> Tensor:
    """(H, W) background photons that arrive, from each pixel's photons beyond its return."""
    model = capture.with_instrument(background=1.0).model
    exposure = model.background_before(torch.full((1, *capture.shape), capture.span))[0]
    return (capture.counts - signal * model.detectable(model.pixels, time)).clamp(min=0) / exposure


def _tick_widths(capture: Capture, time: Tensor, signal: Tensor) -> TimeProfile | None:
    """The photons over what even ticks would hold. Unlike the background alone, this sees beneath the returns."""
    stride = max(int(capture.pulse.sigma / 3), math.ceil(capture.span / MOST_CELLS), 1)
    edges = torch.arange(0, capture.span + stride, stride).clamp(max=capture.span)
    share = min(MOST_VALUES / (len(edges) * time.numel()), 1)
    pixels = capture.random_pixels(math.ceil(share * capture.photons))[0]
    model = capture.with_instrument(tick_widths="even").model
    middles = (edges[1:] + edges[:-1] - 1) / 2

    def count(some: slice) -> Tensor:
        pixel = pixels[some, None]
        expected = model.expected(pixel, middles, time.flatten()[pixel], signal.flatten()[pixel]) * edges.diff()
        return torch.stack([capture.tally.photons_before_tick(pixel, edges).diff(), expected]).double().sum(1)

    seen, expected = torch.stack(map_bands(count, len(pixels), cost=len(edges), device=capture.device)).sum(0)
    widths = find_ripple(seen.numpy(), expected.numpy(), "reflect")
    return None if widths is None else TimeProfile(torch.from_numpy(widths).float(), capture.origin, stride)


def _denoised(image: Tensor, variance: float, known: Tensor) -> Tensor:
    """A map drawn towards its mean as far as noise of that `variance` explains it; the mean where not `known`."""
    mean, spread = image[known].mean(), image[known].var(correction=0)
    return mean + (image - mean).where(known, 0) * (1 - variance / (spread + 1e-30)).clamp(min=0)

"""What a capture of a flat, even target says of an instrument."""

import math

import torch
from torch import Tensor

from unmix_torch._kernels.ragged import chunk_budget
from unmix_torch.calibration import calibrate
from unmix_torch.calibration._profiles import MOST_CELLS, find_ripple
from unmix_torch.capture import Capture
from unmix_torch.errors import InputError, check_number, warn
from unmix_torch.photons.matched_filter import log_matched_filter, signal_at
from unmix_torch.photons.returns import Returns, map_image_returns
from unmix_torch.physics import Instrument, TimeProfile
from unmix_torch.physics.instrument import SPEED_OF_LIGHT

MOST_VALUES = 1 << 26  # pixels times cells, from which the ticks' widths are measured
LOOSEST_DELAY = 0.3  # pulse widths of error, beyond which a map of delays is a poor one


def measure_rig(capture: Capture, distance: float | None = None) -> Instrument:
    """The instrument with its pulse's shape, tick widths, mask, and maps of `time_offset`, `gain` and `dark_rate`.

    The target fills the view and faces the lidar: any tilt is taken for delay, and any pattern for gain.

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
        delay = delay - 2 * distance / SPEED_OF_LIGHT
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
    return time, signal, log_odds > math.log(capture.span / capture.pulse.sigma) + 4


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
    seen, expected = torch.zeros(2, len(edges) - 1, dtype=torch.float64)
    for pixel in pixels[:, None].split(max(chunk_budget(capture.device) // len(edges), 1)):
        seen += capture.tally.photons_before_tick(pixel, edges).diff().sum(0)
        middle = (edges[1:] + edges[:-1] - 1) / 2
        expected += model.expected(pixel, middle, time.flatten()[pixel], signal.flatten()[pixel]).sum(0) * edges.diff()
    widths = find_ripple(seen.numpy(), expected.numpy(), "reflect")
    return None if widths is None else TimeProfile(torch.from_numpy(widths).float(), capture.origin, stride)


def _denoised(image: Tensor, variance: float, known: Tensor) -> Tensor:
    """A map drawn towards its mean as far as noise of that `variance` explains it; the mean where not `known`."""
    mean, spread = image[known].mean(), image[known].var(correction=0)
    return mean + (image - mean).where(known, 0) * (1 - variance / (spread + 1e-30)).clamp(min=0)

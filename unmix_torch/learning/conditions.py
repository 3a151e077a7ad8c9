"""Random conditions to train under: a view of a scene, a light level and an instrument.

All ranges are drawn log-uniformly. The shares and ranges are those with which the shipped model was trained.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torchvision.transforms import InterpolationMode, v2

from unmix_torch.calibration import calibrate
from unmix_torch.capture import Capture, Truth
from unmix_torch.errors import InputError
from unmix_torch.learning.procedural import procedural_scene, with_dark_paint
from unmix_torch.physics.instrument import Instrument
from unmix_torch.physics.profile import TimeProfile
from unmix_torch.physics.pulse import GaussianPulse, MeasuredPulse, Pulse
from unmix_torch.simulation import Scene, draw_photons
from unmix_torch.simulation.protocols import PROTOCOLS, choose_protocol

SIGNAL = (0.6, 16.0)  # mean photons a pixel
BRIGHT_SIGNAL = (16.0, 300.0)
DIM_SIGNAL = (0.9, 3.5)  # a few photons among many: where there is most to gain
PLENTY = 8.0  # photons from which a pixel finds its depth alone
BACKGROUND, BRIGHT_BACKGROUND = (1.0, 200.0), (40.0, 200.0)
PULSE_SIGMA = (30e-12, 300e-12)
STRETCH = (0.6, 2.5)  # of the scene's depths
OUTDOOR_STRETCH = (2.5, 40.0)
TILT, GRAIN = (0.05, 10.0), (0.02, 2.0)  # of a steep scene, in pulse widths from a pixel to the next
RELIEF = (0.1, 0.75)  # the most of the gate that a tile's depths span
ZOOM, SHRUNK_ZOOM = (0.5, 1.1), (0.1, 0.3)
FLUX = (0.3, 3.0)  # photons a pulse, at a detector that misses some
WIDE_BINS = (200e-12, 700e-12)
ECHO = (0.5, 10.0)  # of the optics, over the mean signal
DEPTH_EDGE = 0.03  # metres from a pixel to the next


def random_scene(pick: Callable[[], Scene] | None, side: int, rng: np.random.Generator) -> Scene:
    """A square of `side` pixels: mostly a view of a scene that `pick` gives, and else of procedural shapes."""
    if pick is not None and rng.random() < 0.85:
        scene = with_dark_paint(pick(), rng) if rng.random() < 0.6 else pick()
        return random_view(_behind(scene, pick(), rng) if rng.random() < 0.4 else scene, side, rng)
    if rng.random() < 0.5:
        return random_view(procedural_scene(3 * side, rng), side, rng)
    return procedural_scene(side, rng)


def random_view(scene: Scene, side: int, rng: np.random.Generator) -> Scene:
    """A zoomed square of `scene`. Of three, it is the one with most depth edges, where the errors are."""
    images, views = _images_of(scene), []
    is_shrunk = rng.random() < 0.5
    # A beam that is narrower than the pixel sees one surface. A wider one sees a mean at the edges.
    blends = is_shrunk and rng.random() < 0.65
    filters = InterpolationMode.BILINEAR, InterpolationMode.BICUBIC
    mode = filters[rng.integers(2)] if blends else InterpolationMode.NEAREST_EXACT
    for _ in range(3):
        size = min(round(side / _log_uniform(SHRUNK_ZOOM if is_shrunk else ZOOM, rng)), *images.shape[1:])
        top, left = (int(rng.integers(length - size + 1)) for length in images.shape[1:])
        view = v2.functional.resized_crop(images, top, left, size, size, [side, side], mode)
        depth, intensity, known = view.clamp(min=0)
        views.append(Scene(depth, intensity, None if scene.known is None else known > 0.9))
    return max(views, key=lambda view: sum(int((view.depth.diff(dim=dim).abs() > DEPTH_EDGE).sum()) for dim in (0, 1)))


def _images_of(scene: Scene) -> Tensor:
    """(3, H, W): the depth, the intensity, and 1 where the depth is known."""
    known = torch.ones_like(scene.depth) if scene.known is None else scene.known.float()
    return torch.stack([scene.depth, scene.intensity, known])


def _behind(scene: Scene, clutter: Scene, rng: np.random.Generator) -> Scene:
    """`scene` behind the nearer objects of `clutter`, turned and moved. Whole scenes are too few to learn from."""
    is_near = clutter.depth < clutter.depth[::4, ::4].quantile(rng.uniform(0.1, 0.4))
    images = v2.functional.center_crop(_images_of(clutter) * is_near, list(scene.depth.shape))
    shift = [rng.uniform(-0.3, 0.3) * size for size in scene.depth.shape]
    angle, scale = rng.uniform(-180, 180), rng.uniform(0.6, 1.1)
    depth, intensity, known = v2.functional.affine(images, angle, shift, scale, [0.0, 0.0])
    relief = (depth - clutter.depth.min()).clamp(max=1) * rng.uniform(0.3, 1)
    depth = relief + scene.depth.min() * rng.uniform(0.85, 1.1)
    hides = (intensity > 0) & (known > 0) & (depth < scene.depth)
    return Scene(
        depth.where(hides, scene.depth),
        intensity.where(hides, scene.intensity),
        None if scene.known is None else scene.known | hides,
    )


def random_capture(
    scene: Scene,
    rng: np.random.Generator,
    instrument: Instrument | None = None,
    *,
    levels: Sequence[tuple[float, float]] = (),
    protocol: str | None = None,
    bins: int | None = None,
    has_echo: bool = False,
    has_background: bool = True,
) -> Capture:
    """Simulate `scene` at a random range, and calibrate the capture as a user would. What is not given is drawn.

    Args:
        instrument: with a pulse and a gate, and without maps; see `for_any_tile`.
        levels: pairs of mean signal and background photons a pixel to choose from.
        protocol: whose rules of light and, without `instrument`, whose instrument to take.
        bins: how many ticks a random instrument has in its period.
        has_echo: whether the optics return light to every pixel, from just before the scene.
    """
    rules = choose_protocol(protocol or ("histogram" if rng.random() < 0.65 else "paper"))
    brightness, ambient = _random_light(scene, rules.falls_off, rng)
    signal, background = levels[int(rng.integers(len(levels)))] if levels else _random_level(rng)
    background *= has_background
    if instrument is None and protocol is not None:
        instrument = for_any_tile(rules.instrument)
    elif instrument is None:
        # At a given level, the detector records all of it.
        instrument = _random_instrument(rules.instrument, None if levels else signal + background, bins, rng)
    assert instrument.gate is not None
    nearest, farthest = (
        float(time - instrument.time_offset) * instrument.speed_of_light / 2 for time in instrument.gate
    )
    room = farthest - nearest
    depth = _random_relief(scene, signal, instrument, room, rng) + nearest + room * rng.uniform(0.08, 0.16)
    truth = emitters = Truth(depth[None], brightness[None] * (signal / brightness.mean()), scene.known)
    if has_echo:
        echo = torch.ones_like(truth.layer_depth)
        emitters = Truth(
            torch.cat([echo * (nearest + room * rng.uniform(0.02, 0.06)), truth.layer_depth]),
            torch.cat([echo * signal * _log_uniform(ECHO, rng), truth.layer_signal]),
        )
    instrument = replace(instrument, background=ambient * (background / ambient.mean()))
    capture = draw_photons(emitters, instrument, int(rng.integers(1 << 31)))
    if has_echo:  # it counts as background, whose shape calibration must find
        capture = capture.changed(truth=truth, is_signal=None).with_instrument(background=None, background_shape=None)
    # Users have no true map of the background, and where it follows the intensity it gives the reflectivity away.
    return calibrate(capture.with_instrument(background=None) if rng.random() < 0.9 else capture)


def for_any_tile(instrument: Instrument) -> Instrument:
    """The instrument with a gate, and without the maps that tie it to one image."""
    if instrument.pulse is None or (instrument.gate is None and instrument.period is None):
        raise InputError("To train for an instrument, give its pulse_sigma or pulse_shape, and its period or gate.")
    means = instrument.summary()
    plain: dict[str, Any] = dict.fromkeys(instrument.maps) | {key: means[key] for key in ("gain", "time_offset")}
    plain["pulses"] = None if instrument.pulses is None else round(means["pulses"])
    # Training is of what comes before the beam is undone.
    return replace(instrument, **plain, beam=None, gate=instrument.gate or (0.0, means["period"]))


def _random_light(scene: Scene, falls_off: bool, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
    """(H, W) how the signal and the background vary over the image, in any unit."""
    ambient = scene.intensity + 1e-3 * scene.intensity.max() + 1e-9
    brightness = ambient * (scene.intensity > 0) if scene.intensity.any() else ambient
    if falls_off:
        brightness = brightness / scene.depth.clamp(min=0.1) ** 2
    else:
        ambient = torch.ones_like(ambient)
    if rng.random() < 0.15:  # ambient light need not follow the laser's reflectivity
        height, width = ambient.shape
        ambient = procedural_scene(max(height, width, 2), rng).intensity[:height, :width]
    if rng.random() < 0.08:  # empty sky
        below_sky = brightness * (scene.depth <= scene.depth.quantile(rng.uniform(0.4, 0.9)))
        brightness = below_sky if below_sky.any() else brightness
    return brightness, ambient


def _random_level(rng: np.random.Generator) -> tuple[float, float]:
    is_dim = rng.random() < 0.35
    signals = DIM_SIGNAL if is_dim else SIGNAL if rng.random() < 0.87 else BRIGHT_SIGNAL
    backgrounds = BRIGHT_BACKGROUND if is_dim or rng.random() < 0.25 else BACKGROUND
    return _log_uniform(signals, rng), _log_uniform(backgrounds, rng)


def _random_relief(
    scene: Scene, signal: float, instrument: Instrument, room: float, rng: np.random.Generator
) -> Tensor:
    """(H, W) metres behind the scene's nearest point, stretched at random to lie well within `room`."""
    assert instrument.pulse is not None
    # With many photons, a steep scene asks the opposite of all others: to trust each pixel, and not its neighbours.
    has_plenty = signal > PLENTY
    is_steep = rng.random() < (0.5 if has_plenty else 0.1)
    relief = (scene.depth - scene.depth.min()) * _log_uniform(OUTDOOR_STRETCH if is_steep else STRETCH, rng)
    if is_steep and has_plenty:
        relief = _without_terraces(relief, float(instrument.pulse.sigma) * instrument.speed_of_light / 2, rng)
    return relief * min(1, room * _log_uniform(RELIEF, rng) / (float(relief.max()) + 1e-9))


def _without_terraces(relief: Tensor, pulse_width: float, rng: np.random.Generator) -> Tensor:
    """Tilt and roughen an (H, W) `relief` in metres.

    Disparities are rounded, so a stretched scene is a flight of flat steps. From those, the network would learn that
    neighbours at nearly one depth are at exactly one.
    """
    rows, cols = np.indices(relief.shape)
    tilt = _log_uniform(TILT, rng) * (rng.normal() * rows + rng.normal() * cols)
    grain = rng.normal(0, _log_uniform(GRAIN, rng), relief.shape)
    relief = relief + pulse_width * torch.from_numpy(tilt + grain).float()
    return relief - relief.min()


def _random_instrument(
    ideal: Instrument, photons: float | None, bins: int | None, rng: np.random.Generator
) -> Instrument:
    """`ideal` with a random pulse and, one time in four, an effect of the photon model.

    Args:
        photons: how many arrive at a pixel, if the detector may miss some.
    """
    if bins is not None:
        ideal = replace(PROTOCOLS["histogram"], period=bins * PROTOCOLS["histogram"].bin_width)
    period = ideal.period
    assert period is not None
    lidar = replace(ideal, pulse=_random_pulse(rng), pulses=10_000, gate=(0.0, period))
    if rng.random() >= 0.25:
        return lidar
    stride = math.ceil(lidar.axis.span / 1024)
    phase = torch.linspace(0, 1, math.ceil(lidar.axis.span / stride))
    fog = phase / rng.uniform(0.02, 0.2)
    effects: list[dict[str, Any]] = [
        {"background_shape": TimeProfile(fog * (-fog).exp() + 0.02, stride=stride)},
        {"tick_widths": TimeProfile(torch.from_numpy(rng.uniform(0.6, 1.4, len(phase))), stride=stride)},
    ]
    if bins is None:
        effects.append({"bin_width": period / round(period / _log_uniform(WIDE_BINS, rng))})
    if photons is not None:
        pulses = math.ceil(photons / _log_uniform(FLUX, rng))
        effects.append({"detector": "first_photon", "pulses": pulses})
        effects.append({"detector": "free_running", "pulses": pulses, "dead_time": period * rng.uniform(0.2, 1)})
    return replace(lidar, **effects[rng.integers(len(effects))])


def _random_pulse(rng: np.random.Generator) -> Pulse:
    sigma = _log_uniform(PULSE_SIGMA, rng)
    if rng.random() < 0.85:
        return GaussianPulse(sigma)
    offsets = np.arange(-32, 128) / 8  # real pulses have a tail on the late side
    shape = np.convolve(np.exp(-(offsets**2) / 2), np.exp(-np.arange(96) / (8 * rng.uniform(0.3, 1.5))))
    return MeasuredPulse(shape, sigma / 10)


def _log_uniform(bounds: tuple[float, float], rng: np.random.Generator) -> float:
    return math.exp(rng.uniform(math.log(bounds[0]), math.log(bounds[1])))

"""Turns a scene and an instrument into a capture."""

import os
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import interpolate

from unmix_torch._kernels.photon_store import order_events
from unmix_torch.calibration import ESTIMABLE
from unmix_torch.capture import Capture, Truth
from unmix_torch.errors import InputError, check_number, warn
from unmix_torch.io.guides import read_guide, with_guide
from unmix_torch.io.options import INSTRUMENT_KEYS, Time, instrument_fields
from unmix_torch.io.recording import Request
from unmix_torch.physics import Footprint, PhotonModel
from unmix_torch.physics.footprint import check_upsample
from unmix_torch.physics.instrument import KEEP, PLAIN_PROFILES, Instrument
from unmix_torch.physics.pulse import Pulse
from unmix_torch.physics.sampling import draw
from unmix_torch.simulation.protocols import Protocol, choose_protocol, parse_level
from unmix_torch.simulation.scenes import EMBEDDED, Scene, load_scene

DEFAULT_SIGNAL, DEFAULT_BACKGROUND = 2.0, 50.0  # the paper's
LEAST_PULSES = 1000  # likewise
PULSES_PER_SIGNAL_PHOTON = 500
MAX_PHOTONS = 1_000_000_000
PHOTONS_AT_ONCE = 1 << 20
NEAREST_DEPTH = 1e-3  # metres; it keeps 1 / depth^2 finite
OWN_GUIDE = "scene"
CURVES = ("pulse_shape", "background_shape", "tick_widths")


def simulate(
    scene: Scene | str | os.PathLike[str] = EMBEDDED,
    *,
    signal: float = DEFAULT_SIGNAL,
    background: Any = DEFAULT_BACKGROUND,
    level: Any = None,
    sbr: float | None = None,
    protocol: str = "paper",
    veil: float | None = None,
    veil_share: float = 0.5,
    crop: Iterable[int] | None = None,
    stride: int = 1,
    calibration: str = "true",
    seed: int | None = 0,
    guide: Any = None,
    upsample: int | None = None,
    bin_width: Time | None = None,
    period: Time | None = KEEP,
    gate: Iterable[Time] | None = None,
    pulse_sigma: Time | None = None,
    pulse_shape: Any = None,
    mask: Any = None,
    pulses: Any = KEEP,
    gain: Any = None,
    time_offset: Any = None,
    background_shape: Any = None,
    tick_widths: Any = None,
    detector: Any = None,
    dead_time: Time | Tensor | None = None,
    dark_rate: Any = None,
    beam: Any = None,
    refractive_index: float | None = None,
    pulse: Pulse | None = None,
    flat_share: Tensor | None = None,
    estimate_pulse_shape: bool = False,
    estimate_hot_pixels: bool = False,
) -> Capture:
    """Simulate a capture, with its truth and its labels. It lies on the CPU, wherever the scene does.

    The arguments from `bin_width` on replace the values of the protocol's instrument. They are those of `load`, and
    the last four are fields of `Instrument`. A value of "estimate" simulates the protocol's, and leaves it unknown.

    Args:
        scene: a `Scene`, or what `load_scene` takes.
        signal: mean signal photons that arrive at a pixel.
        background: mean background photons, which the protocol shares out among the pixels; or their map.
        level: "signal:background", such as "2:50", in place of those two.
        sbr: the ratio of signal to background, in place of `background`.
        protocol: "paper" (signal follows intensity, background is uniform); "histogram" (signal follows
            intensity / depth^2, background follows intensity, 1,024 bins); "lindell" (the same, with the padding and
            the rounding of the published benchmark); or "lindell_small" (that, 8 times smaller).
        veil: depth in metres of a partly transparent sheet, which adds a second return to every pixel.
        veil_share: the share of the signal that the sheet returns.
        crop: [top, bottom, left, right), the part to simulate of the scene as the protocol has prepared it.
        stride: take every n-th row and column. Maps are of the whole scene.
        calibration: "true" leaves the instrument in the capture. With "estimated" the capture forgets its pulse, its
            background and its mask, so that a method must find them from the photons.
        seed: the same seed gives the same photons. None takes a new one from torch's random generator.
        guide: a camera's image for the capture: "scene" for the scene's own; or one of the whole scene, as in `load`.
        upsample: how many of the scene's points lie along the side of a pixel. The capture is that many times smaller
            than the scene, and its truth is on the scene's grid. Rows and columns that fill no pixel are left out.

    Examples:
        >>> wall = Scene(depth=torch.full((8, 8), 3.0), intensity=torch.ones(8, 8))
        >>> simulate(wall, level="5:20", pulse_sigma="40ps").instrument.pulse.sigma
        4e-11
    """
    given = {key: value for key, value in locals().items() if key in INSTRUMENT_KEYS and value is not KEEP}
    rules = choose_protocol(protocol)
    signal, given["background"] = _photon_levels(signal, background, level, sbr)
    fields = _instrument_fields(given, rules.instrument, pulse, flat_share)
    unknown = _to_forget(fields, calibration)
    fields = {key: value for key, value in fields.items() if value is not None or key in ("period", "pulses")}
    fields |= {"estimate_pulse_shape": estimate_pulse_shape, "estimate_hot_pixels": estimate_hot_pixels}
    fields.setdefault("pulses", max(LEAST_PULSES, round(PULSES_PER_SIGNAL_PHOTON * signal)))

    upsample = 1 if upsample is None else upsample
    scene = _prepared(scene, rules, guide)
    scene, lidar = _part_of(scene, replace(rules.instrument, **fields), crop, stride, upsample)
    footprint = Footprint((len(scene.depth) // upsample, scene.depth.shape[1] // upsample), upsample, lidar.beam)
    if rules.falls_off and "background" not in lidar.maps:
        ambient = footprint.collect(scene.intensity[..., None].float())[..., 0].detach().clamp(min=0)
        lidar = replace(lidar, background=_with_mean(ambient, float(fields["background"])))
    # What each point is seen with: the maps of the pixel in whose square it lies.
    point_maps: dict[str, Any] = {key: footprint.repeat(image) for key, image in lidar.maps.items()}
    at_points = replace(lidar, **point_maps)
    truth = _truth_of(scene, at_points, rules, signal, veil, veil_share)
    _warn_of_wrapping(truth, at_points)
    lit = replace(truth, layer_depth=_in_middle_of_bin(truth.layer_depth, at_points)) if rules.rounds_depth else truth
    capture = draw_photons(lit, lidar, seed, upsample=upsample).changed(truth=truth)
    if guide is not None and guide is not False:
        capture = with_guide(capture, scene.intensity if scene.colour is None else scene.colour)
    return capture.with_instrument(**unknown) if unknown else capture


@torch.no_grad()
def draw_photons(truth: Truth, instrument: Instrument, seed: int | None = 0, *, upsample: int = 1) -> Capture:
    """Draw a capture. The instrument needs a pulse, a background, and a period or a gate.

    Args:
        upsample: how many of the truth's points lie along the side of a pixel.
    """
    if seed is None:  # torch gives each worker of a DataLoader its own stream, and a new one in each epoch
        seed = int(torch.randint(2**62, (), device="cpu"))
    check_number("seed", seed, whole=True)
    truth = replace(truth, **{name: image.cpu() for name, image in vars(truth).items() if image is not None})
    instrument = instrument.to("cpu")
    if instrument.pulse is None or instrument.background is None:
        raise InputError("To draw photons, the instrument needs a pulse and a background.")
    check_upsample(upsample, (1, 1))
    if any(side % upsample for side in truth.depth.shape):
        raise InputError(f"upsample={upsample} does not divide the truth's shape {tuple(truth.depth.shape)}.")
    height, width = (side // upsample for side in truth.depth.shape)
    mask = torch.zeros(height, width, dtype=torch.bool) if instrument.mask is None else instrument.mask
    plain: dict[str, Any] = {key: word for key, word in PLAIN_PROFILES.items() if getattr(instrument, key) is None}
    model = PhotonModel(replace(_gated(instrument), mask=mask, **plain), (height, width))
    footprint, signal = model.footprint(upsample), truth.layer_signal
    returned = signal.sum(dtype=torch.float64) / upsample**2
    expected = float(returned + model.background.photons.sum(dtype=torch.float64))
    if expected > MAX_PHOTONS:
        raise InputError(
            f"That is {expected:.2g} photons, over the limit of {MAX_PHOTONS:,}; lower signal or background."
        )
    rng = np.random.default_rng(seed)
    step = max(1, int(PHOTONS_AT_ONCE * height / (expected + 1)))
    response = torch.ones_like(model.response)
    if footprint.kernel.numel() > 1:
        step = max(1, min(step, PHOTONS_AT_ONCE // (width * footprint.kernel.numel())))
        # The truth holds the response of each point's own pixel, but its light counts where it is collected.
        response = model.response
        signal = signal / footprint.repeat(response)
    bands = []
    for top in range(0, height, step):
        rows = slice(top, min(top + step, height))
        depths, signals = footprint.points(truth.layer_depth, signal, rows)
        pixel, tick, is_signal = draw(model, rows, depths, signals * response[rows], rng)
        bands.append(order_events(pixel, tick, 0, (rows.stop - top, width), is_signal))
    ticks, counts, labels = map(
        torch.cat, zip(*((tally.ticks, tally.lengths, label) for tally, label in bands), strict=True)
    )
    origin = model.instrument.gate_ticks[0]
    return Capture(ticks, counts, model.instrument, origin, labels, truth, upsample=upsample).with_instrument()


def _photon_levels(signal: float, background: Any, level: Any, sbr: float | None) -> tuple[float, Any]:
    """The signal and the background, from whichever arguments give them."""
    if level is not None:
        is_default = isinstance(background, int | float) and (signal, background) == (
            DEFAULT_SIGNAL,
            DEFAULT_BACKGROUND,
        )
        if sbr is not None or not is_default:
            raise InputError("level sets both signal and background. Leave out signal, background and sbr, or level.")
        return parse_level(level)
    check_number("signal", signal)
    if sbr is not None:
        check_number("sbr", sbr, exclusive=True)
        return signal, signal / sbr
    if background is None or np.isscalar(background) and not isinstance(background, str):
        check_number("background", background)
    return signal, background


def _instrument_fields(
    given: dict[str, Any], usual: Instrument, pulse: Pulse | None, flat_share: Tensor | None
) -> dict[str, Any]:
    """The fields of `Instrument` for the keys `given`. Those to be estimated, and an absent period, are None."""
    if pulse is not None and not (given["pulse_sigma"] is None and given["pulse_shape"] is None):
        raise InputError("pulse, pulse_sigma and pulse_shape all describe the pulse. Give one.")
    # A tensor stays itself, so that gradients reach it through the capture's model.
    kept: dict[str, Any] = {key: value for key, value in given.items() if isinstance(value, Tensor)}
    kept = {key: value for key, value in kept.items() if key not in (*CURVES, "mask", "pulse_sigma")}
    typed: dict[str, Any] = {key: value for key, value in given.items() if key not in kept}
    if typed.get("bin_width") is None:
        typed["bin_width"] = usual.bin_width
    fields = instrument_fields(**typed)
    fields |= {key: None for key in ("period", "pulses") if key in given and given[key] is None}
    kept |= {key: value for key, value in {"pulse": pulse, "flat_share": flat_share}.items() if value is not None}
    return fields | {key: value.cpu() if isinstance(value, Tensor) else value for key, value in kept.items()}


def _to_forget(fields: dict[str, Any], calibration: str) -> dict[str, Any]:
    """The changes that take from the capture's instrument what a method is to estimate."""
    if str(calibration).lower() not in ("true", "estimated"):
        raise InputError(f"calibration must be true or estimated, not {calibration!r}.")
    unknown: dict[str, Any] = {key: None for key in ESTIMABLE if key in fields and fields[key] is None}
    if str(calibration).lower() == "estimated":
        unknown |= {key: None for key in ESTIMABLE if not isinstance(fields.get(key), str)}  # "flat" is a premise
    return unknown | ({"estimate_pulse_shape": True} if fields.get("estimate_pulse_shape") else {})


def _prepared(scene: Scene | str | os.PathLike[str], rules: Protocol, guide: Any) -> Scene:
    """The scene as the protocol wants it, with the user's `guide` as its colour."""
    if not isinstance(scene, Scene | str | os.PathLike):
        raise InputError("scene must be a Scene, a name or a path. Make one of arrays with Scene.from_rgbd.")
    scene = (scene if isinstance(scene, Scene) else load_scene(scene)).map_images(lambda image: image.detach().cpu())
    if rules.falls_off and ((scene.depth == 0) & (scene.intensity > 0)).any():  # a hole would take all of the signal
        filled = Scene.from_rgbd(scene.depth, scene.intensity, depth_scale=1)
        known = (scene.depth > 0) if scene.known is None else (scene.depth > 0) & scene.known
        scene = replace(scene, depth=filled.depth, known=known)
    if not (isinstance(guide, bool | None) or (isinstance(guide, str) and guide == OWN_GUIDE)):
        height, width = scene.depth.shape
        view = interpolate(read_guide(guide, (height, width))[None], (height, width), mode="bilinear", antialias=True)
        scene = replace(scene, colour=view[0].expand(3, -1, -1).permute(1, 2, 0))
    return rules.prepare(scene)


def _part_of(scene: Scene, lidar: Instrument, crop: Any, stride: int, upsample: int) -> tuple[Scene, Instrument]:
    """The chosen pixels of the scene, and of the instrument's maps."""
    check_number("stride", stride, 1, whole=True)
    height, width = scene.depth.shape
    rows, cols = (slice(part.start, part.stop, stride) for part in Request(crop=crop).choose_crop((height, width)))
    part = scene.crop(rows, cols)
    maps: dict[str, Any] = {
        key: image[rows, cols] for key, image in lidar.maps.items() if image.shape == (height, width)
    }
    lidar = replace(lidar, **maps)
    check_upsample(upsample, (1, 1))
    height, width = (side // upsample for side in part.depth.shape)
    if not height * width:
        raise InputError(f"upsample={upsample} is more than the scene's {tuple(part.depth.shape)} points. Lower it.")
    lidar.check_maps((height, width))
    return part.crop(slice(height * upsample), slice(width * upsample)), lidar


def _truth_of(
    scene: Scene, lidar: Instrument, rules: Protocol, signal: float, veil: float | None, veil_share: float
) -> Truth:
    """The depth and the mean signal photons of each return."""
    brightness = scene.intensity / scene.depth.clamp(min=NEAREST_DEPTH) ** 2 if rules.falls_off else scene.intensity
    depths, signals = scene.depth[None], _with_mean(brightness, signal)[None]
    if veil is not None:
        check_number("veil", veil, exclusive=True)
        check_number("veil_share", veil_share, 0, 1)
        sheet = torch.ones_like(depths)
        depths, order = torch.cat([veil * sheet, depths]).sort(0)
        signals = torch.cat([veil_share * signal * sheet, (1 - veil_share) * signals]).gather(0, order)
    response = PhotonModel(_gated(lidar), (len(scene.depth), scene.depth.shape[1])).response.detach()
    return Truth(depths, signals * response, scene.known)


def _in_middle_of_bin(depth: Tensor, lidar: Instrument) -> Tensor:
    """The depths whose returns arrive in the middle of the same bins."""
    offset = torch.as_tensor(lidar.time_offset, dtype=torch.float64).detach()
    tick = ((2 * depth.double() / lidar.speed_of_light + offset) / lidar.bin_width).floor()
    return ((tick + 0.5) * lidar.bin_width - offset) * lidar.speed_of_light / 2


def _warn_of_wrapping(truth: Truth, lidar: Instrument) -> None:
    """A return that arrives a period after the gate has opened is recorded as a near one of the next pulse."""
    if lidar.period is None:
        return
    opening = (0.0 if lidar.gate is None else lidar.gate[0]) - torch.as_tensor(lidar.time_offset).detach()
    farthest = (opening.clamp(min=0) + lidar.period) * lidar.speed_of_light / 2
    wraps = ((truth.layer_depth >= farthest) & (truth.layer_signal > 0)).any(0)
    if wraps.any():
        deepest, limit = float(truth.layer_depth.max()), float(farthest.min())
        cure = "Lengthen instrument.period."
        if limit / 100 < deepest / 1000 < limit:
            cure = "If they are millimetres, give Scene.from_rgbd depth_scale=0.001; else lengthen instrument.period."
        warn(
            f"The depths reach {deepest:.4g} m, so {wraps.float().mean():.1%} of them wrap round the period, which "
            f"ends at {limit:.4g} m. {cure}"
        )


def _gated(instrument: Instrument) -> Instrument:
    if instrument.gate is None and instrument.period is not None:
        return replace(instrument, gate=(0.0, instrument.period))
    return instrument


def _with_mean(image: Tensor, mean: float) -> Tensor:
    return image * (mean / float(image.mean())) if image.any() else image

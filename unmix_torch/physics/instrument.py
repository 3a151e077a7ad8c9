"""What is known of the lidar that made a capture."""

import math
from dataclasses import dataclass, replace
from typing import Any, Literal

import torch
from torch import Tensor

from unmix_torch.errors import InputError, check_number, plain
from unmix_torch.physics.detector import Detector, choose_detector
from unmix_torch.physics.footprint import check_beam
from unmix_torch.physics.profile import TimeProfile
from unmix_torch.physics.pulse import Pulse
from unmix_torch.physics.time_axis import TimeAxis

SPEED_OF_LIGHT = 299_792_458.0
MAX_SPAN = 1_000_000_000  # ticks in the gate: two spans must fit an int32
PLAIN_PROFILES = {"background_shape": "flat", "tick_widths": "even"}
MOST_REFRACTIVE_INDEX = 5.0  # above that of any transparent solid
KEEP: Any = ...  # the default of a keyword for which None is a value


@dataclass(frozen=True, eq=False)
class Instrument:
    """Times are in seconds, and a map is an (H, W) tensor. `None` means unknown: calibration estimates it.

    Attributes:
        bin_width: the length of a tick.
        period: the pulse repetition period.
        gate: the times [start, stop) that were recorded.
        pulse: the pulse's shape.
        background: mean background photons that arrive at a pixel within the gate; a number or a map.
        mask: a map, true for the pixels to ignore, such as hot ones.
        pulses: laser pulses a pixel (the paper's Nr); a number or a map.
        gain: signal photons a pulse from a perfect reflector (the paper's eta * S); a number or a map.
        time_offset: the time at which a surface at depth 0 would appear; a number or a map.
        background_shape: how the background is spread in time.
        tick_widths: the relative widths of the timer's ticks.
        detector: `linear`, `first_photon`, `free_running`, or a `Detector`.
        dead_time: how long a `free_running` detector is blind after a photon.
        dark_rate: a map of the pixels' dark counts, in any unit. It sharpens an estimated background.
        flat_share: a map of the share of `background` that is flat in time, whatever its shape.
        estimate_pulse_shape: whether calibration, if `pulse` is unknown, finds its shape and not only a width.
        estimate_hot_pixels: whether calibration looks for hot pixels although there is a `mask`, and adds them to it.
        beam: how a pixel collects light from around it: a Gaussian's standard deviation in pixels, or a kernel, which
            is the image that the lidar makes of a point in its middle element. None and 0 mean no blur.
        refractive_index: of the medium between the lidar and the scene, such as 1.33 for water.
    """

    bin_width: float
    period: float | None = None
    gate: tuple[float, float] | None = None
    pulse: Pulse | None = None
    background: float | Tensor | None = None
    mask: Tensor | None = None
    pulses: int | Tensor | None = None
    gain: float | Tensor = 1.0
    time_offset: float | Tensor = 0.0
    background_shape: TimeProfile | Literal["flat"] | None = None
    tick_widths: TimeProfile | Literal["even"] | None = None
    detector: str | Detector = "linear"
    dead_time: float | Tensor | None = None
    dark_rate: Tensor | None = None
    flat_share: Tensor | None = None
    estimate_pulse_shape: bool = False
    estimate_hot_pixels: bool = False
    beam: float | Tensor | None = None
    refractive_index: float = 1.0

    def __post_init__(self) -> None:
        for name, image in self.maps.items():
            if image.dtype == torch.float64:  # not every device has it, and it would spread to the results
                object.__setattr__(self, name, image.float())
        check_beam(self.beam)
        check_number("instrument.refractive_index", self.refractive_index, 0, MOST_REFRACTIVE_INDEX, exclusive=True)
        check_number("instrument.bin_width", self.bin_width, exclusive=True)
        if self.period is not None:
            check_number("instrument.period", self.period, self.bin_width, exclusive=True)
        if isinstance(self.background, Tensor) and not (self.background.isfinite() & (self.background >= 0)).all():
            raise InputError("instrument.background holds negative or missing values; give mean photon counts.")
        self._check("gain", exclusive=True)
        self._check("time_offset", -math.inf)
        self._check("pulses", 1, whole=not isinstance(self.pulses, Tensor))
        self._check("dead_time", exclusive=True)
        for key in ("background", "dark_rate"):
            self._check(key)
        self._check("flat_share", 0, 1)
        for key, word in PLAIN_PROFILES.items():
            value = getattr(self, key)
            if not (isinstance(value, TimeProfile | None) or (isinstance(value, str) and value == word)):
                raise InputError(f"instrument.{key} must be estimate, {word} or a profile, not {value!r}.")
        if self.gate is not None:
            self._check_gate(self.gate)
        self._check_detector()

    def _check(self, key: str, *bounds: float, **rules: bool) -> None:
        value = getattr(self, key)
        for extreme in value.detach().aminmax() if isinstance(value, Tensor) else () if value is None else [value]:
            check_number(f"instrument.{key}", plain(extreme), *bounds, **rules)

    def _check_detector(self) -> None:
        detector = choose_detector(self.detector)
        if detector is None and self.dead_time is not None:
            raise InputError("instrument.dead_time needs instrument.detector=free_running; give both, or neither.")
        if detector and (missing := [f"instrument.{key}" for key in detector.needs if getattr(self, key) is None]):
            raise InputError(f"instrument.detector={detector.name} needs {' and '.join(missing)}; give that too.")

    def changed(
        self,
        *,
        bin_width: float = KEEP,
        period: float | None = KEEP,
        gate: tuple[float, float] | None = KEEP,
        pulse: Pulse | None = KEEP,
        background: float | Tensor | None = KEEP,
        mask: Tensor | None = KEEP,
        pulses: int | Tensor | None = KEEP,
        gain: float | Tensor = KEEP,
        time_offset: float | Tensor = KEEP,
        background_shape: TimeProfile | Literal["flat"] | None = KEEP,
        tick_widths: TimeProfile | Literal["even"] | None = KEEP,
        detector: str | Detector = KEEP,
        dead_time: float | Tensor | None = KEEP,
        dark_rate: Tensor | None = KEEP,
        flat_share: Tensor | None = KEEP,
        estimate_pulse_shape: bool = KEEP,
        estimate_hot_pixels: bool = KEEP,
        beam: float | Tensor | None = KEEP,
        refractive_index: float = KEEP,
    ) -> "Instrument":
        """Replace some fields. A background that was counted in another gate is scaled to the new one, or forgotten."""
        changes = {name: value for name, value in locals().items() if name != "self" and value is not KEEP}
        if "mask" in changes:
            changes.setdefault("estimate_hot_pixels", False)
        new = replace(self, **changes)
        if "background" in changes:
            return new if "flat_share" in changes else replace(new, flat_share=None)
        if self.background is None or self.gate is None or new.gate is None or new.gate_ticks == self.gate_ticks:
            return new
        (first, stop), (new_first, new_stop) = self.gate_ticks, new.gate_ticks
        if isinstance(self.background_shape, TimeProfile) or new_first < first or new_stop > stop:
            return replace(new, background=None, flat_share=None)
        return replace(new, background=self.background * ((new_stop - new_first) / (stop - first)))

    def to(self, device: torch.device | str) -> "Instrument":
        """The instrument with its maps on `device`; itself if they are there already."""
        moved: dict[str, Any] = {name: image.to(device) for name, image in self.maps.items()}
        return self if all(moved[name] is image for name, image in self.maps.items()) else replace(self, **moved)

    @property
    def speed_of_light(self) -> float:
        """Metres a second in the medium. A surface at depth z returns a pulse after 2 z / that, as in equation (1)."""
        return SPEED_OF_LIGHT / self.refractive_index

    @property
    def has_beam(self) -> bool:
        """Whether a pixel collects light from beyond its own square."""
        return self.beam is not None and bool(torch.as_tensor(self.beam).any())

    def pulse_in_ticks(self) -> Pulse:
        """The pulse, integrated over the tick."""
        if self.pulse is None:
            raise InputError("instrument.pulse_sigma is unknown; give it, or calibrate the capture.")
        return self.pulse.in_ticks(self.bin_width)

    def background_map(self, shape: tuple[int, ...], device: torch.device) -> Tensor:
        """`background` as an image."""
        if self.background is None:
            raise InputError("instrument.background is unknown; give it, or calibrate the capture.")
        return torch.as_tensor(self.background, dtype=torch.float32, device=device).expand(shape)

    @property
    def maps(self) -> dict[str, Tensor]:
        """The fields that are maps."""
        images = {name: value for name, value in vars(self).items() if isinstance(value, Tensor) and value.ndim}
        return {name: image for name, image in images.items() if name != "beam"}

    def check_maps(self, shape: tuple[int, ...]) -> None:
        """Refuse maps that are not of an image's `shape`."""
        for name, image in self.maps.items():
            if image.shape != shape:
                raise InputError(f"instrument.{name} has the shape {tuple(image.shape)}; the image has {tuple(shape)}.")

    @property
    def axis(self) -> TimeAxis:
        first, stop = self.gate_ticks
        return TimeAxis(stop - first, self.cyclic)

    def _check_gate(self, gate: tuple[float, float]) -> None:
        if len(gate) != 2:
            raise InputError(f"instrument.gate must be [start,stop], not {list(gate)}.")
        check_number("the start of instrument.gate", gate[0])
        check_number("the stop of instrument.gate", gate[1], gate[0], exclusive=True)
        if self.period is not None and gate[1] - gate[0] > self.period + 1.001 * self.bin_width:
            raise InputError("instrument.gate is longer than instrument.period; check the unit of each (8ns, 100ns).")
        if (gate[1] - gate[0]) / self.bin_width > MAX_SPAN * (1 + 1e-9):
            raise InputError(f"instrument.gate spans over {MAX_SPAN:,} ticks; check its unit (8ns), or narrow it.")

    @property
    def gate_ticks(self) -> tuple[int, int]:
        """The ticks [first, stop) that the gate touches."""
        if self.gate is None:
            raise InputError("instrument.gate is unknown; give it, or calibrate the capture.")
        start, stop = (time / self.bin_width for time in self.gate)
        first = math.floor(start + 1e-3)  # the slack forgives the rounding of seconds
        return first, max(math.ceil(stop - 1e-3), first + 1)

    @property
    def cyclic(self) -> bool:
        """Whether the gate is the whole period, so that its end joins its start."""
        if self.gate is None or self.period is None:
            return False
        return self.gate[1] - self.gate[0] > self.period - 0.999 * self.bin_width

    def summary(self) -> dict[str, Any]:
        """The values by their config keys, in SI units; the mean of a map. Absent effects are left out."""

        def mean(value: Any) -> Any:
            return float(value.detach().float().mean()) if isinstance(value, Tensor) else value

        detector = choose_detector(self.detector)
        unusual = {
            "background_shape": "shaped" if isinstance(self.background_shape, TimeProfile) else None,
            "tick_widths": "uneven" if isinstance(self.tick_widths, TimeProfile) else None,
            "detector": detector and detector.name,
            "dead_time": mean(self.dead_time),
            "beam": "kernel" if isinstance(self.beam, Tensor) and self.beam.ndim else mean(self.beam),
            "refractive_index": None if self.refractive_index == 1 else self.refractive_index,
        }
        return {
            "bin_width": self.bin_width,
            "period": self.period,
            "gate": None if self.gate is None else list(self.gate),
            "pulse_sigma": None if self.pulse is None else mean(self.pulse.sigma),
            "background": mean(self.background),
            "masked_pixels": 0 if self.mask is None else int(torch.count_nonzero(self.mask)),
            "pulses": mean(self.pulses) or 1,
            "gain": mean(self.gain),
            "time_offset": mean(self.time_offset),
        } | {key: value for key, value in unusual.items() if value is not None}

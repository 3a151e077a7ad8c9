"""Simulating a job's scene."""

from typing import Any

from torch import Tensor

from unmix_torch.calibration import ESTIMABLE
from unmix_torch.capture import Capture
from unmix_torch.cli.job import Job, Metrics
from unmix_torch.errors import InputError, check_number
from unmix_torch.io.captures import save_capture
from unmix_torch.io.options import instrument_fields
from unmix_torch.report.summaries import describe_capture
from unmix_torch.simulation import draw_photons, load_scene, simulate
from unmix_torch.simulation.simulator import PROTOCOLS


def write_simulated(job: Job) -> Metrics:
    path = job.path("capture.npz")
    capture = simulated(job)
    save_capture(capture, path)
    job.say(f"{describe_capture(capture)}\nWrote {path}")
    return {"photons": capture.photons}


def simulated(job: Job, index: int = 0) -> Capture:
    """A capture of the job's scene with this index, with as much of its true calibration as the settings leave it."""
    fields, unknown = _instrument(job.settings)
    options = job.options_of(simulate, "scene") | {"seed": job.settings["seed"] + index}
    if job.settings["sbr"] is not None:
        check_number("sbr", job.settings["sbr"], exclusive=True)
        options["background"] = options["signal"] / job.settings["sbr"]
    check_number("stride", job.settings["stride"], 1)
    scene = load_scene(job.scenes[index])
    shape = scene.depth.shape
    window = (slice(None), slice(None)) if job.settings["crop"] is None else job.crop(shape)
    rows, cols = (slice(part.start, part.stop, job.settings["stride"]) for part in window)
    fields |= {key: image[rows, cols] for key, image in fields.items() if getattr(image, "shape", None) == shape}
    ambient = fields.pop("background") if isinstance(fields.get("background"), Tensor) else None
    capture = simulate(scene.crop(rows, cols), **options | fields)
    if ambient is not None and capture.truth:  # `simulate` takes a level, and makes the protocol's map of it
        capture = draw_photons(capture.truth, capture.instrument.changed(background=ambient), options["seed"])
    return capture.with_instrument(**unknown) if unknown else capture


def _instrument(settings: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The fields that replace the protocol's, and the changes that then make the instrument forget."""
    calibration = settings.get("calibration", "true").lower()
    if calibration not in ("true", "estimated"):
        raise InputError(f"calibration must be true or estimated, not {settings['calibration']!r}.")
    protocol = PROTOCOLS.get(settings["protocol"], PROTOCOLS["paper"])  # `simulate` refuses an unknown one
    given = {key: value for key, value in settings["instrument"].items() if value is not None}
    given.setdefault("bin_width", protocol.bin_width)
    fields = instrument_fields(**given)
    unknown = {key: fields.pop(key) for key in list(fields) if fields[key] is None or key == "estimate_pulse_shape"}
    if calibration == "estimated":
        unknown |= {key: None for key in ESTIMABLE if not isinstance(fields.get(key), str)}  # `flat` is a premise
    return fields, unknown

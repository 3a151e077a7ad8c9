"""`unmix calibrate`: writes what a flat target says of an instrument as a config, with its maps beside it."""

import shlex
from pathlib import Path
from typing import Any

import numpy as np
from hydra.core.hydra_config import HydraConfig
from omegaconf import OmegaConf

from unmix_torch.cli.job import Job
from unmix_torch.cli.reading import read
from unmix_torch.errors import InputError
from unmix_torch.io.atomic import atomic_path
from unmix_torch.physics import Instrument, MeasuredPulse, TimeProfile
from unmix_torch.report.summaries import describe_capture

FORMAT_VERSION = 1
KEPT_KEYS = ("bin_width", "period", "detector", "dead_time", "refractive_index")  # as typed; others vary by capture
HEADER = f"""# A rig's calibration, format version {FORMAT_VERSION}. Keep its files together.
# Use with: --config-dir THIS_FOLDER --config-name rig
"""


def calibrate_rig(job: Job) -> dict[str, Any]:
    from unmix_torch.calibration.rig import measure_rig
    from unmix_torch.report.plots import rig as picture

    paths = {name: job.path(name) for name in ("rig.yaml", "rig.npz", "pulse.csv", "rig.png")}
    capture = read(job)
    job.say(f"{job.file}: {describe_capture(capture)}")
    rig = measure_rig(capture, job.settings["distance"])
    arrays = {key: rig.maps[key].numpy() for key in ("time_offset", "gain", "dark_rate", "mask")}
    if isinstance(widths := rig.tick_widths, TimeProfile):
        arrays["tick_widths"] = np.c_[widths.first + widths.stride * np.arange(len(widths.values)), widths.values]
    keys = {key: value for key in KEPT_KEYS if (value := job.settings["instrument"].get(key)) is not None}
    if rig.has_beam:
        beam = np.asarray(rig.beam)
        arrays |= {"beam": beam} if beam.ndim else {}
        keys |= {} if beam.ndim else {"beam": float(beam)}
    keys |= {key: _beside_config(f"rig.npz:{key}") for key in arrays} | _write_pulse(job, rig)
    with atomic_path(paths["rig.npz"]) as temporary:
        np.savez_compressed(temporary, allow_pickle=False, format_version=FORMAT_VERSION, **arrays)
    job.write("rig.yaml", HEADER + OmegaConf.to_yaml({"defaults": ["command", "_self_"], "instrument": keys}))
    job.draw("rig.png", picture(rig))
    delay, gain = arrays["time_offset"] * 1e12, arrays["gain"]
    job.say(
        f"Pulse sigma {rig.summary()['pulse_sigma'] * 1e12:.3g} ps; delay {delay.mean():.0f} ± {delay.std():.0f} ps; "
        f"gain ± {gain.std() / gain.mean():.1%}; {arrays['mask'].sum():,} bad pixels; "
        f"{'uneven' if 'tick_widths' in arrays else 'no uneven'} ticks.\n"
        f"Wrote {job.folder}: see rig.png. Use it with:\n"
        f"  unmix reconstruct FILE {shlex.join(['--config-dir', str(job.folder), '--config-name', 'rig'])}"
    )
    return {}


def _write_pulse(job: Job, rig: Instrument) -> dict[str, Any]:
    """The key that gives the pulse; its file is written."""
    if not isinstance(pulse := rig.pulse, MeasuredPulse):
        return {"pulse_sigma": rig.summary()["pulse_sigma"]}
    samples = np.pad(pulse.samples, len(pulse.samples))  # so that no reader takes its tail for a floor
    lines = (f"{index * pulse.spacing * 1e12:.9g},{share:.6g}\n" for index, share in enumerate(samples))
    job.write("pulse.csv", "time (ps),share\n" + "".join(lines))
    return {"pulse_shape": _beside_config("pulse.csv")}


def _beside_config(name: str) -> str:
    return f"${{rig:{FORMAT_VERSION},{name}}}"


def _find(version: int, name: str) -> str:
    """The path of a rig's file, wherever its folder has been moved to."""
    if version != FORMAT_VERSION:
        raise InputError(f"This rig has format version {version}; calibrate again, or use the release that wrote it.")
    sources = HydraConfig.get().runtime.config_sources
    return str(Path(next((source.path for source in sources if source.provider == "command-line"), "."), name))


OmegaConf.register_new_resolver("rig", _find, replace=True)

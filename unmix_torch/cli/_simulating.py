"""`unmix simulate`, and the simulation of any job's scene."""

from unmix_torch.capture import Capture
from unmix_torch.cli.job import Job, Metrics
from unmix_torch.cli.schemas import scene_keys
from unmix_torch.io.captures import save_capture
from unmix_torch.report.summaries import describe_capture
from unmix_torch.simulation import simulate


def write_simulated(job: Job) -> Metrics:
    path = job.path("capture.npz")
    capture = simulated(job)
    save_capture(capture, path)
    job.say(f"{describe_capture(capture)}\nWrote {path}")
    return {"photons": capture.photons}


def simulated(job: Job, index: int = 0) -> Capture:
    """A capture of the job's scene with this index."""
    keys = {key: job.settings[key] for key in scene_keys()}
    keys |= {"scene": job.scenes[index], "seed": job.settings["seed"] + index}
    instrument = {key: value for key, value in job.settings["instrument"].items() if value is not None}
    if "background" in instrument:  # it replaces the background, however that was given
        keys["sbr"] = None
    return simulate(**keys | instrument)

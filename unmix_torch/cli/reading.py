"""Reading a job's file, and `unmix inspect`."""

from pathlib import Path
from typing import Any

from unmix_torch.calibration import calibrate
from unmix_torch.capture import Capture
from unmix_torch.cli.job import Job
from unmix_torch.cli.schemas import reader_keywords
from unmix_torch.errors import warn
from unmix_torch.io import load
from unmix_torch.io.layouts.picture import doubt_arrangement
from unmix_torch.report import plots
from unmix_torch.report.summaries import describe_capture, describe_instrument


def read(job: Job, file: Path | None = None) -> Capture:
    """The capture in `file`, or in the job's only one, not yet calibrated. Says what reading inferred, and left out."""
    keys = {key: job.settings[key] for key in reader_keywords() if key in job.settings}
    capture = load(file or job.file, **keys, **job.settings["instrument"])
    for note in capture.notes:
        job.say(note)
    return capture


def inspect(job: Job) -> dict[str, Any]:
    capture = read(job)
    counts = capture.counts
    job.say(f"{job.file}: {describe_capture(capture)}")
    job.say(
        f"{(counts == 0).float().mean():.1%} of the pixels are empty; the fullest has {int(counts.max()):,} photons"
    )
    if capture.photons:
        first, last = (int(tick) + capture.origin for tick in capture.tally.ticks.aminmax())
        job.say(f"Ticks {first:,} to {last:,}" + "; holds its true scene" * (capture.truth is not None))
    if job.settings["crop"] is None and (doubt := doubt_arrangement(capture, job.settings["scan"])):
        warn(doubt)
    capture = calibrate(capture)
    job.say(describe_instrument(capture.instrument.summary(), capture.estimated))
    background = float(capture.background[capture.live].mean())
    signal = max(float(capture.counts[capture.live].float().mean()) - background, 0)
    ratio = f", a signal-to-background ratio of {signal / background:.3g}" if background else ""
    job.say(f"That leaves {signal:.3g} signal photons a pixel{ratio}")
    job.draw("inspection.png", plots.inspection(capture))
    job.say(f"Wrote {job.path('inspection.png')}")
    return {"signal": signal, "background": background}

"""`unmix reconstruct` with `frames_per_image`."""

import time
from typing import Any

from torch import nn

from unmix_torch.cli import console
from unmix_torch.cli.job import Job
from unmix_torch.errors import InputError
from unmix_torch.movie import reconstruct_movie
from unmix_torch.report.summaries import describe_instrument
from unmix_torch.result import Result


def make_movie(job: Job, method: nn.Module) -> dict[str, Any]:
    started, totals = time.perf_counter(), {"images": 0, "valid_share": 0.0, "seconds": 0.0}
    if job.settings.get("truth") is not None:
        raise InputError("A movie is not scored. Leave truth out, or make one image with frames=[start,stop]")
    keys = job.options_of(reconstruct_movie, "method", "instrument") | job.settings["instrument"]
    movie = reconstruct_movie(job.file, method, **keys)
    for note in (said := list(movie.notes)):
        job.say(note)
    frames = "one frame" if movie.frames_per_image == 1 else f"{movie.frames_per_image:,} frames"
    job.say(f"{job.file}: {movie.images:,} images of {movie.shape[0]} rows x {movie.shape[1]} columns, {frames} each")
    job.say(describe_instrument(movie.instrument.summary(), movie.estimated))
    with console.interruptible(), console.counting(movie.images, job.quiet) as advance:

        def count(result: Result) -> None:
            totals["images"] += 1
            totals["valid_share"] += float(result.valid.numpy().mean())
            totals["seconds"] += result.seconds
            advance()

        if job.settings["save"]:
            try:
                movie.save(
                    job.folder,
                    **job.options_of(movie.save),
                    keep=job.inputs,
                    command=job.command_line(),
                    on_image=count,
                )
            except BaseException:
                if movie.saved_in:
                    job.say(f"Stopped early. The images that were finished are in {movie.saved_in}.")
                raise
        for result in movie:
            count(result)
    totals["valid_share"] /= totals["images"]
    for note in movie.notes[len(said) :]:
        job.say(note)
    rate = totals["images"] / (time.perf_counter() - started)
    job.say(f"{rate:.3g} images a second, {totals['valid_share']:.1%} of the pixels valid")
    if job.settings["save"]:
        job.say(f"Wrote {job.folder}: see movie.gif" + " and viewer.html" * job.has_viewer)
    return totals

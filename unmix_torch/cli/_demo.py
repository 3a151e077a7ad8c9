"""`unmix demo`: an evaluation, a comparison, and what to type next."""

import shutil
import sys
from pathlib import Path

from hydra.core.hydra_config import HydraConfig
from torch import nn

from unmix_torch.capture import Capture
from unmix_torch.cli import console
from unmix_torch.cli._reconstructing import evaluate, run_and_save
from unmix_torch.cli._simulating import simulated
from unmix_torch.cli._steps import calibrated_for
from unmix_torch.cli.job import Job, Metrics
from unmix_torch.io import shell
from unmix_torch.methods import running
from unmix_torch.methods.learned import Learned
from unmix_torch.methods.pixelwise import Pixelwise
from unmix_torch.methods.unmixing import Unmixing
from unmix_torch.report.comparison import side_by_side
from unmix_torch.report.metrics import score
from unmix_torch.result import Result

PICTURE = "demo.png"
NEXT = (
    ["inspect", "FILE", "instrument.bin_width=8ps"],
    ["reconstruct", "FILE", "instrument.bin_width=8ps", "method=learned", "formats=[html]", "output=scan"],
)


def demo(job: Job) -> Metrics:
    if job.quiet or not job.settings["save"]:
        return evaluate(job)
    method = featured_method(job)
    capture = calibrated_for(method, simulated(job))
    result, metrics = run_and_save(job, capture, method)
    compare(job, capture, result)
    job.say(what_next(job))
    return metrics


def featured_method(job: Job) -> nn.Module:
    """The best method, unless the user chose one. The config's default stays `unmixing`, whose keys are released."""
    typed = any(key.split(".")[0] in ("method", "weights") for key in job.typed_values())
    return job.method() if typed or HydraConfig.get().job.config_name != "demo" else Learned()


def compare(job: Job, capture: Capture, featured: Result) -> None:
    """Draw the raw photons and the paper's method beside the `featured` result, or beside the best."""
    assert capture.truth is not None

    def run(method: nn.Module) -> Result:
        with console.progress(job.quiet), console.plain_warnings(silent=True):  # the first run has given them
            return running.reconstruct(capture, method, device=job.settings["device"])

    if featured.method["name"] == "unmixing":
        paper, ours = featured, run(Learned())
    else:
        paper, ours = run(Unmixing(seed=job.settings["seed"])), featured
    name = ours.method["name"]
    results = {
        "Raw photons, each pixel alone": run(Pixelwise(estimator="count")),
        "The paper's method (unmixing)": paper,
        "Our best (learned)" if name == "learned" else f"Your choice ({name})": ours,
    }
    job.draw(PICTURE, side_by_side(results, capture.truth))
    job.say("")
    for title, result in results.items():
        job.say(f"  {title:<32}depth RMSE {score(result, capture)['depth_rmse']:.3f} m")


def what_next(job: Job) -> str:
    lines = ["", f"See them side by side in {job.folder / PICTURE}."]
    if job.has_viewer:
        lines.append(f"Open {(job.folder / 'viewer.html').absolute().as_uri()} and click a pixel.")
    lines += ["", "Next, with your own FILE and the length of its tick:"]
    # scripts/run starts the program from an environment that the user has not activated.
    program = shell.quote(sys.argv[0]) if Path(sys.argv[0]).stem == "unmix" and not shutil.which("unmix") else "unmix"
    return "\n".join([*lines, *(f"  {program} {shell.join(words)}" for words in NEXT)])

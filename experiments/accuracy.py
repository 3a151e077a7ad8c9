"""The tables of docs/benchmark.md and docs/accuracy.md. Each study is one `unmix evaluate +experiment=benchmark`.

A study that was cut off goes on where it stopped. It writes all its jobs to results/accuracy_STUDY.csv. Unless --keys
or --output is given, it also puts its tables between their marks in the manual.
"""

import argparse
import re
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from common import RESULTS, Row, make_parser, read_table, run, write_table

from unmix_torch.cli.main import main as unmix
from unmix_torch.io.atomic import atomic_path
from unmix_torch.report.tables import Comparison, markdown_table

DOCS = RESULTS.parents[1] / "docs"
LABELS = ("file", "scene", "level", "seed", "method")
SCORES = (
    "depth_rmse",
    "depth_mae",
    "abs_rel",
    "delta_1.01",
    "delta_1.25",
    "reflectivity_mse_db",
    "coverage",
    "seconds",
)


class Study(NamedTuple):
    """The `keys` that it adds to the benchmark, the `page` that shows it, and the key that makes its `columns`."""

    keys: list[str]
    page: str
    columns: str = "level"
    shows_time: bool = False


STUDIES = {
    "lindell": Study([], "benchmark.md", shows_time=True),
    "lindell_small": Study(["protocol=lindell_small"], "benchmark.md"),
    "paper": Study(
        ["protocol=paper", "calibration=true", "level=2:50", "scene=Art,Bowling1", "seed=0,1"], "accuracy.md", "scene"
    ),
    "histogram": Study(
        ["protocol=histogram", "level=10:2,2:50,1:100", "method=pixelwise,shin,unmixing,soft,learned,oracle"],
        "accuracy.md",
    ),
}


def measure(name: str, study: Study, options: argparse.Namespace) -> None:
    """Run a study, and record it."""
    folder = options.pictures / name
    keys = {word.partition("=")[0]: word for word in (*study.keys, *options.keys)}.values()  # a later one replaces
    launcher = ["hydra/launcher=joblib", f"hydra.launcher.n_jobs={options.workers}"] if options.workers > 1 else []
    words = ["evaluate", "+experiment=benchmark", *keys, *launcher, f"device={options.device}", f"output={folder}"]
    if status := unmix(words):
        sys.exit(status)
    jobs = [_labels_and_scores(row) for row in read_table(folder / "sweep.csv")]
    write_table(options.results / f"accuracy_{name}.csv", jobs)
    if options.results == RESULTS and not options.keys:
        publish(name, study, jobs)


def publish(name: str, study: Study, jobs: list[Row]) -> None:
    """Put the tables of a study's jobs into its page."""
    shown = jobs if study.shows_time else [job | {"seconds": None} for job in jobs]
    _replace_marked(DOCS / study.page, name, lambda metric: _text_of(shown, study.columns, metric))


def _labels_and_scores(row: Row) -> Row:
    job = {key: Path(row[key]).stem if key == "file" else row[key] for key in LABELS if key in row}
    for key in SCORES:
        with suppress(KeyError, ValueError):
            job[key] = float(row[key])
    return job


def _text_of(jobs: list[Row], columns: str, metric: str) -> str:
    """A table of methods against the values of the key `columns`; for the coverage, its range for each method."""
    if metric == "coverage":
        lines = ["| Method | Lowest | Highest |", "| --- | ---: | ---: |"]
        for method in dict.fromkeys(job["method"] for job in jobs if metric in job):
            values = [job[metric] for job in jobs if job["method"] == method]
            lines.append(f"| {method} | {min(values):.1%} | {max(values):.1%} |")
        return "\n".join(lines)
    rows = [job | {"level": job[columns]} for job in jobs]
    if columns == "file":
        rows += [job | {"level": "Mean"} for job in jobs]
    tables = Comparison(rows, LABELS).tables()
    return markdown_table(next(table for table in tables if table.metric == metric))


def _replace_marked(page: Path, name: str, text_of: Callable[[str], str]) -> None:
    """Fill each place between <!-- table NAME METRIC --> and <!-- end -->."""
    place = re.compile(rf"(<!-- table {name} (\S+) -->).*?(<!-- end -->)", re.DOTALL)
    text = place.sub(lambda found: f"{found[1]}\n\n{text_of(found[2])}\n\n{found[3]}", page.read_text("utf-8"))
    with atomic_path(page) as temporary:
        temporary.write_text(text, "utf-8")
    print(f"Wrote the tables into {page}")


def add_options(parser: argparse.ArgumentParser) -> argparse.ArgumentParser:
    parser.add_argument("--keys", nargs="+", default=[], help="more keys for the command, such as method=soft")
    parser.add_argument("--workers", type=int, default=1, help="processes that run jobs side by side")
    return parser


def main(options: argparse.Namespace) -> None:
    for name in options.studies:
        measure(name, STUDIES[name], options)


if __name__ == "__main__":
    parser = add_options(make_parser(__doc__))
    parser.add_argument("--studies", nargs="+", default=list(STUDIES), choices=STUDIES, help="which to run")
    run(main, parser, studies=["histogram"], keys=["scene=Motorcycle", "crop=[234,266,354,386]", "level=10:2"])

"""The table that a paper needs, of methods against light levels, in Markdown and in LaTeX."""

import html
import math
import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import fmean
from typing import Any, NamedTuple

from unmix_torch.report.ranking import CONDITIONS, HIGHER_IS_BETTER, REPEATS, Row

SIGNATURE = "Written by unmix. The next sweep into this folder replaces this file."
TITLES = {
    "depth_rmse": "Depth RMSE in metres",
    "depth_mae": "Mean absolute depth error in metres",
    "abs_rel": "Mean absolute depth error, relative to the true depth",
    "delta_1.01": "Share of the depths within a factor of 1.01 of the true one",
    "delta_1.25": "Share of the depths within a factor of 1.25 of the true one",
    "reflectivity_mse_db": "Reflectivity MSE in dB",
}
LIGHT_KEYS = ("level", "signal", "background", "sbr")
MOST_EXAMPLES, MOST_SETTINGS_SHOWN = 8, 5  # rows of the picture, and its pairs of columns
MOST_ROOMY_COLUMNS = 8  # a table with more is set in smaller type
FAILED = "failed"
LATEX_SIGNS = {sign: f"\\{sign}" for sign in "&%$#_{}"} | {sign: f"{{{sign}}}" for sign in "[]*`"}
LATEX_SIGNS |= {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "|": r"\textbar{}"}
LATEX_SIGNS |= {"<": r"\textless{}", ">": r"\textgreater{}"}


class Entry(NamedTuple):
    """A number as it is printed, and whether it is the best of its column."""

    text: str
    is_best: bool = False


@dataclass(frozen=True)
class Table:
    """`rows` holds, for each method's name, an entry for each of the `columns`."""

    caption: str
    columns: list[str]
    rows: dict[str, list[Entry]]
    metric: str = ""


class Comparison:
    """The jobs of a sweep, by their setting (the method and its keys), their level, and their repeat.

    A level is the light, and any other condition that is swept. A repeat is a scene or a file, and a seed.

    Args:
        jobs: the keys and the metrics of each. One that failed has no metrics.
        swept: the keys that differ among them.
    """

    def __init__(self, jobs: Sequence[Row], swept: Sequence[str]) -> None:
        self._first = jobs[0]
        self._setting_keys = [key for key in swept if key not in CONDITIONS and key != "method"]
        self._level_keys = [key for key in swept if key in CONDITIONS - REPEATS and key not in LIGHT_KEYS]
        self._repeat_keys = [key for key in swept if key in REPEATS]
        self._jobs: dict[str, dict[tuple[Any, ...], dict[str, Row]]] = defaultdict(lambda: defaultdict(dict))
        for job in jobs:
            repeat = tuple(job.get(key) for key in self._repeat_keys)
            self._jobs[self._level_of(job)][repeat][self._setting_of(job)] = job
        self._settings = list(dict.fromkeys(map(self._setting_of, jobs)))
        self._finished = [job for job in jobs if "depth_rmse" in job]

    def tables(self) -> list[Table]:
        """A table for each metric that was measured. The first also has the time of each method."""
        metrics = [metric for metric in TITLES if any(job.get(metric) is not None for job in self._finished)]
        is_timed = any(job.get("seconds") is not None for job in self._finished)
        return [self._table(metric, with_time=is_timed and metric == metrics[0]) for metric in metrics]

    def examples(self) -> dict[str, dict[str, Row]]:
        """A few cases by their titles, each with the finished job of each of the best settings.

        They are one seed of each scene or file; at every level, or if that is too many, at the last.
        """
        cases: dict[tuple[str, str], dict[str, Row]] = {}
        for level in self._jobs:
            for jobs in self._repeats(level):
                job = next(iter(jobs.values()))
                cases.setdefault((level, str(job.get("file") or job.get("scene") or "")), jobs)
        if len(cases) > MOST_EXAMPLES and len({source for _, source in cases}) > 1:
            last_level = list(cases)[-1][0]
            cases = {(level, source): jobs for (level, source), jobs in cases.items() if level == last_level}
        best = sorted(self._settings, key=lambda setting: self._overall(setting, "depth_rmse") or math.inf)
        shown = [setting for setting in self._settings if setting in best[:MOST_SETTINGS_SHOWN]]
        names = _short_names([source for _, source in cases])
        return {
            f"{names[source]}\n{level}".strip(): {setting: jobs[setting] for setting in shown if setting in jobs}
            for (level, source), jobs in list(cases.items())[:MOST_EXAMPLES]
        }

    def _table(self, metric: str, with_time: bool) -> Table:
        means = {level: [self._mean(level, setting, metric) for setting in self._settings] for level in self._jobs}
        numbers = [mean for column in means.values() for mean in column if isinstance(mean, float)]
        decimals = 2 if metric.endswith("_db") else _decimals(numbers, least=4)
        columns = {level: _entries(each, decimals, metric in HIGHER_IS_BETTER) for level, each in means.items()}
        if with_time:
            seconds = [self._overall(setting, "seconds") for setting in self._settings]
            decimals = _decimals([each for each in seconds if each], least=1)
            columns["Seconds"] = _entries([FAILED if each is None else each for each in seconds], decimals, False)
        rows = {name: [column[place] for column in columns.values()] for place, name in enumerate(self._settings)}
        measured = {name: entries for name, entries in rows.items() if any(entry.text for entry in entries)}
        return Table(self._caption(metric, with_time), list(columns), measured, metric)

    def _mean(self, level: str, setting: str, metric: str) -> float | str:
        """The mean over the repeats, or why there is none. One over fewer repeats than the others' would mislead."""
        jobs = [jobs.get(setting, {}) for jobs in self._repeats(level)]
        if not jobs or any("depth_rmse" not in job for job in jobs):
            return FAILED
        return "" if any(job.get(metric) is None for job in jobs) else fmean(job[metric] for job in jobs)

    def _overall(self, setting: str, metric: str) -> float | None:
        values = [job[metric] for job in self._finished if self._setting_of(job) == setting and job[metric] is not None]
        return fmean(values) if values else None

    def _repeats(self, level: str) -> list[dict[str, Row]]:
        """The jobs of each repeat that any setting has finished. A damaged file so costs no method its mean."""
        return [jobs for jobs in self._jobs[level].values() if any("depth_rmse" in job for job in jobs.values())]

    def _caption(self, metric: str, with_time: bool) -> str:
        counts = {key: len({job.get(key) for job in self._finished}) for key in self._repeat_keys}
        over = " and ".join(f"{count} {key}{'s' * (count != 1)}" for key, count in counts.items())
        sentences = [TITLES[metric] + (f", as the mean over {over}." if over else ".")]
        if "protocol" in self._first and "protocol" not in self._level_keys:
            sentences.append(f"The protocol is {self._first['protocol']}.")
        if any(key in self._first for key in LIGHT_KEYS):
            sentences.append("A level is signal:background, in mean photons a pixel.")
        if self._first.get("align") and "align" not in self._level_keys:
            sentences.append("The median error is removed.")
        if lost := sum(len(repeats) - len(self._repeats(level)) for level, repeats in self._jobs.items()):
            sentences.append(f"Cases that failed for every method are left out: {lost}.")
        sentences.append("The best of each column is bold.")
        return " ".join([*sentences, *(["Seconds are for one image, without calibration."] if with_time else [])])

    def _setting_of(self, job: Row) -> str:
        keys = [f"{key.removeprefix('method.')}={_plain(job[key])}" for key in self._setting_keys if key in job]
        name = str(job.get("method._target_", "")).rpartition(".")[2] or str(job.get("method", "method"))
        return ", ".join([name, *keys])

    def _level_of(self, job: Row) -> str:
        light = [str(job["level"])] if job.get("level") is not None else []
        if not light and "signal" in job:
            background = job["signal"] / job["sbr"] if job.get("sbr") else job["background"]
            light = [f"{job['signal']:g}:{background:g}"]
        return ", ".join([*light, *(f"{key}={_plain(job.get(key))}" for key in self._level_keys)]) or "Mean"


def as_markdown(tables: Sequence[Table]) -> str:
    """A page with each table under its caption."""
    parts = [part for table in tables for part in (_markdown_text(table.caption), markdown_table(table))]
    return "\n\n".join([f"<!-- {SIGNATURE} -->", *parts]) + "\n"


def markdown_table(table: Table) -> str:
    lines = [["Method", *map(_markdown_text, table.columns)], ["---", *["---:"] * len(table.columns)]]
    for name, entries in table.rows.items():
        lines.append([_markdown_text(name), *(f"**{text}**" if is_best else text for text, is_best in entries)])
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def as_latex(tables: Sequence[Table]) -> str:
    r"""Floats for `\input`, which need no package. Twelve levels fit the width of a page of two columns."""

    def number(entry: Entry) -> str:
        text = entry.text.replace("-", "$-$")
        return rf"\textbf{{{text}}}" if entry.is_best else text

    lines = [f"% {SIGNATURE}"]
    for table in tables:
        lines += ["", r"\begin{table*}", r"\centering", rf"\caption{{{_latex_text(table.caption)}}}"]
        size = r"\scriptsize\setlength{\tabcolsep}{3pt}" if len(table.columns) > MOST_ROOMY_COLUMNS else r"\small"
        lines += [size, rf"\begin{{tabular}}{{l{'r' * len(table.columns)}}}"]
        lines += [r"\hline", " & ".join(["Method", *map(_latex_text, table.columns)]) + r" \\", r"\hline"]
        lines += [" & ".join([_latex_text(name), *map(number, each)]) + r" \\" for name, each in table.rows.items()]
        lines += [r"\hline", r"\end{tabular}", r"\end{table*}"]
    return "\n".join(lines) + "\n"


def is_ours(path: Path) -> bool:
    """Whether the file is a table that a sweep wrote, and not a user's own of that name."""
    try:
        with path.open("rb") as file:
            return SIGNATURE.encode() in file.readline()
    except OSError:
        return False


def _entries(values: Sequence[float | str], decimals: int, higher: bool) -> list[Entry]:
    """A column. Values that are equal as they are printed tie."""
    numbers = [round(value, decimals) for value in values if not isinstance(value, str)]
    best = (max if higher else min)(numbers, default=None)
    return [
        Entry(value) if isinstance(value, str) else Entry(f"{value:.{decimals}f}", round(value, decimals) == best)
        for value in values
    ]


def _decimals(numbers: Sequence[float], least: int) -> int:
    """Enough to show two digits of the smallest number, up to three more than `least`."""
    smallest = min((abs(number) for number in numbers if number), default=1.0)
    return min(max(least, 1 - math.floor(math.log10(smallest))), least + 3)


def _short_names(paths: Sequence[str]) -> dict[str, str]:
    """The last part of each path, unless two share it."""
    names = {path: Path(path).name for path in paths}
    return names if len(set(names.values())) == len(names) else {path: path for path in paths}


def _plain(value: Any) -> str:
    return f"{value:.12g}" if isinstance(value, float) else str(value)


def _markdown_text(text: str) -> str:
    """An underscore between two letters or digits emphasises nothing, so it stays as it is."""
    escaped = re.sub(r"[\\`*\[\]|]|(?<![^\W_])_|_(?![^\W_])", r"\\\g<0>", " ".join(text.split()))
    return html.escape(escaped, quote=False).replace("$", "&#36;").replace("~", "&#126;")


def _latex_text(text: str) -> str:
    """Braces keep a bracket or a star from being read as part of the line break before it, and hyphens apart."""
    escaped = "".join(LATEX_SIGNS.get(sign, sign) for sign in " ".join(text.split()))
    return re.sub("-(?=-)", "-{}", escaped)

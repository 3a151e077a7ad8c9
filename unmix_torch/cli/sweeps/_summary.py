"""The end of a sweep: its tables and pictures, the best setting, and the failures."""

import sys
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from unmix_torch.cli.console import describe_errors
from unmix_torch.cli.sweeps._ledger import TABLE_FILE, Outcome, write_rows
from unmix_torch.errors import InputError
from unmix_torch.io import shell
from unmix_torch.io.atomic import atomic_path
from unmix_torch.report import tables
from unmix_torch.report.previews import PREVIEW_FILE, Preview
from unmix_torch.report.ranking import Ranking, Row, rank

RANKED = ("depth_rmse", "reflectivity_mse_db", "held_out_score")
SOME_FAILED = 1
MOST_SPARE_NAMES = 9
FORMATS = {"table.md": tables.as_markdown, "table.tex": tables.as_latex}


def choose_objective(outcomes: list[Outcome], asked: str | None) -> str | None:
    """The metric that decides: the one `asked` for, else the depth's error, else the score of the held-out photons."""
    finished = [outcome.metrics for outcome in outcomes if not outcome.error]
    if asked is None:
        return next((key for key in RANKED if finished and all(key in metrics for metrics in finished)), None)
    if finished and not any(asked in metrics for metrics in finished):
        raise InputError(f"objective={asked} is not measured here; choose from {', '.join(finished[0])}.")
    return asked


def conclude(
    outcomes: list[Outcome], root: Path, asked: str | None, higher: bool | None, usual: Mapping[str, Any]
) -> int:
    """Write the tables and the pictures, print the best setting and the failures, and return the exit status.

    Args:
        asked: the key `objective`.
        higher: whether more of the objective is better, where the user says so.
        usual: the values of some keys in the jobs for which they were not typed.
    """
    failed = [outcome for outcome in outcomes if outcome.error]
    table = _write(root / TABLE_FILE, partial(write_rows, outcomes))
    print(f"{len(outcomes) - len(failed)} of {len(outcomes)} jobs finished. Wrote {table}")
    _remove_earlier(root)
    if len(failed) == len(outcomes) and all(outcome.refused for outcome in failed):
        raise InputError(f"Every job was refused. The first: {failed[0].error}")
    objective = choose_objective(outcomes, asked)
    measured = list(dict.fromkeys(key for outcome in outcomes for key in outcome.metrics))
    metrics = [key for key in dict.fromkeys([objective, *RANKED]) if key is not None and key in measured]
    # A metric of `inspect` may have the name of a key.
    rows: list[Row] = [outcome.metrics | outcome.typed for outcome in outcomes]
    typed = list(dict.fromkeys(key for outcome in outcomes for key in outcome.typed))
    swept = [key for key in typed if len({row.get(key) for row in rows}) > 1]
    rankings = [rank(rows, swept, key, higher if key == objective else None) for key in metrics]
    if measured:
        from unmix_torch.report.sweep_plots import sweep

        figure = sweep(rows, swept or typed[:1] or ["job"], rankings or [rank(rows, swept, key) for key in measured])
        _write(root / "sweep.png", partial(figure.savefig, format="png"))
    if "depth_rmse" in measured:
        labelled = [{**usual, **row, "folder": outcome.folder} for row, outcome in zip(rows, outcomes, strict=True)]
        _compare(
            tables.Comparison(labelled, swept), root, draws=bool({"method", "level", "scene", "file"} & set(swept))
        )
    for ranking in rankings:
        print(_describe(ranking, rows))
    if rankings:
        _say_more(rankings[0], rows, swept)
    for error in dict.fromkeys(outcome.error for outcome in failed):
        first, *others = (outcome.folder for outcome in failed if outcome.error == error)
        print(f"unmix: {first}{f' and {len(others)} more' * bool(others)} failed: {error}", file=sys.stderr)
    return SOME_FAILED if failed else 0


def _compare(comparison: tables.Comparison, root: Path, draws: bool) -> None:
    """Write the tables of methods against levels, and a picture of their depths and errors."""
    written = []
    for name, spell in FORMATS.items():
        text = spell(comparison.tables())
        write = partial(Path.write_text, data=text, encoding="utf-8", errors="backslashreplace")
        written.append(_write(root / name, write, may_replace=tables.is_ours))
    previews = {
        case: {setting: Preview.load(root / row["folder"] / PREVIEW_FILE) for setting, row in jobs.items()}
        for case, jobs in (comparison.examples() if draws else {}).items()
    }
    if any(preview for jobs in previews.values() for preview in jobs.values()):
        from unmix_torch.report.sweep_plots import depths_and_errors

        written.append(_write(root / "comparison.png", partial(depths_and_errors(previews).savefig, format="png")))
    print(f"Wrote {', '.join(map(str, written))}")


def _write(path: Path, write: Callable[[Path], object], may_replace: Callable[[Path], bool] | None = None) -> Path:
    """Write `path`; or a spare name beside it, if another program has it open or it is the user's own."""
    refusal = None
    for target in (path, *(path.with_stem(f"{path.stem}-{number}") for number in range(2, 2 + MOST_SPARE_NAMES))):
        try:
            if may_replace and target.exists() and not may_replace(target):
                raise InputError(f"{target} is not from a sweep, so it stays as it is.")
            with atomic_path(target) as temporary:
                write(temporary)
        except InputError as error:
            refusal = refusal or error
            continue
        if refusal:
            print(f"warning: {refusal} This sweep's {path.name} is in {target}.", file=sys.stderr)
        return target
    raise refusal or AssertionError


def _remove_earlier(root: Path) -> None:
    """The last sweep's pictures and tables would pass for this one's."""
    own_tables = [root / name for name in FORMATS if tables.is_ours(root / name)]
    for path in (root / "sweep.png", *([root / "comparison.png"] if own_tables else []), *own_tables):
        with suppress(OSError):  # it is open; writing it will say so
            path.unlink()


def _describe(ranking: Ranking, rows: list[Row], where: str = "") -> str:
    best, metric = ranking.best, ranking.metric
    if best is None:
        return f"No setting has a {metric}{where} for all of its jobs, so none is best."
    score = describe_errors({metric: best.mean}) or f"{best.mean:.4g}"
    over = f", the mean of {len(best.scores)} jobs" if len(best.scores) > 1 else ""
    if not ranking.keys:
        return f"Overall{where}: {score}{over}"
    row = next(row for row in rows if tuple(row.get(key) for key in ranking.keys) == best.values)
    setting = shell.join(f"{key}={row[key]}" for key in ranking.keys if key in row)  # a method may lack a key
    return f"Best {metric}{where}: {setting} ({score}{over})"


def _say_more(ranking: Ranking, rows: list[Row], swept: list[str]) -> None:
    """The best setting for each file, and whether a better one may lie outside the sweep."""
    if "file" in swept and ranking.keys:
        for file in dict.fromkeys(row["file"] for row in rows if row.get(ranking.metric) is not None):
            own = rank([row for row in rows if row["file"] == file], swept, ranking.metric, ranking.higher)
            print("  " + _describe(own, rows, f" for {file}"))
    for key, value, side in ranking.edges():
        print(
            f"warning: The best {ranking.metric} lies at the edge of the range, at {key}={value}; try {side} values.",
            file=sys.stderr,
        )

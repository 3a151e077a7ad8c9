"""The end of a sweep: its picture, the best setting, and the failures."""

import shlex
import sys
from pathlib import Path

from unmix_torch.cli.console import describe_errors
from unmix_torch.cli.sweeps._ledger import TABLE_FILE, Outcome
from unmix_torch.errors import InputError
from unmix_torch.io.atomic import atomic_path
from unmix_torch.report.ranking import Ranking, Row, rank

RANKED = ("depth_rmse", "reflectivity_mse_db", "held_out_score")
SOME_FAILED = 1


def choose_objective(outcomes: list[Outcome], asked: str | None) -> str | None:
    """The metric that decides: the one `asked` for, else the depth's error, else the score of the held-out photons."""
    finished = [outcome.metrics for outcome in outcomes if not outcome.error]
    if asked is None:
        return next((key for key in RANKED if finished and all(key in metrics for metrics in finished)), None)
    if finished and not any(asked in metrics for metrics in finished):
        raise InputError(f"objective={asked} is not measured here; choose from {', '.join(finished[0])}.")
    return asked


def conclude(outcomes: list[Outcome], root: Path, asked: str | None, higher: bool | None) -> int:
    """Write `sweep.png`, print the best setting and the failures, and return the exit status.

    Args:
        asked: the key `objective`.
        higher: whether more of the objective is better, where the user says so.
    """
    failed = [outcome for outcome in outcomes if outcome.error]
    print(f"{len(outcomes) - len(failed)} of {len(outcomes)} jobs finished. Wrote {root / TABLE_FILE}")
    (root / "sweep.png").unlink(missing_ok=True)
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

        shown = rankings or [rank(rows, swept, key) for key in measured]
        with atomic_path(root / "sweep.png") as temporary:
            sweep(rows, swept or typed[:1] or ["job"], shown).savefig(temporary, format="png")
    for ranking in rankings:
        print(_describe(ranking))
    if rankings:
        _say_more(rankings[0], rows, swept)
    for error in dict.fromkeys(outcome.error for outcome in failed):
        first, *others = (outcome.folder for outcome in failed if outcome.error == error)
        print(f"unmix: {first}{f' and {len(others)} more' * bool(others)} failed: {error}", file=sys.stderr)
    return SOME_FAILED if failed else 0


def _describe(ranking: Ranking, where: str = "") -> str:
    best, metric = ranking.best, ranking.metric
    if best is None:
        return f"No setting has a {metric}{where} for all of its jobs, so none is best."
    score = describe_errors({metric: best.mean}) or f"{best.mean:.4g}"
    over = f", the mean of {len(best.scores)} jobs" if len(best.scores) > 1 else ""
    if not ranking.keys:
        return f"Overall{where}: {score}{over}"
    setting = shlex.join(f"{key}={value}" for key, value in zip(ranking.keys, best.values, strict=True))
    return f"Best {metric}{where}: {setting} ({score}{over})"


def _say_more(ranking: Ranking, rows: list[Row], swept: list[str]) -> None:
    """The best setting for each file, and whether a better one may lie outside the sweep."""
    if "file" in swept and ranking.keys:
        for file in dict.fromkeys(row["file"] for row in rows if row.get(ranking.metric) is not None):
            own = rank([row for row in rows if row["file"] == file], swept, ranking.metric, ranking.higher)
            print("  " + _describe(own, f" for {file}"))
    for key, value, side in ranking.edges():
        print(
            f"warning: The best {ranking.metric} lies at the edge of the range, at {key}={value}; try {side} values.",
            file=sys.stderr,
        )

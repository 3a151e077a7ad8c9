"""Which setting of a sweep is best."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from statistics import fmean, stdev
from typing import Any

Row = Mapping[str, Any]

HIGHER_IS_BETTER = ("held_out_score", "valid_share", "coverage", "delta_1.01", "delta_1.25")
OBJECTIVES = ("depth_rmse", "depth_mae", "abs_rel", "reflectivity_mse_db", "seconds", *HIGHER_IS_BETTER)
REPEATS = {"seed", "scene", "file"}
# These keys change the test, not the method under test: settings are compared by their mean over them.
CONDITIONS = REPEATS | {"level", "signal", "background", "sbr", "protocol", "veil", "veil_share", "crop", "stride"}
CONDITIONS |= {"variable", "channel", "frames", "held_out", "truth", "align"}
# The held-out score is a gain over the background alone, so it cannot compare two backgrounds or two sets of photons.
UNSEEN_BY_HELD_OUT = {f"instrument.{key}" for key in ("background", "background_shape", "tick_widths", "mask", "gate")}
UNSEEN_BY_HELD_OUT |= {f"instrument.{key}" for key in ("detector", "dead_time", "dark_rate")}


@dataclass(frozen=True)
class Cell:
    """The `scores` of the jobs in which some keys have these `values`."""

    values: tuple[Any, ...]
    scores: list[float]

    @property
    def mean(self) -> float:
        return fmean(self.scores)

    @property
    def standard_error(self) -> float:
        return stdev(self.scores) / len(self.scores) ** 0.5 if len(self.scores) > 1 else 0.0


@dataclass(frozen=True)
class Ranking:
    """The settings of `keys` that finished, in the order of the sweep, as judged by `metric`."""

    metric: str
    higher: bool
    keys: list[str]
    cells: list[Cell]

    @property
    def best(self) -> Cell | None:
        return self.best_of(self.cells) if self.cells else None

    def best_of(self, cells: Iterable[Cell]) -> Cell:
        return (max if self.higher else min)(cells, key=lambda cell: cell.mean)

    def edges(self) -> Iterator[tuple[str, Any, str]]:
        """Each key whose best value ends its range, that value, and whether to try `lower` or `higher` ones."""
        best = self.best
        for place, key in enumerate(self.keys if best else ()):
            tried = {cell.values[place] for cell in self.cells}
            winners = {cell.values[place] for cell in self.cells if best and cell.mean == best.mean}
            if len(tried) > 1 and len(winners) == 1 and are_numbers(tried) and not key.endswith("seed"):
                value = winners.pop()
                if value == max(tried) or (value == min(tried) and value != 0):  # no key goes below 0
                    yield key, value, "higher" if value == max(tried) else "lower"


def rank(rows: Sequence[Row], swept: Sequence[str], metric: str, higher: bool | None = None) -> Ranking:
    """Compare settings by their mean over the conditions. One that failed where another finished does not compete."""
    conditions = [key for key in swept if is_condition(key, metric)]
    keys = [key for key in swept if key not in conditions]
    usable = {cell.values for cell in group(rows, conditions, metric)}
    failed = {_values(row, keys) for row in rows if row.get(metric) is None and _values(row, conditions) in usable}
    cells = [cell for cell in group(rows, keys, metric) if cell.values not in failed]
    return Ranking(metric, metric in HIGHER_IS_BETTER if higher is None else higher, keys, cells)


def is_condition(key: str, metric: str) -> bool:
    return key in CONDITIONS or (metric == "held_out_score" and key in UNSEEN_BY_HELD_OUT)


def group(rows: Iterable[Row], keys: Sequence[str], metric: str) -> list[Cell]:
    """A cell for each combination of the values of `keys` that has a `metric`."""
    scores = defaultdict(list)
    for row in rows:
        if row.get(metric) is not None:
            scores[_values(row, keys)].append(row[metric])
    return [Cell(*item) for item in scores.items()]


def are_numbers(values: Iterable[Any]) -> bool:
    return all(isinstance(value, int | float) and not isinstance(value, bool) for value in values)


def _values(row: Row, keys: Sequence[str]) -> tuple[Any, ...]:
    return tuple(row.get(key) for key in keys)

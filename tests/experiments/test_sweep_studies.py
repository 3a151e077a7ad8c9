import csv
import runpy
import sys
from pathlib import Path

import pytest

EXPERIMENTS = Path(__file__).parents[2] / "experiments"


@pytest.fixture
def only_row(monkeypatch, tmp_path):
    """Run a script's quick mode, and give the one row of its table."""
    monkeypatch.syspath_prepend(EXPERIMENTS)

    def run(script, *arguments):
        monkeypatch.setattr(sys, "argv", [script, "--quick", "--output", str(tmp_path), *arguments])
        runpy.run_path(str(EXPERIMENTS / f"{script}.py"), run_name="__main__")
        (row,) = csv.DictReader((tmp_path / f"{script}.csv").read_text().splitlines())
        return row

    return run


def test_the_held_out_score_chooses_a_good_radius(only_row):
    row = only_row("ranking")
    assert float(row["depth_mae"]) <= 1.15 * float(row["best_mae"]) < float(row["worst_mae"])


def test_a_search_does_as_well_as_a_grid_of_as_many_settings(only_row):
    """The grid has both ends of each of the four ranges. A user would not notice a difference of a tenth."""
    pytest.importorskip("optuna")
    row = only_row("search", "--skip", "2", "--trials", "16")
    assert (row["trials"], row["grid"]) == ("16", "16")
    assert float(row["search_best"]) < min(1.1 * float(row["grid_best"]), float(row["grid_median"]))

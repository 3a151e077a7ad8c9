"""A quick part of the random survey; experiments/random_captures.py is the long one."""

import importlib
from pathlib import Path

from scipy import stats

# The rates that the manual promises not to exceed.
MOST = {"wrong": 0.06, "silent": 0.015, "false_alarm": 0.03}


def test_random_captures_are_right_or_warned_of(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "experiments")
    rows = importlib.import_module("random_captures").survey(range(40), ["soft"])
    ideal = [row for row in rows if not row["effects"]]
    assert len(ideal) > 10 and sum(bool(row["warnings"]) for row in rows) > 5
    for fault, rate in MOST.items():
        among = ideal if fault == "false_alarm" else rows
        failures = [row for row in among if row[fault]]
        assert len(failures) <= stats.binom.ppf(0.95, len(among), rate), failures

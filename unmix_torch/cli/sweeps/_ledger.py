"""The record of a sweep. It lives in the sweep's folder, so that any process can bring `sweep.csv` up to date."""

import csv
import json
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from unmix_torch.cli._inputs import Stamp, stamp
from unmix_torch.cli.commands import metrics_text
from unmix_torch.cli.job import Metrics
from unmix_torch.errors import InputError
from unmix_torch.io.atomic import atomic_path
from unmix_torch.report.folder import METRICS_FILE, remove_result

JOBS_FILE = ".hydra/jobs.json"
STAMPS_FILE = ".hydra/files_read.json"
ERROR_FILE = "error.txt"
WARNINGS_FILE = "warnings.txt"
TABLE_FILE = "sweep.csv"


@dataclass(frozen=True)
class Outcome:
    """How a job ended: with `metrics`, or with an `error`. `typed` holds the value of each key that was typed."""

    folder: str
    typed: dict[str, Any]
    metrics: Metrics = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    error: str = ""
    refused: bool = False


class Ledger:
    """A job is finished if its folder holds its metrics, and failed if that holds an error instead."""

    def __init__(self, root: Path) -> None:
        self.root = root
        self._entered: dict[str, dict[str, Any]] = {}
        self._finished: dict[str, tuple[Metrics, tuple[str, ...]]] = {}

    def enter(self, jobs: Mapping[str, dict[str, Any]], *, keep_earlier: bool = False) -> None:
        """Add jobs, as what was typed for each folder, and forget that they failed or are out of date.

        Args:
            keep_earlier: leave the last sweep's jobs in the table for now. A search comes to them one by one.
        """
        self._entered |= jobs
        for folder in jobs:
            (self.root / folder / ERROR_FILE).unlink(missing_ok=True)
            self._forget_if_stale(folder)
        self._write(JOBS_FILE, json.dumps((self._jobs() if keep_earlier else {}) | self._entered))
        self.write_table()

    def forget_earlier(self) -> None:
        self.enter({})

    def _forget_if_stale(self, folder: str) -> None:
        """Forget a finished job if a file that the user's code read for it has changed since."""
        if any(stamp(name) != before for name, before in self._read_json(f"{folder}/{STAMPS_FILE}").items()):
            remove_result(self.root / folder)
            self._finished.pop(folder, None)

    def finish(self, folder: str, metrics: Metrics, warnings: Iterable[str], stamps: Mapping[str, Stamp]) -> None:
        """Record a job as finished, with the `stamps` of the files that the user's code read for it."""
        lines = tuple(" ".join(message.split()) for message in warnings)
        (self.root / folder / WARNINGS_FILE).unlink(missing_ok=True)
        if lines:
            self._write(f"{folder}/{WARNINGS_FILE}", "\n".join(lines) + "\n")
        if stamps:
            self._write(f"{folder}/{STAMPS_FILE}", json.dumps(stamps, indent=2))
        self._finished[folder] = metrics, lines
        # Both files are whole before either is renamed, so that no kill is likely to part the row from the folder.
        with atomic_path(self.root / folder / METRICS_FILE) as temporary:
            temporary.write_text(metrics_text(metrics), "utf-8")
            written = self._try_to_write_table()
        self.write_table(written)

    def fail(self, folder: str, message: str, details: str = "") -> Outcome:
        """Record a job as failed. One without `details` was refused."""
        message = " ".join(message.split())
        self._write(f"{folder}/{ERROR_FILE}", f"{message}\n\n{details}".strip() + "\n")
        self.write_table()
        return Outcome(folder, self._entered.get(folder, {}), error=message, refused=not details)

    def outcome(self, folder: str, typed: dict[str, Any] | None = None) -> Outcome | None:
        """None for a job that has not ended."""
        typed = self._entered.get(folder, {}) if typed is None else typed
        if folder not in self._finished and (text := self._read(f"{folder}/{METRICS_FILE}")):
            with suppress(ValueError, KeyError, TypeError):
                metrics = json.loads(text)
                del metrics["format_version"]
                self._finished[folder] = metrics, tuple(self._read(f"{folder}/{WARNINGS_FILE}").splitlines())
        if folder in self._finished:
            return Outcome(folder, typed, *self._finished[folder])
        message, _, details = self._read(f"{folder}/{ERROR_FILE}").partition("\n")
        return Outcome(folder, typed, error=message, refused=not details) if message else None

    def outcomes(self) -> list[Outcome]:
        """Those of the jobs that have ended, in the order of the sweep."""
        return [outcome for job in self._jobs().items() if (outcome := self.outcome(*job))]

    def write_table(self, written: list[Outcome] | None = None) -> None:
        """Write until the folders agree with what was written. Workers then need no lock, which a cluster may lack."""
        while repr(written) != repr(self.outcomes()):  # as text, since a typed NaN does not equal itself
            written = self._try_to_write_table()

    def _try_to_write_table(self) -> list[Outcome]:
        """The folders are the record, so a table that is open in a spreadsheet stops no job."""
        outcomes = self.outcomes()
        with suppress(InputError), atomic_path(self.root / TABLE_FILE) as temporary:
            write_rows(outcomes, temporary)
        return outcomes

    def _jobs(self) -> dict[str, dict[str, Any]]:
        return self._read_json(JOBS_FILE)

    def _read_json(self, name: str) -> dict[str, Any]:
        try:
            return dict(json.loads(self._read(name)))
        except (ValueError, TypeError):
            return {}

    def _read(self, name: str) -> str:
        try:
            return (self.root / name).read_text("utf-8", "replace")
        except OSError:
            return ""

    def _write(self, name: str, text: str) -> None:
        with atomic_path(self.root / name) as temporary:
            temporary.write_text(text, "utf-8", "backslashreplace")


def write_rows(outcomes: list[Outcome], path: Path) -> None:
    """Write a CSV file with a row for each job."""
    typed = dict.fromkeys(key for outcome in outcomes for key in outcome.typed)
    measured = dict.fromkeys(key for outcome in outcomes for key in outcome.metrics)
    with path.open("w", encoding="utf-8", errors="backslashreplace", newline="") as stream:
        table = csv.DictWriter(stream, [*(typed | measured), "status", "folder", "error", "warnings"])
        table.writeheader()
        for outcome in outcomes:
            row = outcome.typed | outcome.metrics | {"status": "failed" if outcome.error else "done"}
            row |= {"folder": outcome.folder, "error": outcome.error, "warnings": " ".join(outcome.warnings)}
            table.writerow({key: _as_text(value) for key, value in row.items()})


def _as_text(value: Any) -> Any:
    """A spreadsheet would run text that starts like a formula."""
    return f"'{value}" if isinstance(value, str) and value.startswith(tuple("=+-@\t\r")) else value

"""The report of a run: lines on the terminal, a JSON file and an exit status."""

import collections
import json
import math
import time
from pathlib import Path

from ..harness import duration, figure, table
from .jobs import FAILED, PASSED, UNFINISHED, Row

EXIT_STATUS = {PASSED: 0, FAILED: 1, UNFINISHED: 3}  # argparse takes 2 for a bad command line.
LABELS = "name", "precision", "check", "members", "contender"


class Results:
    """Every row is listed from the start, so the file is whole however the run ends."""

    def __init__(self, path: Path, tiny: bool, device: Row, checks: list[Row], timings: list[Row]):
        self.path, self.tiny, self.began = path, tiny, time.monotonic()
        self.device, self.checks, self.timings = device, checks, timings
        self.rows = [device, *checks, *timings]
        for row in self.rows:
            row["status"] = UNFINISHED
        self.save()

    @property
    def status(self) -> str:
        """The worst of the rows. A skipped size does not count against the run."""
        statuses = {row["status"] for row in self.rows}
        return next((worst for worst in (FAILED, UNFINISHED) if worst in statuses), PASSED)

    def record(self, row: Row) -> None:
        """Print a row that has been filled in, and write the file again."""
        expected = self.device.get("device")
        if row.get("device", expected) != expected:
            row.update(status=FAILED, note=f"It ran on {row['device']}, and not on {expected}.")
        print(_line(row), flush=True)
        self.save()

    def save(self) -> None:
        report = {
            "status": self.status,
            "tiny": self.tiny,
            "seconds": time.monotonic() - self.began,
            "device": _for_json(self.device),
            "checks": list(map(_for_json, self.checks)),
            "timings": list(map(_for_json, self.timings)),
        }
        self.path.write_text(json.dumps(report, indent=1, allow_nan=False) + "\n", "utf-8")

    def summary(self) -> str:
        """The table of the timings, every failure once more, and the verdict."""
        counts = collections.Counter(row["status"] for row in self.rows)
        verdict = (
            f"{self.status.upper()} on {self.device.get('device', 'no device')} in "
            f"{time.monotonic() - self.began:.0f} s: "
            f"{', '.join(f'{count} {status}' for status, count in counts.items())}. "
            f"The results are in {self.path}."
        )
        failures = "\n".join(_line(row) for row in self.rows if row["status"] == FAILED)
        timings = _timing_table(self.timings) if self.device["status"] == PASSED else ""
        return "\n\n".join(filter(None, [timings, failures, verdict]))


def _for_json(row: Row) -> Row:
    """JSON has no NaN or infinity, so they become null."""
    return {
        key: None if isinstance(value, float) and not math.isfinite(value) else value
        for key, value in row.items()
    }


def _line(row: Row) -> str:
    labels = (row[key] for key in LABELS if key in row)
    text = ", ".join(f"{label:,}" if isinstance(label, int) else label for label in labels)
    details = []
    if "error" in row:
        details.append(f"error {row['error']:.1e} of at most {row['tolerance']:.1e}")
    if "warm_seconds" in row:
        details.append(f"{duration(row['warm_seconds'])} by {row['method']}")
        details.append(f"the first call took {duration(row['compile_seconds'])} more")
    if "note" in row:
        details.append(row["note"])
    status = "FAILED" if row["status"] == FAILED else row["status"]
    return f"{status:<10} {text}: {'; '.join(details)}"


def _timing_table(timings: list[Row]) -> str:
    """A line for each batch, and a column for each contender. Ratios are to the first one."""
    batches = collections.defaultdict(list)
    for row in timings:
        batches[row["name"], f"{row['members']:,}"].append(row)

    def cell(row: Row, first: Row) -> str:
        if row["status"] != PASSED:
            return row["status"]
        text = duration(row["warm_seconds"])
        if row is first or first["status"] != PASSED:
            return text
        return f"{text} ({figure(row['warm_seconds'] / first['warm_seconds'])}×)"

    lines = [[*key, *(cell(row, rows[0]) for row in rows)] for key, rows in batches.items()]
    contenders = dict.fromkeys(row["contender"] for row in timings)
    return table(["batch", "members", *contenders], lines) if lines else ""

"""The one rule for records that cannot be used: a few are left out with a note, and many are refused."""

from typing import Any

import numpy as np

from sae_bridge.files.tables import Table, column, first_rows, refuse_rows
from sae_bridge.notes import note

MOST_UNUSABLE = 0.02


class Unusable:
    """The rows of a table that are to be left out, each under the first fault found in it."""

    def __init__(self, table: Table) -> None:
        self.table = table
        self.rows = np.zeros(len(table.frame), bool)
        self._faults: list[tuple[str, np.ndarray, str, str]] = []

    def mark(self, title: str, bad: Any, fault: str, remedy: str) -> None:
        """Leave out the rows in which a column has a fault, unless that makes too many."""
        bad = np.asarray(bad) & ~self.rows
        if bad.any():
            self.rows |= bad
            self._faults.append((title, bad, fault, remedy))
            if self.rows.mean() > MOST_UNUSABLE:
                limit = f"Unusable rows are left out only while they are at most {MOST_UNUSABLE:.0%} of all."
                refuse_rows(self.table, title, bad, fault, f"{remedy} {limit}")

    def refuse(self, title: str, bad: Any, fault: str, remedy: str) -> None:
        """Refuse a fault in the rows that remain."""
        refuse_rows(self.table, title, np.asarray(bad) & ~self.rows, fault, remedy)

    def refuse_among(self, rows: np.ndarray, reason: str) -> None:
        """Refuse the commonest fault of some rows that cannot be spared."""
        title, bad, fault, remedy = max(self._faults, key=lambda found: (found[1] & rows).sum())
        refuse_rows(self.table, title, bad, fault, f"{remedy} {reason}")

    def note_left_out(self, remark: str = "") -> None:
        if not self._faults:
            return
        faults = "; ".join(
            f"{title} {fault} in {first_rows(column(self.table, title), bad)}"
            for title, bad, fault, _ in self._faults
        )
        count = int(self.rows.sum())
        text = f"{count:,} of {len(self.rows):,} rows {'was' if count == 1 else 'were'} left out as unusable"
        note(f"{text}: {faults.removesuffix('.')}. {remark}".strip())

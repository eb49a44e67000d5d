"""The result of a cross-check."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from importlib.metadata import version
from platform import python_version
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from sae_bridge import __version__
from sae_bridge.errors import counted
from sae_bridge.parts import part_of
from sae_bridge.provenance import Call
from sae_bridge.rbridge.check import Check
from sae_bridge.rbridge.session import Answer
from sae_bridge.result import Overview, Result
from sae_bridge.withholding import WITHHELD, flagged, too_small

_LABELS = ("area", "region", "group", "term")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CrossCheck(Result):
    """A result's numbers beside R's.

    `table` has a row for each value that was compared:

    quantity, where     what it is, and its area or term
    python, r           the two values
    difference          python − r; infinite where only one side has a value
    tolerance, agrees   the largest difference allowed here, and whether it was kept
    reference           the R package and version, or our own script
    independent         whether the reference is a package that others wrote

    An input that R only hands back proves nothing, so it has a row only if it disagrees.
    `unchecked` lists what was not compared, known departures included; they are among the `notes` too.
    `skipped` names the result's headline numbers that are among those.
    `failures` are the errors that stopped R's scripts. `versions` are those of Python, R and the rest.
    """

    # Named and not imported, because report/ imports this module.
    _parts: ClassVar = {"report": "report.cross_check"}

    table: pd.DataFrame
    subject: str
    unchecked: tuple[str, ...]
    skipped: tuple[str, ...] = ()
    failures: tuple[str, ...]
    versions: dict[str, str]
    _checked: Result | None = None

    @property
    def agrees(self) -> bool:
        """Something was compared, R ran to the end, and every value is within its tolerance."""
        agreed = self.table["agrees"]
        return bool(len(agreed) and agreed.all() and not self.failures)

    def worst(self) -> pd.DataFrame:
        """For each quantity, the row that uses most of its tolerance, and the number of `values`."""
        table = self.table
        table["values"] = table.groupby("quantity")["quantity"].transform("size")
        rows = table.loc[tolerance_used(table).groupby(table["quantity"], sort=False).idxmax()]
        return rows.sort_values("agrees", kind="stable", ignore_index=True)

    def verdict(self) -> str:
        """The headline numbers that were not checked, whether R agrees on the rest, and by whose work."""
        table = self.table
        skipped = f"Not checked: {'; '.join(self.skipped)}. " if self.skipped else ""
        if self.failures:
            return f"R could not finish the check: {self.failures[0]}"
        if table.empty:
            return f"{skipped}Nothing could be compared, so there is no agreement."
        if self.agrees:
            left = " Some things were not checked: see the notes." if self.unchecked else ""
            values = counted(len(table), "value") + (" that it compared" if skipped else "")
            return f"{skipped}R agrees on all {values}. {_confirmed(table)}{left}"
        failed = table[~table["agrees"]]
        row = failed.loc[tolerance_used(failed).idxmax()]
        if pd.isna(row["difference"]):
            worst = f"The values are withheld. One is of {row['quantity']}"
        else:
            python, r = (_written(row[side], ".8g") or "no value" for side in ("python", "r"))
            where = f" of {row['where']}" if row["where"] else ""
            shown = " that is not withheld" if failed["difference"].isna().any() else ""
            worst = f"The worst{shown} is {row['quantity']}{where}: {python} in Python, {r} in R"
        return (
            f"R DISAGREES on {len(failed):,} of {counted(len(table), 'value')}. {worst}. "
            f"{skipped}{_confirmed(table)}"
        )

    def overview(self) -> Overview:
        worst = self.worst()
        shown = worst[["quantity", "values", "where"]].rename(columns={"where": "worst at"})
        for name, form in {"python": ".7g", "r": ".7g", "difference": ".1e", "tolerance": ".1e"}.items():
            shown[name] = [_written(value, form) for value in worst[name]]
        shown["agrees"] = worst["agrees"].map({True: "yes", False: "NO"})
        shown["reference"] = worst["reference"]
        versions = ", ".join(f"{name} {version}" for name, version in self.versions.items())
        return Overview(
            f"Cross-check in R: {self.subject}",
            (self.verdict(), versions),
            {"The largest difference in each quantity": shown},
        )

    def tables(self) -> dict[str, pd.DataFrame]:
        return {"estimates": self.table}

    def _withheld(self, fewest: int) -> dict[str, Any]:
        """Every verdict stays. The values go if they are of one person, or the checked result hides them."""
        if self._checked is None or self.table.empty:
            return {}
        table, saved = self.table, self._checked.withheld(fewest)
        hidden = _of_few_records(table, fewest)
        if personal := getattr(part_of(self._checked, "r_check"), "OF_ONE_PERSON", None):
            hidden |= table["quantity"].str.contains(personal)
        if saved is not self._checked:
            hidden |= ~_shown_by(saved, table)
        elif not hidden.any():
            return {}
        table.loc[hidden, ["python", "r", "difference", "tolerance"]] = np.nan
        table.loc[hidden, "where"] = str(WITHHELD)
        # The saved result's call leaves out any input that would give a withheld value back.
        call = replace(self.call, inputs={"result": saved.call})
        return {"table": table, "call": call, "_checked": saved}


def _of_few_records(table: pd.DataFrame, fewest: int) -> pd.Series:
    """The rows of each area whose `n`, in the same check, is too small."""
    area = table["quantity"].str.rpartition(": ")[0] + table["where"].str.partition(" | ")[0]
    small = table["quantity"].str.contains(r"\bn$") & too_small(table["python"], fewest)
    return area.isin(area[small])


def _shown_by(saved: Result, table: pd.DataFrame) -> pd.Series:
    """The rows whose value and labels are in the saved tables, and whose labels have no withheld row."""
    tables = saved.tables().values()
    cells = {"", *(value for rows in tables for value in rows.to_numpy(object).flat if pd.notna(value))}
    withheld = {name for rows in tables for name in flagged(rows).filter(_LABELS).to_numpy(object).flat}
    labels = set(map(str, cells)) - set(map(str, withheld))
    labelled = table["where"].str.split(" | ", regex=False).map(labels.issuperset)
    return table["python"].map(cells.__contains__) & labelled


def _written(value: float, form: str) -> str:
    return "" if pd.isna(value) else format(value, form)


def packages_behind(table: pd.DataFrame) -> str:
    """The independent packages that confirm any of these rows: 'survey, survival'."""
    references = table["reference"][table["agrees"] & table["independent"]].unique()
    names = {version.split()[0] for text in references for version in text.partition(" (")[0].split(", ")}
    return ", ".join(sorted(names, key=str.lower))


def _confirmed(table: pd.DataFrame) -> str:
    theirs = table["independent"][table["agrees"]]
    named = f" ({packages_behind(table)})" if theirs.any() else ""
    return (
        f"Other people's packages{named} confirm {theirs.sum():,}, and our own scripts {(~theirs).sum():,}."
    )


def tolerance_used(table: pd.DataFrame) -> pd.Series:
    """Each row's |difference|/tolerance; above 1 where it disagrees, and 1 if those values are withheld."""
    return (table["difference"].abs() / table["tolerance"]).fillna(1.0 - table["agrees"])


def assemble(
    checks: Sequence[Check], answers: Sequence[Answer], result: Result, timeout: float | None
) -> CrossCheck:
    """One result from the answers to several checks, each under its name."""
    tables, notes, unchecked, failures = [], [], [], []
    for check, answer in zip(checks, answers, strict=True):
        prefix = f"{check.name}: " if check.name else ""
        tables.append(answer.comparison.assign(quantity=prefix + answer.comparison["quantity"]))
        said = answer.said("note")
        unchecked += [prefix + text for text in said if text.startswith(("Not checked", "Known departure"))]
        failures += [prefix + text for text in answer.said("error")]
        notes += [prefix + text for text in said]
        notes += [f"{prefix}R warned: {' '.join(text.split())}" for text in answer.said("warning")]
    return CrossCheck(
        table=pd.concat(tables, ignore_index=True),
        subject=result.overview().title,
        unchecked=tuple(unchecked),
        skipped=tuple(dict.fromkeys(text for answer in answers for text in answer.said("skipped"))),
        failures=tuple(failures),
        versions=_versions(answers[0]),
        notes=(*(f"R stopped: {text}" for text in failures), *notes),
        call=Call.of("cross_check", {"result": result}, {"timeout": timeout}),
        _checked=result,
    )


def _versions(answer: Answer) -> dict[str, str]:
    r = answer.said("version")[0].removeprefix("R version ")
    return {"sae-bridge": __version__, "Python": python_version(), "rpy2": version("rpy2"), "R": r}

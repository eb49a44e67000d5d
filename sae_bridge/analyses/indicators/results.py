"""The result of `estimate`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import pandas as pd

from sae_bridge.analyses.indicators.options import VariableOptions
from sae_bridge.errors import InputError, counted, listing
from sae_bridge.estimators.results import TABLES, DomainResult
from sae_bridge.notes import noted, reworded
from sae_bridge.result import with_codes


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class EstimateResult(DomainResult):
    """An indicator by area, in the outcome's own unit. A proportion's table has the column `cases`."""

    options: VariableOptions
    # With several indicators, the result of each. They differ in their records, scale and unit.
    _each: tuple["EstimateResult", ...] = ()

    @property
    def fit(self) -> Any:
        """The Fay–Herriot fit, if that method was used. With `by`, a dict with one for each group.

        With several indicators, a dict of those by indicator.
        """
        if self._each:
            return {one.options.measures[0].name: one.fit for one in self._each if one._models} or None
        numbered = self._numbered()
        fits = {
            int(group) if group and "group" in numbered else group: replace(
                fit, table=with_codes(fit.table, numbered), _refit=partial(self._saved_fit, group)
            )
            for group, fit in self._models.items()
        }
        return fits if self.options.by and fits else fits.get(None)

    def _saved_fit(self, group: str | None, fewest: int) -> Any:
        return self.withheld(fewest)._models.get(group)

    def _withheld(self, fewest: int) -> dict[str, Any]:
        if not self._each:
            return super()._withheld(fewest)
        changes = [one._withheld(fewest) for one in self._each]
        if not any(changes):
            return {}
        each = [replace(one, **changed) for one, changed in zip(self._each, changes, strict=True)]
        dropped = set(_notes(self._each)) - set(_notes(each))
        return _stacked(each) | {"notes": [n for n in (*self.notes, *_notes(each)) if n not in dropped]}

    def _title(self) -> str:
        if self._each:
            return f"{len(self._each)} indicators, by area"
        measure = self.options.measures[0]
        return f"{measure.title}, by area" + (f", {measure.unit}" if measure.unit else "")

    def _facts(self) -> tuple[str, ...]:
        options = self.options
        variance = "replicates" if "replicates" in self.surveys[-1].columns else options.variance_method
        surveys = [f"{survey.name} ({counted(len(survey), 'record')})" for survey in self.surveys]
        return (
            f"Data: {'; '.join(surveys)}" + (f", where {options.where}" if options.where else ""),
            f"Design variance: {variance.capitalize()}. Intervals: {options.level * 100:g}%",
        )


def together(each: Sequence[EstimateResult]) -> EstimateResult:
    """Several indicators' results as one."""
    measures = tuple(one.options.measures[0] for one in each)
    if len({measure.name for measure in measures}) < len(measures):
        raise InputError(f"The indicators {listing(m.name for m in measures)} need names that differ.")
    options = replace(each[0].options, measures=measures)
    return replace(each[0], options=options, notes=(*_notes(each), *noted()), _models={}, **_stacked(each))


def _stacked(each: Sequence[EstimateResult]) -> dict[str, Any]:
    found: dict[str, Any] = {"_each": tuple(each)}
    for name in TABLES:
        tables = [getattr(one, name) for one in each]
        table = pd.concat([table for table in tables if len(table)] or tables[:1], ignore_index=True)
        if "cases" in table and table["cases"].dtype.kind == "f":
            table["cases"] = table["cases"].astype("Int64")
        found[name] = table.fillna({"flag": ""})
    return found


def _notes(each: Sequence[EstimateResult]) -> list[str]:
    """A note that holds for only some of the indicators says for which."""
    found = []
    for one in each:
        name, outcome = one.options.measures[0].name, one.options.outcome
        for text in one.notes:
            clear = text.startswith(f"{outcome} ") or all(text in other.notes for other in each)
            found.append(text if clear else reworded(text, f"{name}: {text}"))
    return list(dict.fromkeys(found))

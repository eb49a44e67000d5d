"""The result of `estimate`."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from sae_bridge.analyses.indicators.options import VariableOptions
from sae_bridge.errors import counted
from sae_bridge.estimators.results import DomainResult
from sae_bridge.result import with_codes


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class EstimateResult(DomainResult):
    """An indicator by area, in the outcome's own unit. A proportion's table has the column `cases`."""

    options: VariableOptions

    @property
    def fit(self) -> Any:
        """The Fay–Herriot fit, if that method was used. With `by`, a dict with one for each group."""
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

    def _title(self) -> str:
        measure = self.options.measures[0]
        return f"{measure.title}, by area" + (f", {measure.unit}" if measure.unit else "")

    def _facts(self) -> tuple[str, ...]:
        options = self.options
        surveys = [f"{survey.name} ({counted(len(survey), 'record')})" for survey in self.surveys]
        return (
            f"Data: {'; '.join(surveys)}" + (f", where {options.where}" if options.where else ""),
            f"Design variance: {options.variance_method.capitalize()}. Intervals: {options.level * 100:g}%",
        )

"""The results of `mortality` and `mortality_curve`."""

from dataclasses import dataclass, replace

from sae_bridge.analyses.mortality.births.records import Births
from sae_bridge.analyses.mortality.rates.options import RISK_NAMES, MortalityOptions
from sae_bridge.errors import counted
from sae_bridge.estimators.results import DomainResult, formatted
from sae_bridge.result import About, Overview


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MortalityResult(DomainResult):
    """Child mortality by area. Rates are probabilities, and the cases are in the column `deaths`.

    `births` counts the births of the period, and `n` the children who were exposed in it.
    """

    surveys: tuple[Births, ...]
    options: MortalityOptions

    def _title(self) -> str:
        return "Child mortality by area, per 1,000"

    def _facts(self) -> tuple[str, ...]:
        options = self.options
        surveys = [f"{survey.name} ({counted(len(survey), 'birth')})" for survey in self.surveys]
        years = " and ".join(filter(None, map(options.calendar_years, self.surveys)))
        return (
            f"Data: {'; '.join(surveys)}",
            f"Period: {options.period_in_words()}" + (f" ({years})" if years else ""),
            f"Risk: {RISK_NAMES[options.risk]}. Design variance: {options.variance_method.capitalize()}. "
            f"Intervals: {options.level * 100:g}%",
        )


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MortalityCurve(MortalityResult):
    """F(t) by area: a `MortalityResult` whose indicators are ages, in the column `age` (months)."""

    def about(self) -> About:
        """The oldest age leads."""
        about = super().about()
        return replace(about, estimands=about.estimands[::-1])

    def overview(self) -> Overview:
        tables = {}
        for method, rows in self.table.groupby("method", sort=False):
            shown = rows.filter(["area", "group"]).drop_duplicates(ignore_index=True)
            for age, at_age in rows.groupby("age"):
                shown[f"{age:g}"] = formatted(at_age["estimate"], self.options.measures[0].shown)
            tables[f"Dead before each age in months, {method} (limits and flags are in the table)"] = shown
        return Overview("Child mortality by area and age, per 1,000", self._facts(), tables)

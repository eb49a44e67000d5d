"""`describe_survival`: deaths by group, Kaplan–Meier curves and log-rank tests."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import compress, pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sae_bridge.analyses.mortality.births.outcomes import EventValue
from sae_bridge.analyses.survival import display
from sae_bridge.analyses.survival.cohort import Cohort, build_cohort
from sae_bridge.analyses.survival.kaplan_meier import SurvivalCurve, log_rank, note_late_entry, roughly
from sae_bridge.analyses.survival.records import PERIOD
from sae_bridge.analyses.survival.residuals import evenly
from sae_bridge.analyses.survival.wald import note_small_sample, tabulate_tests
from sae_bridge.analyses.survival.withheld import at_round_times, hidden_groups
from sae_bridge.errors import InputError, counted, listing
from sae_bridge.flags import Flag
from sae_bridge.formula import expression
from sae_bridge.notes import collecting, note, noted
from sae_bridge.numeric.intervals import normal_limits
from sae_bridge.options.shared import Limits
from sae_bridge.options.table import public
from sae_bridge.provenance import Call
from sae_bridge.result import Overview, Result
from sae_bridge.withholding import blanked, too_small

EVERYONE = "all"
_MOST_VALUES, _MOST_GROUPS, _MOST_TIMES = 10, 500, 250
_CARRIED = Flag("follow-up ends before the horizon, and the curve is carried on level")


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SurvivalDescription(Result):
    """Survival by each term in turn. The term "all" is everyone.

    table     term, group, n, deaths, share (weighted), and the Kaplan–Meier risk of dying during the
              group's follow-up: risk, lower, upper
    curves    term, group, time, at_risk, deaths, survival, se, lower, upper: just after each time
    tests     term, chisq, df, p: the log-rank tests
    medians   term, group, median, lower, upper: missing where the curve or its band stays above one half
    restricted_means    term, group, horizon, mean, se, lower, upper, flag
    """

    table: pd.DataFrame
    curves: pd.DataFrame
    tests: pd.DataFrame
    medians: pd.DataFrame
    restricted_means: pd.DataFrame
    level: float
    time_unit: str
    _cohort: Cohort

    def tables(self) -> dict[str, pd.DataFrame]:
        tables = {"estimates": self.table, "curves": self.curves, "log_rank": self.tests}
        return tables | {"medians": self.medians, "restricted_means": self.restricted_means}

    def _withheld(self, fewest: int) -> dict[str, Any]:
        table, curves = self.table, self.curves
        if not (small := too_small(table["n"], fewest)).any():
            return {}
        groups = [grouping[1] for grouping in groupings(self._cohort)]
        hidden = hidden_groups(groups, table["n"].to_numpy(), fewest)
        names = table["term"] + "[" + table["group"] + "]"
        curves = curves[~(curves["term"] + "[" + curves["group"] + "]").isin(names[hidden])]
        notes = [note for note in self.notes if not any(name in note for name in names[hidden])]
        means, times = self.restricted_means, self._cohort.people.time
        # The default horizon is the longest time, which may be a withheld person's own.
        longest = np.concatenate([np.bincount(group, times == times.max()) for group in groups]) > 0
        if means["horizon"].iloc[0] == times.max() != roughly(times.max()) and (longest & small).any():
            means = describe(self._cohort, roughly(times.max()), self.call).restricted_means
        return {
            "table": blanked(table, hidden),
            "medians": blanked(self.medians, hidden),
            "restricted_means": blanked(means, hidden),
            "tests": blanked(self.tests, self.tests["term"].isin(table["term"][small])),
            "curves": at_round_times(curves),
            "notes": (*notes, "As a group is withheld, the curves are saved at round times only."),
        }

    def overview(self) -> Overview:
        table, cohort, limits = self.table, self._cohort, f"with {100 * self.level:g}% limits"
        (people, events), groups = cohort.nouns, table[["term", "group"]]
        outcome, texts = display.risks(table, cohort.records.are_births)
        counts = {f"{people}s": display.fixed(table["n"], 0), f"{events}s": display.fixed(table["deaths"], 0)}
        shown = groups.assign(
            **counts, **{"share (%)": display.fixed(100 * table["share"], 1), outcome: texts}
        )
        estimate = "risk" if cohort.records.are_births else "estimate"
        tables = {f"{events.capitalize()}s by group, and the Kaplan–Meier {estimate} {limits}": shown}
        if not cohort.records.are_births:
            means = self.restricted_means
            times = {"median": display.times(self.medians, "median")}
            times[f"mean up to {means['horizon'].iloc[0]:.4g}"] = display.times(means, "mean")
            caption = f"Median and restricted mean of {cohort.records.time_label}, {limits}"
            tables[f"{caption} (NR: not reached)"] = groups.assign(**times)
        if len(self.tests):
            strata = cohort.records.columns.get("baseline_by")
            caption = f"Log-rank tests, stratified by {strata}" if strata else "Log-rank tests"
            tables[caption] = display.shown_tests(self.tests)
        return Overview(f"Survival by group: {cohort.formula.text}", cohort.facts(), tables)


@public
def describe_survival(
    formula: str,
    data: Any,
    *,
    time: str | None = None,
    event: str | None = None,
    event_value: EventValue | None = None,
    missing: Mapping[str, Any] | None = None,
    where: str | None = None,
    entry: str | None = None,
    weight: str | bool | None = None,
    cluster: str | bool | None = None,
    stratum: str | Sequence[str] | bool | None = None,
    frequency: str | None = None,
    baseline_by: str | None = None,
    resolution: float | None = None,
    period: float | None = PERIOD,
    max_age: float | str | None = "auto",
    horizon: float | None = None,
    level: float = 0.95,
    limits: Limits = "default",
) -> SurvivalDescription:
    """Deaths, Kaplan–Meier curves, medians, restricted means and a log-rank test, for each term.

    `a:b` gives the crossed groups, and a number with more than ten values is cut at its quartiles.

    Examples
    --------
    >>> import sae_bridge as sb
    >>> country = sb.simulate_country(districts=12, regions=3, births=1500, clusters=60)
    >>> births = country.births[-1]
    >>> curves = sb.describe_survival("v025", births).curves
    """
    options = dict(locals())
    cohort = build_cohort(formula, data, options)
    return describe(cohort, horizon, Call.of("describe_survival", options))


class Grouping(NamedTuple):
    """A term's groups. `group` is each person's position in `names`."""

    term: str
    group: np.ndarray
    names: tuple[str, ...]


def at_quartiles(cohort: Cohort) -> list[bool]:
    """Which of the formula's variables are numbers with too many values to be groups."""
    covariates = cohort.covariates
    return [
        variable.values(covariates).nunique() > _MOST_VALUES and variable.levels(covariates) is None
        for variable in cohort.formula.variables
    ]


def groupings(cohort: Cohort) -> Iterator[Grouping]:
    """Everyone; then each term, with the combinations of its variables that occur."""
    yield Grouping(EVERYONE, np.zeros(len(cohort.used), dtype=np.intp), (EVERYONE,))
    variables, covariates = cohort.formula.variables, cohort.covariates
    parts = [
        _quartiles(variable.numbers(covariates))
        if cut
        else expression.categories(variable.values(covariates))
        for variable, cut in zip(variables, at_quartiles(cohort), strict=True)
    ]
    for term in cohort.formula.terms:
        (group, names), *others = (parts[index] for index in term)
        for codes, levels in others:
            cells, group = np.unique(group.astype(np.int64) * len(levels) + codes, return_inverse=True)
            names = tuple(f"{names[cell // len(levels)]}:{levels[cell % len(levels)]}" for cell in cells)
        label = ":".join(variables[index].label for index in term)
        if len(names) > _MOST_GROUPS:
            raise InputError(
                f"{label} has {len(names):,} categories, too many to compare. Merge them, or take it out of "
                "the formula."
            )
        yield Grouping(label, group, names)


def _quartiles(numbers: np.ndarray) -> tuple[np.ndarray, tuple[str, ...]]:
    quartiles = np.quantile(numbers, [0.25, 0.5, 0.75], method="inverted_cdf")
    cuts = np.unique(np.minimum(quartiles, numbers[numbers < numbers.max()].max()))
    middle = (f"over {low:.8g} to {high:.8g}" for low, high in pairwise(cuts))
    return np.searchsorted(cuts, numbers), (f"up to {cuts[0]:.8g}", *middle, f"over {cuts[-1]:.8g}")


@collecting()
def describe(cohort: Cohort, horizon: float | None, call: Call) -> SurvivalDescription:
    note(*cohort.remarks)
    level = cohort.options["level"]
    people, rows, curves, tests, estimates = cohort.people, [], [], [], {}
    horizon = float(horizon or people.time.max())
    for variable in compress(cohort.formula.variables, at_quartiles(cohort)):
        note(f"For its curves and log-rank test, {variable.label} is cut at its quartiles.")
    for number, (term, group, names) in enumerate(groupings(cohort)):
        spells, into = replace(people, x=group[:, None]).merged()
        if number:
            tests.append((term, log_rank(cohort, spells, into)))
        for code, name in enumerate(names):
            members, who = np.flatnonzero(spells.x[:, 0] == code), np.flatnonzero(group == code)
            curve = estimates[f"{term}[{name}]" if number else ""] = SurvivalCurve(
                spells.take(members), cohort.textbook
            )
            design = cohort.design(np.searchsorted(members, into[who]), who)
            slots = evenly(curve.sets.size, curve.sets.size if design is None else _MOST_TIMES)
            if len(slots) < curve.sets.size:
                note(f"Under a design, a curve is listed at no more than {_MOST_TIMES} of its deaths' times.")
            band, own = curve.table(slots, design, level), curve.spells
            curves.append(band.assign(term=term, group=name))
            survival, high, low = (
                band[["survival", "upper", "lower"]].iloc[-1] if len(slots) else (1, np.nan, np.nan)
            )
            counts = int(own.count.sum()), int(own.count[own.event].sum()), own.weight.sum() / len(people)
            flag = _CARRIED if survival > 0 and own.time.max() + cohort.records.unit < horizon else ""
            times = *curve.median(slots, band, design, level), *curve.restricted_mean(horizon, design)
            rows.append((term, name, *counts, 1.0 - survival, 1 - high, 1 - low, *times, str(flag)))
    columns = ["term", "group", "n", "deaths", "share", "risk", "lower", "upper"]
    found = pd.DataFrame(rows, columns=[*columns, "median", "from", "to", "mean", "se", "flag"])
    table, tested = found[columns], tabulate_tests(tests, cohort.has_ddf)
    lower, upper = np.clip(normal_limits(found["mean"].to_numpy(), found["se"].to_numpy(), level), 0, horizon)
    means = found.assign(horizon=horizon, lower=lower, upper=upper)
    medians = found.assign(lower=found["from"], upper=found["to"])
    note_late_entry(estimates, "The Kaplan–Meier curve", refuse=True)
    note_small_sample(tested.dropna(subset="chisq"), "the log-rank test of")
    if len(bare := table[table["lower"].isna()]):
        note(
            "A group with no deaths, no survivors or a single cluster has no limits: "
            f"{listing(bare['term'] + '[' + bare['group'] + ']')}."
        )
    if untested := tested["term"][tested["chisq"].isna()].tolist():
        note(f"There is no log-rank test of {listing(untested)}: too few groups, deaths or clusters.")
    if uncounted := int((people.event & (people.entry > 0) & (people.entry >= people.time)).sum()):
        note(f"The curves and tests leave out {counted(uncounted, 'death')} in the very unit of entry.")
    if cohort.records.are_births and (people.upper - people.lower)[people.event].max() > 1:
        note(
            "Later ages at death are whole years, which biases the Kaplan–Meier curves from 24 months on. "
            "For rates, use the life table of mortality()."
        )
    joined = pd.concat(curves, ignore_index=True)
    return SurvivalDescription(
        table=table,
        curves=joined[["term", "group", *joined.columns[:-2]]],
        tests=tested,
        medians=medians[["term", "group", "median", "lower", "upper"]],
        restricted_means=means[["term", "group", "horizon", "mean", "se", "lower", "upper", "flag"]],
        level=level,
        time_unit=cohort.records.time_unit,
        _cohort=cohort,
        notes=noted(),
        call=call,
    )

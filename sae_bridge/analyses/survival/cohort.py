"""The people whom all the models of an analysis share: chosen and censored once, with their design."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from sae_bridge.analyses.survival.models import MODELS
from sae_bridge.analyses.survival.records import (
    DESIGN_COLUMNS,
    MAX_AGE,
    PERIOD,
    Records,
    read_records,
)
from sae_bridge.analyses.survival.spells import Spells
from sae_bridge.errors import InputError, counted, listing
from sae_bridge.formula import Coding, Formula, parse_formula
from sae_bridge.notes import collecting, note, noted
from sae_bridge.numeric.arrays import Rows
from sae_bridge.survey.design import Design, Sandwich

_DHS_BANDS = (1.0, 3.0, 6.0, 12.0, 24.0, 36.0, 48.0)
_FEW_DEGREES = 30
# What R writes in the formula, and our keyword for it. R's strata() is not the design's stratum.
_R_SPECIALS = {"strata": "baseline_by", "cluster": "cluster", "frailty": "frailty"}


@dataclass(frozen=True, eq=False)
class Cohort:
    """`used` numbers the records that were kept, and `people` is their follow-up, with weights of mean 1.

    `options` are the call's keywords. Where small groups were left out for saving, `whole` is the coding of
    the covariates before that.
    """

    formula: Formula
    records: Records
    period: float | None
    max_age: float | None
    midpoints: bool
    used: np.ndarray
    people: Spells
    notes: tuple[str, ...]
    options: Mapping[str, Any]
    whole: Coding | None = None

    @property
    def deaths(self) -> int:
        return int(self.people.event.sum())

    @property
    def row_numbers(self) -> np.ndarray:
        """Each person's row in the data, from 1."""
        return self.records.source[self.used] + 1

    @property
    def nouns(self) -> tuple[str, str]:
        """The words for a row and for its event. With late entry, one subject may have several rows."""
        if self.records.are_births:
            return "birth", "death"
        return "record" if "entry" in self.records.columns else "subject", "event"

    @cached_property
    def covariates(self) -> pd.DataFrame:
        everyone = len(self.used) == len(self.records.rows)
        return self.records.covariates if everyone else self.records.covariates.iloc[self.used]

    @property
    def has_design(self) -> bool:
        return bool(self.records.beyond) or any(name in self.records.columns for name in DESIGN_COLUMNS)

    @property
    def textbook(self) -> bool:
        return self.options["limits"] == "textbook"

    @property
    def has_ddf(self) -> bool:
        """Whether limits and tests use each term's effective degrees of freedom."""
        return self.has_design and not self.textbook

    def groups(self, keyword: str) -> pd.Categorical:
        """The labels of baseline_by or frailty."""
        return self.records.rows[keyword].array[self.used].remove_unused_categories()

    @cached_property
    def _design(self) -> Design:
        """Of all the records. Those that are not used still count in it."""
        if self.records.design is not None:
            return self.records.design
        rows = self.records.rows
        codes = {k: rows[k].array.codes.astype(np.intp) for k in ("stratum", "cluster") if k in rows}
        units = codes.get("stratum", np.zeros(len(rows), np.intp)), codes.get("cluster")
        design = Design(*units)
        if "fpc" not in rows:
            return design
        sampled = np.bincount(design.stratum)[design.stratum[design.cluster]]
        return Design(*units, root_fpc=np.sqrt(np.maximum(1 - sampled / rows["fpc"].to_numpy(), 0)))

    @property
    def clustered(self) -> bool:
        return self._design.clustered

    @property
    def psu(self) -> np.ndarray:
        """Each person's primary sampling unit."""
        return self._design.cluster[self.used]

    @property
    def clusters(self) -> int:
        """The number of clusters with a person in the analysis."""
        return int(np.count_nonzero(np.bincount(self.psu)))

    @property
    def strata(self) -> int:
        """The number of strata with a person in the analysis."""
        return int(np.count_nonzero(np.bincount(self._design.stratum[self.psu])))

    def design(self, into: np.ndarray, people: Rows = slice(None)) -> Sandwich | None:
        """The design for values by merged row. `into` gives the merged row of each of `people`."""
        if not self.has_design:
            return None
        return Sandwich(self._design, self.used[people], self.people.weight[people], into)

    @cached_property
    def cuts(self) -> tuple[float, ...]:
        """Bands of time that each hold a death: the DHS age bands for births, else sixths of the deaths."""
        died_at = np.sort(self.people.time[self.people.event])
        if self.records.are_births:
            candidates = np.array(_DHS_BANDS)
        else:
            candidates = np.quantile(died_at, np.arange(1, 6) / 6, method="inverted_cdf")
            candidates += self.records.unit
        cuts, counted_before = [], 0
        for cut in np.unique(candidates[candidates < self.people.time.max()]):
            before = int(np.searchsorted(died_at, cut))
            if counted_before < before < len(died_at):
                cuts.append(float(cut))
                counted_before = before
        return tuple(cuts)

    def size_in_words(self) -> str:
        people, events = map(counted, (len(self.used), self.deaths), self.nouns)
        frequency = self.records.columns.get("frequency")
        counts = f" (frequencies {frequency})" if frequency else ""
        return f"{people} and {events} in {self.records.name}{counts}"

    def window_in_words(self) -> str:
        records, where = self.records, self.options["where"]
        window = [f"only where {where}"] if where else []
        if "since_birth" in records.rows:
            recent = self.period is not None
            window.append(
                f"births in the {self.period:g} months before interview" if recent else "all births"
            )
        if self.max_age is not None:
            window.append(f"censored at {self.max_age:g}{' months' if records.are_births else ''}")
        if "entry" in records.columns:
            window.append(f"late entry at {records.columns['entry']}")
        return "; ".join(window)

    def design_in_words(self) -> str:
        columns = self.records.columns
        parts = [f"weights {columns['weight']}"] if "weight" in columns else []
        if "cluster" in columns:
            parts.append(f"{counted(self.clusters, 'cluster')} ({columns['cluster']})")
        if "stratum" in columns:
            strata = len(self._design.scale)
            parts.append(f"{counted(strata, 'stratum', 'strata')} ({columns['stratum']})")
        if "fpc" in columns:
            parts.append(f"finite-population correction {columns['fpc']}")
        return ", ".join(filter(None, [*parts, self.records.beyond]))

    def facts(self) -> tuple[str, ...]:
        """The lines at the head of every summary."""
        window, design = self.window_in_words(), self.design_in_words()
        errors = f"Design-based errors: {design}" if design else "Model-based errors, unweighted"
        return (
            self.size_in_words(),
            *([f"{'Rows' if self.options['where'] else 'Period'}: {window}"] if window else []),
            errors,
        )

    def regrouped(self, **roles: str | None) -> "Cohort":
        """The same people, with a keyword dropped (None) or given the column of another keyword."""
        rows, columns = self.records.rows.copy(), dict(self.records.columns)
        for keyword, source in roles.items():
            if source is not None:
                rows[keyword], columns[keyword] = rows[source], columns[source]
            elif columns.pop(keyword, None) is not None:
                del rows[keyword]
        return replace(self, records=replace(self.records, rows=rows, columns=columns))

    def without_design(self) -> "Cohort":
        bare = self.regrouped(**dict.fromkeys(DESIGN_COLUMNS))
        rows = bare.records.rows.assign(weight=(self.records.rows["weight"] > 0).astype(float))
        people = replace(self.people, weight=np.ones(len(self.used)))
        return replace(
            bare,
            records=replace(bare.records, rows=rows, design=None, beyond="", replicates=None),
            people=people,
        )

    def only(self, keep: np.ndarray) -> "Cohort":
        """Some of the people. The others still count in the design, as in any domain."""
        people = self.people.take(keep)
        baseline = np.unique(people.baseline, return_inverse=True)[1]
        people = replace(people, weight=people.weight / people.weight.mean(), baseline=baseline)
        return replace(self, used=self.used[keep], people=people)

    @cached_property
    def remarks(self) -> tuple[str, ...]:
        """The notes on the rows and their design, with which every result's notes begin."""
        with collecting():
            note(*self.notes)
            self._note_design()
            return noted()

    def _note_design(self) -> None:
        design = self.design(np.zeros(len(self.used), dtype=np.intp))
        if design is None:
            return
        rows, units = self.records.rows, self._design
        if self.clusters < 2:
            raise InputError(
                "All the rows used lie in one cluster, so no design-based variance exists. Name another "
                "column as `cluster`, or none."
            )
        lonely = ~units.is_centred[units.stratum[units.cluster]] & (units.root_fpc > 0)
        if lonely.any() and self.records.replicates is None:
            names = rows["stratum"][lonely].unique().sort_values()
            note(
                f"{counted(len(names), 'stratum has', 'strata have')} one cluster, centred on the grand "
                f"mean: {listing(names)}."
            )
        if "cluster" in rows and rows["cluster"].nunique() < len(units.stratum):
            note("Some cluster labels recur in several strata. They are taken as different clusters.")
        if design.degrees_of_freedom < _FEW_DEGREES:
            note(
                f"The design has only {counted(design.degrees_of_freedom, 'degree')} of freedom, so limits "
                "from the normal distribution, such as those of curves, are too narrow."
            )


def covariate_formula(formula: str) -> Formula:
    if formula.partition("~")[0].strip() and "~" in formula:
        raise InputError(
            f"The formula {formula!r} must hold only the covariates, as in 'age + sex'. Name the outcome "
            "with `time` and `event`."
        )
    if special := re.search(rf"\b({'|'.join(_R_SPECIALS)})\(", formula):
        name = special[1]
        raise InputError(
            f"Take {name}(...) out of the formula, and give its column as `{_R_SPECIALS[name]}`."
        )
    return parse_formula(formula)


def _applicable(options: Mapping[str, Any], models: Sequence[str]) -> dict[str, Any]:
    """The options, less those that none of the models uses, and a note of them."""
    used = {name: value for name, value in options.items() if name != "data"}
    for owner, model in MODELS.items() if models else ():
        given = [name for name, default in model.options.items() if options.get(name, default) != default]
        if given and owner not in models:
            note(f"Only the {owner} model uses {listing(given)}, so that was ignored.")
            used |= model.options
    if list(models) == ["cox"] and used["midpoints"]:
        note("Cox's model uses completed units, so midpoints was ignored.")
        used["midpoints"] = False
    return used


@collecting()
def build_cohort(formula: str, data: Any, options: Mapping[str, Any], models: Sequence[str] = ()) -> Cohort:
    """`options` are the keywords of a public function, and `models` those that it fits."""
    options = _applicable(options, models)
    parsed = covariate_formula(formula)
    records = read_records(data, parsed, options)
    if not parsed.intercept:
        note("A survival model always has a baseline, so the formula's '0' or '- 1' was ignored.")
    period, max_age = options["period"], options["max_age"]
    if max_age == "auto":
        max_age = MAX_AGE if records.are_births else None
    if "since_birth" not in records.rows:
        if period not in (None, PERIOD):
            note(f"period={period:g} was ignored, as the data have no dates of birth and interview.")
        period = None
    midpoints = bool(options.get("midpoints"))
    if midpoints and not records.unit:
        note("midpoints was ignored, as the times are exact. For completed units, give resolution=1.")
    # As in R, knots and centres are fixed before incomplete rows are left out.
    parsed = parsed.fitted(records.covariates[records.within(period)])
    used = _choose_rows(parsed, records, period, max_age)
    rows = records.rows if len(used) == len(records.rows) else records.rows.iloc[used]
    people = _follow(rows, max_age, midpoints)
    if not people.event.any():
        raise InputError(
            f"There are no deaths among the {counted(len(used), 'row')} used, so there is nothing to fit. "
            "Check the event column, and widen `period` or `max_age` if you gave them."
        )
    return Cohort(parsed, records, period, max_age, midpoints, used, people, noted(), options)


def _choose_rows(
    formula: Formula, records: Records, period: float | None, max_age: float | None
) -> np.ndarray:
    rows = records.rows
    keep = records.within(period)
    gaps = formula.missing(records.covariates)
    reasons = {
        "a weight of 0": rows["weight"] == 0,
        "no time or no event": rows["time"].isna() | rows["event"].isna(),
        f"no value of {listing(formula.lacking(records.covariates[keep & gaps]))}": gaps,
    }
    for keyword in ("entry", "baseline_by", "frailty"):
        if keyword in rows:
            reasons[f"no {keyword} in {records.columns[keyword]}"] = rows[keyword].isna()
    if "entry" in rows:
        exact = ~(rows["death_to"] > rows["death_from"])
        reasons["no time between entry and exit"] = (
            exact & (rows["entry"] > 0) & (rows["entry"] >= rows["time"])
        )
        reasons["an entry at or after max_age"] = rows["entry"] >= (max_age or np.inf)
    for reason, lost in reasons.items():
        if (lost := keep & np.asarray(lost)).any():
            # Notes are saved, and a count among one or two rows would say who died.
            deaths = f", with {counted(int(rows['event'][lost].sum()), 'death')}" if lost.sum() > 2 else ""
            note(f"Left out for {reason}{deaths}: {records.numbered(np.asarray(lost))}.")
            keep = keep & ~lost
    if not keep.any():
        raise InputError(
            " ".join(["No rows are left to analyse. Check `period` and the covariates.", *noted()[-3:]])
        )
    return np.flatnonzero(keep)


def _follow(rows: pd.DataFrame, max_age: float | None, midpoints: bool) -> Spells:
    limit = np.inf if max_age is None else max_age
    time, weight = rows["time"].to_numpy(float), rows["weight"].to_numpy(float)
    entry = np.minimum(rows["entry"].to_numpy(float), time) if "entry" in rows else np.zeros(len(rows))
    died = (rows["event"].to_numpy() == 1) & (time < limit)
    time = np.minimum(time, limit)
    lower = np.where(died, np.maximum(rows["death_from"], entry), time)
    upper = np.where(died, rows["death_to"], np.inf)
    if (across := died & (upper > limit)).any():
        note(
            f"max_age={limit:g} falls inside the interval of {counted(int(across.sum()), 'death')}, counted "
            "as earlier, which overstates the risk. Choose an age at which they end: in DHS, whole years."
        )
    if midpoints:
        lower[died] = upper[died] = (lower[died] + upper[died]) / 2
    entry, time = _tie_near_times(np.array([entry, time])) if entry.any() else (entry, _tie_near_times(time))
    baseline = np.zeros(len(rows), dtype=np.intp)
    if "baseline_by" in rows:
        baseline = rows["baseline_by"].array.remove_unused_categories().codes.astype(np.intp)
    count = np.ones(len(rows), dtype=np.intp)
    return Spells(
        np.empty((len(rows), 0)), entry, time, lower, upper, baseline, weight / weight.mean(), count
    )


def _tie_near_times(times: np.ndarray) -> np.ndarray:
    """Times that differ only by rounding, as 0.1 + 0.2 does from 0.3, are one time."""
    codes, distinct = pd.factorize(times.ravel(), sort=True)
    apart = np.r_[True, np.diff(distinct) > 1e-11 * distinct[1:]]
    return distinct[apart][np.cumsum(apart) - 1][codes].reshape(times.shape)

"""The people whom all the models of an analysis share: their follow-up, their design, and both in words."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from sae_bridge.analyses.survival.cohort.records import (
    DESIGN,
    Records,
)
from sae_bridge.analyses.survival.cohort.spells import Spells
from sae_bridge.errors import InputError, counted, listing
from sae_bridge.formula import Coding, Formula
from sae_bridge.notes import collecting, note, noted
from sae_bridge.numeric.arrays import Rows
from sae_bridge.survey.design import Design, Sandwich

_DHS_BANDS = (1.0, 3.0, 6.0, 12.0, 24.0, 36.0, 48.0)
_FEW_DEGREES = 30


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
        """What is followed, and what may befall it. With late entry, one subject may have several rows."""
        if self.records.are_births:
            return "birth", "death"
        return "record" if "entry" in self.records.columns else "subject", "event"

    @cached_property
    def covariates(self) -> pd.DataFrame:
        everyone = len(self.used) == len(self.records.rows)
        return self.records.covariates if everyone else self.records.covariates.iloc[self.used]

    @property
    def has_design(self) -> bool:
        return any(keyword in self.records.columns for keyword in DESIGN)

    def groups(self, keyword: str) -> pd.Categorical:
        """The labels of baseline_by or frailty."""
        return self.records.rows[keyword].array[self.used].remove_unused_categories()

    @cached_property
    def _sampled(self) -> tuple[Design, np.ndarray]:
        """The design of the records with a weight above 0, and which of them each person is."""
        rows = self.records.rows
        sampled = rows["weight"].to_numpy() > 0
        codes = {k: rows[k].array.codes[sampled].astype(np.intp) for k in ("stratum", "cluster") if k in rows}
        design = Design(codes.get("stratum", np.zeros(sampled.sum(), np.intp)), codes.get("cluster"))
        return design, (np.cumsum(sampled) - 1)[self.used]

    @property
    def psu(self) -> np.ndarray:
        """Each person's primary sampling unit."""
        design, rows = self._sampled
        return design.cluster[rows]

    @property
    def clusters(self) -> int:
        """How many hold somebody."""
        return int(np.count_nonzero(np.bincount(self.psu)))

    @property
    def strata(self) -> int:
        """How many hold somebody."""
        return int(np.count_nonzero(np.bincount(self._sampled[0].stratum[self.psu])))

    def design(self, into: np.ndarray, people: Rows = slice(None)) -> Sandwich | None:
        """The design, for values that belong to the merged rows `into`, which has an entry for `people`."""
        if not self.has_design:
            return None
        design, rows = self._sampled
        return Sandwich(design, rows[people], self.people.weight[people], into)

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
        counts = (
            f" (frequencies {columns['frequency']})"
            if "frequency" in (columns := self.records.columns)
            else ""
        )
        return f"{people} and {events} in {self.records.name}{counts}"

    def window_in_words(self) -> str:
        records, window = self.records, []
        if "since_birth" in records.rows:
            recent = self.period is not None
            window.append(
                f"births in the {self.period:g} months before interview" if recent else "all births"
            )
        if self.max_age is not None:
            window.append(f"censored at {self.max_age:g}{' months' * records.are_births}")
        if "entry" in records.columns:
            window.append(f"late entry at {records.columns['entry']}")
        return "; ".join(window)

    def design_in_words(self) -> str:
        columns = self.records.columns
        parts = [f"weights {columns['weight']}"] if "weight" in columns else []
        if "cluster" in columns:
            parts.append(f"{counted(self.clusters, 'cluster')} ({columns['cluster']})")
        if "stratum" in columns:
            strata = len(self._sampled[0].scale)
            parts.append(f"{counted(strata, 'stratum', 'strata')} ({columns['stratum']})")
        return ", ".join(parts)

    def facts(self) -> tuple[str, ...]:
        """The lines at the head of every summary."""
        window, design = self.window_in_words(), self.design_in_words()
        errors = f"Design-based errors: {design}" if design else "Model-based errors, unweighted"
        return self.size_in_words(), *[f"Period: {window}"] * bool(window), errors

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
        bare = self.regrouped(weight=None, cluster=None, stratum=None)
        rows = bare.records.rows.assign(weight=(self.records.rows["weight"] > 0).astype(float))
        people = replace(self.people, weight=np.ones(len(self.used)))
        return replace(bare, records=replace(bare.records, rows=rows), people=people)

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
        rows, units = self.records.rows.loc[lambda r: r["weight"] > 0], self._sampled[0]
        if self.clusters < 2:
            raise InputError(
                "All the rows used lie in one cluster, so no design-based variance exists. Name another "
                "column as `cluster`, or none."
            )
        lonely = ~units.is_centred[units.stratum[units.cluster]]
        if lonely.any():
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
                "from the normal distribution are too narrow."
            )

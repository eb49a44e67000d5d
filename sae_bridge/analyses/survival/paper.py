"""Thawani's (2012) three tables as a journal prints them, under the file's variable labels."""

import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from sae_bridge.analyses.survival import display
from sae_bridge.analyses.survival.cohort import Cohort
from sae_bridge.analyses.survival.comparison import SurvivalComparison
from sae_bridge.analyses.survival.description import SurvivalDescription
from sae_bridge.analyses.survival.models import MODELS
from sae_bridge.analyses.survival.wald import rests_on_few
from sae_bridge.formula import Coding
from sae_bridge.withholding import WITHHELD

_REFERENCE, _FEW = "1 (reference)", " †"
_FEW_MEANS = " † Rests on few clusters or deaths, and allows for that."


class PaperTable(NamedTuple):
    """`name` is that of its file and its sheet. Every cell of `rows` is text."""

    name: str
    title: str
    rows: pd.DataFrame
    footnote: str

    def with_footnote(self) -> pd.DataFrame:
        """As it is saved: the footnote is a last row, since it explains the marks in the cells."""
        last = pd.DataFrame([[self.footnote] + [""] * (self.rows.shape[1] - 1)], columns=self.rows.columns)
        return pd.concat([self.rows, last], ignore_index=True)


def term_labels(cohort: Cohort) -> dict[str, str]:
    """Each term in the file's own words: 'Wealth index' for v190."""
    labels, formula = cohort.records.labels, cohort.formula

    def of_variable(index: int) -> str:
        variable = formula.variables[index]
        if variable.expression.op == "column":
            return labels.get(variable.expression.value, variable.expression.value)
        known = {name: labels.get(name, name) for name in variable.expression.columns()}
        return re.sub(
            r"`([^`]*)`|[\w.]+", lambda word: known.get(word[1] or word[0], word[0]), variable.label
        )

    return {
        ":".join(formula.variables[index].label for index in term): " × ".join(map(of_variable, term))
        for term in formula.terms
    }


def coefficient_labels(cohort: Cohort, coding: Coding) -> pd.DataFrame:
    """Characteristic, Category and `term`, with a row for each coefficient and each reference category."""
    coding = cohort.whole or coding
    labels, variables = term_labels(cohort), coding.formula.variables
    rows: list[tuple[str, str, str | None]] = []

    def category(index: int, part: str | int) -> str:
        if isinstance(part, str):
            return part
        return f"basis {part + 1}" if variables[index].width > 1 else "per unit"

    for (term, columns), (first, *others) in zip(coding.terms.items(), coding.formula.terms, strict=True):
        if not others and (levels := coding.levels[first]):
            rows.append((labels[term], levels[0], None))
        for column in columns:
            pieces = (category(*piece) for piece in coding.columns[column])
            rows.append((labels[term], " × ".join(pieces), coding.names[column]))
    return pd.DataFrame(rows, columns=["Characteristic", "Category", "term"])


def paper_tables(
    description: SurvivalDescription, comparison: SurvivalComparison, ratios: pd.DataFrame
) -> list[PaperTable]:
    """`ratios` has each model's, alone and joint. A model without them has no column."""
    cohort, interval = comparison._cohort, f"{100 * comparison.level:g}% CI"
    stub = coefficient_labels(cohort, comparison.fits["cox"]._estimate.matrix.coding)
    of_model = {
        model: rows[rows["metric"] == rows["metric"].min()].set_index("term").reindex(stub["term"])
        for model, rows in ratios.groupby("model", sort=False)
    }
    tables = [_characteristics(description, interval)]
    if "cox" in of_model:
        tables.append(_alone_and_adjusted(stub, of_model["cox"], interval))
    tables.append(_side_by_side(stub, of_model, comparison, interval))
    errors = " Intervals and tests allow for the survey's design." if cohort.has_design else ""
    return [_finished(table, errors) for table in tables]


def _characteristics(description: SurvivalDescription, interval: str) -> PaperTable:
    table, cohort = description.table, description._cohort
    (people, events), tests = cohort.nouns, description.tests.set_index("term").reindex(table["term"])
    outcome, texts = display.risks(table, cohort.records.are_births)
    columns = {
        "Characteristic": ["All", *table["term"].iloc[1:].map(term_labels(cohort))],
        "Category": ["", *table["group"].iloc[1:]],
        f"{people.capitalize()}s": display.fixed(table["n"], 0),
        "%": display.fixed(100 * table["share"], 1),
        f"{events.capitalize()}s": display.fixed(table["deaths"], 0),
        f"{outcome.capitalize()} ({interval})".replace("%) (", "%, "): texts,
    }
    if has_median := description.medians["median"].notna().any():
        columns[f"Median ({interval})"] = display.times(description.medians, "median")
    p = pd.Series(_marked(display.p_values(tests["p"]), tests))
    columns["Log-rank p"] = p.mask(table["term"].duplicated(), "").tolist()
    weighted = (
        " Counts are unweighted, and the rest is weighted." if "weight" in cohort.records.columns else ""
    )
    footnote = f"Kaplan–Meier estimates at the end of each group's follow-up.{weighted}"
    footnote += f" Medians are of {cohort.records.time_label}; NR, not reached." if has_median else ""
    title = f"Characteristics of the {people}s, and {events}s among them"
    return PaperTable("table_1_characteristics", title, pd.DataFrame(columns), footnote)


def _alone_and_adjusted(stub: pd.DataFrame, cox: pd.DataFrame, interval: str) -> PaperTable:
    columns = {}
    for name, heading in {"alone": "Unadjusted", "joint": "Adjusted"}.items():
        columns[f"{heading} HR ({interval})"] = _ratios(cox, name)
        columns[f"{heading} p"] = display.p_values(cox[f"{name}_p"])
    footnote = "HR, hazard ratio from Cox's model. Adjusted ratios allow for every other term in the table."
    rows = stub.drop(columns="term").assign(**columns)
    return PaperTable("table_2_alone_and_adjusted", "Hazard ratios, unadjusted and adjusted", rows, footnote)


def _side_by_side(
    stub: pd.DataFrame, of_model: Mapping[str, pd.DataFrame], comparison: SurvivalComparison, interval: str
) -> PaperTable:
    columns = {}
    for model, ratios in of_model.items():
        fit, kind = comparison.fits[model], "HR" if "hazard" in MODELS[model].metrics else "TR"
        mark = " ‡" if model == "cox" else ""
        criteria = [
            str(WITHHELD) if np.isnan(value) else f"{value:,.1f}{mark}" for value in (fit.loglik, fit.aic)
        ]
        columns[f"{MODELS[model].title} {kind} ({interval})"] = [*_ratios(ratios, "joint"), *criteria]
    aic = "Design-adjusted AIC" if comparison._cohort.has_design else "AIC"
    foot = pd.DataFrame({"Characteristic": ["Log-likelihood", aic], "Category": ""})
    rows = pd.concat([stub.drop(columns="term"), foot], ignore_index=True).assign(**columns)
    footnote = (
        "HR, hazard ratio: above 1 means an earlier event. TR, time ratio: above 1 means a later one. "
        "‡ From a partial likelihood, which cannot be compared with the others."
    )
    return PaperTable("table_3_models", "Adjusted ratios and fit, model by model", rows, footnote)


def _ratios(table: pd.DataFrame, name: str) -> list[str]:
    texts = display.with_limits(table[name], table[f"{name}_lower"], table[f"{name}_upper"])
    marked = _marked(texts, table.rename(columns={f"{name}_ddf": "ddf"}))
    marked = np.where(table.get("flag", "") == WITHHELD, str(WITHHELD), marked).tolist()
    return [_REFERENCE if pd.isna(term) else text for term, text in zip(table.index, marked, strict=True)]


def _marked(texts: list[str], table: pd.DataFrame) -> list[str]:
    return [
        text + _FEW if text and few else text for text, few in zip(texts, rests_on_few(table), strict=True)
    ]


def _finished(table: PaperTable, errors: str) -> PaperTable:
    """Each characteristic is named once, and the footnote explains the marks that occur."""
    names = table.rows["Characteristic"]
    few = any(cell.endswith(_FEW) for cell in table.rows.to_numpy().ravel())
    rows = table.rows.assign(Characteristic=names.mask(names == names.shift(), ""))
    return table._replace(rows=rows, footnote=table.footnote + errors + (_FEW_MEANS if few else ""))

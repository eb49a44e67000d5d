"""A column or an expression as a measure: its mean, proportion, ratio or total."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from sae_bridge.errors import InputError, counted, listing
from sae_bridge.estimators.measure import Contributions, Measure, Wording, nouns
from sae_bridge.estimators.sample import Sample
from sae_bridge.estimators.scales import Proportion, Scale
from sae_bridge.files.answers import is_no_answer
from sae_bridge.files.tables import Table, codes, label, match_column, numbers
from sae_bridge.flags import Flag, doubt
from sae_bridge.formula.expression import Expression, parse_expression
from sae_bridge.numeric.arrays import Floats
from sae_bridge.survey.answers import as_numbers, in_hundredths, is_yes_or_no
from sae_bridge.survey.records import Survey, records_of
from sae_bridge.survey.statistics import Mean
from sae_bridge.survey.variables import with_variables

# Beyond this, the squares in a variance overflow.
_LARGEST = 1e100
# Few means change by this factor between two surveys, and most units differ by 10 or more.
_OTHER_UNIT = 5


def parsed(text: str, survey: Survey) -> Expression:
    """A column's name stands for that column, however it is spelled."""
    names = list(dict.fromkeys([*survey.covariates, *survey.variables]))
    return Expression("column", text) if match_column(names, text, survey.name) else parse_expression(text)


def with_outcome(survey: Survey, texts: Mapping[str, str], others: Sequence[str]) -> Survey:
    """The survey with its variables loaded. `texts` has `outcome`, and perhaps `per` and `where`.

    Its records gain `outcome`, missing in every row that does not count, and for a ratio `per`.
    """
    trees = {keyword: parsed(text, survey) for keyword, text in texts.items()}
    survey = with_variables(survey, [*(name for tree in trees.values() for name in tree.columns()), *others])
    notes, table, (row, rows, _) = list(survey.notes), Table(survey.covariates, survey.name), nouns(survey)
    values = {keyword: values_of(tree, table, notes) for keyword, tree in trees.items()}
    records = survey.records
    if "per" in records:
        del records["per"]
    counts = records["weight"].to_numpy() > 0
    if "where" in values:
        inside = values.pop("where")
        if not np.isin(inside[~np.isnan(inside)], (0, 1)).all():
            raise InputError(
                f"where={texts['where']!r} must be a condition, such as 'age >= 15', or be 0 or 1."
            )
        if unknown := int((np.isnan(inside) & counts).sum()):
            notes.append(
                f"It is not known whether {texts['where']} for {counted(unknown, row, rows)}, left out."
            )
        counts &= inside == 1
        if not counts.any():
            raise InputError(
                f"No {row} of {survey.name} meets where={texts['where']!r}. Check its codes and labels."
            )
        notes.append(
            f"The subpopulation, where {texts['where']}, has {counted(int(counts.sum()), row, rows)}."
        )
    for keyword, found in values.items():
        missing = np.isnan(found) & counts
        counts &= ~missing
        if not counts.any():
            raise InputError(f"{texts[keyword]} is missing for every {row} of {survey.name} that counts.")
        if missing.any():
            notes.append(
                f"{texts[keyword]} is missing for {counted(int(missing.sum()), row, rows)}, left out; "
                f"{int(counts.sum()):,} remain."
            )
        if np.abs(found[counts]).max() > _LARGEST:
            raise InputError(
                f"{texts[keyword]} has values beyond {_LARGEST:g}. Correct them, or change the unit."
            )
    for keyword, found in values.items():
        records[keyword] = np.where(counts, found, np.nan)
    return replace(survey, records=records, notes=tuple(dict.fromkeys(notes)))


def values_of(tree: Expression, table: Table, notes: list[str]) -> Floats:
    if tree.op == "column":
        return as_numbers(table, tree.value, notes)
    frame = with_codes(tree, table, notes)
    notes += map(doubt, tree.unmatched(frame))
    return tree.numbers(frame)


def with_codes(tree: Expression, table: Table, notes: list[str]) -> pd.DataFrame:
    """Its columns. A labelled one gives its codes, as in b5 == 1, unless it is compared with text.

    One of yes and no that stands alone, as in `fever & !treated`, is true or false whatever its codes.
    """
    frame = table.frame[list(tree.columns())].copy()
    for name in frame.columns.difference(tree.text_columns()):
        values, uses = table.frame[name], tree.uses(name)
        yes_or_no = is_yes_or_no(values)
        if yes_or_no and len(uses) == tree.tested().count(name):
            frame[name] = as_numbers(table, name, notes)
        elif values.dtype == "category" and (known := codes(table, values)):
            frame[name] = numbers(table, name)
            meanings = listing((f"{label(code)} is {text}" for text, code in known.items()), 10)
            text = f"{name} enters by its codes: {meanings}."
            computed = not all(use.is_condition for use in uses)
            unlike = computed and yes_or_no and not frame[name].dropna().isin((0, 1)).all()
            notes.append(doubt(f"{text} For 1 and 0, write ifelse({name}, 1, 0).") if unlike else text)
            notes += _sought_in_vain(name, uses, known)
        elif in_hundredths(values):
            text = f"{name} holds 100 times the z-score, so 2 standard deviations below the median is -200."
            beside = [arg for use in uses if use.is_condition for arg in use.args]
            limits = [arg.args[0] if arg.op == "negate" else arg for arg in beside]
            notes += [doubt(text)] * any(0 < arg.value <= 6 for arg in limits if arg.op == "number")
    return frame


def _sought_in_vain(name: str, uses: list[Expression], known: Mapping[str, float]) -> list[str]:
    """Doubts on a code that has become missing, as 8, "don't know", has in h11 == 8."""
    sought = [arg.value for use in uses if use.op in ("==", "!=") for arg in use.args if arg.op == "number"]
    sought += [member for use in uses if use.op == "%in%" for member in use.value]
    return [
        doubt(f"{name} is never {label(code)}, as {text!r} is taken as missing. Find it with is.na({name}).")
        for text, code in known.items()
        if code in sought and is_no_answer(text, code)
    ]


class Variable(Measure):
    """Of surveys that have been through `with_outcome`. The values that they hold decide its scale."""

    def __init__(self, surveys: Sequence[Survey], outcome: str, per: str | None, statistic: str) -> None:
        names = ["outcome", "weight", "per"][: 2 + (per is not None)]
        y, weight, *x = (np.concatenate([records_of(s)[name].to_numpy() for s in surveys]) for name in names)
        y, weight, *x = [values[~np.isnan(y)] for values in (y, weight, *x)]
        self.as_total, self.ratio = statistic == "total", per is not None
        self.signed = any(values.min() < 0 for values in (y, *x))
        binary = not self.ratio and bool(((y == 0) | (y == 1)).all())
        if statistic == "proportion" and not binary:
            found = listing(f"{value:g}" for value in np.unique(y))
            raise InputError(
                f"A proportion needs an outcome of 0 and 1, but {outcome} has {found}. "
                f"Give a condition, such as '{outcome} == 1'."
            )
        self._two_codes = not self.ratio and y.min() == 1 and y.max() == 2 and not (y % 1).any()
        self.scale = Proportion() if binary else Scale()
        quantity = "total" if self.as_total else "ratio" if self.ratio else "proportion" if binary else "mean"
        self.name = f"{outcome} per {per}" if self.ratio else outcome
        link = "of " if quantity != "proportion" else "" if outcome.isidentifier() else "with "
        long_name = vars(surveys[-1])["covariates"].attrs.get("variable_labels", {}).get(self.name)
        self.title = f"{quantity.capitalize()} {link}{self.name}" + (f" ({long_name})" if long_name else "")
        self.wording = Wording(
            nouns(surveys[-1])[2],
            "cases",
            "the whole population",
            quantity,
            Flag("the denominator is 0"),
            Flag("no jackknife error: the estimate rests on one cluster"),
        )
        if quantity == "proportion":
            self.per, self.unit, self._decimals = 100, "%", 1
        else:
            typical = np.abs(y) @ weight if self.as_total else y.std() or np.abs(y).max()
            typical /= (np.abs(x[0]).mean() or 1) if self.ratio else 1
            self._decimals = int(np.clip(3 - math.floor(math.log10(typical or 1)), 0, 12))

    def shown(self, value: float) -> str:
        return f"{value * self.per:z,.{self._decimals}f}"

    def variables(self, survey: Survey) -> dict[str, np.ndarray]:
        return {name: records_of(survey)[name].to_numpy() for name in ("outcome", "per")[: 1 + self.ratio]}

    def contributions(self, sample: Sample) -> Contributions:
        outcome = sample.variables["outcome"]
        counts = ~np.isnan(outcome)
        mean = Mean(np.where(counts, outcome, 0.0), np.where(counts, sample.variables.get("per", 1.0), 0.0))
        return Contributions(mean, counts, outcome == 1, sample.weight > 0, scale=self.scale)

    def why_undefined(self) -> str:
        return "its denominator adds up to 0."

    def check(self, sample: Sample, surveys: Sequence[Survey]) -> list[str]:
        notes: list[str] = []
        if self._two_codes:
            notes.append(
                doubt(
                    f"{self.name} is always 1 or 2. If those are codes, give a condition: '{self.name} == 1'."
                )
            )
        if len(surveys) == 2:
            notes += self._coded_otherwise(*(records_of(s)["outcome"].dropna().to_numpy() for s in surveys))
        if sample.placed is not None and not (sample.placed & ~np.isnan(sample.variables["outcome"])).any():
            raise InputError(f"The area is missing wherever {self.name} is known. Check the column of areas.")
        return notes

    def _coded_otherwise(self, older: Floats, newer: Floats) -> list[str]:
        """A doubt where two surveys seem to hold the outcome under other codes, or in another unit."""
        binary = [bool(np.isin(y, (0, 1)).all()) for y in (older, newer)]
        small, large = sorted(np.abs(y).mean() for y in (older, newer))
        if all(binary) or (not any(binary) and large <= _OTHER_UNIT * small):
            return []
        ranges = [f"from {y.min():g} to {y.max():g}" for y in (older, newer)]
        text = (
            f"{self.name} runs {ranges[0]} in the older survey, and {ranges[1]} in the newer. Check that "
            "both use the same codes and unit."
        )
        return [doubt(text)]

"""The outcome, the denominator and the subpopulation in each record, and which records count."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from sae_bridge.errors import Ambiguous, InputError, counted, listing
from sae_bridge.estimators.measure import nouns
from sae_bridge.files.answers import means_missing, means_never
from sae_bridge.files.tables import Table, as_labels, codes, label, match_column, numbers
from sae_bridge.formula.expression import Expression, parse_expression
from sae_bridge.formula.expression.tree import SEARCHES
from sae_bridge.notes import collecting, note, noted
from sae_bridge.numeric.arrays import Bools, Floats
from sae_bridge.survey.answers import as_numbers, is_yes_or_no, names_of_codes
from sae_bridge.survey.named_codes import refuse_unclear_codes, with_named_codes
from sae_bridge.survey.records import Survey, origin_of, records_of
from sae_bridge.survey.subsamples import weighted_for_households
from sae_bridge.survey.variables import NOT_CHOSEN, with_variables

# Beyond this, the squares in a variance overflow.
_LARGEST = 1e100
# The shares of records beyond which the user must say what a gap means.
_UNDECIDED, _GAPS_IN_A_TOTAL = 0.05, 0.02
_MOST_CATEGORIES = 50
_AMOUNT = re.compile(r"\W*[\d.,\s]*\d(e[-+]?\d+)?\W*", re.IGNORECASE)


class Categories(InputError):
    """The outcome has no mean. `conditions` has an outcome for each category's share, by its label."""

    conditions: Mapping[str, str]


class Term(NamedTuple):
    """An expression, and the columns on which it gives its values."""

    tree: Expression
    frame: pd.DataFrame

    def values(self) -> Floats:
        return self.tree.numbers(self.frame)

    def unknown_as_no(self, keyword: str) -> "Term":
        """An amount that is missing counts 0 as the outcome, but not as the denominator."""
        tree = self.tree.unknown_as_no()
        found = tree.numbers(self.frame)
        if keyword == "outcome" or np.isin(found[~np.isnan(found)], (0, 1)).all():
            gap = Expression("is.na", None, (tree,))
            tree = Expression("ifelse", None, (gap, Expression("number", 0.0), tree), tree.written)
        return Term(tree, self.frame)


def parsed(text: str, survey: Survey) -> Expression:
    """A column's name stands for that column, however it is spelled."""
    names = list(dict.fromkeys([*survey.covariates, *survey.variables]))
    found = match_column(names, text, survey.name)
    return Expression("column", text, (), text) if found else parse_expression(text)


@collecting()
def with_outcome(
    survey: Survey,
    texts: Mapping[str, str],
    others: Sequence[str],
    unknown: str | None = None,
    *,
    summed: bool = False,
    predictors: Sequence[str] = (),
) -> Survey:
    """The survey with its variables loaded. `texts` has `outcome`, and perhaps `per` and `where`.

    Its records gain `outcome`, missing in every row that does not count, and for a ratio `per`. An outcome
    that is `summed` loses what its gaps hold.
    """
    trees = {keyword: parsed(text, survey) for keyword, text in texts.items()}
    survey = _with_columns(survey, trees, [*others, *predictors])
    table, (row, rows, _) = Table(survey.covariates, survey.name), nouns(survey)
    note(*survey.notes)
    if trees["outcome"].op == "column":
        _refuse_categories(table, trees["outcome"].value)
    records = records_of(survey).copy(deep=False)
    if "per" in records:
        del records["per"]
    counts = records["weight"].to_numpy() > 0

    def read(keyword: str) -> Floats:
        term = term_of(trees[keyword], table, beside(keyword, trees))
        found = term.values()
        # A sample that a study drew was checked as its population.
        if origin_of(survey):
            _refuse_unclear(keyword, trees, term, table, found, counts)
            if unknown is None:
                _refuse_skips(keyword, texts[keyword], term, found, counts)
        if unknown == "no" and (gaps := int((np.isnan(found) & counts).sum())):
            found = term.unknown_as_no(keyword).values()
            note(f"In {texts[keyword]}, a missing answer counts as no, for {counted(gaps, row, rows)}.")
        return found

    if "where" in texts:
        inside = read("where")
        if not np.isin(inside[~np.isnan(inside)], (0, 1)).all():
            raise InputError(
                f"where={texts['where']!r} must be a condition, such as 'age >= 15', or be 0 or 1."
            )
        if unsure := int((np.isnan(inside) & counts).sum()):
            note(f"It is not known whether {texts['where']} for {counted(unsure, row, rows)}, left out.")
        counts &= inside == 1
        if not counts.any():
            raise InputError(
                f"No {row} of {survey.name} meets where={texts['where']!r}. Check its codes and labels."
            )
        note(f"The subpopulation, where {texts['where']}, has {counted(int(counts.sum()), row, rows)}.")
    values, everyone = {keyword: read(keyword) for keyword in texts if keyword != "where"}, counts.copy()
    for keyword, found in values.items():
        missing = np.isnan(found) & counts
        counts &= ~missing
        if not counts.any():
            raise InputError(f"{texts[keyword]} is missing for every {row} of {survey.name} that counts.")
        if missing.any():
            note(
                f"{texts[keyword]} is missing for {counted(int(missing.sum()), row, rows)}, left out; "
                f"{int(counts.sum()):,} remain."
            )
        if np.abs(found[counts]).max() > _LARGEST:
            raise InputError(
                f"{texts[keyword]} has values beyond {_LARGEST:g}. Correct them, or change the unit."
            )
    if summed and (lost := everyone & ~counts).any():
        weight = records["weight"].to_numpy()
        share = max(lost.sum() / everyone.sum(), weight[lost].sum() / weight[everyone].sum())
        if unknown == "drop":
            cells = [records["area"], *(table.frame[name] for name in others)]
            records["weight"] = _scaled_up(weight, cells, everyone, counts)
            if origin_of(survey):
                _refuse_silent_cells(weight, records["weight"].to_numpy(), everyone)
        elif share > _GAPS_IN_A_TOTAL and origin_of(survey):
            raise Ambiguous(
                f"{texts['outcome']} is missing for {counted(int(lost.sum()), row, rows)} ({share:.0%}), "
                'which a total would lose. If they have none, give unknown="no" (--unknown no), and they '
                'count 0. If they are like the others, give unknown="drop" (--unknown drop), and the total '
                "is scaled up.",
                unknown="no",
            )
    for keyword, found in values.items():
        records[keyword] = np.where(counts, found, np.nan)
    return replace(survey, records=records, notes=noted())


def _refuse_categories(table: Table, name: str) -> None:
    """Amounts with a stray word among them are no categories, and nor is a column that gives 0 and 1."""
    values, meanings = table.frame[name], table.frame.attrs.get("meanings", {}).get(name, ())
    if values.dtype.kind != "O" or is_yes_or_no(values) or NOT_CHOSEN in meanings:
        return
    if any(not isinstance(code, str) for code in codes(table, values).values()):
        with collecting():
            if not names_of_codes(table, values) or not (np.abs(as_numbers(table, name) - 0.5) > 0.5).any():
                return
    found = as_labels(values, codes(table, values)).remove_unused_categories().categories
    labels = list({text.casefold(): text for text in found}.values())
    if not 2 * sum(bool(_AMOUNT.fullmatch(text)) for text in labels) < len(labels) <= _MOST_CATEGORIES:
        return
    quoted = {text: f"'{text}'" if '"' in text else f'"{text}"' for text in labels}
    column = name if name.isidentifier() else f"`{name}`"
    conditions = {text: f"{column} == {quoted[text]}" for text in labels}
    error = Categories(
        f"{name} holds categories: {listing(labels, 5)}. For the share in one category, give a condition "
        f"such as '{conditions[labels[0]]}'. To use its codes as amounts, write I({column})."
    )
    error.conditions = conditions
    raise error


def with_predictors(survey: Survey, names: Sequence[str]) -> Survey:
    """After `with_outcome`. Its records gain "predictor x" for each name x, which is 0 where none counts."""
    if not names:
        return survey
    records, table = records_of(survey).copy(deep=False), Table(survey.covariates, survey.name)
    counts = records["outcome"].notna().to_numpy()
    for name in names:
        try:
            _refuse_categories(table, name)
        except Categories:
            raise InputError(
                f"The predictor {name} holds categories. Give a column of 0 and 1 for each but one, with its "
                "share as its mean. Or calibrate the survey to their totals."
            ) from None
        tree = Expression("column", name, (), name)
        term = term_of(tree, table)
        if origin_of(survey):
            refuse_unclear_codes(term.tree, table, term.frame, counts, beside=[], selects=False)
        values = term.values()
        if gaps := int((~np.isfinite(values) & counts).sum()):
            raise InputError(
                f"The predictor {name} is missing for {counted(gaps, 'record')} with an outcome. Fill it in. "
                f"Or, if they are like the others, give where='!is.na({name})'."
            )
        records[f"predictor {name}"] = np.where(counts, values, 0)
    return replace(survey, records=records)


def crossed(survey: Survey, columns: Sequence[str], name: str) -> Survey:
    """With a column `name` of the combinations, such as "female / urban". A gap in one is a gap in it."""
    frame = survey.covariates
    each = [as_labels(frame[title], codes(Table(frame, survey.name), frame[title])) for title in columns]
    places = np.column_stack([labels.codes for labels in each])
    known, group = (places >= 0).all(axis=1), np.full(len(frame), -1)
    distinct, group[known] = np.unique(places[known], axis=0, return_inverse=True)
    names = [" / ".join(x.categories[at] for x, at in zip(each, row, strict=True)) for row in distinct]
    frame[name] = pd.Categorical.from_codes(group, names, ordered=True)
    return replace(survey, covariates=frame)


def _with_columns(survey: Survey, trees: Mapping[str, Expression], others: Sequence[str]) -> Survey:
    """The survey with the columns that the expressions name, and with the weight that suits them."""
    outcome, where = trees["outcome"], trees.get("where")
    rest = [*(name for key, tree in trees.items() if key != "outcome" for name in tree.columns()), *others]
    tested = [name for name in outcome.columns() if {use.op for use in outcome.uses(name)} == {"is.na"}]
    survey = with_variables(survey, [*outcome.columns(), *rest], set(tested) - set(rest))
    if where is None:
        return survey

    @collecting()
    def selected() -> Bools:
        return term_of(where, Table(survey.covariates, survey.name)).values() == 1

    measured = [name for key, tree in trees.items() if key != "where" for name in tree.columns()]
    return weighted_for_households(survey, list(dict.fromkeys(measured)), where.columns(), selected)


def beside(keyword: str, trees: Mapping[str, Expression]) -> list[Expression]:
    """where="x != 99" must not drop the 88 that the outcome names as an answer."""
    return list(trees.values()) if keyword == "where" else []


def _scaled_up(weight: Floats, cells: list[pd.Series], everyone: Bools, known: Bools) -> Floats:
    """A weighting-class adjustment: in each cell, those who answered take the weight of those who did not."""
    sums = pd.DataFrame({"all": weight * everyone, "known": weight * known})
    whole, answered = sums.groupby(cells, observed=True, dropna=False).transform("sum").to_numpy().T
    note("In each area and group, the weights of those who answered were scaled up to stand for all.")
    return np.where(everyone, known * weight * whole / np.where(answered > 0, answered, 1), weight)


def _refuse_silent_cells(weight: Floats, scaled: Floats, everyone: Bools) -> None:
    if (share := 1 - scaled[everyone].sum() / weight[everyone].sum()) > 1e-9:
        text = f"Areas or groups where nobody answered hold {share:.1%} of the weight, which the total lacks."
        if share > _GAPS_IN_A_TOTAL:
            raise InputError(f"{text} Leave them out with where=, merge them with others, or give sizes=.")
        note(text)


def term_of(tree: Expression, table: Table, others: Sequence[Expression] = ()) -> Term:
    """A labelled column gives its codes, as in b5 == 1, unless it is only compared with text.

    One of yes and no that stands alone, as in `fever & !treated`, is true or false whatever its codes.
    """
    meanings = table.frame.attrs.get("meanings", {})
    for name in tree.columns():
        # One who has never had sex has no age at first sex, and did not have it before 15.
        never = [text for text, code in meanings.get(name, {}).items() if means_never(text, code)]
        if never and {0, *never}.isdisjoint(tree.named(name)) and table.frame[name].dtype.kind in "iuf":
            tree = tree.never_meeting(name, 0.0)
    frame = with_named_codes([tree], table, others)
    own = Table(frame.copy(deep=False), table.name)
    for name, values in own.frame.items():
        name, uses = str(name), tree.uses(str(name))
        alone = len(uses) == tree.tested().count(name)
        if NOT_CHOSEN in frame.attrs.get("meanings", {}).get(name, ()):
            if alone:
                frame[name] = np.where(values.isna(), np.nan, values != NOT_CHOSEN)
        elif tree.op == "column" or (alone and is_yes_or_no(values)):
            frame[name] = as_numbers(own, name)
        elif values.dtype == "category" and (known := codes(own, values)):
            as_text = all(use.text_columns() and use.op in SEARCHES for use in uses)
            if not as_text and not any(isinstance(code, str) for code in known.values()):
                # What is left of the labels for no answer was named.
                named = {text: code for text, code in known.items() if means_missing(text)}
                found = pd.Series(numbers(Table(_undeclared(own.frame), table.name), name), frame.index)
                frame[name] = found.fillna(values.astype(object).map(named).astype(float))
                shown = listing((f"{label(code)} is {text}" for text, code in known.items()), 10)
                note(f"{name} enters by its codes: {shown}.")
    return Term(tree.resolved(frame), frame)


def _undeclared(frame: pd.DataFrame) -> pd.DataFrame:
    frame = frame.copy(deep=False)
    frame.attrs.pop("missing", None)
    return frame


def _refuse_unclear(
    keyword: str, trees: Mapping[str, Expression], term: Term, table: Table, found: Floats, rows: Bools
) -> None:
    """Refuse codes that are used as amounts, and amounts that may be codes."""
    term.tree.refuse_slips(term.frame)
    tree, where = trees[keyword], keyword == "where"
    refuse_unclear_codes(term.tree, table, term.frame, rows, beside=beside(keyword, trees), selects=where)
    for name in tree.columns():
        values, uses = table.frame[name], tree.uses(name)
        computed = len(uses) > tree.tested().count(name) + sum(
            u.is_condition and u.op not in "&|!" for u in uses
        )
        if computed and is_yes_or_no(values) and not term.frame[name].dropna().isin((0, 1)).all():
            raise InputError(
                f"{name} is yes or no, but its codes are not 1 and 0. In arithmetic, write a condition such "
                f"as ({name} == 1) in its place."
            )
    if tree.op != "column" or where or not ((found > 1) | (found < 0)).any():
        return
    name, known = tree.value, names_of_codes(table, table.frame[tree.value])
    if known or (keyword == "outcome" and _two_codes(found)):
        meanings = listing((f"{label(code)} is {text}" for text, code in known.items()), 5)
        raise Ambiguous(
            f"{name} {f'holds categories: {meanings}' if known else 'is always 1 or 2'}. For the share in "
            f"one category, give a condition such as '{name} == 1'. To use the numbers as amounts, write "
            f"I({name}).",
            **{keyword: f"I(`{name}`)"},
        )


def _two_codes(found: Floats) -> bool:
    return bool(np.nanmax(found) == 2 and np.nanmin(found) == 1 and not (found % 1 > 0).any())


def _refuse_skips(keyword: str, text: str, term: Term, found: Floats, rows: Bools) -> None:
    """Refuse a condition that a questionnaire's skips may have left undecided for those who are no case."""
    gaps, decided = np.isnan(found) & rows, ~np.isnan(found) & rows
    if not gaps.any():
        return
    partly = gaps & term.tree.partly_answered(term.frame)
    if keyword == "where":
        # Both readings leave the undecided out, but for a negation.
        partly &= term.unknown_as_no(keyword).values() == 1
    unclear = partly.sum() > _UNDECIDED * (partly | decided).sum()
    if keyword != "where" and decided.any() and not unclear:
        many, left = gaps.sum() > _UNDECIDED * rows.sum(), np.unique(found[decided]).tolist()
        # Where the labels offer another answer, it is no skip that nobody gave it.
        labels = term.frame.attrs.get("meanings", {}).get(term.tree.columns()[0], ())
        offered = term.frame.shape[1] == 1 and sum(not means_missing(each) for each in labels) > 1
        if left == [1]:
            unclear = (many and not offered) or not term.frame[rows].notna().all(axis=1).any()
        elif left == [0] and term.tree.is_condition:
            unclear = many and not offered and bool((term.frame.nunique() == 1).all())
    if unclear:
        cases = (
            f", and is true for {found[decided].astype(bool).mean():.0%} of the rest" if decided.any() else ""
        )
        raise Ambiguous(
            f"{text} cannot be decided for {gaps.sum():,} of {counted(int(rows.sum()), 'record')}{cases}. If "
            'a question was skipped because its answer is no, give unknown="no" (--unknown no): each test of '
            'a missing answer is then false. If nothing is known of those records, give unknown="drop" '
            "(--unknown drop). Leave out those who were never asked with where=.",
            unknown="drop",
        )

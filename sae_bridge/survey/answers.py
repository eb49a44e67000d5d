"""Answers as numbers: yes and no, and the codes that stand for no measurement."""

import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from sae_bridge.errors import Ambiguous, InputError, counted, listing
from sae_bridge.files.answers import means_missing
from sae_bridge.files.columns import declaring, vouched_for
from sae_bridge.files.spellings import fold
from sae_bridge.files.tables import Table, codes, column, label, numbers
from sae_bridge.notes import note

_YES = {"yes", "y", "true", "t", "oui", "si", "sim", "да", "نعم"}
_NO = {"no", "n", "false", "f", "non", "nao", "нет", "لا"}


class Range(NamedTuple):
    """The values that standard variables can take. Without a programme, the names alone are telling.

    Every label of a `measure` stands for no measurement. `codes` are those within the range.
    """

    programme: str
    names: str
    least: float
    most: float
    measure: bool = True
    codes: tuple[int, ...] = ()


# DHS's minutes to the source of water have a code for a source on the premises, which takes no time.
_TO_WATER, ON_PREMISES = "hv204|v115", 996
# These are 0 for those who have not had sex.
AGE_AT_FIRST_SEX = "m?v5(25|31)"
_HUNDREDTHS = "h[wc]7[0-3]|hwc?(haz|waz|whz|bmiz)(who|nchs)"
# From DHS's dictionaries and indicator code, UNICEF's syntax, the WHO's limits and IPUMS's codebooks.
_RANGES = (
    Range("", _HUNDREDTHS, -9989, 9989),
    Range("", r"haz2", -6, 6),
    Range("", r"waz2", -6, 5),
    Range("", r"whz2", -5, 5),
    Range("DHS", r"h[wc]([34578]|1[01])|h[ab]([2-5]|11|4[01])|v4(3[7-9]|40|44a|4[56])|m19", -9989, 9989),
    # Percentages of the reference median have five digits: 10000 is the median itself.
    Range("DHS", r"h[wc][69]|h[wcab]12|h[ab](6|12[ab])|v44[1-4]", 0, 99989),
    Range("DHS", rf"h[wc]2|(h[wcab]5|v45)[36]|{_TO_WATER}", 0, 989),
    Range("DHS", r"m46", 0, 990, measure=False),
    Range("DHS", r"m1[34]", 0, 90, measure=False),
    Range("DHS", r"m?v613", 0, 94, measure=False),
    Range("DHS", r"m?v(133|836)", 0, 95, measure=False),
    Range("DHS", AGE_AT_FIRST_SEX, 1, 95, measure=False),
    Range("DHS", r"hv10[78]|v715", 0, 96, measure=False),
    Range("DHS", r"hv105", 0, 97, measure=False),
    Range("DHS", r"[mh]?v106", 0, 7, measure=False),
    Range("MICS", r"zbmi", -5, 5),
    # These follow the NCHS reference, to which the WHO's limits do not apply. 9.99 is no measurement.
    Range("MICS", r"haz|waz|whz", -9.985, 9.985),
    Range("MICS", r"hap|wap|whp", 0, 99.85),
    Range("MICS", r"ham|wam|whm", 0, 999.85),
    Range("MICS", r"bmi", 0, 99),
    Range("MICS", r"caged", 0, 9989),
    Range("MICS", r"an[38]", 0, 90, measure=False),
    Range("MICS", r"an4|an11", 0, 900, measure=False),
    Range("IPUMS-DHS", r"hw[cfm]?[wh]eight|(hw[fm]|biof)bmi|birthwt", 0, 9989),
    Range("IPUMS-DHS", r"(hw[fm]|biof)?hemolevel(alt)?(hhlt5)?", 0, 989),
    Range("IPUMS", r"incwage", 0, 99_999_997, False, (999_998, 999_999)),
    Range("IPUMS", r"inctot|ftotinc|hhincome|valueh", -np.inf, 99_999_997, False, (9_999_998, 9_999_999)),
)
_Z_SCORES = f"{_HUNDREDTHS}|h[wcab](5|11)|h[wc]8|v440|v444a"
# DHS stores its measures as whole numbers: by how much they are multiplied, and the unit that people use.
_STORED = {
    "v445|h[ab]40": (100, "the body-mass index"),
    "(h[wcab]5|v45)[36]": (10, "the haemoglobin in g/dl"),
    "h[wcab]2|v437": (10, "the weight in kg"),
    "h[wcab]3|v438": (10, "the height in cm"),
    "m19": (1000, "the birth weight in kg"),
    "h[wc][69]|h[wcab]12|h[ab](6|12[ab])|v44[1-4]": (100, "the percentage of the median"),
}
# Guide to DHS Statistics, "HIV prevalence": an inconclusive test is in the denominator, and 8 is no test.
_HIV_RESULT, _HIV_POSITIVE, _HIV_UNTESTED = "hiv03", (1, 2, 3), 8


def yes_or_no(text: str) -> float:
    """1 for a word that means yes, 0 for no, else NaN."""
    return 1.0 if fold(text) in _YES else 0.0 if fold(text) in _NO else np.nan


def is_yes_or_no(values: pd.Series) -> bool:
    """Whether every answer in a column is a word for yes or no."""
    # Numbers are never words, and a measure may have a million distinct ones.
    distinct = () if values.dtype.kind in "iuf" else pd.factorize(values)[1][:20]
    answers = [yes_or_no(text) for text in map(label, distinct) if not means_missing(text)]
    return bool(answers) and not np.isnan(answers).any()


def _stem(title: object) -> str:
    """A file of women numbers each child's column: hw70_1, or hw70$1 in SPSS."""
    return re.sub(r"[_$.]\d+$", "", str(title).casefold())


def standard_range(title: object, programme: str) -> Range | None:
    stem = _stem(title)
    return next((r for r in _RANGES if r.programme in ("", programme) and re.fullmatch(r.names, stem)), None)


def without_special_codes(table: Table, wanted: Iterable[str], programme: str) -> Table:
    """The table with the special codes of standard variables as gaps, whether the file labels them or not."""
    frame = table.frame.copy(deep=False)
    for values in (column(table, name) for name in wanted):
        stem, known, found = _stem(values.name), standard_range(values.name, programme), values
        if vouched_for(table, values.name):
            continue
        if stem == _HIV_RESULT and values.dtype.kind in "iuf":
            special = values == _HIV_UNTESTED
        elif known and (values.dtype.kind in "iuf" or known.measure):
            found = _measured(values)
            if found.isna().all():
                continue
            if re.fullmatch(_TO_WATER, stem):
                found = _minutes_to_water(values, found)
            special = values.notna() & ~found.between(known.least, known.most).fillna(False)
            special |= found.isin(known.codes)
            if not known.programme and (found % 1 > 0).any():  # z-scores that were divided by 100
                special |= (found > 99.9).fillna(False)
        else:
            continue
        if special.any():
            distinct = sorted(map(label, values[special].unique()))
            text = (
                f"{values.name} is taken as missing in {counted(int(special.sum()), 'row')} with a special "
                f"code or an impossible value: {listing(distinct)}."
            )
            # Codes are few, and impossible values rare.
            if len(distinct) > 10 and special.sum() > 0.2 * values.count():
                raise Ambiguous(
                    f"{values.name} of {table.name} has {listing(distinct)}, which the standard variable of "
                    "that name cannot take. If it is that variable, restore its usual unit. If it is "
                    f"another, give {declaring(values.name, [])}.",
                    missing={values.name: []},
                )
            note(text)
            frame[values.name] = found.mask(special.to_numpy(bool))
        elif found is not values:
            frame[values.name] = found
    return table._replace(frame=frame)


def _minutes_to_water(values: pd.Series, found: pd.Series) -> pd.Series:
    at_home = (found == ON_PREMISES).fillna(False).to_numpy(bool)
    if values.dtype.kind not in "iuf":
        at_home = at_home | values.astype(str).str.contains("on premises", case=False).to_numpy(bool)
    if not at_home.any():
        return found
    rows = counted(int(at_home.sum()), "row")
    note(f"{values.name} is taken as 0 minutes in {rows} with water on the premises.")
    return found.mask(at_home, 0)


def _measured(values: pd.Series) -> pd.Series:
    """R keeps a measure with some labels as a factor. A file's own spelling of numbers is left alone."""
    if values.dtype.kind in "iuf":
        return values
    position, distinct = pd.factorize(values)
    texts = pd.Series([label(value) for value in distinct], dtype=object)
    parsed = pd.to_numeric(texts, errors="coerce")
    if texts[parsed.isna()].str.fullmatch(r"[\d\W]*\d").any():
        parsed[:] = np.nan
    return pd.Series(np.append(parsed, np.nan)[position], values.index, name=values.name)


def refuse_other_unit(values: pd.Series, limits: Iterable[float]) -> None:
    """Refuse a limit in the everyday unit, such as a BMI of 18.5, on a DHS measure stored in another."""
    name, stem = values.name, _stem(values.name)
    for limit in filter(None, limits) if values.dtype.kind in "iuf" else ():
        if re.fullmatch(_Z_SCORES, stem) and abs(limit) <= 6 and values.abs().median() > 10:
            factor, what = 100, "the z-score"
        else:
            factor, what = next((v for k, v in _STORED.items() if re.fullmatch(k, stem)), (0, ""))
            # On a log scale, the limit would be nearer to the median in the other unit.
            if not factor or not 0 < limit < values.median() / np.sqrt(factor):
                continue
        raise InputError(
            f"{name} holds {factor} times {what}, so {limit:g} is stored as {limit * factor:g}. Compare "
            f"{name} with {limit * factor:g}, or {name} / {factor} with {limit:g}."
        )


def as_numbers(table: Table, title: str, role: str = "") -> np.ndarray:
    """A variable to be averaged, as floats. Yes is 1 and no is 0, whatever their codes.

    One with a `role` comes straight from the file, so its codes for no answer are noted or refused here.
    """
    values, subject = column(table, title), f"The {role} {title}" if role else title
    if is_yes_or_no(values):
        position, distinct = pd.factorize(values)
        note(f"{subject} is 1 for yes and 0 for no.")
        return np.array([*(yes_or_no(label(value)) for value in distinct), np.nan])[position]
    found = numbers(table, title, None, checked=bool(role))
    if title.casefold() == _HIV_RESULT:
        note(f"{subject} is 1 for a positive test of either type, and 0 for any other result.")
        return np.where(np.isnan(found) | (found == _HIV_UNTESTED), np.nan, np.isin(found, _HIV_POSITIVE))
    if names_of_codes(table, values):
        note(f"{subject} is labelled, and its codes were used as numbers.")
    return found


def names_of_codes(table: Table, values: pd.Series) -> dict[str, float]:
    """The labels in use and their codes, if they name categories. "2" and "3 or more" name amounts."""
    if values.dtype != "category" or not (known := codes(table, values)):
        return {}
    used = {t: known[t] for t in map(label, values.dropna().unique()) if t in known and not means_missing(t)}
    amounts = [
        re.fullmatch(r"[-+.\d]+", t) or label(code) in re.findall(r"\d+", t) for t, code in used.items()
    ]
    return {} if all(found or not code for found, code in zip(amounts, used.values(), strict=True)) else used


def auxiliary(table: Table, title: str, below: float | None, unit: str) -> np.ndarray:
    """The auxiliary variable of the regression and ratio estimators."""
    values = as_numbers(table, title, "auxiliary")
    if np.isnan(values).all():
        raise InputError(f"Column {title!r} of {table.name} is blank throughout. Name another auxiliary.")
    if lacking := int(np.isnan(values).sum()):
        note(f"The auxiliary {title} is missing for {counted(lacking, unit)}.")
    if title.casefold() == "v214":
        note("v214 is the length of the mother's current pregnancy. The child's own gestation is b20.")
    if below is None:
        return values
    note(f"The auxiliary is 1 where {title} is below {float(below):g}, and 0 elsewhere.")
    return np.where(np.isnan(values), np.nan, values < below)

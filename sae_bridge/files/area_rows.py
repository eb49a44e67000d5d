"""A table by area, less the rows that are no area: totals, footnotes and headings."""

import re
from collections.abc import Collection

import numpy as np
import pandas as pd

from sae_bridge.errors import counted, listing
from sae_bridge.files.columns import Table, column
from sae_bridge.files.labelled import label
from sae_bridge.files.spellings import fold, plain_letters
from sae_bridge.notes import note

_LEVELS = (
    r"(sub-?)?(area|district|distrito|region|regiao|province|provincia|county|countie|state|estado|zone|zona"
    r"|department|departement|departamento|municipality|municipalitie|municipio|commune|comuna|governorate"
    r"|prefecture|division|domain|canton|parish|ward|woreda|tehsil|taluk|upazila|thana|lga|oblast|wilaya"
    r"|cercle|chiefdom|constituency|council|tract|territory|locality|location|place|city|town|village|unit"
    r"|stratum|cluster|country|pays|pais|kabupaten|раион|область|регион)"
)
_SUM = r"(grand |sub-? ?|sous-)?(totals?|totaux|totales?)"
_SUM += plain_letters(
    "|итого|всего|المجموع|الاجمالي|الإجمالي|合计|总计|合計|jumlah|(ins)?gesamt|toplam|tổng số"
)
_NATION, _MEAN = "(nationale?|nacional|overall)", "(average|mean|moyenne|promedio)"
_TOTAL = re.compile(
    # A footnote's number, or a remark in brackets, may follow.
    rf"({_SUM})(\b.*|\d)|.* (sub-?)?total|{_NATION}(\d| \(.*)?|({_NATION}|country) (level|estimate|{_MEAN})"
    rf"|({_MEAN}|niveau|nivel|ensemble) {_NATION}|country|nation|nationwide|countrywide|ensemble( du pays)?"
    rf"|(whole|entire|full) (country|sample|survey)|all([ -](india|{_LEVELS}s))?( combined)?|combined"
    rf"|todo el pais|全国|कुल|ca nuoc|sum|(weighted )?{_MEAN}"
)
_AROUND = " :*()[]-"
_FOOTNOTE = re.compile(
    r"((data )?sources?|(foot)?notes?|n\.?b\.?|fuentes?|fontes?|notas?|источник|примечание) ?\d? ?([:.]|$)"
    r"|[*#†‡©]|```|(na|n/a|n\.a\.|nd) ?="
)
_TITLE = re.compile(rf".*(\b|_)({_LEVELS}s?|names?|nom|nombre|nome|code|id|label|x|value)(\b|_|\d|name).*")


def area_rows(
    table: Table, key: str | None, known: Collection[str] = (), titles: Collection[str | None] = ()
) -> Table:
    """The table less its totals, footnotes and empty rows, with a note. The index keeps each row's place.

    `key` is the column of areas; without one, the first column of text names the rows. `known` are areas
    that the survey has. They always stay, and show whether a list lacks its header. `titles` are
    headings that the column of areas is known to have.
    """
    frame = table.frame
    texts = [title for title, dtype in frame.dtypes.items() if dtype.kind == "O"]
    if key is None and not texts:
        return table
    title = texts[0] if key is None else column(table, key).name
    if known and title not in titles and _lacks_header(frame, title, set(map(fold, known))):
        first = pd.DataFrame([list(frame.columns)], columns=frame.columns)
        frame = pd.concat([first, frame.astype(object)], ignore_index=True)
        for other in table.frame.select_dtypes("number").columns.drop(title, errors="ignore"):
            frame[other] = pd.to_numeric(frame[other], errors="coerce")
        note(f"{table.name} has no header, so {title!r} was taken as an area.")
    names = frame[title]
    filled = np.sum([pd.notna(values.array) for _, values in frame.items()], axis=0)
    aside = (filled == 0) | _sums_the_rest(frame)
    if names.dtype.kind == "O":
        # A column that only groups the rows may well have a category "All".
        if (found := totals(names)).any() and (key is not None or names.is_unique):
            aside |= found
        if frame.shape[1] > 1 and (alone := filled == 1).any():
            longest = max((len(label(name)) for name in names[~alone]), default=40)
            aside[alone] |= np.array([is_footnote(label(name), longest) for name in names[alone]])
    if aside.any():
        surveyed = set(map(fold, known))
        aside[aside] = [fold(label(name)) not in surveyed for name in names[aside]]
    if aside.any() and not aside.all():
        shown = listing(repr(label(name)[:40]) if label(name) else "a blank" for name in names[aside])
        note(
            f"{table.name}: {counted(int(aside.sum()), 'row')} left out as a total or a remark, and no "
            f"area: {shown}. If it is an area, rename it or move it among the others."
        )
        frame = frame[~aside]
    return Table(frame, table.name)


def _sums_the_rest(frame: pd.DataFrame) -> np.ndarray:
    """A first or last row that is the exact sum of a column, as a country's population is."""
    found = np.zeros(len(frame), bool)
    for values in (values for _, values in frame.items() if values.dtype.kind in "iuf"):
        counts = values.to_numpy(float, na_value=np.nan)
        total = 0 if (counts < 0).any() else np.nansum(counts)
        # Small counts can add up by chance.
        if 2000 <= total < np.inf and (sums := np.abs(2 * counts[[0, -1]] - total) < 1e-9 * total).any():
            found[[0, -1]] |= sums & (len(np.unique(counts)) > 5)
    return found


def _lacks_header(frame: pd.DataFrame, title: str, surveyed: set[str]) -> bool:
    """Whether the header is itself a row: an area of the survey, or a name written as the others are."""
    names = [label(name) for name in frame[title]]
    if not names or fold(title) in map(fold, names):
        return False
    if fold(title) in surveyed:
        # pandas heads an unnamed column 0.
        return title != "0"
    # In one letter case, it may be a variable's name, such as sdist or HH7.
    variable = (title.islower() or title.isupper()) and re.search(
        r"(?i)dist|reg|adm|prov|^(s?h|m?v|hh)\d", title
    )
    if variable or is_title(title) or title == "0" or _style(title) not in map(_style, names):
        return False
    others = frame.drop(columns=title)
    return all(
        _style(str(head)) == "0" if values.dtype.kind in "iuf" else head in set(values)
        for head, values in others.items()
    )


def _style(text: str) -> str:
    """How a name is written: "Aa" for Swat and for Dera Bugti, "A0" for D17, "0" for 1.5."""
    shape = "".join("0" if c.isdigit() else "A" if c.isupper() else "a" if c.isalpha() else c for c in text)
    return "".join(dict.fromkeys(re.sub(r"[ .,'-]", "", shape)))


def totals(names: pd.Series) -> np.ndarray:
    """Which names are those of a row for all areas together, or for a group of them."""
    texts = names.astype("string[pyarrow]").fillna("")
    # Arrow takes a millisecond to compile the pattern.
    if len(texts) < 500:
        return np.array(
            [bool(_TOTAL.fullmatch(plain_letters(t).strip(_AROUND))) for t in texts.tolist()], bool
        )
    # Arrow matches 100,000 plain names at once. Only the others go one by one.
    plain = ~texts.str.contains("[^ -~]|  ").to_numpy(bool)
    found = (
        texts.str.lower().str.strip(_AROUND).str.fullmatch(f"({_TOTAL.pattern})").to_numpy(bool, copy=True)
    )
    found[~plain] = [bool(_TOTAL.fullmatch(plain_letters(text).strip(_AROUND))) for text in texts[~plain]]
    return found


def is_footnote(text: str, longest_name: int) -> bool:
    """Whether text that stands alone in its row is a remark, where the longest name has this many letters."""
    sentence = len(text.split()) >= 4 and len(text) > 1.5 * longest_name
    # Long names have capitals, and sentences few.
    prose = sum(word.islower() for word in text.split()) > len(text.split()) / 2
    return (sentence and (prose or len(text) > 60)) or _FOOTNOTE.match(plain_letters(text)) is not None


def is_title(text: str) -> bool:
    """Whether this reads like the heading of a column of areas, rather than the name of one."""
    return _TITLE.fullmatch(plain_letters(text)) is not None

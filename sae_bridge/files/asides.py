"""The text that marks a row as no data: a total, a footnote, or the heading of a column of areas."""

import re

import numpy as np
import pandas as pd

from sae_bridge.files.spellings import plain_letters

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


def totals(names: pd.Series) -> np.ndarray:
    """Which names are those of a row for all areas together, or for a group of them."""
    texts = names.astype("string[pyarrow]").fillna("")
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

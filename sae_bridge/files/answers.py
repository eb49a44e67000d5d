"""What counts as no answer: labels, marks, labelled codes and bare codes such as 999."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from sae_bridge.files.spellings import plain_letters

# R's missing integer, as rpy2 hands it over.
R_INTEGER_NA = -(2**31)
# What spreadsheets show for a failed formula, in their usual languages, and what programs write for a gap.
MARKS = (
    r"#[¡¿]?[^\W\d_]+(/0)?[!?]|#(n/[ad]|nv|n/b|н/д|getting_data)|#{3,}|err:5\d\d"
    r"|\.{1,3}|…|[-–—]{1,3}|\?+|n/[ad]|n\.[ad]\.?|s/d|\.[a-z]|<na>|nan|null|\\n"
    r"|na_(character|integer|real)_|\((blank|vide|en blanco)\)"
)
# Without case or accents, in the languages of DHS and MICS.
_WORDS = "|".join(
    (
        r"missing( values?| data| information)?|(don'?t|do not|doesn'?t|does not) (know|remember)|dk|dnk",
        r"inconsistent|no (response|answer|data)|non[- ]?response|not (stated|answered|reported|recorded)",
        r"refusal|refused|(refused|declined) to answer|prefers? not to (say|answer)",
        r"not (a )?de ?jure resident|flagged cases?|niu\b.*|not in universe",
        r"((valeur|donnee)s? )?manquante?s?|(non|sans|pas de)[- ]reponse|nsp|ne sai[st] pas|incoherente?",
        r"non declaree?|refus|non[- ]residente? de ?jure|pas residente? de droit",
        r"no sabe|no (responde|contesta|respondio|informa)|sin (informacion|datos?|respuesta)|no respuesta",
        r"((dato|valor)(e?s)? )?(faltante|perdido|omitido)s?|inconsistente|ignorado|ns ?[/-] ?n[rc]",
        r"nao (sabe|respondeu|responde|declarado)|sem (informacao|resposta|dados)|em falta|omisso",
        r"не зна(ю|ет)|нз|нет (ответа|данных)|пропущено|пропуск|отсутствует ответ|отказ от ответа",
        r"لا أعرف|لا اعرف|لا [تي]عرف|مفقودة?|غير مبين|لا إجابة|لا اجابة|tidak tahu",
    )
)
# These count only beside one of the above, as in "Missing/NS", or as the label of a code such as 9 or 99.
_HINTS = (
    r"ns|nr|nd|na|unknown|not (known|sure|applicable|asked|available)|unsure|inconnue?|desconocid[oa]"
    r"|desconhecid[oa]|no aplica|non applicable|неизвестно"
)
_SURE = re.compile(f"{MARKS}|{plain_letters(_WORDS)}")
_HINT = re.compile(_HINTS)
_RESERVED = re.compile(r"9+\d|8{2,}|7{2,}|6{3,}")
_BARE_CODES = np.array(
    [7, 8, 9, 77, 88, 97, 98, 99, 777, 888, 7777, 8888, 99.9, 99.99, 999.9, 999.99, 9999.9, 9999.99]
    + [10**digits - less for digits in range(3, 10) for less in (1, 2, 3, 4)]
)
_BARE_CODES = np.concatenate([_BARE_CODES, -_BARE_CODES, [-1]])


def _words(text: object) -> str:
    """A label less the code that may stand before or after it: "9. Missing", "Missing (9)"."""
    return re.sub(r"^[\[(]?-?\d+[\]).:=]? +(?=\w)| \(\S+\)$", "", plain_letters(str(text)))


def means_missing(text: object) -> bool:
    """Whether a label or a cell says that there is no answer, as "Manquant/NSP" and "#N/A" do."""
    words = _words(text)
    # R's forcats writes "(Missing)".
    if _SURE.fullmatch(words) or (words[1:2].isalpha() and _SURE.fullmatch(words.strip("()[]<>"))):
        return True
    parts = re.split(r" ?[/,;] ?| (?:or|ou|o|или|-) ", words)
    sure = [_SURE.fullmatch(part) is not None for part in parts]
    return any(sure) and all(known or _HINT.fullmatch(part) for known, part in zip(sure, parts, strict=True))


def unanswered_codes(values: np.ndarray, known: Mapping[str, Any]) -> dict[str, Any]:
    """Of a column's labels and their codes, those in use that are no answer.

    Either the label says so, or the code lies far outside the unlabelled values, as 9996, "not weighed at
    birth", does among weights in grams. A label such as "95+" is an answer.
    """
    if not known:
        return {}
    distinct = np.unique(values[~np.isnan(values)])
    measured = distinct[~np.isin(distinct, list(known.values()))]
    low, high = (measured[0], measured[-1]) if len(measured) else (-np.inf, np.inf)

    def far(text: str, code: float) -> bool:
        digits = f"{code:.10g}"
        if digits in re.findall(r"-?[\d.]*\d", _words(text)) or re.search(
            r"\+|or more|ou plus|o m[aá]s", text
        ):
            return False
        reserved = _RESERVED.fullmatch(digits.lstrip("-").replace(".", "")) is not None
        if code < low:
            return code < 0 and (low >= 0 or reserved)
        return code > high and (reserved or code > max(3 * abs(high), 100))

    return {
        text: code
        for text, code in known.items()
        if code in distinct and (is_no_answer(text, code) or far(text, code))
    }


def is_no_answer(text: str, code: Any) -> bool:
    """Whether a label means missing. "Unknown" does so only on a code such as 9, 98 or -1."""
    if means_missing(text):
        return True
    reserved = not isinstance(code, str) and (code < 0 or re.fullmatch(r"9+|9+[78]", f"{code:.10g}"))
    return bool(reserved and _HINT.fullmatch(_words(text)))


def likely_codes(values: np.ndarray) -> np.ndarray:
    """Which values look like an unlabelled code for no answer: 999 or its kin, far from all the others."""
    ends = {np.fmin.reduce(values, initial=np.inf), np.fmax.reduce(values, initial=-np.inf)}
    if ends.isdisjoint(_BARE_CODES):
        return np.zeros(len(values), bool)
    suspect = np.isin(values, _BARE_CODES)
    rest = values[~suspect & np.isfinite(values)]
    if len(rest) < 4 or (low := rest.min()) == (high := rest.max()):
        return np.zeros(len(values), bool)
    # 7 to 9 and -1 are often true values, so they must lie farther out, unless the others are many codes.
    reach = np.where(np.abs(values) < 10, 3, 1) * (high - low)
    far = (values > max(high, 0) * 1.5) & (values > high + reach) | (values < 0) & (values < low - reach)
    if len(rest) >= 50 and low >= 0 and high <= 3 and not (rest % 1).any():
        far |= values >= 8
    return suspect & (far | ((values < -1) & (low >= 0)))

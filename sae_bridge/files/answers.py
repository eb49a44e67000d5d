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
# The label of an age of 0 at an event that has not happened.
_NEVER = re.compile(
    r"(never|not) had (sex|intercourse)|never (married|in union)|jamais eu de (rapport|relation)"
    r"|nunca (ha tenido|tuvo|teve) (relac|sexo)"
)
_RESERVED = re.compile(r"9+\d|8{2,}|7{2,}|6{3,}")
# What questionnaires reserve: 7 to 9, the last numbers of each width, and repeated digits.
_BARE_CODES = np.unique(
    [7, 8, 9, 9.98, 9.99, 99.8, 99.9, 99.97, 99.98, 99.99, 999.8, 999.9, 999.99, 9999.9, 9999.99]
    + [10**width - less for width in range(2, 11) for less in range(1, 7)]
    + [int(digit * width) for width in range(2, 10) for digit in "678"]
)
# The US Census Bureau's annotations, such as -666666666.
_ANNOTATIONS = -111_111_111 * np.arange(2, 10)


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


def means_never(text: str, code: Any) -> bool:
    return code == 0 and _NEVER.search(_words(text)) is not None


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
            return means_never(text, code) or (code < 0 and (low >= 0 or reserved))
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


def likely_codes(values: np.ndarray) -> list[float]:
    """The values that look like unlabelled codes for no answer: 99 or its kin, set apart from the others."""
    distinct, counts = np.unique(
        values[np.isfinite(values) & (values == np.rint(values))], return_counts=True
    )
    ends = np.array([np.fmin.reduce(values, initial=np.inf), np.fmax.reduce(values, initial=-np.inf)])
    heaps = _is_reserved(distinct[counts >= 5]).any()
    if not (heaps or _is_reserved(ends).any() or (ends[0] < 0 and ends[0] in distinct)):
        return []
    if counts.sum() < np.isfinite(values).sum():
        distinct, counts = np.unique(values[np.isfinite(values)], return_counts=True)
    reserved = _is_reserved(distinct)
    found = np.isin(distinct, _ANNOTATIONS)
    for place in np.flatnonzero(reserved & (np.abs(distinct) >= 66) & (distinct % 1 == 0) & (counts >= 5)):
        found[place] = _heap_among_values(int(place), distinct, counts, reserved)
    found |= _negative_codes(distinct, counts, reserved | found)
    if len(real := np.flatnonzero(~reserved & ~found)):
        for place in np.arange(real[-1] + 1, len(distinct)):
            below = np.flatnonzero(~found[:place])
            if _set_apart(distinct[place], counts[place], distinct[below], counts[below], distinct[-1]):
                found[place:] = True
                break
    return distinct[found].tolist()


def _is_reserved(values: np.ndarray) -> np.ndarray:
    # Single precision holds 9.99 only roughly.
    size = np.abs(values)
    size = np.where(size < 10_000, np.minimum(size, 10_000).round(4), size)
    return _BARE_CODES.take(np.searchsorted(_BARE_CODES, size), mode="clip") == size


def _heap_among_values(place: int, distinct: np.ndarray, counts: np.ndarray, reserved: np.ndarray) -> bool:
    """People round to 10,000, and not to 9,999. Prices may end in 9, but then others nearby do so too."""
    code, count = distinct[place], counts[place]
    if code >= 99_999 and code % 10 == 9:
        return bool(count > counts[distinct == code + 1].sum())
    nearby = ~reserved & (distinct / code > 1 / 3) & (distinct / code < 3)
    unrounded = counts[nearby & (distinct % 5 != 0)].max(initial=1)
    inside = (nearby & (distinct / code > 1.1)).any() and abs(code) % 100 not in (94, 95, 96)
    return bool(inside and count >= 10 and count > 5 * unrounded)


def _counted_down(distinct: np.ndarray, counts: np.ndarray, reserved: np.ndarray) -> bool:
    """Whether the negative values are all codes, as panel studies count them down from -1.

    Real negative values run on through 0, and thin out towards the least of them.
    """
    negative = distinct < 0
    codes, sizes, rest = distinct[negative], counts[negative], distinct[~negative & ~reserved]
    if not len(rest) or len(codes) > 12 or ((codes % 1 != 0) | (codes < -100) & ~reserved[negative]).any():
        return False
    depth, hole = -codes[0], ~np.isin(codes + 1, distinct)
    # A scale in steps, such as -10, -5, 0, 5, 10, has the same holes on both sides.
    mirrored = (
        np.isin(-codes, distinct) & ~np.isin(-codes - 1, distinct) & ((codes < -1) | (depth == rest[-1]))
    )
    if (hole & ~mirrored & (sizes >= 5)).any() or (reserved[negative].all() and depth > len(codes)):
        return True
    abrupt = sizes[0] >= max(5, sizes.max() / 2)
    heaped = sizes.max() >= max(5, 3 * counts[(distinct > 0) & (distinct <= depth)].max(initial=0))
    return bool(rest[-1] >= max(10, 5 * depth) and (abrupt or heaped))


def _negative_codes(distinct: np.ndarray, counts: np.ndarray, reserved: np.ndarray) -> np.ndarray:
    negative = distinct < 0
    if not negative.any() or reserved.all() or _counted_down(distinct, counts, reserved):
        return negative & ~reserved.all()
    rest = distinct[~reserved]
    reach = np.where(distinct > -10, 3, 1) * np.ptp(rest)
    return negative & reserved & (distinct < rest[0] - reach) & (len(rest) > 1)


def _set_apart(code: float, count: int, below: np.ndarray, counts: np.ndarray, largest: float) -> bool:
    """Whether a reserved number lies far above the rest, beyond their abrupt end, or in a heap of its own."""
    top, span, rows = below[-1], np.ptp(below), counts.sum()
    gap = code - top
    if rows < 4 or code < 0 or (gap <= 1 and not code % 1):
        return False
    at_the_end = counts[below > top - gap / 4].sum()
    # A heap at 95 is more often those of 95 and over.
    heaped = count >= 5 and count > 3 * counts[-5:].max() and code not in (94, 95, 96)
    heaped &= count >= rows / 100 or code > 99 or code % 1 > 0
    if code <= 9:
        # A count thins out towards its largest values. A scale of answers stops short.
        far = gap > 3 * span and (rows >= 20 or span <= 1) and (span > 0 or code == 9)
        abrupt = counts[-1] >= (10 if gap > 2 else 20) and (gap > 2 or largest == 9)
        abrupt |= rows >= 50 and top <= 3 and code >= 8
        return bool(far or ((abrupt or heaped) and span > 0 and not (below % 1).any()))
    far = code > 1.5 * top and gap > span
    return bool(far or heaped or (code > 1.25 * top and at_the_end >= 10) or (code > 9990 and gap > 100))

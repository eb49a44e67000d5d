"""The one rule for what a column of events means, in birth histories and in any table of follow-up."""

import re
from collections.abc import Sequence
from itertools import compress
from typing import TypeAlias

import numpy as np
import pandas as pd

from sae_bridge.errors import Ambiguous, InputError, listing
from sae_bridge.files.answers import means_missing
from sae_bridge.files.columns import is_declared
from sae_bridge.files.spellings import fold
from sae_bridge.files.tables import Table, codes, column, label, refuse_rows
from sae_bridge.notes import note
from sae_bridge.options.option import several
from sae_bridge.survey.answers import yes_or_no

EventValue: TypeAlias = str | float | Sequence[str | float]

_ALIVE = {
    *("alive", "living", "survived", "surviving", "survives", "survivor", "survivors"),
    *("stillalive", "isalive"),
    *("vivant", "vivante", "envie", "survivant", "vivo", "viva", "sobrevivio", "sobrevive", "жив"),
    *("живои", "hidup"),
}
_DEAD = {
    *("dead", "died", "death", "deceased", "notalive", "decede", "decedee", "deces", "mort", "morte"),
    *("muerto", "muerta", "fallecido", "fallecida", "morto", "morta", "obito", "умер"),
}
# DHS, MICS and IPUMS. A file of women numbers them: b5_01.
_ALIVE_COLUMNS = re.compile(r"(b5|bh5|kidalive|childalive)([_$.]\d\d?)?")
# As a column's name, these mean an event to some authors and its absence to others.
_EITHER_WAY = {"censored", "censor", "cens", "censoring", "cnsr", "censure", "censurado", "surv", "survival"}
_EITHER_WAY |= {"survie", "sobrevivencia", "supervivencia"}
_EVENT = {"event", "failure", "failed", "die", "deaths"}
_NOT = {"no", "not", "non", "nao", "pas", "without", "never", "t"}  # the t of "didn't"
# These may follow a "not" that still applies. In "non-cancer death" it does not.
_BETWEEN = {"longer", "yet", "known", "to", "have", "be", "been", "a", "an", "the"}
_FILLERS = {"is", "was", "has", "still", "child", "kid", "baby", "patient", "status", "flag", "yn", "esta"}


def events(
    table: Table,
    wanted: str,
    keyword: str = "event",
    *,
    value: EventValue | None = None,
) -> np.ndarray:
    """1 for a death, 0 for none and NaN for no answer. With the keyword "alive", yes and 1 mean no death.

    `value` gives the codes or labels that are the event. Without it, words say what they mean, and numbers
    must be 0 and 1 (1 and 2 in MICS's BH5), under a name that does not say the opposite.
    """
    values = column(table, wanted, keyword)
    title, known = str(values.name), codes(table, values)
    position, distinct = pd.factorize(values.mask(is_declared(table, values)))
    labelled = {} if values.dtype == "category" else {label(code): text for text, code in known.items()}
    texts = [labelled.get(label(cell), label(cell)) for cell in distinct]
    numerals = [label(known.get(text, text)) for text in texts]
    answered = np.array([text not in ("", "NA") and not means_missing(text) for text in texts], bool)
    where = f"Column {title!r} of {table.name}"
    if value is not None:
        meanings = _by_value(value, texts, numerals, answered, where)
    elif sorted((says := np.array(list(map(_says, texts))))[answered]) == [0, 1]:
        meanings = says
        event = np.flatnonzero(answered & (says == 1))[0]
        if keyword != "alive" and numerals[event] == "0" and _word(texts[event]) not in _DEAD:
            note(f"{where} was read by its labels, so the event is {texts[event]!r}, coded 0.")
    else:
        meanings = _by_meaning(title, texts, numerals, keyword)
        remedy = f"It holds {listing(sorted(texts), 8)}. " + (
            "Give it as event, with event_value for the value that means a death."
            if keyword == "alive"
            else "Say which value is the event, such as event_value=2 (--event-value 2) for R's status."
        )
        unclear = np.append(np.isnan(meanings) & answered, False)[position]
        refuse_rows(table, wanted, unclear, "is not plainly 0 or 1, true or false, or yes or no", remedy)
        as_read = naming_the_event(title, list(compress(texts, answered & (meanings == 1))))
        if not any(_word(text) in _ALIVE | _DEAD for text in texts):
            censoring = any(_word(text) == "censored" for text in texts)
            _check_name(title, table.variable_labels.get(title, ""), keyword, where, censoring, as_read)
        # One label says the opposite of its code, so the other's code is no guide either.
        speaks = answered & ~np.isnan(says)
        if answered.sum() == 2 and speaks.sum() == 1 and says[speaks] == meanings[answered & ~speaks]:
            raise Ambiguous(
                f"{where} holds {listing(sorted(texts))}, whose labels and codes disagree on which is the "
                "event. Give it as event, and say which with event_value (--event-value).",
                **as_read,
            )
    return np.append(np.where(answered, meanings, np.nan), np.nan)[position]


def naming_the_event(title: str, values: list[str]) -> dict[str, object]:
    """The keywords that take these values of a column as the event."""
    return {"event": title, "event_value": values} if values else {}


def _word(text: str) -> str:
    """A label such as "1. Yes" without its number."""
    return fold(re.sub(r"^\W*\d+\W+(?=\w)", "", text) if re.search(r"[^\W\d]", text) else text)


def _words(text: str) -> list[str]:
    return [fold(word) for word in re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text))]


def _says(text: str) -> float:
    """1 for "Child died", 0 for "Did not die" or "event-free", and NaN if it speaks of neither or both."""
    words, found = [word for word in _words(text) if word not in _BETWEEN], set()
    for place, word in enumerate(words):
        if word in _DEAD | _EVENT | _ALIVE or word == "censored":
            negated = not _NOT.isdisjoint(words[:place][-1:]) or words[place + 1 : place + 2] == ["free"]
            found.add(float((word in _DEAD | _EVENT) != negated))
    return found.pop() if len(found) == 1 else np.nan


def _by_meaning(title: str, texts: list[str], numerals: list[str], keyword: str) -> np.ndarray:
    """For each distinct value, 1 if it is a death, by its word or else by its code."""
    no = "2" if title.casefold() == "bh5" and "0" not in numerals else "0"
    meanings = []
    for word, numeral in zip(map(_word, texts), numerals, strict=True):
        yes = {"1": 1.0, no: 0.0}.get(numeral, np.nan) if np.isnan(yes_or_no(word)) else yes_or_no(word)
        died = 1 - yes if keyword == "alive" else yes
        meanings.append(1.0 if word in _DEAD else 0.0 if word in _ALIVE or word == "censored" else died)
    return np.array(meanings)


def _check_name(
    title: str, long_name: str, keyword: str, where: str, labels_censoring: bool, as_read: dict[str, object]
) -> None:
    """Refuse a column of yes and no whose name says the opposite of its keyword, or may."""
    words = set(_words(title)) - _FILLERS
    # A label such as "Status (0 = alive)" names a code, and not the column.
    says = (_says(title), _says(long_name) if "0" not in long_name else np.nan)
    named = f"of that name{f' or label ({long_name!r})' if long_name else ''}"
    if keyword == "alive":
        if words and words <= _DEAD:
            raise InputError(f"{where} says, by its name, who died, not who is alive. Give it as event.")
        if 1 in says:
            raise Ambiguous(
                f"{where} is given as alive, but in a column {named} 1 or yes often means a death. Give it "
                "as event, with event_value=1 (--event-value 1) if it does, or else event_value=0.",
                **as_read,
            )
        return
    if _ALIVE_COLUMNS.fullmatch(title.casefold()) or fold(title) in _ALIVE or (words and words <= _ALIVE):
        no = 2 if title.casefold() == "bh5" else 0
        raise InputError(
            f"{where} says, by its name, who is alive, not who died, so survivors would count as deaths. "
            f"Say which value is the event, such as event_value={no} (--event-value {no})."
        )
    if (words & (_ALIVE | _EITHER_WAY) or 0 in says) and not labels_censoring:
        raise Ambiguous(
            f"{where} is given as the event, but in a column {named} 1 or yes often means the opposite. Give "
            "event_value=0 (--event-value 0) if it does, or event_value=1 if 1 is the event.",
            **as_read,
        )


def _by_value(
    value: EventValue,
    texts: list[str],
    numerals: list[str],
    answered: np.ndarray,
    where: str,
) -> np.ndarray:
    is_event = np.zeros(len(texts), bool)
    for wanted in map(label, several(value)):
        found = np.array(
            [wanted.casefold() in (t.casefold(), n) for t, n in zip(texts, numerals, strict=True)]
        )
        if not found.any():
            # 0 is also False and "no", where a file has kept only the words.
            found = np.array([_truth(text) == _truth(wanted) for text in texts])
        if not found.any():
            raise InputError(
                f"{where} never holds {wanted!r}, which event_value names. "
                f"It holds {listing(sorted(texts), 8)}."
            )
        is_event |= found
    answered |= is_event
    if len(others := [text for text, other in zip(texts, answered & ~is_event, strict=True) if other]) > 1:
        note(f"{where} is taken as censored where it holds {listing(sorted(others), 8)}.")
    return is_event.astype(float)


def _truth(text: str) -> float:
    return float(text) if text in ("0", "1") else yes_or_no(_word(text))

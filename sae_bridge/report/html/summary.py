"""The first page, which stands alone: as many findings as fit, and the areas that need attention."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from string import ascii_uppercase
from typing import NamedTuple

import pandas as pd

from sae_bridge.report.layers import Layer

# On A4 and on Letter paper, above a map: the lines of text, and the letters in one.
_LINES, _LETTERS = 22, 92
_MOST_AREAS, _MOST_INDICATORS = 8, 3


class Row(NamedTuple):
    """Each cell is its text, and the side of the reference on which its interval lies."""

    letter: str
    name: str
    cells: list[tuple[str, int]]


@dataclass(frozen=True)
class Attention:
    title: str
    caption: str
    headings: list[str]
    rows: list[Row]


def what_fits(title: str, findings: Sequence[str], others: Sequence[str]) -> int:
    """How many findings have room beside the `others` lines. The title and the first are set larger."""
    used = 2 * math.ceil(2 * len(title) / _LETTERS) + sum(math.ceil(len(t) / _LETTERS) for t in others)
    for count, finding in enumerate(findings):
        used += math.ceil(len(finding) * (1 if count else 1.5) / _LETTERS)
        if count and used + count / 3 > _LINES:
            return count
    return len(findings)


def attention(lead: Layer, leads: Sequence[Layer]) -> Attention | None:
    """Where more is worse, the areas clearly above on any indicator; else those clear on either side."""
    known = lead.table["estimate"].dropna().sort_values(ascending=False, kind="stable")
    if known.nunique() < 2 or lead.ordered:
        return None
    shown = [lead, *(other for other in leads if other.topic != lead.topic and _alike(other, lead))]
    shown = shown[:_MOST_INDICATORS]
    sides = pd.concat([layer.side.reindex(known.index) for layer in shown], axis=1)
    above = (sides > 0).sum(axis=1).loc[lambda n: n > 0].sort_values(ascending=False, kind="stable").index
    below = known.index[(sides < 0).any(axis=1) & (not lead.worse_if_high)].difference(above, sort=False)
    room = max(_MOST_AREAS - len(below), _MOST_AREAS // 2)
    names = [*above[:room], *below[::-1][: _MOST_AREAS - len(above[:room])][::-1]]
    nouns, clear = f"{lead.noun}s", len(above) + len(below)
    if names:
        title = f"{nouns.capitalize()} that {'need attention' if lead.worse_if_high else 'stand out'}"
        caption = f"{f'{len(names)} of the {clear:,}' if clear > len(names) else 'Those'} clearly above (▲)"
        caption += f"{' or below (▼)' if len(below) else ''} {lead.reference_name}."
    else:
        names, title, caption = list(known.index[:5]), "The highest estimates", ""
        if not math.isnan(lead.reference):
            caption = f"None is clearly above {lead.reference_name}."
    if len(shown) == 1:
        caption += f" The brackets hold {lead.interval}s."
    elif lead.unit_after:
        caption += f" Rates are{lead.unit_after}."
    texts = [layer.marked(layer.spans() if len(shown) == 1 else layer.estimates()) for layer in shown]
    rows = [
        Row(letter, name, [(t[name], s) for t, s in zip(texts, sides.loc[name], strict=True)])
        for letter, name in zip(ascii_uppercase, names, strict=False)
    ]
    for mark, words in {
        "unreliable": " † is unreliable.",
        "unsampled": " ‡ is predicted from other areas.",
    }.items():
        caption += words if any(layer.table.loc[names, mark].any() for layer in shown) else ""
    return Attention(
        title,
        caption.strip(),
        [lead.noun.capitalize(), *(x.topic if len(shown) > 1 else x.label for x in shown)],
        rows,
    )


def _alike(one: Layer, other: Layer) -> bool:
    """Whether they differ only in their indicator."""
    same_rows = one.table.index.equals(other.table.index)
    return same_rows and {**one.keys, "indicator": ""} == {**other.keys, "indicator": ""}

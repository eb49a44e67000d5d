"""Tables as the page shows them: rounded text, with the numbers kept for sorting."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from sae_bridge.headings import cell, heading
from sae_bridge.report.layers import Layer, wants_baseline
from sae_bridge.report.story import Table

MOST_ROWS = 3000
_MOST_LAYERS = 5
# More columns than this have no room for their intervals.
_MOST_SPANS = 5
SIDES = {1: "▲", 0: "", -1: "▼"}
_NUMBER = re.compile(r"[<>]?\s*([-+]?\d[\d,]*\.?\d*(e[-+]?\d+)?)%?( \(.*\)| ±.*)?$")


class Column(NamedTuple):
    """`keys` are what the rows sort by, in a column of numbers."""

    heading: str
    texts: Sequence[str]
    keys: Sequence[float] | None = None


@dataclass(frozen=True)
class Sheet:
    """`bars` holds each row's lower limit, estimate and upper limit, in per cent of a shared axis."""

    title: str
    caption: str
    columns: Sequence[Column]
    bars: Sequence[tuple[float, float, float, int]] = ()
    reference: float | None = None

    @property
    def length(self) -> int:
        return len(self.columns[0].texts)


def plain_sheet(table: Table) -> Sheet:
    columns = [_column(str(name), values) for name, values in table.rows.head(MOST_ROWS).items()]
    return Sheet(table.title, table.caption + _cut_short(len(table.rows)), columns)


def area_sheet(layers: Sequence[Layer]) -> Sheet:
    """The leading layer in full, and the others' estimates beside it."""
    lead = layers[0]
    table = lead.in_order().head(MOST_ROWS)

    def rounded(title: str, values: pd.Series) -> Column:
        return Column(title, [lead.show(value) for value in values], list(values))

    columns = [Column(lead.noun.capitalize(), list(table.index))]
    columns += [rounded(name.capitalize(), table[name]) for name in ("estimate", "lower", "upper")]
    caption = f"Lower and upper bound the {lead.interval}."
    if table["cv"].notna().any():
        texts = [f"{cv:.0%}" if np.isfinite(cv) else "" for cv in table["cv"]]
        columns.append(Column("CV", texts, list(table["cv"])))
        caption += " CV is the standard error as a share of the estimate."
    if wants_baseline(layers):
        columns.append(rounded(lead.baseline.capitalize(), table[lead.baseline]))
    columns += [
        rounded(other.variant[:1].upper() + other.variant[1:], other.table["estimate"].reindex(table.index))
        for other in layers[1:_MOST_LAYERS]
    ]
    columns += [_column(name, table[name])._replace(heading=title) for name, title in lead.extras.items()]
    if table["flag"].any():
        columns.append(Column("Flag", list(table["flag"])))

    ends = table[["lower", "estimate", "upper"]].to_numpy(float)
    finite = np.append(ends, lead.reference)[np.isfinite(np.append(ends, lead.reference))]
    low, span = (finite.min(), np.ptp(finite) or 1) if len(finite) else (0, 1)
    places = np.clip((ends - low) / span * 100, 0, 100).round(1)
    bars = [(lower, at, upper, side) for (lower, at, upper), side in zip(places, table["side"], strict=True)]
    reference = None if np.isnan(lead.reference) else round((lead.reference - low) / span * 100, 1)
    if len(layers) > _MOST_LAYERS:
        caption += f" The CSV file has all {len(layers)} sets of estimates."
    title = f"{lead.label} ({lead.variant})"
    return Sheet(title, caption + _cut_short(len(lead.table)), columns, bars, reference)


def all_topics_sheet(leads: Sequence[Layer]) -> Sheet:
    """Every indicator, a column each, with the areas in the order of the data."""
    first = leads[0]
    names = pd.Index(list(dict.fromkeys(name for layer in leads for name in layer.table.index)), object)
    shown, spans = names[:MOST_ROWS], len(leads) <= _MOST_SPANS
    columns = [Column(first.noun.capitalize(), list(shown))]
    if "region" in first.table:
        columns.append(_column("region", first.table["region"].reindex(shown)))
    for layer in leads:
        texts = layer.marked(layer.spans() if spans else layer.estimates())
        texts = (layer.side.map(SIDES).astype(object) + " " + texts).str.strip().reindex(shown).fillna("")
        named = layer.variant != first.variant or "year" in layer.keys
        title = f"{layer.label} ({layer.variant})" if named else layer.label
        columns.append(Column(title, list(texts), list(layer.table["estimate"].reindex(shown))))
    caption = f"The brackets hold {first.interval}s. " if spans else ""
    if first.reference_name and not np.isnan(first.reference):
        caption += f"▲ is clearly above {first.reference_name}, and ▼ clearly below. "
    caption += "† is unreliable, and ‡ is predicted from other areas."
    return Sheet(f"All indicators by {first.noun}", caption + _cut_short(len(names)), columns)


def _cut_short(rows: int) -> str:
    text = f" These are the first {MOST_ROWS:,} of {rows:,} rows; the CSV file has all."
    return text if rows > MOST_ROWS else ""


def _column(name: str, values: pd.Series) -> Column:
    texts = [cell(value, name) for value in values]
    if pd.api.types.is_numeric_dtype(values) and not pd.api.types.is_bool_dtype(values):
        return Column(heading(name), texts, list(values.astype(float)))
    # A printed summary has rounded its numbers to text already.
    numbers = [_NUMBER.match(text) for text in texts]
    if any(numbers) and all(number or not text for number, text in zip(numbers, texts, strict=True)):
        return Column(heading(name), texts, [float(n[1].replace(",", "")) if n else np.nan for n in numbers])
    return Column(heading(name), texts)

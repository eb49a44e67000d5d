"""Which of a file's columns is the weight."""

from typing import Any

import numpy as np
import pandas as pd

from sae_bridge.errors import listing
from sae_bridge.flags import Topic, doubt
from sae_bridge.survey.columns import read_weights
from sae_bridge.survey.layouts import DHS_WEIGHTS, LAYOUTS
from sae_bridge.survey.reader import Reader
from sae_bridge.survey.unusable import MOST_UNUSABLE


def weigh(reader: Reader) -> dict[str, Any]:
    """Rows of weight 0 stay for the count of clusters, as in R, if they say which cluster they are in."""
    records: dict[str, Any] = {"weight": np.ones(len(reader.rows))}
    if not (title := reader.columns.get("weight")):
        return records
    records["weight"] = weights = read_weights(reader.table, title, title.casefold() in DHS_WEIGHTS)
    if reader.given["weight"] is None:
        reader.notes += _doubts_on_choice(reader, title)
    blank, zero = np.isnan(weights), weights == 0
    many = bool(blank.mean() > MOST_UNUSABLE)
    reader.note_rows("Records with no weight were left out, in", title, blank, doubtful=many)
    reader.note_rows("Records with a weight of 0 count in no estimate, in", title, zero)
    for part in reader.design_titles() if zero.any() else ():
        blank |= zero & reader.blank(part)
    reader.leave_out(blank, records)
    return records


def _doubts_on_choice(reader: Reader, title: str) -> list[str]:
    values = pd.to_numeric(reader.table.frame[title], errors="coerce").dropna()
    if reader.programme == "DHS" and values.max() < 100 and values.nunique() > 1 and not (values % 1).any():
        text = (
            f"{title} was taken for DHS's weight, but it holds small whole numbers. If this is no DHS file, "
            "name its weight, cluster and stratum, or give False for each."
        )
        return [doubt(text, Topic.DESIGN)]
    weights = {layout.weight.casefold() for layout in LAYOUTS} - {title.casefold()}
    if others := [other for other in reader.titles if other.casefold() in weights]:
        return [f"Of the file's weights, {title} is used, not {listing(others)}. weight chooses another."]
    return []
